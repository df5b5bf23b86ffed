"""Weights that are not trained stay on the workers."""

import gc
import os
import signal

import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.helpers import capped, error, wait_until
from torch_lcc.cluster import pool
from torch_lcc.cluster.api import pool_of
from torch_lcc.cluster.pool import Caches
from torch_lcc.cluster.uploads import Uploader
from torch_lcc.errors import WorkerMemoryError
from torch_lcc.net.roster import Status

WIDTH = 300


def call(model, x):
    """Whether the weight was sent. The results must be right either way."""
    ours, true = model(x), model.module(x)
    assert error(ours, true) < 1e-3
    if ours.requires_grad:
        assert error(*(torch.autograd.grad(y.square().sum(), x)[0] for y in (ours, true))) < 1e-3
    return model.last_step.bytes_sent > model.module.weight.numel()


def frozen(cluster, **options):
    return lcc.LCCDataParallel(nn.Linear(WIDTH, WIDTH).requires_grad_(False), cluster, **options)


@pytest.mark.parametrize("options", [{}, {"verify": True}, {"private_weights": False}], ids=str)
def test_a_frozen_weight_is_sent_once_whatever_the_inputs(small, options):
    model = frozen(small, **options)
    model.weight[3, 5] = 1e9
    inputs = [torch.randn(2, WIDTH) * 1e-9, torch.randn(1, WIDTH), torch.randn(3, WIDTH) * 1e9]
    inputs[1].requires_grad_()
    assert [call(model, x) for x in inputs] == [True, False, False]


def fused_step(net):
    net.weight.grad = torch.ones_like(net.weight)
    torch.optim.SGD([net.weight], 0.1, fused=True).step()


@pytest.mark.parametrize(
    "change",
    [
        lambda net: net.weight.data[-1, -1].add_(1),
        lambda net: net.weight.detach().numpy().fill(1),
        lambda net: net.load_state_dict(nn.Linear(WIDTH, WIDTH).state_dict()),
        lambda net: net.double(),
        fused_step,
    ],
)
def test_any_change_is_noticed(small, change):
    model, x = lcc.LCCDataParallel(nn.Linear(WIDTH, WIDTH), small), torch.randn(2, WIDTH)
    with torch.inference_mode():
        assert [call(model, x), call(model, x)] == [True, False]
    change(model.module)
    with torch.no_grad():
        assert [call(model, x.to(model.weight)) for _ in range(2)] == [True, False]


def test_a_backward_pass_has_the_weight_of_its_forward_pass(small):
    model, x = frozen(small), torch.randn(2, WIDTH, requires_grad=True)
    y, expected = model(x), model.weight.sum(0).expand_as(x)
    model.weight.mul_(3)
    call(model, x)
    assert error(torch.autograd.grad(y.sum(), x)[0], expected) < 1e-3


def test_training_and_remove_free_it(small):
    def held():
        return len(pool_of(small).hub.roster.members[1].holdings.holds)

    net, x = nn.Conv1d(4, 4, 2), torch.randn(2, 4, 5)
    handle = lcc.offload(net, small)
    gc.collect()
    pool_of(small).hub.catch_up()
    baseline = held()
    for end in (lambda: net(x).sum().backward(), handle.remove):
        with torch.no_grad():
            net(x)
        assert held() > baseline
        end()
        wait_until(lambda: held() <= baseline)


def test_lost_shares_are_repaired_or_sent_again():
    x = torch.randn(2, WIDTH)
    with lcc.Cluster(3) as cluster:
        model = frozen(cluster)
        call(model, x)
        cluster.restart(3)
        assert not call(model, x)
        for pid in cluster.pids.values():
            os.kill(pid, signal.SIGKILL)
        wait_until(lambda: len(pool_of(cluster).hub.roster.having(Status.DEAD)) == 3)
        for rank in (1, 2, 3):
            cluster.restart(rank)
        assert [call(model, x), call(model, x)] == [True, False]
    with cluster:
        assert [call(model, x), call(model, x)] == [True, False]


@pytest.mark.parametrize("failing", ["cluster.uploads.await_receipts", "rounds.round.Round.run"])
def test_kept_weights_give_way_when_workers_lack_memory(small, monkeypatch, failing):
    earlier, model, x = frozen(small), frozen(small), torch.randn(2, WIDTH)
    monkeypatch.setattr(pool_of(small), "caches", Caches())
    call(earlier, x)

    def once(*_, **__):
        patch.undo()
        raise WorkerMemoryError

    with monkeypatch.context() as patch:
        patch.setattr(f"torch_lcc.{failing}", once)
        assert [call(own, x) for own in (model, model, earlier)] == [True] * 3
    monkeypatch.setattr(pool, "_PAUSE_SECONDS", -1)
    assert [call(model, x), call(model, x)] == [True, False]


def test_a_model_larger_than_a_workers_memory_still_runs():
    net = nn.Sequential(*(nn.Linear(1000, 1000) for _ in range(20))).requires_grad_(False)
    with lcc.Cluster(3) as cluster:
        model, x = lcc.LCCDataParallel(net, cluster), torch.randn(2, 1000)
        with capped([cluster.pids[1]], 80 << 20):  # The weights' shares take 120 MB.
            assert error(model(x), net(x)) < 1e-3
        assert not pool_of(cluster).caches.allowed


def test_a_write_while_a_weight_is_sent_is_noticed(small, monkeypatch):
    model, x, keep = frozen(small), torch.randn(2, WIDTH), Uploader.keep
    with monkeypatch.context() as patch:
        patch.setattr(Uploader, "keep", lambda *args: (model.weight.data.mul_(2), keep(*args)))
        model(x)
    assert call(model, x)
