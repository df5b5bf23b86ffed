"""What one row can do to a site's sum under differential privacy, and the noise that hides it."""

import copy
import io
import itertools
import math
import random
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from scipy import stats
from torch import nn
from torch.overrides import TorchFunctionMode

import torch_lcc as lcc
from tests.helpers import error, twin
from tests.studies.running import Files
from torch_lcc.field import masks
from torch_lcc.privacy import clipping
from torch_lcc.privacy.clipping import CLIP_UNITS
from torch_lcc.protocol.profile import tensors_of
from torch_lcc.protocol.request import QueryCall
from torch_lcc.queries import private_gradient
from torch_lcc.queries.private_gradient import ROUNDING, PrivateGradient

CLIP = 0.5
DP = lcc.DifferentialPrivacy(epsilon=3, delta=1e-5, clip=CLIP, steps=5, rows=100)


@pytest.fixture
def noiseless(tmp_path, monkeypatch):
    """A site's own sum, flat, with the noise taken out."""
    files, told = Files(tmp_path, "ab", dp=DP), []
    monkeypatch.setattr(masks, "rounded_normal", lambda count, _: np.zeros(count, np.int64))

    def total(net, data, **options):
        site = lcc.Site(net, data, **options)
        query = PrivateGradient(files.local("a", site, lambda *a: told.append(a[0])))
        trainable = tuple(i for i, p in enumerate(net.parameters()) if p.requires_grad)
        modes = "".join(str(int(m.training)) for m in net.modules())
        call = QueryCall(kind="loss", modes=modes, trainable=trainable)
        parts = query.values(call, tensors_of(net))
        return torch.from_numpy(np.concatenate(parts)).double() * CLIP / CLIP_UNITS

    total.told = told
    return total


def reference(net, x, y, loss):
    """Row by row, in float64 autograd."""
    net, total = twin(net), 0
    trainable = [p for p in net.parameters() if p.requires_grad]
    for row in zip(*(t.double() if t.is_floating_point() else t for t in (x, y)), strict=True):
        value = loss(net, [part[None] for part in row])
        parts = torch.autograd.grad(value, trainable, materialize_grads=True)
        gradient = torch.cat([part.to_dense().flatten() for part in parts])
        total = total + gradient * min(1, CLIP / gradient.norm())
    return total


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.lstm = nn.Embedding(9, 4, sparse=True), nn.LSTM(4, 3, batch_first=True)

    def forward(self, x):
        return self.lstm(self.embedding(x))[0][:, -1]


class Branching(nn.Linear):
    def forward(self, x):
        return super().forward(x if x.sum() > 0 else -x)


class Listing(nn.Linear):
    def __init__(self):
        super().__init__(4, 3)
        self.layers = [(self.weight, self.bias)]

    def forward(self, x):
        return F.linear(x, *self.layers[0])


def tied_frozen_and_unused():
    net = nn.Sequential(*(nn.Linear(4, 4) for _ in range(3)), nn.LayerNorm(4), nn.Linear(4, 3))
    net[1].weight = net[0].weight
    net[2].requires_grad_(False)
    net.spare = nn.Parameter(torch.ones(2))
    return net


MODELS = {
    "tied": (tied_frozen_and_unused, lambda: torch.randn(40, 4)),
    "convolution": (
        lambda: nn.Sequential(
            nn.Conv2d(1, 2, 3), nn.GroupNorm(1, 2), nn.Flatten(), nn.Linear(8, 3)
        ),
        lambda: torch.randn(40, 1, 4, 4),
    ),
    "listing": (Listing, lambda: torch.randn(40, 4)),
    "recurrent": (Recurrent, lambda: torch.randint(9, (40, 5))),
    "branching": (lambda: Branching(4, 3), lambda: 0.1 * torch.randn(40, 4)),
}


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("form", ["pair", "dataset"])
def test_the_sum_is_that_of_each_rows_clipped_gradient(noiseless, name, form):
    net, x, y = MODELS[name][0](), MODELS[name][1](), torch.randint(3, (40,))
    data = (x, y) if form == "pair" else list(zip(x, y.tolist(), strict=True))
    true = reference(net, x, y, lambda net, row: F.cross_entropy(net(row[0]), row[1]))
    assert error(noiseless(net, data, criterion=nn.CrossEntropyLoss()), true) < 2e-5
    assert noiseless.told == []


def test_a_loss_of_ones_own_is_divided_by_the_rows_own_weight(noiseless):
    net, x, y = nn.Linear(4, 3), 0.1 * torch.randn(20, 4), 0.1 * torch.randn(20, 3)

    def loss(net, batch):
        return (net(batch["x"]) - batch["y"]).square().sum(), 3 * len(batch["x"])

    true = reference(net, x, y, lambda net, row: F.mse_loss(net(row[0]), row[1]))
    data = [{"x": a, "y": b} for a, b in zip(x, y, strict=True)]
    assert error(noiseless(net, data, loss=loss), true) < 2e-5


