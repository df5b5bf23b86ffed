"""What `synchronize` leaves in `.grad`, against float64 autograd on the pooled rows."""

import copy
import io
import json
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import prune
from torch.utils.checkpoint import checkpoint, checkpoint_sequential

import torch_lcc as lcc
from tests.helpers import error, twin
from tests.peer.running import (
    Peers,
    all_raise,
    identical,
    mlp,
    pooled_gradients,
    training,
    worst_gradient,
)
from tests.studies.running import pooled, rows
from tests.timing import LONG, SILENT
from torch_lcc.faults import Garble, Lie

pytestmark = pytest.mark.filterwarnings("error")


def backward(study, net, data, run=lambda net, x, y: F.cross_entropy(net(x), y).backward(), **kw):
    """Each site's model after one step's passes."""

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        peer.synchronize(own, weight=len(x), **kw)
        run(own, x, y)
        return own

    return study.run(script)


class Mixed(nn.Module):
    """With frozen, tied and unused parameters, and one that only large sites use."""

    def __init__(self):
        super().__init__()
        self.frozen, self.a, self.b = (nn.Linear(4, 4) for _ in range(3))
        self.unused, self.rare, self.head = nn.Linear(2, 2), nn.Linear(4, 4), nn.Linear(4, 3)
        self.frozen.requires_grad_(False)
        self.b.weight = self.a.weight

    def forward(self, x):
        hidden = self.b(self.a(self.frozen(x)).tanh())
        if (far := x[:, :1] > 3).any():
            hidden = hidden + far * self.rare(x)
        return self.head(hidden)


@pytest.mark.parametrize("size", [1, 1e-9, 1e9])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_unlike_sites_with_frozen_tied_unused_and_local_parameters(study, size, dtype):
    net = Mixed().to(dtype)
    data = {name: (x.to(dtype), y) for name, (x, y) in rows([1, 30, 5000]).items()}
    assert [bool((x[:, 0] > 3).any()) for x, _ in data.values()] == [False, False, True]

    def loss(logits, y):
        return size * F.cross_entropy(logits, y)

    nets = backward(study, net, data, lambda net, x, y: loss(net(x), y).backward(), local=["head"])
    true = {k: x for k, x in pooled_gradients(net, data, loss).items() if "head" not in k}
    for own, (name, pair) in zip(nets, data.items(), strict=True):
        assert worst_gradient(own, true) < (1e-5 if dtype == torch.float32 else 1e-11)
        assert own.a.weight.grad.equal(nets[0].a.weight.grad)
        alone = pooled_gradients(net, {name: pair}, loss)
        assert error(own.head.weight.grad, alone["head.weight"]) < 1e-5


def test_weights_are_the_same_bits_at_all_sites_and_under_faults(tmp_path):
    net, data, liars = mlp(), rows([20, 7, 50]), set()
    script = training(net, data, 12, after=lambda peer, _: liars.update(peer.last_step.liars))
    with Peers(tmp_path, workers=5, stragglers=1, adversaries=1) as study:
        nets = study.run(script)
    assert not liars
    for fault in (Lie("one_entry"), Lie("collude"), Garble()):
        study.faults = {2: SILENT, 4: fault}
        with study:
            nets += study.run(script)
    assert identical(nets)
    assert liars <= {4}
    plain, (x, y) = twin(net), pooled(data)
    optimizer = torch.optim.SGD(plain.parameters(), 0.1, momentum=0.5)
    for _ in range(12):
        optimizer.zero_grad()
        F.cross_entropy(plain(x.double()), y).backward()
        optimizer.step()
    assert error(nets[0][0].weight, plain[0].weight) < 1e-6


@pytest.mark.parametrize("how", ["reentrant", "nested", "plain", "sequential"])
def test_checkpointing_makes_one_sum_when_the_outermost_pass_ends(study, how):
    net, data = mlp(), rows([5, 9, 3])

    def logits(net, x):
        def part(layers, x):
            return checkpoint(layers, x, use_reentrant=how != "plain")

        if how == "sequential":
            return checkpoint_sequential(net, 3, x, use_reentrant=True)
        if how == "nested":
            return part(lambda x: part(net[2], part(net[:2], x)), x)
        return part(net[2], part(net[:2], x))

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        handle = peer.synchronize(own, weight=len(x))
        # Only one site checkpoints, so any further sum would put the sites out of step.
        out = logits(own, x.clone().requires_grad_()) if peer.index else own(x)
        F.cross_entropy(out, y).backward()
        return worst_gradient(own, pooled_gradients(net, data)), handle.state_dict()["step"]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "None of the inputs|.*torch.cpu.amp.autocast")
        assert all(gap < 1e-5 and steps == 1 for gap, steps in study.run(script))


