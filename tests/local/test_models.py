"""Models that change themselves or mix dtypes behave in both kinds of study as in plain PyTorch."""

import contextlib
import copy
import logging
import threading
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint

import torch_lcc as lcc
from tests.helpers import error
from tests.peer.running import Peers, identical, training
from tests.privacy.test_clipping import noiseless  # noqa: F401 - a fixture
from tests.studies.running import Files, pooled, rows, said, sites_for, study, worst_error
from tests.timing import LONG
from torch_lcc.local.model import snapshot

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm` is deprecated")


@pytest.fixture(scope="module")
def peers(tmp_path_factory):
    with Peers(tmp_path_factory.mktemp("peers")) as running:
        yield running


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.coarse, self.fine = nn.Linear(4, 3).bfloat16().requires_grad_(False), nn.Linear(4, 3)

    def forward(self, x):
        centred = x.float() * 1000 - (x.float() * 1000).round()
        return self.coarse(centred.bfloat16()).float() + self.fine(centred)


class Keeping(nn.Linear):
    def forward(self, x):
        self.last = super().forward(x)
        self.both = [x, self.last]
        return self.last


class Observing(nn.Linear):
    """A range that starts out infinite, beside an entry that stays so. Each site sees the same."""

    def __init__(self):
        super().__init__(4, 3)
        self.register_buffer("range", torch.tensor([torch.inf, -torch.inf, -torch.inf, torch.nan]))

    def forward(self, x):
        self.range[:2] = torch.stack([self.bias.min().clamp(max=0), self.bias.max()]).detach()
        return super().forward(x)


class Lookup(nn.Sequential):
    def __init__(self, table):
        super().__init__(table, nn.Flatten(), nn.LazyLinear(3))

    def forward(self, x):
        return super().forward((4 * x.abs()).long().clamp(max=19))


def around(layer):
    return nn.Sequential(layer, nn.Tanh(), nn.Linear(8, 3))


MODELS = {
    "mixed dtypes": Mixed,
    "weight_norm": lambda: around(nn.utils.weight_norm(nn.Linear(4, 8))),
    "its parametrization": lambda: around(parametrizations.weight_norm(nn.Linear(4, 8))),
    "spectral_norm": lambda: around(nn.utils.spectral_norm(nn.Linear(4, 8))),
    "that parametrization": lambda: around(parametrizations.spectral_norm(nn.Linear(4, 8))),
    "pruning": lambda: around(prune.l1_unstructured(nn.Linear(4, 8), "weight", 0.5)),
    "kept activations": lambda: Keeping(4, 3),
    "infinite buffers": Observing,
    "max_norm": lambda: Lookup(nn.Embedding(20, 5, max_norm=1)),
    "frozen max_norm": lambda: Lookup(nn.EmbeddingBag(20, 5, max_norm=1).requires_grad_(False)),
}


def trained(net, loss):
    optimizer = torch.optim.SGD(net.parameters(), 0.1, momentum=0.5)
    for _ in range(3):
        optimizer.zero_grad()
        loss(net).backward()
        optimizer.step()
    return net


def worst_difference(net, plain):
    pairs = zip(net.state_dict().values(), plain.state_dict().values(), strict=True)
    return max(error(x.nan_to_num(7, 8, 9), y.nan_to_num(7, 8, 9)) for x, y in pairs)


@pytest.mark.parametrize("name", MODELS)
def test_training_is_that_on_the_pooled_rows_and_nothing_is_said(tmp_path, peers, name):
    net, data = MODELS[name](), rows([30, 2, 9])
    if name != "infinite buffers":
        net(data["basel"][0])  # It now holds results.
    x, y = pooled(data)
    plain = trained(snapshot(net), lambda net: F.cross_entropy(net(x), y))
    files = Files(tmp_path, sites := sites_for(net, data))

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        with files.running(sites) as federation:
            assert worst_difference(trained(snapshot(net), federation.loss), plain) < 1e-5
        asking = peers.run(lambda peer: trained(snapshot(net), peer.loss), site=[*sites.values()])
        for nets in (peers.run(lambda peer: own_loop(peer, net, data)), asking):
            assert [worst_difference(own, nets[0]) for own in nets] == [0] * 3
            assert worst_difference(nets[0], plain) < 1e-5
    assert not files.warnings


def own_loop(peer, net, data):
    own, (x, y) = snapshot(net), list(data.values())[peer.index]
    peer.synchronize(own, len(x))
    return trained(own, lambda net: F.cross_entropy(net(x), y))


@pytest.mark.parametrize("every", [None, 2])
def test_peers_may_evaluate_an_embedding_with_max_norm_at_any_time(peers, every):
    net, data = MODELS["max_norm"](), rows([30, 2, 9])
    net(data["basel"][0])

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        peer.synchronize(own, len(x), every=every)
        optimizer = torch.optim.SGD(own.parameters(), 0.5)
        for _ in range(4):
            optimizer.zero_grad()
            F.cross_entropy(own(x), y).backward()
            own(2 * x)
            optimizer.step()
            own(3 * x)
        return own

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert identical(peers.run(script))


class Clamping(nn.Linear):
    def forward(self, x):
        self.weight.data.clamp_(-0.1, 0.1)
        return super().forward(x)


class Counting(nn.Linear):
    def __init__(self):
        super().__init__(4, 3)
        self.register_buffer("seen", torch.zeros(()))

    def forward(self, x):
        self.seen += len(x) * self.training
        return super().forward(x)


def test_a_change_that_cannot_be_pooled_is_named(tmp_path):
    net, data = Clamping(4, 3), rows([9, 4])
    files = Files(tmp_path, sites := sites_for(net, data))
    with files.running(sites) as federation:
        trained(net, federation.loss)
    assert ["changes the parameter 'weight'" in line for line in files.warnings] == [True] * 2
    (line,) = said(tmp_path / "count", sites_for(Counting(), data)["basel"])
    assert "buffer 'seen' by more than a mean over rows" in line


class Annealing(nn.Linear):
    passes = 0

    def forward(self, x):
        self.passes += 1
        return super().forward(x) * self.passes


class Tied(nn.Sequential):
    def __init__(self):
        super().__init__(nn.EmbeddingBag(3, 4, max_norm=1), nn.Linear(4, 3))
        self[1].weight = self[0].weight

    def forward(self, x):
        return super().forward((x > 0).long())


class Highest(nn.Linear):
    def __init__(self):
        super().__init__(4, 3)
        self.register_buffer("highest", torch.tensor(-torch.inf))

    def forward(self, x):
        self.highest = self.highest.maximum(x.max())
        return super().forward(x)


@pytest.mark.parametrize(
    ("make", "at_a_site", "at_a_peer"),
    [
        (lambda: Annealing(4, 3), "keeps something in its plain attributes", None),
        (Tied, "embedding with max_norm in another layer", "embedding with max_norm and another"),
        (Highest, "buffer 'highest' by more than a mean", "'highest', which is not their maximum"),
    ],
)
def test_state_that_differs_from_the_pooled_is_named(tmp_path, peers, make, at_a_site, at_a_peer):
    net, data = make(), rows([9, 9, 9])
    assert at_a_site in said(tmp_path, sites_for(net, data)["basel"])[0]
    if at_a_peer:
        with pytest.warns(UserWarning, match=at_a_peer):
            peers.run(training(net, data, steps=1))


@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="this torch has no TorchScript")
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_scripted_model_gets_its_gradient_with_and_without_privacy(tmp_path, noiseless):  # noqa: F811
    net, data = around(nn.Linear(4, 8)), rows([9, 4])
    scripted, criterion = torch.jit.script(copy.deepcopy(net)), nn.CrossEntropyLoss()
    with study(tmp_path / "plain", sites_for(scripted, data)) as federation:
        federation.loss(scripted).backward()
    criterion(net(pooled(data)[0]), pooled(data)[1]).backward()
    assert error(next(scripted.parameters()).grad, net[0].weight.grad) < 1e-5
    one, other = (noiseless(x, data["zürich"], criterion=criterion) for x in (scripted, net))
    assert error(one, other) < 1e-4


@pytest.mark.parametrize("unlike", ["", "classes", "units"])
def test_batchnorm_is_warned_of_only_where_the_sites_differ(tmp_path, peers, unlike):
    y = torch.arange(600) // 100 if unlike == "classes" else torch.randint(6, (600,))
    x = torch.randn(6, 4)[y] + torch.randn(600, 4)
    if unlike == "units":
        x = torch.randn(600, 4) * torch.tensor([1, 1, 9]).repeat_interleave(200)[:, None]
    data = dict(zip("abc", zip(x.chunk(3), y.chunk(3), strict=True), strict=True))
    net = nn.Sequential(nn.Linear(4, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 6))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        peers.run(training(net, data, steps=20))
    files = Files(tmp_path, sites := sites_for(net, data), rate=0.1)
    with files.running(sites) as federation:
        for _ in range(7):
            trained(net, federation.loss)
    for lines in ([str(x.message) for x in caught], files.warnings):
        assert bool(lines) == bool(unlike)
        assert all("BatchNorm layer '1'" in line and "GroupNorm" in line for line in lines)


class Checkpointed(nn.Module):
    def __init__(self, reentrant):
        super().__init__()
        self.last, self.reentrant = nn.Linear(64, 1, bias=False), reentrant
        self.block = nn.Sequential(nn.Linear(4, 64), nn.Dropout(), self.last)

    def forward(self, x):
        return checkpoint(self.block, x.requires_grad_(), use_reentrant=self.reentrant)


@pytest.mark.parametrize("reentrant", [False, True])
def test_local_sites_do_not_disturb_each_others_checkpointed_dropout(reentrant):
    """Each waits for another inside the block, as long as any could come."""
    net, inside = Checkpointed(reentrant), threading.Barrier(2)

    def meet(*_):
        if armed:
            with contextlib.suppress(threading.BrokenBarrierError):
                inside.wait(0.2)
            inside.reset()

    armed = []
    net.block[0].register_forward_hook(meet)
    sites = sites_for(net, rows([50, 50]), loss=lambda net, b: (net(b[0]).sum(), len(b[1])))
    with lcc.Federation.local(sites, workers=2) as federation:
        armed.append(True)
        for _ in range(2):
            (gradient,) = torch.autograd.grad(loss := federation.loss(net), net.last.weight)
            # The loss is linear in that weight, whatever was dropped.
            assert error((gradient * net.last.weight).sum(), loss) < 1e-4


def test_local_sites_still_compute_at_once_and_leave_the_generator_alone_when_they_start(caplog):
    net, both, armed = nn.Linear(4, 1), threading.Barrier(2), []

    def loss(net, batch):
        if armed:
            both.wait(LONG)
        return (net(batch[0]) + 0 * torch.rand(())).sum(), len(batch[1])

    sites, before = sites_for(net, rows([5, 5]), loss=loss), torch.get_rng_state()
    with caplog.at_level(logging.WARNING), lcc.Federation.local(sites, workers=2) as federation:
        assert torch.get_rng_state().equal(before)
        armed.append(True)
        assert federation.loss(net).isfinite()
    assert not caplog.records


@pytest.mark.parametrize("number", [np.float32, np.float64, torch.tensor])
def test_a_layers_setting_is_compared_in_any_type_of_number(tmp_path, number):
    def make(slope):
        return nn.Sequential(nn.Linear(4, 3), nn.LeakyReLU(slope))

    net, data = make(0.1), rows([5, 5])
    sites = sites_for(net, data)
    sites["basel"] = sites_for(make(number(0.1)), data)["basel"]
    with study(tmp_path / "alike", sites) as federation:
        assert worst_error(federation, net, data) < 1e-5
    sites["basel"] = sites_for(make(number(0.9)), data)["basel"]
    with pytest.raises(lcc.ClusterError, match=r"negative_slope=0\.9"), study(tmp_path, sites):
        pass


def test_an_embedding_with_max_norm_may_have_a_size_of_numpys(tmp_path):
    net = nn.EmbeddingBag(np.int64(5), 3, max_norm=9)
    data = {name: (torch.randint(5, (4, 2)), torch.randint(3, (4,))) for name in "ab"}
    with study(tmp_path, sites_for(net, data)) as federation:
        assert worst_error(federation, net, data) < 1e-5


def test_a_layer_keeps_its_mode_under_two_parents_that_differ_in_theirs(tmp_path):
    shared, data = nn.Dropout(1.0), rows([5, 5])
    net = nn.Sequential(*(nn.Sequential(shared, nn.Linear(4, n)) for n in (4, 3)))
    net[1].eval(), net[0].train()
    with study(tmp_path, sites_for(net, data)) as federation:
        x, y = pooled(data)
        assert error(federation.loss(net), F.cross_entropy(net(x), y)) < 1e-6


def test_a_loss_needs_a_model(tmp_path):
    with study(tmp_path, sites_for(net := nn.Linear(4, 3), rows([5, 5]))) as federation:
        with pytest.raises(TypeError, match=r"net must be an nn\.Module, got None"):
            federation.loss(None)
        assert federation.loss(net).isfinite()
