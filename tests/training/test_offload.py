"""`offload`, and the wrapper as a stand-in for its module."""

import copy
import inspect
import io
import pickle

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, update_bn

import torch_lcc as lcc
from tests.helpers import error, gradient_error, same_weights, share, twin
from torch_lcc.cluster.api import pool_of
from torch_lcc.training.torch_internals import function_modes


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(4, 5, bias=False), nn.BatchNorm1d(5), nn.Tanh())
        self.head, self.gain = nn.Linear(5, 2), 2.0

    def forward(self, x, *, layer=1):
        return self.head(self.body(x)) * self.gain * layer

    def embed(self, x):
        return self.body(x)

    def stream(self, x):
        yield self.embed(x)
        yield self(x)

    def frozen(self):
        return self.requires_grad_(False)


def test_the_module_stays_itself_and_computes_as_the_wrapper_does(small):
    net, x = Net(), torch.randn(8, 4)
    wrapper, reference = lcc.LCCDataParallel(copy.deepcopy(net), small), twin(net)
    before = [dict(vars(layer)) for layer in net.modules()]
    handle = lcc.offload(net, small)
    assert (type(net), repr(net), handle.last_step) == (Net, repr(reference), None)
    assert inspect.signature(net.forward) == inspect.signature(reference.forward)
    assert net.state_dict().keys() == reference.state_dict().keys()
    for model, inputs in ((net, x.numpy()), (wrapper, x), (reference, x.double())):
        model(inputs, layer=3).square().sum().backward()
    assert gradient_error(net, wrapper) == 0
    assert gradient_error(net, reference) < 1e-3
    assert (handle.last_step.rounds, handle.plan) == (4, wrapper.plan)
    net.embed(x)
    assert handle.last_step.rounds == 1
    handle.remove()
    handle.remove()
    assert [vars(layer) for layer in net.modules()] == before
    assert lcc.offload(net, small).last_step is None


def test_a_forward_that_others_have_replaced_is_kept(small):
    net, x = nn.Linear(4, 2), torch.randn(8, 4)
    net.forward = lambda x, inner=net.forward: 2 * inner(x)
    expected, handle = -net(x), lcc.offload(net, small)
    net.forward = lambda x, inner=net.forward: -inner(x)
    for _ in range(2):
        assert error(net(x), expected) < 1e-3
        assert handle.last_step.rounds == 1
        handle.remove()
        assert net(x).equal(expected)
        handle = lcc.offload(net, small)


def test_an_interrupt_leaves_nothing_behind(small):
    def interrupt(*_):
        raise KeyboardInterrupt

    net = Net()
    lcc.offload(net, small)
    net.head.register_forward_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        net(torch.randn(8, 4))
    assert not function_modes()
    assert net.body[1].num_batches_tracked == 0


def test_mistakes_are_named(small):
    net = Net()
    lcc.offload(net.head, small)
    for mistake, kind, words in [
        (lambda: lcc.offload(net, small), ValueError, "already offloaded"),
        (lambda: lcc.LCCDataParallel(net.head, small), ValueError, "already offloaded"),
        (lambda: lcc.offload(lcc.LCCDataParallel(Net(), small), small), ValueError, "wrapped"),
        (lambda: lcc.offload(net.body, small, privacy=3), lcc.PlanError, "workers"),
        (lambda: lcc.offload(net.body, small, criterion=nn.MSELoss()), TypeError, "criterion"),
        (lambda: pickle.dumps(lcc.LCCDataParallel(Net(), small)), TypeError, "state_dict"),
    ]:
        with pytest.raises(kind, match=words):
            mistake()
    assert "forward" not in vars(net.body)


def test_a_pickled_module_is_plain(small):
    net, file, x = Net(), io.BytesIO(), torch.randn(8, 4)
    handle = lcc.offload(net, small)
    torch.save(net, file)
    assert b"torch_lcc" not in file.getvalue()
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    handle.remove()
    assert loaded(x).equal(net(x))
    handle = lcc.offload(loaded, small)
    assert error(loaded(x), net(x)) < 1e-3
    assert handle.last_step.rounds == 2


