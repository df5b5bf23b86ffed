"""A dishonest coordinator, site or worker against the real other parties."""

import contextlib
import copy
import itertools
import socket
import ssl
import threading
from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.helpers import wait_until
from tests.net.test_keys import handshake
from tests.protocol.plain import exactly, read
from tests.studies.rogue import about, link_keys, no_reply, opened, pieces, rogue
from tests.studies.running import Files, rows, sites_for, study, worst_error
from tests.timing import opened_with
from torch_lcc.field import masks
from torch_lcc.field.tensor import concatenate
from torch_lcc.net import tls
from torch_lcc.net.gate import rank_in_study
from torch_lcc.net.holdings import Parcel
from torch_lcc.net.link import Mailbox, Outcome
from torch_lcc.net.tls import context_in_study
from torch_lcc.program.format import Program
from torch_lcc.protocol import frames, sealing
from torch_lcc.protocol.adding import LinkKey
from torch_lcc.protocol.layout import Layout
from torch_lcc.protocol.programs import Request
from torch_lcc.protocol.terms import Contribution
from torch_lcc.worker.aggregator import Aggregator
from torch_lcc.worker.responder import Conduct

SUMS = {"one": lambda net: net[1].bias * 1, "two": lambda net: net[1].bias * 2}


def model():
    return nn.Sequential(lcc.nn.Standardize(4), nn.Linear(4, 3))


@pytest.fixture
def hq(tmp_path):
    """Three sites, of which a step may leave out one."""
    net = model()
    with rogue(tmp_path, net, sites_for(net, rows([9, 5, 7]), sums=SUMS), absent=1) as running:
        yield running


def changed(net, name):
    other = copy.deepcopy(net)
    other.state_dict()[name].add_(1)
    return other


def blank(request):
    return frames.allocate(sum(request.sealed_bytes(0, rank) for rank in request.places(0)))


# Forged or replayed contributions


def test_the_rogue_gets_the_true_sum_when_it_behaves(hq):
    ask = hq.honest()
    loss, weight, *_ = read(hq.layout(ask), hq.total(ask)).values()
    assert (weight, (loss / weight).item()) == (
        21,
        pytest.approx(hq.federation.loss(hq.net).item()),
    )


@pytest.mark.parametrize("envelope", ["its own", "the site's"])
def test_the_coordinator_cannot_supply_a_sites_part(hq, envelope):
    earlier = hq.honest()
    real = [hq.ask(index, earlier) for index in range(3)]
    hq.relay(hq.request(earlier), real)  # The workers now hold each site's secret.
    ask = hq.honest()
    request, forged = hq.request(ask), []
    for index in (1, 2):
        impostor = SimpleNamespace(
            key=hq.files.member("hq").key,
            site_index=index,
            agreement=hq.agreement,
        )
        forged.append(blank(request))
        for rank, sealed in enumerate(pieces(request, forged[-1]), 1):
            key = sealing.link_key(
                hq.agreement.workers[rank - 1], request.agreement, ask.keys[rank - 1]
            )
            zeros = memoryview(bytes(sealed.nbytes - sealing.OVERHEAD_BYTES))
            sealing.Sealer(impostor, rank, key).seal(request.digest, zeros, frames.view_of(sealed))
            if envelope == "the site's":
                sealed[:72] = pieces(request, real[index])[rank - 1][:72]
    with no_reply("basel is not for this request"):
        hq.relay(request, [hq.ask(0, ask), *forged])


def test_a_share_cannot_be_replayed_doubled_dropped_or_altered(hq):
    earlier = hq.honest()
    old = [hq.ask(index, earlier) for index in range(3)]
    ask = hq.honest()
    request, new = hq.request(ask), [hq.ask(index, ask) for index in range(3)]
    altered = new[2].clone()
    for piece in pieces(request, altered):
        piece[-20] ^= 1
    for contributions in ([*new[:2], old[2]], [*new[:2], new[1]], [*new[:2], altered]):
        with no_reply():
            hq.relay(request, contributions)
    with no_reply("one share from each site"):
        hq.relay(request, new[:2])
    with no_reply():
        hq.relay(replace(request, sites=(0, 1), nonces=request.nonces[:2]), new[:2])
    assert hq.relay(request, new) is not None


