"""Layer-by-layer mode: one suite over many models."""

import copy
import gc
import os
import signal

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from tests.helpers import FAULTY_BUDGET, error, share, wait_until
from torch_lcc.cluster.api import pool_of
from torch_lcc.cluster.session import Session


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(
            *(nn.Conv2d(3, 3, 3, padding=1), nn.BatchNorm2d(3), nn.ReLU(inplace=True)),
            *(nn.Conv2d(3, 3, 3, padding=1, bias=False), nn.BatchNorm2d(3)),
        )

    def forward(self, x):
        out = self.body(x)
        out += x
        return F.relu(out, inplace=True)


class Functional(nn.Module):
    """Tied weights, functional calls with keywords, and a parameter that stays on the owner."""

    def __init__(self):
        super().__init__()
        self.weight, self.gain = nn.Parameter(torch.randn(6, 6) / 3), nn.Parameter(torch.ones(6))
        self.unused = nn.Linear(1, 1)

    def forward(self, x):
        hidden = F.linear(input=x, weight=self.weight).tanh_() * self.gain
        return F.linear(hidden, self.weight.T) + F.linear(x[0, 0], self.weight[0])


def convolutions():
    return nn.Sequential(
        nn.Conv2d(4, 6, (3, 2), stride=(2, 1), padding=(1, 2), dilation=(1, 2), groups=2),
        nn.Conv2d(6, 6, (2, 3), padding="same", groups=6),
        nn.Conv2d(6, 2, 3, padding=1, padding_mode="reflect"),
        nn.Flatten(2),
        nn.Conv1d(2, 3, 4, stride=3, padding="valid", dilation=2),
    )


# Each model, its input's shape, and how many products its forward pass has.
MODELS = {
    "mlp": (
        lambda: nn.Sequential(
            nn.Flatten(),
            nn.Linear(20, 16),
            nn.ReLU(),
            nn.Dropout(0.3),
            nn.Identity(),
            nn.Linear(16, 4),
        ),
        (9, 4, 5),
        2,
    ),
    "cnn": (
        lambda: nn.Sequential(
            nn.Conv2d(1, 4, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(36, 4)
        ),
        (5, 1, 8, 8),
        2,
    ),
    "residual": (Residual, (4, 3, 5, 5), 2),
    "transformer": (
        lambda: nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, 0, batch_first=True), 2),
        (3, 5, 8),
        8,
    ),
    "functional": (Functional, (2, 3, 6), 3),
    "convolutions": (convolutions, (3, 4, 7, 6), 4),
    "reused": (lambda: nn.Sequential(*[nn.Linear(4, 4), nn.Tanh()] * 2), (3, 4), 2),
    "unbatched": (lambda: nn.Conv1d(2, 3, 3), (2, 9), 1),
}

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


def run(model, module, x):
    """Outputs, then every gradient and buffer."""
    torch.manual_seed(5)
    outputs = model(x)
    (outputs * torch.randn(outputs.shape)).sum().backward()
    return [
        outputs,
        getattr(x, "grad", None),
        *(p.grad for p in module.parameters()),
        *module.buffers(),
    ]


def assert_close(ours, true):
    for a, b in zip(ours, true, strict=True):
        assert (a is None) == (b is None)
        if b is not None:
            # The floor is for gradients that are truly zero, as of a bias before BatchNorm.
            assert (a - b).double().norm() <= 0.01 * b.double().norm() + 1e-3


@pytest.mark.parametrize("verify", [False, True], ids=["unverified", "verified"])
@pytest.mark.parametrize("name", MODELS)
def test_outputs_and_gradients_match_pytorch_and_ignore_faults(small, faulty, name, verify):
    make, shape, products = MODELS[name]
    plain, x = make(), torch.randn(shape)
    results = []
    for cluster, budget in ((small, {}), (faulty, FAULTY_BUDGET)):
        net = copy.deepcopy(plain)
        model = lcc.LCCDataParallel(net, cluster, verify=verify, **budget)
        results.append(run(model, net, x.clone().requires_grad_()))
        assert model.last_step.rounds == 2 * products
    assert_close(results[0], run(plain, plain, x.clone().requires_grad_()))
    assert all(a is b or a.equal(b) for a, b in zip(*results, strict=True))


