"""Differential privacy across real parties: the noise, the budget, and what else leaves a site."""

import contextlib
import copy
import functools
import json
import math
import random
import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from opacus.accountants import PRVAccountant, RDPAccountant
from opacus.accountants.analysis.prv import PoissonSubsampledGaussianPRV
from opacus.accountants.utils import get_noise_multiplier
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torch_lcc as lcc
from tests.helpers import ROOT, python, same_weights, script, twin, wait_until
from tests.studies.rogue import about, rogue
from tests.studies.running import Files, rows, sites_for, study
from tests.timing import LONG, SILENT, without_the_slow
from torch_lcc.field import masks
from torch_lcc.net.stream import Stream
from torch_lcc.privacy import accounting
from torch_lcc.privacy.clipping import CLIP_UNITS
from torch_lcc.privacy.ledger_file import FileLedger
from torch_lcc.queries import private_gradient
from torch_lcc.site.link import SiteLink

DP = lcc.DifferentialPrivacy(epsilon=3, delta=1e-5, clip=0.5, steps=5, rows=100)
STORED = Path(__file__).parents[1] / "protocol/format_1"


@functools.cache
def sigma(rate):
    terms = {"target_epsilon": 3, "target_delta": 1e-5, "steps": 5, "accountant": "prv"}
    return get_noise_multiplier(sample_rate=rate, **terms)


def gradient(federation, net):
    net.zero_grad()
    loss = federation.loss(net)
    loss.backward()
    assert loss.isnan()
    return torch.cat([p.grad.flatten() for p in net.parameters()])


@pytest.mark.filterwarnings("ignore:Optimal order", "ignore:divide by zero")
@pytest.mark.parametrize(
    ("honest", "absent", "adding", "ratio"),
    [(4, 0, 4, 1), (None, 0, 4, 4 / 3), (None, 0, 3, 1), (1, 0, 4, 4), (None, 1, 2, 1)],
)
def test_the_noise_is_the_accountants_when_just_the_honest_sites_add_theirs(
    tmp_path, monkeypatch, honest, absent, adding, ratio
):
    net = nn.Linear(100, 1000, bias=False)
    data = dict.fromkeys("abcd", (torch.zeros(5, 100), torch.zeros(5).long()))
    draw, turns = masks.rounded_normal, iter(range(4))
    monkeypatch.setattr(masks, "rounded_normal", lambda *a: draw(*a) * (next(turns) < adding))
    terms = {"dp": replace(DP, honest_sites=honest), "absent": absent, "rate": 0.05}
    with study(tmp_path, sites_for(net, data), **terms) as federation:
        noise = gradient(federation, net) * (0.05 * DP.rows) / DP.clip
    assert noise.std() == pytest.approx(sigma(0.05) * math.sqrt(ratio), rel=0.015)
    assert abs(noise.mean()) < 0.02 * noise.std()


def test_no_seed_repeats_the_noise(tmp_path):
    net, gradients = nn.Linear(4, 300), []
    sites = sites_for(net, rows([5, 5]))
    for _ in range(2):
        torch.manual_seed(0), np.random.seed(0), random.seed(0)
        with lcc.Federation.local(sites, workers=2, dp=DP) as federation:
            gradients += [gradient(federation, net), gradient(federation, net)]
    assert (torch.stack(gradients).corrcoef() - torch.eye(4)).abs().max() < 0.2