DIFFERENCES = {
    "parameter": lambda hq, ask: (ask, changed(hq.net, "1.bias")),
    "buffer": lambda hq, ask: (ask, changed(hq.net, "0.mean")),
    "mode": lambda hq, ask: (about(ask, modes="110"),),
    "trainable": lambda hq, ask: (about(ask, trainable=(0,)),),
    "name": lambda hq, ask: (about(ask, name="two"),),
    "scale": lambda hq, ask: (replace(ask, exponents=(12,)),),
    "nonce": lambda hq, ask: (replace(ask, nonces=("00", *ask.nonces[1:])),),
}


@pytest.mark.parametrize("name", DIFFERENCES)
def test_sites_that_were_asked_different_things_yield_no_reply(hq, name):
    ask = hq.honest(name="one")
    shares = [hq.ask(0, ask), hq.ask(1, ask), hq.ask(2, *DIFFERENCES[name](hq, ask))]
    with no_reply("bern is not for this request"):
        hq.relay(hq.request(ask), shares)


def test_nor_do_different_lists_or_weights_that_a_site_has_cached(hq):
    ask = hq.honest([0, 1])
    other = replace(ask, sites=(1, 2), nonces=(ask.nonces[1], ask.nonces[1]))
    with no_reply():
        hq.relay(hq.request(ask), [hq.ask(0, ask), hq.ask(1, other)])
    hq.ask(1, hq.honest(), changed(hq.net, "1.weight"))
    ask = hq.honest([0, 1])
    with no_reply("basel is not for this request"):
        hq.relay(hq.request(ask), [hq.ask(index, ask, cached=True) for index in (0, 1)])


class Caching(nn.Linear):
    cached = None

    def forward(self, x):
        if self.cached is None:
            self.cached = self.bias.detach().clone()
        return super().forward(x) * self.cached


def test_earlier_requests_cannot_prime_a_sites_model(tmp_path):
    """With its cache at zero a site would add nothing, and the sum would be the other's."""
    net, data = Caching(4, 3), rows([9, 5])
    zeroed = copy.deepcopy(net)
    nn.init.zeros_(zeroed.bias)
    with rogue(tmp_path, net, sites_for(net, data)) as hq:
        hq.ask(0, hq.honest(), zeroed)
        hq.sites[0].held, hq.sites[0].shares = (), None
        assert worst_error(hq.federation, net, data) < 1e-5


def test_a_site_answers_a_request_once_also_after_a_restart(hq):
    ask = hq.honest()
    assert isinstance(hq.ask(0, ask), torch.Tensor)
    assert "current nonce" in hq.ask(0, ask)
    joins = hq.sites[0].member.joins
    hq.files.start_site("zürich", sites_for(hq.net, rows([9]), sums=SUMS)["zürich"])
    wait_until(lambda: hq.sites[0].member.joins > joins)
    hq.honest()
    assert "current nonce" in hq.ask(0, ask)


@pytest.mark.parametrize(
    ("sites", "name", "words"),
    [
        ((0,), None, "needs 2"),
        ((0, 1), "one", "needs 3"),
        ((0, 0), None, "distinct"),
        ((0, 7), None, "distinct"),
    ],
)
def test_sites_and_workers_each_refuse_a_list_that_the_agreement_forbids(hq, sites, name, words):
    ask = hq.honest([0] * len(sites), name)
    ask = replace(ask, sites=sites)
    assert words in hq.ask(0, ask)
    request = hq.request(ask)
    with no_reply(words):
        hq.relay(
            request,
            [blank(request)] * len(sites),
        )


def test_a_site_seals_only_to_a_key_that_its_worker_signed(hq):
    ask = hq.honest()
    own = LinkKey(hq.files.member("hq")).notice
    elsewhere = LinkKey(hq.files.member("w2", rate=0.5)).notice
    for key in (own, ask.keys[0], elsewhere, "zz", ""):
        assert "not one that it signed" in hq.ask(0, replace(ask, keys=(ask.keys[0], key)))


