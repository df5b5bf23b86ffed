"""The owner's own arithmetic stays on the CPU whatever torch's default device is."""

import ast
import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torch_lcc as lcc
from tests.helpers import ROOT, share

FACTORIES = "arange as_tensor empty eye full linspace ones rand randint randn randperm tensor zeros"


class Offset(nn.Linear):
    def forward(self, x):
        return super().forward(x) + torch.ones(3, device=x.device)


def training(make, **options):
    def prepare(cluster, folder):
        net, x, y = make(), torch.randn(7, 4), torch.randint(3, (7,))

        def run():
            with SummaryWriter(folder) as writer:
                model = lcc.LCCDataParallel(copy.deepcopy(net), cluster, writer=writer, **options)
                batches = share(model, (x, y), (x.numpy(), y.tolist()))
                torch.manual_seed(0)
                batches.shuffle()
                if "criterion" in options:
                    model.recenter(batches)
                    (model.loss(batches[0]) + model.loss((x, y))).backward()
                for inputs in (x, x.numpy(), batches[0].inputs):
                    F.cross_entropy(model(inputs), y).backward()
            return [p.grad for p in model.parameters()]

        return run

    return prepare


def evaluation(cluster, _):
    def f(x, n):
        return (x @ torch.ones(4, 4)).cumsum(0)[[1, 0]] / 3, F.avg_pool1d(x, 2), n * 0, x * 0

    blocks = [(torch.randn(3, 4), 5)]
    return lambda: lcc.evaluate(f, lcc.share(blocks, cluster, degree=2), cluster)[0]


def coding(*_):
    def run():
        field = lcc.Field(20)
        code = lcc.LagrangeCode(field, workers=4, shards=1, privacy=1)
        replies = dict(enumerate(code.encode([field.from_int([1, 2]) + 1]), 1))
        return [code.decode(replies, degree=1, adversaries=1)[0][0].to_int()]

    return run


USES = {
    "linear": training(lambda: nn.Linear(4, 3), criterion=nn.CrossEntropyLoss(), verify=True),
    "network": training(
        lambda: nn.Sequential(nn.Linear(4, 4), lcc.nn.Square(), Offset(4, 3)),
        criterion=nn.CrossEntropyLoss(),
    ),
    "layered": training(
        lambda: nn.Sequential(nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 1, 2), nn.Flatten()),
        verify=True,
    ),
    "evaluate": evaluation,
    "coding": coding,
}


@pytest.mark.parametrize("name", USES)
def test_another_default_device_changes_no_result(cluster, tmp_path, name, request):
    # In older torch, what set_default_device(None) leaves there breaks other libraries.
    request.addfinalizer(vars(torch._GLOBAL_DEVICE_CONTEXT).clear)
    run = USES[name](cluster, tmp_path)
    torch.set_default_device("meta")
    try:
        ours = run()
        assert torch.empty(0).is_meta
    finally:
        torch.set_default_device(None)
    assert all(a.equal(b) for a, b in zip(ours, run(), strict=True))


def test_every_tensor_that_the_library_makes_names_its_device():
    factories = {f"torch.{name}" for name in FACTORIES.split()}
    unplaced = [
        f"{path.name}:{node.lineno}"
        for path in (ROOT / "torch_lcc").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) in factories
        and "device" not in [keyword.arg for keyword in node.keywords]
    ]
    assert unplaced == []