def test_it_learns_past_faulty_workers_until_the_budget_is_spent(tmp_path):
    x = torch.randn(3000, 4)
    y = (x[:, 0] > 0).long()
    net = nn.Sequential(lcc.nn.Standardize(4), nn.Linear(4, 2))
    sums = {"one": lambda _: 1, "two": lambda _: 2}
    data = {str(n): (x[n::3], y[n::3]) for n in range(3)}
    sites = sites_for(net, data, sums=sums, outside_budget=["one"])
    optimizer, dp = torch.optim.SGD(net.parameters(), 1), replace(DP, steps=15, rows=3000)
    faults = {1: SILENT, 2: lcc.faults.Lie("one_entry")}
    budget = {"workers": 5, "stragglers": 1, "adversaries": 1, "faults": faults}
    with (
        SummaryWriter(tmp_path) as writer,
        lcc.Federation.local(sites, rate=0.05, dp=dp, writer=writer, **budget) as federation,
    ):
        with torch.no_grad():
            assert federation.loss(net).isnan()
        assert (federation.epsilon, federation.steps_left) == (0, 15)
        with pytest.raises(lcc.UnsupportedError, match="outside the privacy budget"):
            federation.moments()
        with pytest.raises(lcc.ClusterError, match=r"no sum named 'two'.*outside_budget"):
            federation.sum("two")
        while federation.steps_left:
            gradient(federation, net)
            optimizer.step()
            if federation.steps_left == 10:
                early = federation.epsilon
        kept, last = twin(net).float(), net[1].weight.grad.clone()
        with pytest.raises(lcc.LCCError, match="budget is spent: 0, 1, 2 answered all 15"):
            federation.loss(net)
        assert same_weights(net, kept)
        assert net[1].weight.grad.equal(last)
        assert federation.sum("one") == 3
    assert (net(x).argmax(1) == y).float().mean() > 0.9
    theirs = PRVAccountant()
    theirs.history = [(accounting.accountant(dp, 0.05).sigma, 0.05, 5)]
    assert early == pytest.approx(theirs.get_epsilon(1e-5))
    assert 2.98 < federation.epsilon <= 3
    events = EventAccumulator(str(tmp_path)).Reload()
    logged = {event.step: event.value for event in events.Scalars("0_training/epsilon")}
    assert (logged[4], logged[14]) == pytest.approx((early, federation.epsilon))
    assert "loss/true" not in events.Tags()["scalars"]


def test_a_site_counts_abandoned_requests_and_refuses_what_the_terms_exclude(tmp_path):
    net = nn.Linear(4, 3)
    sites = sites_for(net, rows([5, 5]), sums={"n": lambda _: 1})
    with rogue(tmp_path, net, sites, dp=DP) as hq:
        for exponents in [(4, 4), (0, None)]:
            assert "scales are fixed" in hq.ask(0, replace(hq.honest(), exponents=exponents))
        for other in ({"kind": "moments"}, {"kind": "sum", "name": "n"}):
            assert "does not offer that" in hq.ask(0, about(hq.honest(), **other), sized=False)
        first = hq.honest(exponent=0)
        assert isinstance(hq.ask(0, first), torch.Tensor)
        again = replace(hq.honest(exponent=0), repeats=hq.request(first).digest.hex())
        assert isinstance(hq.ask(0, again), torch.Tensor)  # It is the same answer, and free.
        assert all(isinstance(hq.ask(0, hq.honest(exponent=0)), torch.Tensor) for _ in range(4))
        assert "budget is spent" in hq.ask(0, hq.honest(exponent=0))
        with pytest.raises(lcc.LCCError, match=r"zürich refused.*budget is spent"):
            hq.federation.loss(net)


def test_a_retry_counts_and_a_spent_site_is_left_out_if_it_may_be(tmp_path):
    net, free = nn.Linear(4, 3), threading.Event()
    free.set()
    sites = sites_for(net, rows([5, 5, 5]))
    with Files(tmp_path, sites, dp=DP, absent=1) as files:
        for name in files.workers:
            files.start_worker(name)
        for name in ("zürich", "basel"):
            files.start_site(name, sites[name])

        def dawdling(net, batch):
            free.wait(LONG)
            return net(batch[0]).sum(), 1

        files.start_site("bern", lcc.Site(net, rows([1])["zürich"], loss=dawdling))
        with files.federation() as federation:
            free.clear()
            with without_the_slow(federation):
                gradient(federation, net)
            free.set()
            assert (federation.last_step.sites, federation.steps_left) == ({"zürich", "basel"}, 3)
            connected = federation._study.dropouts.sites
            wait_until(lambda: connected[2].poll() or connected[2].ready)
            connected[0].spent = 5
            gradient(federation, net)
            assert (federation.last_step.sites, federation.steps_left) == ({"basel", "bern"}, 2)


