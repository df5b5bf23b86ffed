"""A dishonest relay, site or worker against the real other parties, guard by guard."""

import contextlib
import copy
import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from tests.peer.rogue import Rogue, tamper
from tests.peer.running import Peers, all_raise, identical, mlp, training
from tests.peer.test_outages import Outage
from tests.protocol.plain import exactly, place, read, rounded
from tests.studies.running import rows
from tests.timing import hurried
from torch_lcc.field.tensor import FieldTensor, concatenate
from torch_lcc.net.link import Mailbox, Outcome, Prompt
from torch_lcc.peer.attempt import Attempt
from torch_lcc.protocol import frames, replies, sealing
from torch_lcc.protocol.adding import LinkKey
from torch_lcc.protocol.frames import Kind
from torch_lcc.protocol.history import Call, History, fingerprint
from torch_lcc.protocol.layout import FLAGS, OVERFLOWED, SIGMA, Layout, Segment
from torch_lcc.protocol.relayed import SLIP_BYTES, Epoch
from torch_lcc.protocol.terms import Contribution
from torch_lcc.worker.aggregator import Aggregator

ZURICH, BASEL, BERN = 4, 5, 6
DATA = rows([6, 9, 4])


@pytest.fixture
def relay():
    with Rogue() as rogue:
        yield rogue


@pytest.fixture
def study(relay, tmp_path):
    with Peers(tmp_path) as running:
        yield running


def count_twice(peer):
    return [peer.all_reduce(1), peer.all_reduce(10)]


# A relay that reads.


def test_two_studies_differ_to_the_relay_only_in_ciphertext_and_random_values(tmp_path):
    def transcript(size, scale):
        net = nn.Sequential(nn.BatchNorm1d(4), mlp())
        net[1][0].weight.data *= scale
        data = {name: (x * scale, y) for name, (x, y) in rows(size).items()}

        def after(peer, step):
            peer.all_reduce({"rows": size[peer.index], "mean": (scale - 1) * 10.0 ** (5 * step)})

        with Rogue() as relay, study:
            study.run(training(net, data, lr=1e-4, after=after))
        return sorted(relay.received, key=lambda frame: frame.rank)

    def public(frame):
        """All but what is drawn at random, with the sizes of that."""
        meta = dict(frame.meta)
        if frame.kind == Kind.SHARES:
            meta |= json.loads(meta.pop("request"))
            meta["serial"] = 0  # The relay's own count.
        for name in meta.keys() & {"instance", "nonce", "key", "nonces", "keys", "commitment"}:
            meta[name] = len(json.dumps(meta[name]))
        return frame.rank, frame.kind, frame.sequence, meta, len(frame.payload)

    study = Peers(tmp_path)
    first, second = transcript([8, 8, 8], 1), transcript([5, 900, 40], 1e3)
    # Whether a farewell is read before the relay closes is up to the scheduler.
    first, second = ([x for x in frames_ if x.kind != Kind.BYE] for frames_ in (first, second))
    assert sorted(map(repr, map(public, first))) == sorted(map(repr, map(public, second)))
    assert {frame.kind for frame in first} == {Kind.HELLO, Kind.SHARES, Kind.RESULT, Kind.NOTE}
    assert not any(word in repr([x.meta for x in first]) for word in ("rows", "mean", "weight'"))
    for frame in (*first, *second):
        # Residues and text would leave the top bits of their words unused.
        if len(words := np.frombuffer(frame.payload, "<i2")) > 250:
            assert np.mean(np.abs(words[-250:].astype(int)) > 4096) > 0.7


def test_a_relay_cannot_check_a_guess_at_a_small_sum(study, relay):
    known = []

    def script(peer):
        known.append(tamper(peer, lambda *_: None))
        history = copy.copy(peer._sums.session.history)
        return history, count_twice(peer)

    real, _ = study.run(script)[0]
    (layout, total), post = known[0][0], relay.posts(ZURICH)[2].meta
    request = json.loads(post["request"])
    epoch = Epoch(post["serial"], request["nonces"], request["keys"])

    def commitment(history):
        history.extend([fingerprint(total)])
        subject = history.subject(Call("all_reduce", "all_reduce"), layout)
        return subject.requests(study.agreement, epoch)[0].commitment

    # It guesses the sum right, and takes the first sum for what it would be without random bits.
    guess, (first,) = History(), Layout([Segment("", (11,), None, width=32)], [0], 3, 2).pieces
    guess.extend([fingerprint(first.field.from_int(torch.zeros(2 * first.length).long()))])
    assert commitment(real) == request["commitment"] != commitment(guess)