@pytest.mark.parametrize("how", ["no_sync", "when"])
def test_sites_may_accumulate_different_numbers_of_passes(study, how):
    net, data = mlp(), rows([4, 12, 8])

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        left = list(zip(x.split(4), y.split(4), strict=True))
        handle = peer.synchronize(own, when=(lambda: not left) if how == "when" else None)
        handle.weight = torch.tensor(len(x))
        while left:
            xs, ys = left.pop()
            loss = F.cross_entropy(own(xs), ys, reduction="sum") / len(x)
            if left and how == "no_sync":
                with handle.no_sync():
                    loss.backward()
            else:
                loss.backward()
        return worst_gradient(own, pooled_gradients(net, data))

    assert max(study.run(script)) < 1e-5


def test_pooled_gradients_accumulate_and_autograd_grad_makes_no_sum(study):
    net, data = mlp(), rows([4, 12, 8])

    def twice(net, x, y):
        if len(x) == 4:
            torch.autograd.grad(net(x).sum(), list(net.parameters()))
        for _ in range(2):
            (F.cross_entropy(net(x), y) / 2).backward()

    assert worst_gradient(backward(study, net, data, twice)[0], pooled_gradients(net, data)) < 1e-5


def test_a_site_without_rows_adds_nothing(study):
    net, data = mlp(), rows([0, 12, 8])
    nets = backward(study, net, data)
    assert max(worst_gradient(own, pooled_gradients(net, data)) for own in nets) < 1e-5
    assert all(p.grad is None for p in backward(study, net, rows([0, 0, 0]))[0].parameters())


def test_sparse_gradients_stay_sparse_and_strides_are_kept(study):
    net = nn.Sequential(nn.EmbeddingBag(9, 4, sparse=True), nn.Linear(4, 3))
    net[1].weight = nn.Parameter(torch.randn(4, 3).T)
    data = {n: (torch.randint(9, (5, 2)), torch.randint(3, (5,))) for n in range(3)}
    own, reference, (x, y) = backward(study, net, data)[0], twin(net), pooled(data)
    F.cross_entropy(reference(x), y).backward()
    assert own[0].weight.grad.is_sparse
    assert own[1].weight.grad.stride() == (1, 3)
    assert (
        worst_gradient(own, {k: p.grad.to_dense() for k, p in reference.named_parameters()}) < 1e-5
    )


def test_layers_may_be_thawed_or_added_and_two_models_share_a_pass(study):
    net, data = mlp(), rows([4, 12, 8])
    true = pooled_gradients(net, data)

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        first, last = nn.Sequential(own[0].requires_grad_(False)), nn.Sequential()
        peer.synchronize(first, len(x))
        first.requires_grad_()
        last.register_parameter("offset", nn.Parameter(torch.zeros(())))
        peer.synchronize(last, len(x))
        last.append(own[2])
        F.cross_entropy(own(x) + 0 * last.offset, y).backward()
        with pytest.raises(ValueError, match="synchronized already"):
            peer.synchronize(own)
        return worst_gradient(own, true)

    assert max(study.run(script)) < 1e-5


def test_buffers_are_averaged_by_weight_unless_they_are_local(study):
    net = nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 3), nn.BatchNorm1d(3))
    net.register_buffer("mask", torch.tensor([-torch.inf, 1]))
    data = rows([4, 12, 8])

    def by_layer(net, x, y):
        net.register_buffer("cache", torch.randn(len(x)), persistent=False)
        F.cross_entropy(net[2](net[1](net[0](x))), y).backward()

    nets = backward(study, net, data, by_layer, local="2")
    assert identical([own[:2] for own in nets])
    assert not identical([own[2] for own in nets])
    assert error(nets[0][0].running_mean, 0.1 * pooled(data)[0].double().mean(0)) < 1e-6
    assert (nets[0][0].num_batches_tracked, nets[0].mask[0]) == (1, -torch.inf)