class Squeezing(nn.Linear):
    def forward(self, x):
        return super().forward(x.squeeze()).log_softmax(1)


class Damaged(list):
    def __getitem__(self, index):
        return super().__getitem__(index) or 1 / 0


def neighbours(form):
    """A data set, and the same with one more row of each bad kind."""
    x, y = rows([6])["zürich"]
    if form == "frame":
        frame = pd.DataFrame(x.numpy(), columns=list("abcd")).assign(y=y.numpy()).astype(object)
        more = [[1, 1, "?", 1, 0], [1e300] * 4 + [1], [1, 1, 1, 1, 7], [1, 1, 1, 1, None]]
        frames = (pd.concat([pd.DataFrame([row], columns=frame.columns), frame]) for row in more)
        return [(each[list("abcd")], each["y"]) for each in (frame, *frames)]
    items = list(zip(x, y, strict=True))
    more = [None, (torch.ones(9), y[0]), (x[0] * math.nan, y[0]), ("text", y[0])]
    return [items, *(Damaged([row, *items]) for row in more)]


def transcript(folder, net, site):
    """Every frame that the site writes, with the flags that it seals; and its sum before noise."""
    write, frames, links, start = Stream.write, [], [], SiteLink.__init__

    def watched(stream, buffers):
        if any(link._stream is stream and link._member.party.name == "a" for link in links):
            frames.append(b"".join(map(bytes, buffers)))
        write(stream, buffers)

    crafted, blank = copy.deepcopy(net), (torch.zeros(1, 99), torch.zeros(1))
    nn.init.constant_(next(crafted.parameters()), 1e38)
    sites = {"a": site, "b": lcc.Site(net, blank, loss=lambda *_: (torch.zeros(()), 1))}
    folder.mkdir(exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SiteLink, "__init__", lambda *args: start(*args) or links.append(args[0]))
        patch.setattr(Stream, "write", watched)
        patch.setattr(masks, "rounded_normal", lambda count, _: np.zeros(count, np.int64))
        with rogue(folder, net, sites, dp=DP) as hq:
            ask = hq.honest(exponent=0)
            vector = hq.total(ask).to_int()
            hq.ask(0, ask)
            hq.ask(0, about(hq.honest(exponent=0), kind="moments"), sized=False)
            for _ in range(5):
                hq.ask(0, hq.honest(exponent=0), crafted)
            hello, profile, *replies = frames
    greeting = json.loads(hello[hello.index(b"{") :]) | dict.fromkeys(
        ["agreement", "nonce", "instance"]
    )
    # A sealed reply is random bytes after its header.
    sealed = len(replies[0])
    shown = [(len(frame), frame[:21] if len(frame) == sealed else frame) for frame in replies]
    return (greeting, profile, shown, vector[:4].tolist()), vector.double() * DP.clip / CLIP_UNITS


@pytest.mark.parametrize("form", ["frame", "dataset"])
def test_neighbouring_data_sets_differ_in_nothing_but_the_noisy_sum(tmp_path, form):
    net = nn.Linear(4, 3)
    sites = sites_for(net, dict(enumerate(neighbours(form))))
    seen = (transcript(tmp_path / str(number), net, site) for number, site in sites.items())
    views, sums = zip(*seen, strict=True)
    assert len(views[0][2]) == 8 + 3  # After each refusal it is asked for its profile.
    assert all(view == views[0] for view in views)
    assert max((each - sums[0]).norm() for each in sums) <= DP.clip * (
        1 + private_gradient.ROUNDING
    )