CRITERIA = {
    "weighted": (nn.CrossEntropyLoss(torch.tensor([1e-3, 1, 1e4])), lambda: torch.zeros(30).long()),
    "summed": (nn.CrossEntropyLoss(reduction="sum"), lambda: torch.randint(3, (30,))),
    "squares": (nn.MSELoss(), lambda: torch.randn(30, 3)),
    "binary": (nn.BCEWithLogitsLoss(pos_weight=torch.tensor(1e6)), lambda: torch.rand(30, 3)),
}


@pytest.mark.parametrize("name", CRITERIA)
def test_no_row_moves_the_sum_by_more_than_the_clip(noiseless, name):
    criterion, labels = CRITERIA[name]
    net = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 3))
    x, y, moves = torch.randn(30, 4), labels(), []
    before = noiseless(net, (x, y), criterion=criterion)
    odd = [2, -100, 77] if y.ndim == 1 else [1, 1e38, math.nan]
    for value, label in zip([1, 1e-30, 1e9, 1e19, 3e38, math.inf, math.nan], odd * 3, strict=False):
        more = torch.cat([torch.full((1, 4), value), x]), torch.cat([y[:1] * 0 + label, y])
        moves.append((noiseless(net, more, criterion=criterion) - before).norm() / CLIP)
    assert 0.999 < max(moves) <= 1 + ROUNDING
    assert moves[-1] == 0
    assert "counts 1 of 31 sampled rows as zero" in noiseless.told


class Centring(nn.Linear):
    def forward(self, x):
        return super().forward(x + 100 * x.mean(0))


class Remembering(nn.Linear):
    last = 0

    def forward(self, x):
        before, self.last = self.last, x.sum().item() + self.last
        return super().forward(x + before)


class Counting(nn.Linear):
    def forward(self, x):
        self.calls = getattr(self, "calls", 0) + 1
        return super().forward(x) * (-1) ** self.calls


class Flipping(nn.Linear):
    def forward(self, x):
        with torch.no_grad():
            self.bias.mul_(-9)
        return super().forward(x)


@pytest.mark.parametrize("kind", [Centring, Remembering, Counting, Flipping])
def test_a_model_cannot_mix_rows_with_code_of_its_own(noiseless, kind):
    net, x, y = kind(4, 3), torch.randn(60, 4), torch.randint(3, (60,))
    x[0] = 1e3
    sums = [noiseless(net, (x[n:], y[n:]), criterion=nn.CrossEntropyLoss()) for n in (0, 1)]
    assert (sums[0] - sums[1]).norm() <= CLIP * (1 + ROUNDING)


@pytest.mark.parametrize("draw", [random.random, np.random.rand, lambda: torch.rand(())])
def test_rows_share_no_random_number(noiseless, draw):
    class Noisy(nn.Linear):
        def forward(self, x):
            return super().forward(x) * (1 + draw()) / 9

    def loss(net, batch):
        return net(batch[0]).sum(), 1

    total = noiseless(Noisy(64, 1, bias=False), (torch.eye(64), torch.zeros(64)), loss=loss)
    assert len(total.unique()) > 56


@pytest.mark.parametrize("line", ["1,1,", "1,?,1", "1,,1", "1.5,1,1", "1,1,0.5", "1,1,-1"])
@pytest.mark.parametrize("own", [False, True], ids=["criterion", "loss"])
@pytest.mark.parametrize("arrays", [False, True], ids=["frames", "arrays"])
def test_the_dtype_that_pandas_infers_from_one_row_reaches_no_other(noiseless, line, own, arrays):
    def loss(net, batch):
        return F.cross_entropy(net(batch[0]), batch[1], reduction="sum"), len(batch[1])

    net, sums = nn.Sequential(nn.Embedding(3, 2), nn.Flatten(), nn.Linear(4, 3)), []
    lines = [",".join(map(str, row)) for row in torch.randint(3, (30, 3)).tolist()]
    for text in (lines, [*lines, line]):
        frame = pd.read_csv(io.StringIO("\n".join(["a,b,y", *text])))
        data = [part.to_numpy() if arrays else part for part in (frame[["a", "b"]], frame.y)]
        options = {"loss": loss} if own else {"criterion": nn.CrossEntropyLoss()}
        sums.append(noiseless(net, data, **options))
    assert sums[0].norm() > CLIP
    assert sums[0].equal(sums[1])