def test_a_colluding_worker_cannot_forge_a_sites_share_for_another(tmp_path, monkeypatch):
    keys, net = link_keys(monkeypatch), model()
    with rogue(tmp_path, net, sites_for(net, rows([9, 5]))) as hq:
        ask = hq.honest()
        request, shares = hq.request(ask), [hq.ask(index, ask) for index in (0, 1)]
        own, others = map(frames.view_of, pieces(request, shares[1]))
        public = {rank: key._private.public_key() for rank, key in keys.items()}
        mine, theirs = (
            sealing.envelope_context(request.agreement, 1, n, public[n]) for n in (1, 2)
        )
        letter = sealing.HPKE.decrypt(bytes(own[:144]), keys[1]._private, mine)
        others[:160] = sealing.HPKE.encrypt(letter, public[2], theirs) + bytes(16)
        cipher = sealing._cipher(letter[:32], bytes(16), request.digest, sealing.SHARE)
        others[160:] = cipher.encrypt(bytes(12), bytes(len(others) - 176), None)
        with pytest.raises(lcc.ClusterError, match=r"2: failed.*basel is not for this request"):
            hq.relay(request, shares)


def test_a_party_cannot_join_under_anothers_name(tmp_path):
    files = Files(tmp_path, ["a", "b"])
    coordinator, a, b = map(files.member, ("hq", "a", "b"))
    rank_of = partial(rank_in_study, files.agreement)

    def rank(name, public_key):
        pem = tls.issue(name, public_key, a.party.identity[-64:], a.key)
        return rank_of(ssl.PEM_cert_to_DER_cert(pem))

    stranger = Files(tmp_path / "other", ["a", "b"]).member("b")
    assert [rank("b", a.party.public_key), rank("b", stranger.party.public_key)] == [a.rank, -1]
    assert handshake(context_in_study(coordinator), context_in_study(b), rank_of) == b.rank
    authority = a.party.identity[-64:]
    posing = tls.issue("owner", a.party.public_key, authority, a.key)
    anchor = tls.issue(b.party.identity[-64:], b.party.public_key, b.party.identity[-64:], a.key)
    false_coordinator = tls.context(True, anchor, posing, a.private_key)
    for server, client in ((false_coordinator, b), (context_in_study(coordinator), stranger)):
        with pytest.raises(tls.TlsError):
            handshake(server, context_in_study(client), rank_of)


# Other requests


@pytest.mark.parametrize("kind", ["program", "store"])
def test_a_federations_worker_refuses_the_single_owner_requests(hq, kind):
    mailbox = Mailbox(Request(Program(((1,),), (), (0,)), lcc.Field(9), {}, [[0]]))
    residues, member = torch.zeros(1, dtype=torch.int16), hq.hub.roster.members[1]
    if kind == "program":
        hq.hub.ask(mailbox, {1: [residues]})
        assert mailbox.events.get(timeout=30).outcome is Outcome.GONE
    else:
        meta = frames.encode_meta({"name": 1, "primes": [8191], "shape": [1]})
        hq.hub.store({1: Parcel(1, (1,), meta, residues)}, lambda: True)
    wait_until(lambda: "only sealed shares" in str(member))


def test_a_coordinator_cannot_inject_faults_into_a_real_worker(tmp_path):
    files = Files(tmp_path, ["a", "b"])
    settings = {"agreement": files.agreement.fingerprint, "ticket": "t", "faults": [["Crash", {}]]}
    with socket.socket() as sock:
        worker = Aggregator(sock, files.member("w1"))
        worker._configure(settings)
    assert type(worker._job.conduct) is Conduct


# Stored ciphertext


def test_long_term_keys_stolen_later_open_nothing(tmp_path, monkeypatch):
    keys, net = link_keys(monkeypatch), model()
    with rogue(tmp_path, net, sites_for(net, rows([9, 5]))) as hq:
        ask = hq.honest()
        request, sealed = hq.request(ask), pieces(hq.request(ask), hq.ask(0, ask))[1]
        share = opened(keys[2], 0, request, sealed)
        assert share.residues[0, :8].numpy().tobytes() not in sealed.numpy().tobytes()
        hq.hub.hang_up(2)
        wait_until(lambda: hq.hub.roster.members[2].joins == 2)
        assert hq.honest().keys[1] != ask.keys[1]
        redialled, thief = keys[2], LinkKey(hq.files.member("w2"))
        for key in (redialled, thief):
            with pytest.raises(ValueError, match="not for this request"):
                opened(key, 0, request, sealed)


# Tiny batches