@pytest.mark.parametrize(
    ("net", "words"),
    [
        (
            nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 3), nn.BatchNorm1d(3, affine=False)),
            r"mix rows.*'0' \(BatchNorm1d\), '2' \(BatchNorm1d\)",
        ),
        (nn.Sequential(nn.InstanceNorm1d(4, track_running_stats=True)), "InstanceNorm1d"),
        (Squeezing(4, 3), "cannot take a batch of one row"),
        (nn.Linear(5, 3), "have 4 columns and its first layer 5"),
    ],
)
def test_what_is_wrong_whatever_the_rows_is_refused_by_name(tmp_path, net, words):
    with (
        pytest.raises(lcc.ClusterError, match=f"site .* cannot take part.*{words}"),
        study(tmp_path, sites_for(net, rows([5, 5])), dp=DP),
    ):
        pass


class Keeping(nn.Linear):
    """Does something to its own state before it computes."""

    def __init__(self, change, persistent=True):
        super().__init__(4, 3)
        self.change, self.mask = change, nn.Parameter(torch.tensor(True), requires_grad=False)
        self.register_buffer("kept", torch.zeros(()) if persistent else None, persistent)

    def forward(self, x):
        factor = self.change(self, x.detach())
        return super().forward(x) * (factor if isinstance(factor, int) else 1)


def embedded():
    return nn.Sequential(nn.Embedding(5, 2, max_norm=99), nn.Flatten(), nn.Linear(8, 3))


def count(layer, x):
    layer.calls = getattr(layer, "calls", 0) + 1
    return layer.calls


def cache(layer, x):
    layer.kept, layer.seen = torch.ones(3) if layer.kept is None else layer.kept, x


CHANGING = {
    "SpectralNorm": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(4, 3)),
    "'weight_u'": lambda: nn.utils.spectral_norm(nn.Linear(4, 3)),
    "Embedding with max_norm": embedded,
    r"'kept' \(Keeping": lambda: Keeping(lambda own, x: own.kept.data.add_(x.mean())),
    "'kept'": lambda: Keeping(lambda own, x: setattr(own, "kept", x.mean()), persistent=False),
    "'calls'": lambda: Keeping(count),
    "'weight'": lambda: Keeping(lambda own, _: own.weight.data.clamp_(-9, 9)),
}


def whole_rows(form):
    data = {name: (torch.randint(5, (6, 4)), torch.randint(3, (6,))) for name in "ab"}
    if form == "dataset":
        return {name: Damaged([None, *zip(*pair, strict=True)]) for name, pair in data.items()}
    return {name: (x.numpy(), y) for name, (x, y) in data.items()}


@pytest.mark.parametrize("name", CHANGING)
@pytest.mark.parametrize("form", ["pair", "dataset"])
def test_state_that_a_forward_pass_changes_is_refused_by_name(tmp_path, name, form):
    net = CHANGING[name]()

    def loss(net, batch):
        return net(batch[0] if "Embedding" in name else batch[0].float()).sum(), 1

    with study(tmp_path, sites_for(net, whole_rows(form), loss=loss), dp=DP) as federation:
        with pytest.raises(lcc.ClusterError, match=f"a forward pass changes .*{name}"):
            federation.loss(net)
        assert federation.steps_left == DP.steps


@pytest.mark.parametrize("name", list(CHANGING)[:3])
def test_torchs_own_changing_state_is_refused_although_no_trial_runs(tmp_path, name):
    net = CHANGING[name]()
    with (
        study(tmp_path, sites_for(net, whole_rows("pair"), loss=lambda *_: 1 / 0), dp=DP) as hq,
        pytest.raises(lcc.ClusterError, match=f"a forward pass changes .*{name}"),
    ):
        hq.loss(net)


@pytest.mark.parametrize("name", ["eval mode", "frozen", "cache"])
def test_state_that_loses_nothing_is_not_refused(tmp_path, name):
    net = {
        "eval mode": CHANGING["SpectralNorm"],
        "frozen": embedded,
        "cache": lambda: Keeping(cache, persistent=False),
    }[name]()
    with study(tmp_path, sites_for(net, whole_rows("pair")), dp=DP) as federation:
        net.train(name != "eval mode")
        next(net.parameters()).requires_grad_(name != "frozen")
        federation.loss(net).backward()
    assert all(p.grad.isfinite().all() for p in net.parameters() if p.requires_grad)