@pytest.mark.parametrize("api", ["wrapper", "offload"])
def test_a_copy_has_its_own_weights_and_the_same_cluster(small, api):
    net, x = Net(), torch.randn(8, 4)
    plain = AveragedModel(net)
    coded = (lcc.offload if api == "offload" else lcc.LCCDataParallel)(net, small)
    model = net if api == "offload" else coded
    average, steps = AveragedModel(model), pool_of(small).step
    for _ in range(2):
        nn.init.normal_(net.head.weight)
        average.update_parameters(model)
        plain.update_parameters(net)
    for module in (average, plain):
        update_bn([x], module)
    assert error(average.eval()(x), plain.eval()(x)) < 1e-3
    assert (pool_of(small).step, coded.last_step) == (steps + 2, None)
    if api == "offload":
        coded.remove()
        average(x)
        assert pool_of(small).step == steps + 2


def test_a_copy_takes_the_originals_batches(small):
    x, y = torch.randn(30, 4), torch.randint(3, (30,))
    model = lcc.LCCDataParallel(nn.Linear(4, 3), small, criterion=nn.CrossEntropyLoss())
    (batch,), (other, cluster) = share(model, (x, y)), copy.deepcopy((model, small))
    nn.init.normal_(other.weight)
    other.loss(batch).backward()
    assert (model.weight.grad, cluster) == (None, small)
    assert error(other.loss(batch), other.polynomial_loss(other.module(x), y)) < 1e-3
    assert error(other(batch.inputs), other.module(x)) < 1e-3


def test_the_wrapper_passes_on_attributes_and_runs_methods_coded(small):
    net, x = Net().eval(), torch.randn(8, 4)
    model = lcc.LCCDataParallel(net, small)
    assert (model.head, model.gain, hasattr(model, "other")) == (net.head, 2, False)
    assert inspect.signature(model.forward) == inspect.signature(net.forward)
    assert not isinstance(model, Net)
    model.gain, model.other = 3.0, 1
    assert (net.gain, hasattr(net, "other")) == (3, False)
    assert error(model.embed(share(model, x)[0].inputs), net.embed(x)) < 1e-3
    report = model.last_step
    assert (report.rounds, model.frozen(), model.last_step) == (1, model, report)
    assert [(model.last_step.rounds, function_modes()) for _ in model.stream(x)] == [
        (1, []),
        (2, []),
    ]


@pytest.mark.parametrize("prefix", ["", "module."])
@pytest.mark.parametrize("inside", [False, True])
def test_a_partial_checkpoint_loads_under_either_prefix(small, prefix, inside):
    source, model = Net(), lcc.LCCDataParallel(Net(), small)
    target, prefix = (nn.Sequential(model), f"0.{prefix}") if inside else (model, prefix)
    state = {**source.head.state_dict(prefix=f"{prefix}head."), f"{prefix}other": torch.ones(1)}
    missing, unexpected = target.load_state_dict(state, strict=False)
    assert same_weights(model.head, source.head)
    assert (len(missing), len(unexpected)) == (5, 1)


def test_a_module_may_have_a_child_named_module(small):
    source, net = (nn.ModuleDict({"module": nn.Linear(2, 2)}) for _ in range(2))
    model = lcc.LCCDataParallel(net, small)
    for state in (source.state_dict(), source.state_dict(prefix="module.")):
        nn.init.zeros_(net.module.weight)
        model.load_state_dict(state)
        assert same_weights(net, source)


def test_a_subclass_keeps_its_attributes_to_itself(small):
    class Headed(lcc.LCCDataParallel):
        def __init__(self, net):
            super().__init__(net, small)
            self.head = nn.Linear(2, 1)

    net = Net()
    assert (Headed(net).head.in_features, net.head.in_features) == (2, 5)


@pytest.mark.parametrize("one_by_one", [False, True])
def test_a_step_copies_each_buffer_once_and_a_call_walks_the_module_once(
    small, monkeypatch, one_by_one
):
    net = nn.Sequential(*(nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4)) for _ in range(3)))
    x, copied, walks = torch.randn(8, 4), [], []
    clone, named_modules = torch.Tensor.clone, net.named_modules
    lcc.offload(net, small)
    monkeypatch.setattr(torch.Tensor, "clone", lambda x, **k: copied.append(id(x)) or clone(x, **k))
    net.named_modules = lambda *args, **k: walks.append(1) or named_modules(*args, **k)
    for part in net if one_by_one else [net]:
        x = part(x)
    assert len(walks) == (3 if one_by_one else 1)
    assert [copied.count(id(buffer)) for buffer in net.buffers()] == [1] * 9