def test_no_message_depends_on_a_sites_rows_and_the_coordinator_cannot_choose_the_rate(tmp_path):
    net = model()
    with rogue(tmp_path, net, sites_for(net, rows([1, 4000])), rate=0.5) as hq:
        assert hq.sites[0].profile == hq.sites[1].profile
        ask = hq.honest(exponent=16)
        json = type(ask).json
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(type(ask), "json", lambda ask: {**json(ask), "rate": 0.001})
            shares = [hq.ask(index, ask) for index in (0, 1)]
        assert shares[0].shape == shares[1].shape
        weight = read(hq.layout(ask), hq.relay(hq.request(ask), shares)).values()[1]
    assert weight.item() in (2000, 2001)


# Range


def test_a_site_that_does_not_fit_sends_noise_and_not_zeros(tmp_path):
    values = {"a": torch.full((3000,), 0.25), "b": torch.full((3000,), 1000.0)}
    sites = {name: lcc.Site(model(), sums={"x": lambda _, x=x: x}) for name, x in values.items()}
    with rogue(tmp_path, model(), sites) as hq:
        layout = hq.layout(hq.honest(name="x", exponent=0))
        first, second = (hq.total(hq.honest(name="x", exponent=0)) for _ in range(2))
        reading = read(layout, first)
        assert (
            reading.overflowed,
            reading.failed,
            layout.segments[0].exponent(reading.magnitudes[0]),
        ) == (
            True,
            False,
            12,
        )
        assert hq.federation.sum("x").equal(values["a"] + values["b"])
    for residues in (first.residues[:, -3000:], (first - second).residues[:, -3000:]):
        assert torch.histc(residues.float(), 4, -4096, 4096).min() > 2000


def test_values_are_sent_again_only_if_all_sites_reuse_one_request(hq):
    """Otherwise the difference of two sums would be that of one site's two samples."""
    first = hq.honest()
    hq.total(first)
    hq.ask(1, hq.honest())
    again = replace(hq.honest(), repeats=hq.request(first).digest.hex())
    assert "last answer" in hq.ask(1, again)
    assert "last answer" in hq.ask(0, replace(again, sites=(0, 2), nonces=again.nonces[::2]))
    assert "last answer" in hq.ask(0, again, changed(hq.net, "1.bias"))
    assert isinstance(hq.ask(0, again), torch.Tensor)


def test_a_site_that_repeats_and_one_that_samples_anew_yield_no_reply(hq):
    """Each accepts its request. The difference from the first sum would be the second site's."""
    first = hq.honest([0, 1])
    hq.total(first)
    anew = hq.honest([0, 1])
    again = replace(anew, repeats=hq.request(first).digest.hex())
    with no_reply("basel is not for this request"):
        hq.relay(hq.request(again), [hq.ask(0, again), hq.ask(1, anew)])


def test_the_noise_changes_with_the_values(tmp_path):
    """With the same noise, the difference of two sums would have none."""
    x = torch.zeros(2000)
    sites = {name: lcc.Site(model(), sums={"x": lambda _: x}) for name in "ab"}
    with rogue(tmp_path, model(), sites) as hq:
        totals = []
        for value in (1, 1, 2):
            x[0] = value
            totals.append(hq.values(hq.honest(name="x"))[1:])
    assert totals[0].equal(totals[1])
    assert (totals[0] - totals[2]).var() == pytest.approx(4 * (1.5**2 + 1 / 12), rel=0.2)


@pytest.mark.parametrize("rate", [1.0, 1 - 1e-12])
def test_rounding_is_unbiased_and_follows_no_seed_or_value(tmp_path, rate):
    net, x = nn.Linear(2000, 1, bias=False), torch.full((1, 2000), 0.25)
    data = {"a": (x, x), "b": (x * 0, x)}
    sites, rounded = sites_for(net, data, loss=lambda net, b: (net(b[0]).sum(), 1)), []
    for folder in "xy":
        (tmp_path / folder).mkdir()
        with rogue(tmp_path / folder, net, sites, rate=rate) as hq:
            for _ in range(2):
                torch.manual_seed(0)
                ask = hq.honest(exponent=hq.limit_bits(hq.honest()))  # Whole numbers.
                rounded.append(hq.values(ask, 2))
    assert all(abs(x.mean() - 0.25) < 0.25 and x.std() > 2 for x in rounded)
    # Only the same site, for the very same request and values, rounds alike.
    assert (rounded[0].equal(rounded[1]), rounded[0].equal(rounded[2])) == (rate == 1, False)