def test_a_site_with_more_rows_than_the_field_holds_is_refused(tmp_path):
    net, many = nn.Linear(4, 3), 2**24 + 1
    data = rows([5, 5]) | {"basel": (torch.ones(4).expand(many, 4), torch.ones(1).expand(many))}
    with (
        pytest.raises(lcc.ClusterError, match="basel cannot take part: it has over 16,777,216"),
        study(tmp_path, sites_for(net, data), dp=DP),
    ):
        pass


def test_the_most_rows_with_the_most_noise_do_not_wrap(tmp_path, monkeypatch):
    most = 2**24 * private_gradient.CLIP_UNITS
    monkeypatch.setattr(masks, "rounded_normal", lambda n, _: np.full(n, int(13.2e6 * 2**20)))
    monkeypatch.setattr(
        private_gradient.PrivateGradient, "_clipped", lambda *_: torch.full((15,), most)
    )
    net = nn.Linear(4, 3)
    with study(tmp_path, sites_for(net, rows([1] * 5)), dp=DP) as federation:
        total = gradient(federation, net) * DP.rows / DP.clip
    assert total.tolist() == pytest.approx([5 * (2**24 + 13.2e6)] * 15)


def test_sites_keep_the_agreed_delay_or_say_so(tmp_path):
    net, data, pause = nn.Linear(4, 3), rows([1, 1]), [0]

    def loss(net, batch):
        time.sleep(pause.pop() if pause else 0)
        return net(batch[0]).sum(), 1

    sites = sites_for(net, data, loss=loss)
    files = Files(tmp_path, sites, dp=replace(DP, delay=0.5))
    with files.running(sites) as federation:
        gradient(federation, net)
        assert min(federation.last_step.site_latency.values()) >= 0.5
        pause.append(0.6)
        gradient(federation, net)
    assert "replies late" in "".join(files.terminals["zürich"] + files.terminals["basel"])


@pytest.mark.programs
def test_no_reply_is_held_up_by_loading_torch(tmp_path):
    """That would fall on the first sample that has a row, and outlast a short `delay`."""
    program = """
        import sys
        from pathlib import Path

        from torch import nn

        import torch_lcc as lcc
        from tests.studies.running import rows, sites_for, study

        net = nn.Sequential(nn.Linear(4, 8), nn.LayerNorm(8), nn.Dropout(), nn.Linear(8, 3))
        dp = lcc.DifferentialPrivacy(epsilon=3, delta=1e-5, clip=1, steps=1, rows=10)
        with study(Path(sys.argv[1]), sites_for(net, rows([5, 5])), dp=dp) as federation:
            before = set(sys.modules)
            federation.loss(net)
            print(sorted(set(sys.modules) - before))
    """
    assert python(script(tmp_path, program), tmp_path, PYTHONPATH=str(ROOT)) == "[]\n"