def test_pooling_buffers_spoils_no_graph_and_no_data_and_follows_the_model(study):
    class Keeping(nn.BatchNorm1d):
        def forward(self, x):
            self.last = x[0].detach() if len(x) else self.last
            return super().forward(x)

    net, data = nn.Sequential(Keeping(4), mlp()), rows([0, 12, 8])
    net[0].register_buffer("last", torch.zeros(4))

    def script(peer):
        own, (x, _) = copy.deepcopy(net), list(data.values())[peer.index]
        original = x.clone()
        prune.l1_unstructured(own[1][0], "weight", 0.5)
        peer.synchronize(own, len(x))
        loss = own(x).square().sum()
        loss.backward(retain_graph=True)
        loss.backward()
        prune.remove(own[1][0], "weight")
        own.eval()(x)
        assert x.equal(original)
        return own[0].running_var

    first, *others = study.run(script)
    assert all(map(first.equal, others))
    assert not first.equal(net[0].running_var)


def test_a_model_with_buffers_can_be_compiled_whole_exported_and_mapped(study):
    net, data = nn.Sequential(nn.BatchNorm1d(4), mlp()), rows([8, 8, 8])

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        peer.synchronize(own)
        run = torch.compile(own, fullgraph=True, backend="eager") if peer.index == 0 else own
        for _ in range(2):
            F.cross_entropy(run(x), y).backward()
        if peer.all_reduce(1) and peer.index == 0:
            state = {name: value[None] for name, value in own.eval().state_dict().items()}
            mapped = torch.vmap(lambda state: torch.func.functional_call(own, state, x))(state)
            exported = torch.export.export(own, (x,), strict=False).module()
            assert mapped[0].allclose(exported(x), atol=1e-6)
        return own

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        nets = study.run(script)
    assert identical(nets)
    assert nets[0][0].num_batches_tracked == 2


@pytest.mark.parametrize("work", ["compile", "export"])
def test_buffers_are_pooled_while_another_thread_compiles(study, work):
    """Torch's flags for that are the whole process's. Here they go up during a pass."""
    net, data = nn.Sequential(nn.BatchNorm1d(4), mlp()), list(rows([8, 8, 8]).values())
    begun, done, compiling = threading.Event(), threading.Event(), []

    def hold(graph, *_):
        begun.set()
        assert done.wait(LONG)
        return graph

    def elsewhere():
        if work == "compile":
            return torch.compile(lambda x: x + 1, backend=hold)(torch.ones(1))
        layer = nn.Tanh()
        layer.register_forward_pre_hook(lambda *_: hold(None))
        return torch.export.export(layer, (torch.ones(1),), strict=False)

    def begin(*_):
        compiling.append(pool.submit(elsewhere))
        assert begun.wait(LONG)

    def script(peer):
        own, (x, y) = copy.deepcopy(net), data[peer.index]
        peer.synchronize(own)
        if peer.index == 0:
            own[0].register_forward_pre_hook(begin)
            loss = F.cross_entropy(own(x), y)
            done.set()
            compiling[0].result(LONG)
        peer.all_reduce(1)
        (loss if peer.index == 0 else F.cross_entropy(own(x), y)).backward()
        return own[0].running_mean

    with ThreadPoolExecutor(1) as pool:
        means = study.run(script)
    true = torch.cat([x for x, _ in data]).double().mean(0) / 10
    assert all(error(mean, true) < 1e-5 for mean in means)


def test_local_heads_may_differ_in_shape(study):
    body, data = nn.Linear(4, 4), rows([4, 12, 8])

    def script(peer):
        own = nn.Sequential(copy.deepcopy(body), nn.Linear(4, 3 + peer.index))
        with pytest.raises(ValueError, match=r"did you mean '1\.weight'"):
            peer.synchronize(own, local=["1.weights"])
        peer.synchronize(own, local=["1.weight", "1.bias"])
        x, y = list(data.values())[peer.index]
        F.cross_entropy(own(x), y).backward()
        return own[0].weight.grad

    first, *others = study.run(script)
    assert all(map(first.equal, others))


def test_scalers_may_differ_and_one_overflow_is_skipped_by_all(study):
    net, data = nn.Sequential(nn.BatchNorm1d(4), mlp(), nn.Linear(3, 3)), rows([4, 12, 8])
    expected = study.run(training(net, data, 2, local=["2"]))

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        scaler = torch.amp.GradScaler("cpu", init_scale=[65536, 1, 4][peer.index])
        handle = peer.synchronize(own, len(x), scaler=scaler, local=["2"])
        optimizer = torch.optim.SGD(own.parameters(), 0.1, momentum=0.5)
        for spoilt in (None, own[1][0].weight, own[2].bias, None):
            state = handle.state_dict()
            hook = spoilt is not None and peer.index == 1 and spoilt.register_hook(lambda g: g / 0)
            optimizer.zero_grad()
            scaler.scale(F.cross_entropy(own(x), y)).backward()
            scaler.step(optimizer)
            scaler.update()
            assert (handle.state_dict() == state) == (spoilt is not None)
            if hook:
                hook.remove()
        return own

    assert all(map(identical, zip(study.run(script), expected, strict=True)))


