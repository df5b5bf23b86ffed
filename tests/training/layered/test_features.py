"""Checkpointing, loss scaling, higher derivatives, and what is refused."""

import copy
import gc
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint, checkpoint_sequential

import torch_lcc as lcc
from tests.helpers import error, gradient_error, same_weights, share, twin, wait_until
from torch_lcc.cluster.api import pool_of
from torch_lcc.cluster.session import Session
from torch_lcc.training.torch_internals import function_modes

kinds = pytest.mark.parametrize("reentrant", [False, True], ids=["hooks", "reentrant"])


def mlp():
    return nn.Sequential(nn.Linear(5, 6), nn.Tanh(), nn.Linear(6, 2))


class Checkpointed(nn.Module):
    """Four products, two of them in no layer's call and one inside two checkpoints."""

    def __init__(self, reentrant):
        super().__init__()
        self.checkpoint = partial(checkpoint, use_reentrant=reentrant)
        self.first, self.last = nn.Linear(5, 6), nn.Linear(6, 2)
        self.w, self.norm = nn.Parameter(torch.randn(6, 6) / 2), nn.BatchNorm1d(6)

    def inner(self, x):
        return nn.functional.dropout(x @ self.w).tanh()

    def forward(self, x):
        x = self.checkpoint(lambda x: self.norm(self.inner(x)).sin(), self.first(x))
        return self.last(self.checkpoint(lambda x: self.checkpoint(self.inner, x).sin(), x))


def step(model, x):
    torch.manual_seed(1)
    model(x).square().sum().backward()


@kinds
@pytest.mark.parametrize("api", ["wrapper", "offload"])
@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_checkpoints_inside_a_model_stay_coded(small, reentrant, api):
    net, x = Checkpointed(reentrant), torch.randn(9, 5)
    reference = twin(net)
    coded = (lcc.offload if api == "offload" else lcc.LCCDataParallel)(net, small)
    step(net if api == "offload" else coded, x)
    step(reference, x.double())
    assert gradient_error(net, reference) < 1e-3
    assert net.norm.num_batches_tracked == reference.norm.num_batches_tracked
    assert (coded.last_step.rounds, coded.global_step, coded.plan.coded_share) == (11, 1, 1)


@kinds
def test_checkpoints_around_a_model_stay_coded(small, reentrant):
    net, x = mlp(), torch.randn(9, 5, requires_grad=True)
    reference, model = twin(net), lcc.LCCDataParallel(net, small)
    step(lambda x: checkpoint(model, x, use_reentrant=reentrant), x)
    step(reference, x.double())
    assert gradient_error(net, reference) < 1e-3
    assert (model.last_step.rounds, model.global_step) == (6, 1)
    net.zero_grad()
    lcc.offload(net, small)
    step(lambda x: checkpoint_sequential(net, 2, x, use_reentrant=reentrant), x)
    assert gradient_error(net, reference) < 1e-3


def test_a_checkpoint_frees_the_workers_shares_and_takes_shared_inputs(small):
    class Residual(nn.Linear):
        def forward(self, x):
            return checkpoint(super().forward, x, use_reentrant=False) + x

    def held():
        return len(pool_of(small).hub.roster.members[1].holdings.holds)

    net, x = Residual(5, 5), torch.randn(9, 5)
    reference, model = twin(net), lcc.LCCDataParallel(net, small)
    (batch,) = share(model, x)
    gc.collect()
    pool_of(small).hub.catch_up()
    baseline, loss = held(), model(batch.inputs).square().sum()
    wait_until(lambda: held() <= baseline)
    loss.backward()
    step(reference, x.double())
    assert gradient_error(net, reference) < 1e-3


def test_hooks_may_copy_what_is_saved(small):
    net, x = mlp(), torch.randn(9, 5)
    net[2].weight.requires_grad_(False)
    reference, model = twin(net), lcc.LCCDataParallel(net, small)
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, lambda x: x):
        step(model, x)
    step(reference, x.double())
    assert gradient_error(net, reference) < 1e-3


@kinds
@pytest.mark.parametrize("failing", [6, 8, 9, 11])
@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_a_failure_in_or_after_a_checkpoint_changes_no_gradient(
    small, monkeypatch, reentrant, failing
):
    net, x = Checkpointed(reentrant), torch.randn(9, 5)
    model, compute = lcc.LCCDataParallel(net, small), Session.compute_in_field
    step(model, x)
    before = [p.grad.clone() for p in net.parameters()]

    def fails(session, function, operands, report, *args, **options):
        if report.rounds + 1 == failing:
            raise lcc.ClusterError
        return compute(session, function, operands, report, *args, **options)

    monkeypatch.setattr(Session, "compute_in_field", fails)
    with pytest.raises(lcc.ClusterError):
        step(model, x)
    assert all(p.grad.equal(grad) for p, grad in zip(net.parameters(), before, strict=True))
    assert not function_modes()


def penalised(model, x, parameters, order):
    value = model(x).square().sum()
    for _ in range(order):
        slopes = torch.autograd.grad(value, [x] * x.requires_grad + parameters, create_graph=True)
        value = sum(slope.square().sum() for slope in slopes).sqrt()
    return value


def convolutional():
    return nn.Sequential(nn.Conv1d(9, 6, 2, groups=3), nn.Tanh(), nn.ConvTranspose1d(6, 2, 2, 2))