def test_processes_that_share_a_ledger_share_the_budget(tmp_path):
    def answers(_):
        ledger = FileLedger(tmp_path / "a.ledger", "study")
        return len(list(iter(lambda: ledger.spend(40), False)))

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(answers, range(4))) == 40
    other = FileLedger(tmp_path / "a.ledger", "another")
    assert (other.spend(1), other.others) == (True, 40)
    (tmp_path / "a.ledger").unlink()
    assert not other.spend(1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_ledger_of_version_1_still_counts(tmp_path, encoding):
    (tmp_path / "a.ledger").write_text((STORED / "a.ledger").read_text(), encoding, newline="\r\n")
    ledger = FileLedger(tmp_path / "a.ledger", "1111 2222 3333 4444 5555 6666 7777 8888 9999 0000")
    assert (ledger.spent, ledger.others) == (12, 3)


@pytest.mark.parametrize(
    "edit", [("{", ""), ("12", "-1"), ("12", "true"), (": 1,", ": 2,"), ("answered", "x"), None]
)
def test_a_damaged_ledger_stops_the_site_and_is_left_alone(tmp_path, edit):
    files, ledger = Files(tmp_path, "ab", dp=DP), tmp_path / "a.ledger"
    text = (STORED / "a.ledger").read_text().replace(*edit) if edit else ""
    ledger.write_text(text)
    with pytest.raises(lcc.ClusterError, match=r"ledger cannot be read.*a\.ledger"):
        lcc.Site().serve(files.path, key=files.key("a"))
    assert ledger.read_text() == text


def test_a_site_that_cannot_keep_its_ledger_answers_nothing(tmp_path):
    files = Files(tmp_path, "ab", dp=DP)
    with pytest.raises(lcc.ClusterError, match=r"cannot be kept: No such file.*ledger="):
        lcc.Site().serve(files.path, key=files.key("a"), ledger=tmp_path / "no/a.ledger")
    (tmp_path / "gone").mkdir()
    ledger = FileLedger(tmp_path / "gone/a.ledger", "study")
    shutil.rmtree(tmp_path / "gone")
    with pytest.raises(ValueError, match="cannot be kept"):
        ledger.spend(5)


def test_a_budget_too_small_or_too_large_for_the_usual_accountant():
    with pytest.raises(lcc.PlanError, match="finds no noise"):
        accounting.accountant(replace(DP, epsilon=1e-3), 1.0)
    loose = accounting.accountant(replace(DP, epsilon=1e6), 1.0)
    assert (loose.kind, loose.epsilon(5)) == ("rdp", pytest.approx(1e6, rel=1e-5))
    strict = accounting.accountant(replace(DP, delta=1e-12, steps=160_000), 1e-4)
    spent = [strict.epsilon(40_000 * quarters) for quarters in range(5)]
    assert (spent, spent[-1]) == (sorted(spent), pytest.approx(3, abs=0.01))


@pytest.mark.parametrize(
    ("epsilon", "delta", "steps", "rate"),
    [(5, 1e-5, 160_000, 1.0), (5, 1e-7, 160_000, 1e-3), (100, 1e-5, 400, 1.0), (1, 1e-11, 9, 1.0)],
)
def test_no_budget_gives_the_accountant_a_grid_of_gigabytes(
    monkeypatch, epsilon, delta, steps, rate
):
    """Opacus sizes each grid, and RDP stands in for the seconds of work on it."""
    sizes, stand_in = [], RDPAccountant()

    def sized(self, delta, eps_error=0.01):
        loss = PoissonSubsampledGaussianPRV(rate, self.history[0][0])
        sizes.append(self._get_domain([loss], [steps], eps_error, delta / 1000).size)
        stand_in.history = self.history
        return stand_in.get_epsilon(delta)

    monkeypatch.setattr(PRVAccountant, "get_epsilon", sized)
    with contextlib.suppress(lcc.PlanError):
        accounting.accountant(replace(DP, epsilon=epsilon, delta=delta, steps=steps), rate)
    assert 0 < max(sizes) < 401_000


@pytest.mark.filterwarnings("ignore:Optimal order", "ignore:divide by zero")
def test_the_noise_is_just_what_opacus_would_choose():
    assert accounting.accountant(DP, 0.05).sigma == sigma(0.05)


@pytest.mark.programs
def test_opacus_is_optional_and_leaves_logging_alone(monkeypatch):
    code = (
        "import logging, sys, torch_lcc as lcc; lcc.Federation;"
        "from torch_lcc.privacy import accounting;"
        "print('opacus' in sys.modules);"
        f"accounting.accountant(lcc.{DP!r}, 1.0); print(logging.root.handlers)"
    )
    assert python("-c", code).split() == ["False", "[]"]
    monkeypatch.setitem(sys.modules, "opacus.accountants.utils", None)
    with pytest.raises(ImportError, match="pip install opacus"):
        accounting.accountant(replace(DP, epsilon=1.234), 1.0)