def test_without_a_scaler_a_nan_raises_everywhere_and_changes_nothing(study):
    net, data = nn.Sequential(nn.BatchNorm1d(4), mlp()), rows([4, 12, 8])

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        peer.synchronize(own, len(x))
        with pytest.raises(lcc.RangeError, match="scaler=") as caught:
            (F.cross_entropy(own(x), y) / abs(peer.index - 1)).backward()
        with pytest.raises(lcc.LCCError, match="not been pooled"):
            torch.optim.SGD(own.parameters(), 1).step()
        return identical([own, net]), "'gradient 0.weight'" in str(caught.value)

    assert study.run(script) == [(True, False), (True, True), (True, False)]


@pytest.mark.parametrize("how", ["plain", "closure", "keyword", "new layer"])
def test_an_optimizer_refuses_unpooled_gradients(study, how):
    net = mlp()

    def script(peer):
        own = copy.deepcopy(net).requires_grad_(how != "new layer")
        handle = peer.synchronize(own)
        own.append(nn.Linear(3, 3) if how == "new layer" else nn.Identity())
        optimizer = torch.optim.SGD(own.parameters(), 1)

        def closure():
            with handle.no_sync():
                own(torch.ones(4)).sum().backward()

        with pytest.raises(RuntimeError, match="no_sync"):
            {
                "closure": lambda: optimizer.step(closure),
                "keyword": lambda: optimizer.step(closure=closure),
            }.get(how, lambda: optimizer.step(closure()))()
        unchanged = identical([own[:3], net])
        handle.remove()
        optimizer.step(closure)
        return unchanged, identical([own[:3], net])

    assert study.run(script) == [(True, how == "new layer")] * 3


def test_a_copy_or_pickle_of_the_model_is_a_plain_one(study):
    net = nn.Sequential(nn.BatchNorm1d(4), mlp())

    def script(peer):
        peer.synchronize(own := copy.deepcopy(net))
        torch.save(own, file := io.BytesIO())
        for other in (
            copy.deepcopy(own),
            torch.load(io.BytesIO(file.getvalue()), weights_only=False),
        ):
            if peer.index == 0:
                other(torch.randn(5, 4)).sum().backward()
        return own

    own = study.run(script)[0]
    assert own.state_dict().keys() == net.state_dict().keys()
    assert not own._forward_pre_hooks
    own(torch.randn(5, 4)).sum().backward()


def test_a_run_resumes_bit_for_bit_from_the_handles_state(study):
    net, data, saved = mlp(), rows([20, 7, 50]), {}

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        handle, optimizer = peer.synchronize(own, len(x)), torch.optim.Adam(own.parameters(), 0.1)
        parts = (own, optimizer, handle)
        if peer.index in saved:
            states = torch.load(io.BytesIO(saved[peer.index]), weights_only=True)
            for part, state in zip(parts, states, strict=True):
                part.load_state_dict(state)
        while (step := handle.state_dict()["step"]) < 8:
            if step == 5:
                torch.save([part.state_dict() for part in parts], file := io.BytesIO())
                saved[peer.index] = file.getvalue()
            optimizer.zero_grad()
            F.cross_entropy(own(x), y).backward()
            optimizer.step()
        with pytest.raises(ValueError, match="Upgrade"):
            handle.load_state_dict({**handle.state_dict(), "version": 2})
        return own

    assert identical([*study.run(script), *study.run(script)])


def test_a_stored_state_of_version_1_still_opens(study):
    state = json.loads(Path(__file__).with_name("peer_state_1.json").read_text())

    def script(peer):
        handle = peer.synchronize(nn.Linear(2, 1))
        handle.load_state_dict(state)
        return handle.state_dict()

    assert study.run(script) == [state] * 3


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"weight": -1}, ValueError),
        ({"weight": "2"}, TypeError),
        ({"when": True}, TypeError),
        ({"scaler": 2}, TypeError),
        ({"local": [nn.ReLU()]}, TypeError),
    ],
)
def test_bad_arguments_are_named(study, options, kind):
    all_raise(study.outcomes(lambda peer: peer.synchronize(mlp(), **options)), kind, *options)