def test_the_noise_does_not_show_at_how_many_sites_dropout_mattered(tmp_path):
    """All rows are zero, so the values are the same each time, and the noise must not be."""
    net, x = nn.Sequential(nn.Dropout(), nn.Linear(2000, 1)), torch.zeros(1, 2000)
    sites = sites_for(net, dict.fromkeys("ab", (x, x)), loss=lambda net, b: (net(b[0]).sum(), 1))
    with rogue(tmp_path, net, sites) as hq:
        first, second = (hq.values(hq.honest(), 2) for _ in range(2))
    assert (first - second).var() == pytest.approx(4 * (1.5**2 + 1 / 12), rel=0.2)


def test_sums_at_a_coarse_scale_depend_on_nothing_but_the_sum(tmp_path):
    """Rounding at random would leave the first split exact, and give the second variance 1/2."""
    splits = torch.tensor([[1.0, 0.5, 0.125], [0, 0.5, 0.875]]).repeat_interleave(100_000, 1)
    sums = [{"x": lambda _, x=x: x, "alone": lambda _, x=x: x.floor()[:100_000]} for x in splits]
    sites = {name: lcc.Site(model(), sums=own) for name, own in zip("ab", sums, strict=True)}
    with rogue(tmp_path, model(), sites) as hq:
        exponent = hq.limit_bits(hq.honest(name="x"))
        totals = [
            hq.values(hq.honest(name=name, exponent=exponent)).view(count, -1)
            for name, count in (("x", 3), ("alone", 1))
        ]
    totals = torch.cat(totals)
    assert totals.mean(1).tolist() == pytest.approx([1] * 4, abs=0.04)
    assert totals.var(1).tolist() == pytest.approx([2 * (1.5**2 + 1 / 12)] * 4, abs=0.12)
    assert (totals % 2).mean(1).tolist() == pytest.approx([0.5] * 4, abs=0.01)


# Errors as an oracle


@pytest.mark.parametrize("failure", ["raises", "nan", "shape"])
def test_a_failure_that_depends_on_the_weights_is_anonymous(tmp_path, failure):
    def probing(net, batch):
        total = net(batch[0]).sum()
        if total > 1000:
            total = {
                "raises": lambda: {}["secret"],
                "nan": lambda: (-total).sqrt(),
                "shape": lambda: total.expand(2),
            }[failure]()
        return total, 1

    net, messages, sizes = nn.Linear(2, 1, bias=False), set(), set()
    nn.init.zeros_(net.weight)
    data = {name: (torch.eye(2)[[i]], torch.zeros(1)) for i, name in enumerate(("zürich", "basel"))}
    with rogue(tmp_path, net, sites_for(net, data, loss=probing)) as hq:
        hq.federation.loss(net)
        for index in range(2):
            net.weight.data = 9999 * torch.eye(2)[[index]]
            with pytest.raises(lcc.RangeError, match="own terminal") as caught:
                hq.federation.loss(net)
            messages.add(str(caught.value))
            ask = hq.honest(exponent=20)
            shares = [hq.ask(site, ask) for site in (0, 1)]
            sizes |= {x.shape for x in shares}
            # Not even the other site's values show.
            values = hq.relay(hq.request(ask), shares)[-4:] - hq.total(hq.honest(exponent=20))[-4:]
            assert values.to_float().abs().min() > 2**20
            told = [
                site for site in data if any("failed" in line for line in hq.files.terminals[site])
            ]
            assert told == list(data)[: index + 1]
        nn.init.zeros_(net.weight)
        assert (hq.federation.loss(net), net.weight.grad) == (0, None)
    (message,) = messages
    assert (len(sizes), any(word in message for word in (*data, "secret"))) == (1, False)


# Blame


@pytest.mark.parametrize("share", ["wrong", "out of range"])
def test_a_bad_share_gets_no_worker_banned(tmp_path, monkeypatch, share):
    spoiling = threading.Event()

    class Spoiler(sealing.Sealer):
        def __init__(self, site, worker, key):
            super().__init__(site, worker, key)
            self.ends = site.party.name, worker

        def seal(self, digest, residues, sealed):
            if spoiling.is_set() and self.ends == ("basel", 2):
                residues = memoryview(bytes([0 if share == "wrong" else 127]) * len(residues))
            super().seal(digest, residues, sealed)

    monkeypatch.setattr(sealing, "Sealer", Spoiler)
    net, data = model(), rows([9, 5])
    with study(tmp_path, sites_for(net, data), workers=4, adversaries=1) as federation:

        def step():
            assert worst_error(federation, net, data) < 1e-5
            return federation.last_step

        spoiling.set()
        wait_until(lambda: (step().liars if share == "wrong" else step().failed) == {2})
        assert 2 not in federation.last_step.used
        spoiling.clear()
        wait_until(lambda: 2 in step().used)
        assert not federation.last_step.liars