@pytest.mark.parametrize(
    ("make", "options", "order"),
    [
        (mlp, {}, 1),
        (mlp, {"verify": True}, 2),
        (mlp, {"private_weights": False}, 1),
        (convolutional, {"verify": True}, 1),
        (partial(Checkpointed, False), {}, 1),
    ],
)
@pytest.mark.parametrize("of", ["inputs", "parameters", "both"])
def test_gradient_penalties(small, make, options, order, of):
    net, x = make(), torch.randn(9, 5)
    reference = twin(net)
    for model, dtype in ((lcc.LCCDataParallel(net, small, **options), x), (reference, x.double())):
        torch.manual_seed(1)
        own = x.to(dtype, copy=True).requires_grad_(of != "parameters")
        penalised(model, own, list(model.parameters()) * (of != "inputs"), order).backward()
    assert gradient_error(net, reference) < 2e-3


def test_a_hessian_vector_product_on_shared_inputs(small):
    net, x, results = mlp(), torch.randn(9, 5), []
    model = lcc.LCCDataParallel(net, small)
    for module, inputs in ((model, share(model, x)[0].inputs), (net, x)):
        loss = module(inputs).square().sum()
        (slope,) = torch.autograd.grad(loss, net[0].weight, create_graph=True)
        results += torch.autograd.grad(slope, net[0].weight, torch.ones_like(slope))
    assert error(*results) < 1e-3


@pytest.mark.parametrize("penalty", [False, True])
def test_the_scaler_skips_an_overflow_that_workers_cannot_tell(small, penalty):
    net, x = mlp(), torch.randn(9, 5, requires_grad=True)
    model, start = lcc.LCCDataParallel(net, small), copy.deepcopy(net)
    optimizer, traffic = torch.optim.SGD(net.parameters(), 0.01), []
    for scale in (2.0**30, 1.0):
        scaler = torch.amp.GradScaler("cpu", init_scale=scale)
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = (model(x) @ torch.eye(2)).float().square().sum()
        if penalty:
            loss = loss + torch.autograd.grad(scaler.scale(loss), x, create_graph=True)[0].norm()
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        traffic.append((model.last_step.rounds, model.last_step.bytes_received))
        assert net[0].weight.grad.isnan().all() == same_weights(net, start) == (scale > 1)
    assert traffic[0] == traffic[1]


def test_anything_else_that_is_not_finite_raises(small):
    model, x = lcc.LCCDataParallel(mlp(), small), torch.randn(9, 5)
    with torch.autocast("cpu", torch.float16), pytest.raises(lcc.RangeError, match="input"):
        model(x / 0)
    with torch.autocast("cpu", torch.bfloat16):
        loss = (model(x) / 0).sum()
    with pytest.raises(lcc.RangeError, match="gradient"):
        loss.backward()


@pytest.mark.filterwarnings("ignore:Sparse")
def test_sparse_inputs_and_buffers(small):
    class Graph(nn.Linear):
        def __init__(self, layout):
            super().__init__(5, 2)
            self.register_buffer("edges", torch.eye(9).roll(1, 0).to_sparse(layout=layout))
            self.register_buffer("odd", torch.full((1,), torch.nan).expand(3))

        def forward(self, x):
            return self.edges @ super().forward(x)

    x = torch.randn(9, 5).relu()
    for layout in (torch.sparse_coo, torch.sparse_csr):
        net = Graph(layout)
        model, edges = lcc.LCCDataParallel(net, small), net.edges
        for inputs in (x.to_sparse(layout=layout), share(model, x.to_sparse())[0].inputs):
            assert error(model(inputs), net(x)) < 1e-3
            assert model.last_step.rounds == 1
        with pytest.raises(ValueError, match="number of features"):
            model(torch.ones(9, 4))
        assert net.edges is edges


def nested(model, x):
    return model(torch.nested.nested_tensor([x[:2], x], layout=torch.jagged))


def dual(model, x):
    with torch.autograd.forward_ad.dual_level():
        model(torch.autograd.forward_ad.make_dual(x, x))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("api", ["wrapper", "offload"])
def test_what_is_unsupported_is_named(small, api):
    model, x = mlp(), torch.randn(9, 5)
    coded = (lcc.offload if api == "offload" else lcc.LCCDataParallel)(model, small)
    model = model if api == "offload" else coded
    scripting = [
        (lambda model, x: torch.jit.trace(model, x), "torch.jit.trace"),
        (lambda model, _: torch.jit.script(model), "TorchScript"),
    ]
    for use, words in [
        *(scripting if hasattr(torch.jit, "script") else ()),
        (lambda model, _: torch.fx.symbolic_trace(nn.Sequential(model)), "torch.fx"),
        (lambda model, x: torch.export.export(model, (x,), strict=False), "torch.export"),
        (lambda model, x: torch.vmap(model)(x), "torch.func"),
        (nested, "nested"),
        (dual, "forward-mode"),
    ]:
        if api == "wrapper" or words not in ("torch.fx", "TorchScript"):
            with pytest.raises(lcc.UnsupportedError, match=words):
                use(model, x)


@pytest.mark.parametrize("compiled", ["wrapper", "offloaded", "step", "layer"])
def test_compiled_code_runs_its_coded_layers_eagerly(small, compiled):
    torch.compiler.reset()
    net, x = mlp(), torch.randn(9, 5)
    reference, compile_ = twin(net), partial(torch.compile, backend="aot_eager")
    if compiled == "layer":
        net = nn.Sequential(compile_(net))
    coded = (lcc.offload if compiled == "offloaded" else lcc.LCCDataParallel)(net, small)
    if compiled == "step":
        compile_(lambda: coded(x).square().sum().backward())()
    else:
        step(
            {"wrapper": compile_(coded), "layer": coded}[compiled]
            if compiled != "offloaded"
            else compile_(net),
            x,
        )
    step(reference, x.double())
    assert gradient_error(net, reference) < 1e-3
    assert coded.last_step.rounds == 4