@pytest.mark.parametrize(
    "options", [{}, {"verify": True}, {"privacy": 0}, {"private_weights": False}], ids=str
)
@pytest.mark.parametrize("name", ["mlp", "cnn", "residual", "transformer", "functional"])
def test_shared_inputs_give_the_same_results(small, name, options):
    make, shape, _ = MODELS[name]
    plain, x = make(), torch.randn(shape)
    net = copy.deepcopy(plain)
    model = lcc.LCCDataParallel(net, small, **options)
    assert_close(run(model, net, share(model, (x, None))[0].inputs), run(plain, plain, x))


@pytest.mark.parametrize("criterion", [None, nn.CrossEntropyLoss()])
@pytest.mark.parametrize("verify", [False, True])
def test_exact_softmax_regression_never_sends_the_inputs_again(small, criterion, verify):
    plain = nn.Sequential(nn.Flatten(), nn.Linear(400, 3))
    x, y = torch.randn(300, 20, 20) * torch.logspace(-3, 0, 20), torch.randint(3, (300,))
    model = lcc.LCCDataParallel(copy.deepcopy(plain), small, criterion=criterion, verify=verify)
    (batch,) = share(model, (x, y))
    F.cross_entropy(model(batch.inputs), batch.targets).backward()
    F.cross_entropy(plain(x), y).backward()
    assert model.last_step.rounds == 2
    assert model.last_step.bytes_sent + model.last_step.bytes_received < x.nbytes
    assert error(model.module[1].weight.grad[:, 0], plain[1].weight.grad[:, 0]) < 0.005


def test_forward_may_assign_parameters_and_takes_other_arguments_as_they_are(small):
    class MaxNorm(nn.Linear):
        def forward(self, inputs, time):
            self.weight.data = self.weight.data.renorm(2, 0, 0.1)
            return super().forward(inputs["x"].float()) * (time - 1.7e9).float()

    net, x, time = (
        MaxNorm(4, 2),
        torch.randint(9, (3, 4)),
        1.7e9 + torch.arange(3).double()[:, None],
    )
    net.spare = nn.Parameter(torch.ones(1))
    net.spare.register_hook(lambda _: pytest.fail("an unused parameter's hook ran"))
    model = lcc.LCCDataParallel(net, small)
    outputs = model({"x": share(model, (x, None))[0].inputs}, time)
    outputs.sum().backward()
    assert model.last_step.rounds == 2
    assert net.weight.norm(dim=1).max() < 0.11
    assert error(outputs, net({"x": x}, time)) < 1e-3


def test_shared_inputs_can_be_changed_in_place(small):
    class Centred(nn.Linear):
        def forward(self, x):
            flat = x.view(-1, 6)
            x -= 1
            return super().forward(flat)

    net, x = Centred(6, 2), torch.randn(4, 2, 3)
    model = lcc.LCCDataParallel(net, small)
    (batch,) = share(model, (x, None))
    assert all(error(model(batch.inputs), net(x.clone())) < 1e-3 for _ in range(2))


@pytest.mark.parametrize("name", ["transformer", "residual"])
def test_inference_is_coded_too(small, name):
    make, shape, products = MODELS[name]
    model, x = lcc.LCCDataParallel(make(), small).eval(), torch.randn(shape)
    for context in (torch.no_grad, torch.inference_mode):
        with context():
            assert error(model(x), model.module(x)) < 0.01
        assert model.last_step.rounds == products


def test_embeddings_keywords_and_structured_outputs(small):
    class Reader(nn.Module):
        def __init__(self):
            super().__init__()
            self.embed, self.attend = (
                nn.Embedding(9, 8),
                nn.MultiheadAttention(8, 2, kdim=4, vdim=4),
            )

        def forward(self, tokens, *, memory):
            return dict(zip("ow", self.attend(self.embed(tokens), memory, memory), strict=True))

    net, tokens, memory = Reader(), torch.randint(9, (5, 2)), torch.randn(3, 2, 4)
    model = lcc.LCCDataParallel(net, small)
    ours, true = model(tokens, memory=memory), net(tokens, memory=memory)
    assert max(error(ours[key], true[key]) for key in "ow") < 1e-3
    assert model.last_step.rounds == 4
    assert (model.plan.coded_layers, model.plan.owner_layers) == (
        ("attend", "attend.out_proj"),
        ("embed",),
    )