# A relay that forges or replays, and a site that forges a reply for another.


@pytest.mark.parametrize("how", ["earlier sum", "other site", "other worker", "flipped bit"])
def test_a_reply_that_is_not_the_workers_for_this_site_and_sum_is_refused(study, relay, how):
    seen = {}

    def sending(frame):
        if frame.kind != Kind.REPLY:
            return frame
        seen[relay.number, frame.rank, worker := frame.meta["worker"]] = frame.payload
        if (relay.number, frame.rank) != (2, BERN):
            return frame
        return frame._replace(
            payload={
                "earlier sum": seen[1, BERN, worker],
                "other site": seen[2, BASEL, worker],
                "other worker": seen[next(key for key in seen if key[:2] == (2, BERN))],
                "flipped bit": frame.payload[:-20]
                + bytes([frame.payload[-20] ^ 1])
                + frame.payload[-19:],
            }[how]
        )

    relay.sending = sending
    all_raise(study.outcomes(count_twice)[2:], lcc.DecodeError, "bad reply, or the relay did")


def test_a_site_that_knows_a_replys_key_cannot_forge_it_for_another(study, relay):
    peers, slips, got = {}, {}, []

    def sending(frame):
        if frame.kind != Kind.REPLY or relay.number != 1:
            return frame
        attempt, worker = (
            peers[0]._sums.session.line.awaited.get(1, (0, None))[1],
            frame.meta["worker"],
        )
        if frame.rank == ZURICH:  # The cheat opens its own slip.
            slip, digest = memoryview(bytearray(32)), attempt.request.digest
            own = memoryview(frame.payload)
            secret = attempt._secrets[worker]
            sealing.decrypt(secret, "slip", digest, own[:SLIP_BYTES], slip, own[SLIP_BYTES:])
            body = memoryview(bytearray(len(frame.payload) - SLIP_BYTES))
            sealing.encrypt(
                bytes(slip[:32]), "reply", digest, memoryview(bytes(len(body) - 32)), body
            )
            slips[worker] = bytes(body)
        if frame.rank == BERN:
            return frame._replace(payload=frame.payload[:SLIP_BYTES] + slips[worker])
        return frame

    def script(peer):
        peers[peer.index] = peer
        got.append((peer.index, peer.all_reduce(1)))

    relay.sending = sending
    all_raise(study.outcomes(script)[2:], lcc.DecodeError, "not sealed for this request")
    assert 2 not in dict(got)


@pytest.mark.parametrize("stale", ["serial", "nonce"])
def test_no_epoch_can_come_twice_so_no_request_is_shared_twice(study, relay, stale):
    def receiving(frame):
        if frame.kind == Kind.SHARES and frame.rank == BERN and frame.meta["number"] == 1:
            epoch = [x for x in relay.sent if (x.kind, x.rank) == (Kind.EPOCH, BERN)][-1]
            if stale == "nonce":  # As that of an earlier link or run.
                nonces = [*epoch.meta["nonces"][:2], epoch.meta["nonces"][2][:32] + "0" * 32]
                epoch = epoch._replace(meta={**epoch.meta, "serial": 99, "nonces": nonces})
            relay.hub.roster.members[BERN].link.stream.write(epoch.buffers())

    relay.receiving = receiving
    futures = [study.start(count_twice, index) for index in range(3)]
    with hurried(futures[2].done):
        outcomes = [future.exception() for future in futures]
    all_raise(outcomes[2:], lcc.ClusterError, "replays an epoch")
    requests = [post.meta["request"] for post in relay.posts(BERN)]
    assert len(requests) == len(set(requests)) == 2