def test_a_worker_with_a_useless_key_cannot_make_the_sites_refuse(tmp_path, monkeypatch):
    hello = Aggregator._hello

    def spoilt(worker):
        member, useless = worker._member, bytes(32)
        signature = member.key.sign(sealing.key_statement(member.agreement.fingerprint, useless))
        return hello(worker) | ({"key": (useless + signature).hex()} if member.rank == 3 else {})

    monkeypatch.setattr(Aggregator, "_hello", spoilt)
    net, data = model(), rows([9, 5])
    files = Files(tmp_path, data, workers=3, stragglers=1)
    with files.running(sites_for(net, data)) as federation:
        assert worst_error(federation, net, data) < 1e-5
        assert federation.last_step.dead == {3}


# The whole view


@pytest.mark.parametrize(("workers", "privacy"), [(3, 1), (4, 2)])
def test_the_coordinator_and_t_workers_see_only_the_sum(tmp_path, monkeypatch, workers, privacy):
    """Over GF(11), through the real parties, with an entry for each choice of the sites' masks."""
    field, net, keys = lcc.Field(primes=[11]), model(), link_keys(monkeypatch)
    every = torch.tensor(list(itertools.product(range(11), repeat=2 * privacy))).T
    monkeypatch.setattr(Layout, "pieces", [SimpleNamespace(field=field, length=every.shape[1])])

    def views(hq, contributions, zeroed=False):
        blocks = (
            [field.from_int(torch.full_like(every[0], v)) for v in own] for own in contributions
        )
        drawn = defaultdict(map(field.from_int, every * (not zeroed)).__next__)
        monkeypatch.setattr(Contribution, "piece", lambda *_: exactly(concatenate(next(blocks))))
        monkeypatch.setattr(masks, "residues", lambda field, length, seed: drawn[seed].flat)
        ask = hq.honest()
        request, sealed = hq.request(ask), [hq.ask(index, ask) for index in (0, 1)]
        shares = {
            rank: [
                opened(key, site, request, pieces(request, sealed[site])[rank - 1])
                for site in (0, 1)
            ]
            for rank, key in keys.items()
        }
        total = hq.relay(request, sealed).to_int().view(2, -1)
        assert (total[:, 0] % 11).tolist() == [
            sum(pair) % 11 for pair in zip(*contributions, strict=True)
        ]
        replies = [a + b for a, b in shares.values()]
        return [
            Counter(
                zip(*(x.to_int().tolist() for x in itertools.chain(replies, *group)), strict=True)
            )
            for group in itertools.combinations(shares.values(), privacy)
        ]

    one, other = [(1, 2), (3, 4)], [(9, 6), (6, 0)]
    with rogue(tmp_path, net, sites_for(net, rows([2, 2])), workers, privacy=privacy) as hq:
        assert views(hq, one) == views(hq, other)
        assert views(hq, one, zeroed=True) != views(hq, other, zeroed=True)


def test_each_seed_is_new_and_any_worker_may_stand_in_for_a_seeded_one(tmp_path, monkeypatch):
    net, data, seeds, uniform = model(), rows([9, 5]), Counter(), masks.residues

    def spy(field, shape, seed=None):
        seeds[seed] += seed is not None
        return uniform(field, shape, seed)

    monkeypatch.setattr(masks, "residues", spy)
    files = Files(tmp_path, data, workers=5, privacy=2, stragglers=1)
    files.workers.remove("w1")
    with contextlib.ExitStack() as stack:
        start = partial(stack.enter_context, files.running(sites_for(net, data), timeout=1e9))
        assert worst_error(opened_with({2, 3, 4, 5}, start, sites=2), net, data) < 1e-5
    # Two requests, two sites and two seeds, each drawn by its site and by one worker.
    assert list((+seeds).values()) == [2] * 8