def test_the_module_is_left_as_it_was_and_the_plan_learns_of_custom_layers(small):
    net = nn.Sequential(Functional(), nn.Tanh())
    before = [(m, dict(vars(m)), list(m.parameters())) for m in net.modules()]
    model = lcc.LCCDataParallel(net, small)
    assert "0" in model.plan.owner_layers
    model(torch.randn(2, 3, 6)).sum().backward()
    assert "coded: 0\non the owner: 0.unused, 1\n100% of the multiply-adds" in str(model.plan)
    for module, attributes, parameters in before:
        assert vars(module).keys() == attributes.keys()
        assert all(p is q for p, q in zip(module.parameters(), parameters, strict=True))
        assert not module._forward_hooks


def test_shares_are_reused_going_backward_and_freed_with_the_graph(small):
    def held():
        return len(pool_of(small).hub.roster.members[1].holdings.holds)

    gc.collect()
    model, x = (
        lcc.LCCDataParallel(nn.Linear(500, 2), small),
        torch.randn(100, 500, requires_grad=True),
    )
    model(x.detach()[:1]).sum().backward()
    wait_until(lambda: not pool_of(small).hub._work)
    baseline = held()
    loss = model(x).sum()
    pool_of(small).hub.catch_up()
    assert held() == baseline + 2
    forward = model.last_step.bytes_sent
    loss.backward(retain_graph=True)
    assert model.last_step.bytes_sent < 1.05 * forward
    loss.backward()
    wait_until(lambda: held() <= baseline)
    outputs = model(x)
    assert held() > baseline
    del outputs
    wait_until(lambda: held() <= baseline)


@pytest.mark.parametrize("failing_round", [2, 4])
def test_a_failed_call_changes_nothing(small, monkeypatch, failing_round):
    """Round 2 follows BatchNorm's update; round 4 follows the last layers' gradients."""
    net, x = Residual(), torch.randn(4, 3, 5, 5)
    model, compute = lcc.LCCDataParallel(net, small), Session.compute_in_field
    model(x).sum().backward()

    def failing(session, function, operands, report, *args, **options):
        if report.rounds + 1 == failing_round:
            raise lcc.ClusterError
        return compute(session, function, operands, report, *args, **options)

    monkeypatch.setattr(Session, "compute_in_field", failing)
    call = model(x).sum().backward if failing_round > 2 else lambda: model(x)
    state = [*net.parameters(), *net.buffers(), *(p.grad for p in net.parameters())]
    before = [t.clone() for t in state]
    with pytest.raises(lcc.ClusterError):
        call()
    assert all(map(torch.equal, state, before))


def test_different_workers_may_be_slow_in_each_round():
    with lcc.Cluster(4) as cluster:
        plain, x = MODELS["mlp"][0]().eval(), torch.randn(9, 20)
        model = lcc.LCCDataParallel(copy.deepcopy(plain), cluster, stragglers=1)

        def without(rank, work):
            os.kill(cluster.pids[rank], signal.SIGSTOP)
            result = work()
            os.kill(cluster.pids[rank], signal.SIGCONT)
            return result

        (batch,) = without(1, lambda: share(model, (x, None)))
        loss = without(2, lambda: model(batch.inputs).square().sum())
        cluster.restart(4)  # It loses the shares of the forward pass, and gets them back.
        without(3, loss.backward)
    plain(x).square().sum().backward()
    assert_close(*([p.grad for p in m.parameters()] for m in (model, plain)))


def test_mistakes_are_named(small):
    model = lcc.LCCDataParallel(nn.Sequential(nn.Conv1d(2, 2, 2), nn.Linear(3, 2)), small)
    x = torch.ones(2, 2, 4)
    assert model(x[:0]).shape == (0, 2, 2)
    for mistake, kind, words in [
        (lambda: model(torch.ones(2, 3, 4)), ValueError, "0.weight cannot take"),
        (lambda: model(torch.ones(2, 2, 5)), ValueError, "1.weight has shape"),
        (lambda: model(x / 0), lcc.RangeError, r"input of 0.weight.*\(0, 0, 0\)"),
        (lambda: (model(x) / 0).sum().backward(), lcc.RangeError, "gradient that reaches 1.weight"),
        (lambda: lcc.LCCDataParallel(nn.LazyLinear(2), small), ValueError, "lazy"),
    ]:
        with pytest.raises(kind, match=words):
            mistake()