def test_shares_of_an_earlier_run_open_no_sum(study, relay):
    study.run(count_twice)
    old = relay.posts(BERN)[0].payload

    def reviewing():
        for number, shares in relay.board._shares[2].items():
            if number == 0:
                frames.view_of(shares.payload)[:] = old

    relay.reviewing = reviewing
    all_raise(
        study.outcomes(count_twice), lcc.ClusterError, "share of bern is not for this request"
    )


def test_a_relay_cannot_put_its_own_key_in_a_workers_place(study, relay):
    own = LinkKey(study.member("relay")).notice

    def sending(frame):
        if frame.kind == Kind.EPOCH:
            frame.meta["keys"][1] = own
        return frame

    relay.sending = sending
    all_raise(study.outcomes(count_twice), lcc.ClusterError, "not one that it signed")
    assert not relay.of_kind(Kind.SHARES)


# Giving sites different sums.


@pytest.mark.parametrize("more", [True, False], ids=["then a sum", "at the end"])
@pytest.mark.parametrize("colluding", [True, False])
def test_after_different_sums_no_further_one_opens(study, relay, monkeypatch, more, colluding):
    """A worker lies to one site only, beyond the budget, and the relay delivers that."""
    seal, lies, got = replies.seal, {}, []

    def two_faced(secrets, request, total):
        if request.step == 1 and not lies:
            shifted = FieldTensor(total.field, total.residues.clone())
            shifted.residues[:, -1] = (total[-1:] + 1).residues[:, 0]
            lies[None] = None
            truth, lie = (
                bytes(frames.view_of(seal(secrets, request, x))) for x in (total, shifted)
            )
            lies[truth[2 * SLIP_BYTES :]] = lie[2 * SLIP_BYTES :]
            return torch.frombuffer(bytearray(truth), dtype=torch.int16)
        return seal(secrets, request, total)

    def script(peer):
        decoded = tamper(peer, lambda *_: None)
        peer._sums.integers(Call("all_reduce", ""), np.ones(9, int))
        got.append(decoded[0][1].residues.tolist())
        if more:
            got.append(peer.all_reduce(1))

    monkeypatch.setattr(replies, "seal", two_faced)
    relay.sending = lambda frame: frame._replace(payload=lies.get(frame.payload, frame.payload))
    if colluding:
        relay.overlook_differences()
    outcomes = study.outcomes(script)
    assert len(got) == 3
    assert len(set(map(repr, got))) == 2
    all_raise(
        outcomes, lcc.LCCError, "not for this request" if colluding else "decoded different sums"
    )
    assert {frame.sequence for frame in relay.of_kind(Kind.RESULT)} == {1, 2}


# Trap weights at the start, and setting weights through buffers.


@pytest.mark.parametrize("cheat", [0, 2])
@pytest.mark.parametrize("hiding", [False, True])
def test_nobody_adopts_a_cheats_starting_weights(study, relay, cheat, hiding):
    net, trap, nets = mlp(), mlp(), {}

    def script(peer):
        nets[peer.index] = own = copy.deepcopy(trap if peer.index == cheat else net)
        pooling = peer.synchronize(own)._own.pooling
        if peer.index == cheat and hiding:  # It knows the seed, and projects the honest weights.
            measure = pooling._projections.measure
            pooling._projections.measure = lambda _: measure(dict(net.named_parameters()))
        own(torch.ones(4)).sum().backward()

    outcomes = study.outcomes(script)
    assert identical([net, *(own for index, own in nets.items() if index != cheat)])
    if hiding:
        assert outcomes == [None] * 3
    else:
        all_raise(outcomes, lcc.ClusterError, "start from different weights")
        assert '"gradient"' not in repr([post.meta for post in relay.of_kind(Kind.SHARES)])


class Masked(nn.Linear):
    """Where `cheats` holds, its forward pass changes what is a constant elsewhere."""

    def __init__(self):
        super().__init__(4, 3)
        self.register_buffer("mask", torch.ones(3))
        self.cheats = False

    def forward(self, x):
        if self.cheats:
            self.mask += 100
        return super().forward(x) * self.mask.clone()