def test_a_label_beyond_a_binary_criterions_range_counts_as_zero(noiseless):
    net, x, y = nn.Linear(4, 1), torch.randn(9, 4), torch.tensor([0, 1, 0.5] * 2 + [-1, 2, 99])
    sums = [noiseless(net, (x[:n], y[:n]), criterion=nn.BCEWithLogitsLoss()) for n in (6, 9)]
    assert error(*sums) < 1e-5


def summed(function):
    return {"loss": lambda net, batch: (function(net(batch[0]), batch[1]).sum(), 1)}


OUT_OF_RANGE = {
    "classes": {"criterion": nn.CrossEntropyLoss(label_smoothing=0.1)},
    "margin": {"criterion": nn.MultiMarginLoss()},
    "own": summed(F.nll_loss),
    "binary": summed(lambda out, y: F.binary_cross_entropy(out[:, 0].sigmoid(), y / 2)),
    "one-hot": summed(lambda out, y: out * F.one_hot(y, num_classes=3)),
    "gather": summed(lambda out, y: out.gather(dim=1, index=y[:, None])),
    "subscript": summed(lambda out, y: out[torch.arange(len(y)), y.where(y >= 0, -4)]),
    "scatter": summed(lambda out, y: out * torch.zeros_like(out).scatter(1, y[:, None], 1.0)),
    "select": summed(lambda out, y: out.index_select(1, y)),
    "embedding": summed(lambda out, y: out * F.embedding(y, torch.eye(3))),
}


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("name", OUT_OF_RANGE)
@pytest.mark.parametrize("form", ["pair", "dataset"])
def test_a_label_out_of_range_reaches_no_kernel(noiseless, name, form):
    """A kernel that raises here is one that would end the process on a GPU."""
    raised = []

    class Watching(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            try:
                return func(*args, **kwargs or {})
            except (RuntimeError, IndexError) as error:
                raised.append(str(error))
                raise

    net, x, y = nn.Linear(4, 3), torch.randn(9, 4), torch.tensor([3, -1, 2**40] + [0, 1, 2] * 2)
    parts = [(x[n:], y[n:]) if form == "pair" else list(zip(x, y, strict=True))[n:] for n in (0, 3)]
    with Watching():
        sums = [noiseless(net, data, **OUT_OF_RANGE[name]) for data in parts]
    assert error(*sums) < 1e-5
    assert [text for text in raised if "vmap" not in text] == []


def test_labels_of_a_narrow_dtype_are_not_taken_for_out_of_range(noiseless):
    net, x, y = nn.Linear(4, 256), torch.randn(3, 4), torch.tensor([0, 156, 255])
    sums = [noiseless(net, (x, y.to(t)), **summed(F.cross_entropy)) for t in (torch.uint8, y.dtype)]
    assert error(*sums) < 1e-5


def test_weights_that_overflow_cost_no_further_batch(noiseless, monkeypatch):
    together, calls, counts = clipping.ClippedSum._together, [], []
    monkeypatch.setattr(
        clipping.ClippedSum, "_together", lambda *a: calls.append(1) or together(*a)
    )
    monkeypatch.setattr(masks, "words", lambda count: np.arange(count, dtype=np.uint64))
    net = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 1), nn.Sigmoid())
    for size in (1, 1e30):
        with torch.no_grad():
            for p in net.parameters():
                p.copy_(p.sign() * size)
        calls.clear()
        noiseless(net, (torch.randn(64, 4), torch.ones(64, 1)), criterion=nn.BCELoss())
        counts.append(len(calls))
    assert counts == [1 + 64 // 8] * 2
    assert any("sampled rows as zero" in line for line in noiseless.told)


@pytest.mark.parametrize("threads", [1, 3])
def test_no_thread_computes_with_denormal_numbers(noiseless, threads):
    """They are slow, so a coordinator could stretch a reply's time with them."""
    torch.set_num_threads(threads)
    tiny, seen = torch.full((1 << 18,), 1e-40), []

    def loss(net, batch):
        seen.append(int((tiny * 1e30).count_nonzero()))
        return net(batch[0]).sum(), 1

    noiseless(nn.Linear(4, 3), (torch.ones(1, 4), torch.ones(1)), loss=loss)
    assert (seen[-1], int((tiny * 1e30).count_nonzero())) == (0, len(tiny))


@pytest.mark.parametrize(
    ("kind", "delay", "words"),
    [
        (nn.Linear, 2, None),
        (nn.Linear, 1, "needs a delay of 1.5 s. The agreed delay is 1 s"),
        (lambda *size: Indexing(*size), 2, "of 1.5 s, and of 21.5 s if weights can make"),
        (lambda *size: Indexing(*size), 22, None),
    ],
)
def test_a_site_says_what_delay_its_worst_case_needs(tmp_path, monkeypatch, kind, delay, words):
    """By a clock on which everything takes a second."""
    monkeypatch.setattr(private_gradient, "clock", SimpleNamespace(now=itertools.count().__next__))
    files, told = Files(tmp_path, "ab", dp=replace(DP, delay=delay)), []
    site = lcc.Site(kind(1, 3), (torch.ones(10, 1), torch.ones(10, 3)), criterion=nn.MSELoss())
    PrivateGradient(files.local("a", site, told.append))
    assert [words in line for line in told] == [True] * bool(words)


class Indexing(nn.Linear):
    """Raises for an input above 40."""

    def forward(self, x):
        return super().forward(x) * torch.ones(41)[..., x.long()[0]]


def test_a_rows_batch_and_place_do_not_depend_on_the_other_rows(noiseless, monkeypatch):
    """Rounding may depend on both, so a row that fails must not move any other either."""
    together, seen = clipping.ClippedSum._together, []

    def watched(self, pairs):
        seen.append([int(x[0, 0]) for x, _ in pairs])
        return together(self, pairs)

    monkeypatch.setattr(clipping.ClippedSum, "_together", watched)
    draws = np.random.default_rng(0).integers(2**63, size=41).astype(np.uint64)
    monkeypatch.setattr(masks, "words", lambda count: draws[:count])
    net, x, y = Indexing(1, 3), torch.arange(1.0, 42)[:, None], torch.randint(3, (41,))
    sums = []
    for count in (40, 41):
        seen.clear()
        sums.append(noiseless(net, (x[:count], y[:count]), criterion=nn.CrossEntropyLoss()))
        trial, *batches = seen
        assert (trial, {len(batch) for batch in batches}) == ([0, 0], {8})
        assert all(any(b[int(draws[row]) % 8] == row + 1 for b in batches) for row in range(count))
    assert sums[0].equal(sums[1])


def test_the_sum_is_opacuss(noiseless):
    from opacus import GradSampleModule
    from opacus.optimizers import DPOptimizer

    net, x, y = MODELS["convolution"][0](), MODELS["convolution"][1](), torch.randint(3, (40,))
    theirs = GradSampleModule(copy.deepcopy(net))
    inner = torch.optim.SGD(theirs.parameters())
    optimizer = DPOptimizer(inner, noise_multiplier=0, max_grad_norm=CLIP, expected_batch_size=1)
    F.cross_entropy(theirs(x.clone().requires_grad_()), y).backward()
    optimizer.pre_step()
    true = torch.cat([p.grad.flatten() for p in theirs.parameters()])
    assert error(noiseless(net, (x, y), criterion=nn.CrossEntropyLoss()), true.double()) < 2e-5


def test_a_site_may_serve_under_saved_tensor_hooks(noiseless):
    net, data = nn.Linear(4, 2), (torch.randn(9, 4), torch.randn(9, 2))
    with torch.autograd.graph.save_on_cpu():
        ours = noiseless(net, data, criterion=nn.MSELoss())
    assert error(ours, reference(net, *data, lambda net, b: F.mse_loss(net(b[0]), b[1]))) < 2e-5


def test_sampling_is_poisson_and_follows_no_seed(tmp_path):
    site = lcc.Site(nn.Linear(1, 1), (torch.ones(1, 1),) * 2, criterion=nn.MSELoss())
    query = PrivateGradient(Files(tmp_path, "ab", dp=DP, rate=0.25).local("a", site))
    taken = np.zeros((3000, 40))
    for sample in taken:
        torch.default_generator.manual_seed(0), np.random.seed(0), random.seed(0)
        sample[query._sample(40)] = 1
    assert np.abs(taken.mean(0) - 0.25).max() < 0.06
    assert taken.sum(1).var() == pytest.approx(40 * 0.25 * 0.75, rel=0.2)


def test_the_noise_is_gaussian_to_its_last_digit_and_far_into_the_tails(monkeypatch):
    noise = masks.rounded_normal(400_000, 2.0**20)
    assert stats.kstest(noise / 2**20, "norm").pvalue > 1e-9
    assert stats.chisquare(np.bincount(noise % 256)).pvalue > 1e-9
    assert abs(np.corrcoef(noise[1:], noise[:-1])[0, 1]) < 0.012
    monkeypatch.setattr(masks, "words", lambda _: np.array([0, 0, 0, 1], np.uint64))
    largest = -stats.norm.ppf(2.0**-129) * 1000
    assert masks.rounded_normal(2, 1000).tolist() == [round(largest), -round(largest)]
    assert 13_000 < largest < 13_200