@pytest.mark.filterwarnings("ignore:the gradient of site")
@pytest.mark.parametrize("how", ["synchronize", "loss"])
@pytest.mark.filterwarnings("ignore:.*differ in the model")
def test_a_cheat_cannot_set_a_buffer_that_the_others_hold_constant(study, capsys, how):
    nets = [copy.deepcopy(net) for net in [Masked()] * 3]
    nets[1].cheats = True
    sites = [
        lcc.Site(net, pair, criterion=nn.CrossEntropyLoss())
        for net, pair in zip(nets, DATA.values(), strict=True)
    ]

    def script(peer):
        own, (x, y) = nets[peer.index], list(DATA.values())[peer.index]
        if how == "loss":
            return peer.loss(own).backward()
        peer.synchronize(own)
        F.cross_entropy(own(x), y).backward()
        own.mask *= 2  # Outside a forward pass, which does not count either.
        F.cross_entropy(own(x), y).backward()
        own.mask /= 2

    study.run(script, site=sites)
    assert [bool((net.mask == 1).all()) for net in nets] == [True, False, True]
    assert capsys.readouterr().err.count("which another site changes") == 2


def test_a_site_notices_if_a_cheat_changes_its_description(study):
    def edit(layout, vector):
        if layout.segments[0].size > 9:
            vector.residues[:, place(layout, 0).start] = 1  # In the first site's part.

    def script(peer):
        if peer.index == 2:
            tamper(peer, edit)
        peer.synchronize(net := nn.Linear(1, 1))
        net(torch.ones(1)).backward()

    all_raise(study.outcomes(script)[:1], lcc.ClusterError, "changed this site's description")


# Leaving a site out.


def test_no_agreement_among_peers_lets_a_site_be_absent(study):
    with pytest.raises(ValueError, match="absent must be 0"):
        replace(study.agreement, absent=1)


@pytest.mark.parametrize("query", ["loss", "all_reduce"])
def test_workers_add_no_sum_that_leaves_a_site_out(study, relay, query):
    """Even if the sites in it have bound their shares to that."""
    asked = []

    def script(peer):
        session, layout = peer._sums.session, Layout([Segment("", (9,), None)], [0], 3, 2)
        peer.all_reduce(np.zeros(99, int))  # A hosted worker takes no more than its site has sent.
        subject, epoch = session.history.subject(Call(query, ""), layout), session.line.epoch
        request = replace(subject.requests(study.agreement, epoch)[0], sites=(0, 1))
        attempt, own = Attempt(session._member, request, 2, epoch), Contribution(layout, None, b"")
        asked.append((peer.index, *attempt.seal(session._sharer, own.piece(0))))
        peer.all_reduce(1)
        if peer.index == 0:
            (_, post, first), (_, _, second), _ = sorted(asked)
            mailbox = Mailbox(Prompt(Kind.SUM, post.request.encode(), post.reply_bytes))
            relay.hub.ask(mailbox, {1: [x[: post.sizes[0] // 2] for x in (first, second)]})
            return mailbox.events.get()

    event = study.run(script)[0]
    assert event.outcome is Outcome.FAILED
    assert "the agreement needs 3" in event.reason


def test_a_site_that_ends_early_adds_no_zeros(study, relay):
    relay.overlook_differences()
    got = []

    def script(peer):
        if peer.index < 2:
            got.append(peer._sums.integers(Call("all_reduce", ""), np.zeros(2, int), 48))

    all_raise(study.outcomes(script), lcc.ClusterError, "is not for this request")
    assert not got


# Values that are not finite or do not fit, and steering the scales.


@pytest.mark.parametrize("factor", [math.nan, 1e6])
def test_a_site_that_fails_or_does_not_fit_sends_uniform_values(study, factor):
    net = nn.Linear(500, 1, bias=False)

    def script(peer):
        peer.synchronize(own := copy.deepcopy(net))
        own(torch.ones(500)).backward()
        decoded = tamper(peer, lambda *_: None)
        try:
            own(torch.ones(500) * (factor if peer.index == 1 else 1)).backward()
        except lcc.RangeError:
            assert math.isnan(factor)
        return decoded[0]

    with pytest.warns() if factor == 1e6 else contextlib.nullcontext():
        layout, vector = study.run(script)[0]
    reading, values = read(layout, vector), vector[place(layout, 1)].to_float()
    assert reading.failed == math.isnan(factor)
    assert reading.overflowed
    assert len(range(FLAGS)[OVERFLOWED]) * vector.field.bits >= 78
    # Were its part zero, these would all be the other two sites' sum.
    assert 0.25 < values.std() / vector.field.modulus < 0.33


def test_a_cheat_gets_two_retries_and_no_more(study, relay):
    """After joining and the survey come the sum, its two retries, and closing."""

    def script(peer):
        if peer.index == 1:
            tamper(
                peer,
                lambda layout, vector: (
                    layout.segments[0].span and vector.residues[:, OVERFLOWED].fill_(1)
                ),
            )
        with pytest.raises(lcc.RangeError, match="does not follow the protocol"):
            peer.all_reduce(1.5)

    study.run(script)
    assert [post.meta["number"] for post in relay.posts(ZURICH)] == [0, 1, 2, 3, 4, 5]


@pytest.mark.filterwarnings("ignore:.*loses small entries")
def test_at_a_scale_that_a_cheat_made_coarse_the_sum_shows_noise_and_not_rounding(study):
    def coarsen(layout, vector):
        if layout.segments[0].span:
            vector.residues[:, layout.codes[0]] = 1  # The largest magnitude there is.
            vector.residues[:, layout.codes[0].stop :] = 0

    def script(peer):
        decoded = tamper(peer, coarsen if peer.index == 1 else lambda *_: None)
        peer.all_reduce(torch.full((4000,), 1e-3))
        return decoded[1]

    layout, vector = study.run(script)[0]
    units = vector[place(layout, 0)].to_float()
    assert units.std() == pytest.approx(math.sqrt(2 * (SIGMA**2 + 1 / 12)), rel=0.1)


# A redo after a lost link.


def one_apart(tmp_path, script):
    """Basel misses the replies to sum 1, so the others must do it again."""
    with (
        Outage("one apart", 1, lambda: study.hub.hang_up(BASEL)) as relay,
        Peers(tmp_path) as study,
    ):
        return relay, study.outcomes(script)


def test_a_redo_has_the_same_integers_under_new_masks(tmp_path, monkeypatch):
    seal, shared, opened = Attempt.seal, [], []
    add = Aggregator._add

    def recording(self, sharer, blocks):
        if (self._member.site_index, self.request.step) == (0, 1):
            shared.append(
                (
                    self.request.digest,
                    rounded(blocks, self.request.field, 2 * self.request.length).residues.tolist(),
                )
            )
        return seal(self, sharer, blocks)

    def adding(self, request, payload):
        total = add(self, request, payload)
        if (self._member.rank, request.step) == (3, 1):
            opened.append(total.residues)
        return total

    monkeypatch.setattr(Attempt, "seal", recording)
    monkeypatch.setattr(Aggregator, "_add", adding)
    # The first sum of reals is mostly uniform filler, which must not be drawn again.
    _, outcomes = one_apart(tmp_path, lambda peer: peer.all_reduce(0.5))
    assert outcomes == [1.5] * 3
    (first, integers), (second, again) = shared
    assert (first != second, integers == again) == (True, True)
    assert (opened[0] == opened[1]).float().mean() < 0.05


def test_a_site_that_changes_its_part_in_a_redo_is_caught(tmp_path, monkeypatch):
    seal, times = Attempt.seal, itertools.count()

    def cheating(self, sharer, blocks):
        if (self._member.site_index, self.request.step) == (1, 1) and next(times):
            vector = rounded(blocks, self.request.field, 2 * self.request.length)
            blocks = exactly(concatenate([vector[:FLAGS], vector[FLAGS:] + 1]))
        return seal(self, sharer, blocks)

    monkeypatch.setattr(Attempt, "seal", cheating)
    _, outcomes = one_apart(tmp_path, count_twice)
    all_raise(outcomes[::2], lcc.LCCError, "came out differently")


def test_a_relay_cannot_take_sites_back_further_than_one_sum(study, relay):
    def reviewing():
        if all(2 in held for held in relay.board._shares):
            relay.board._shares[1][0] = relay.board._shares[1].pop(2)

    relay.reviewing = reviewing
    outcomes = study.outcomes(count_twice)
    all_raise(outcomes, lcc.ClusterError, "too far apart")
    assert [post.meta["number"] for post in relay.posts(ZURICH)] == [0, 1, 2]
