"""Running out of memory at either end, and large tensors in pieces."""

import copy
import os
import signal

import numpy as np
import psutil
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from tests.helpers import ROOT, Job, capped, gone, python, script, share, watch_shares
from tests.remotes import remote_cluster, warnings_in
from torch_lcc.cluster import uploads
from torch_lcc.cluster.api import pool_of
from torch_lcc.protocol import frames
from torch_lcc.storage import repair
from torch_lcc.training import rows
from torch_lcc.worker import shares as worker_shares
from torch_lcc.worker.server import Server

both = pytest.mark.parametrize("transport", ["tls", "gloo"])


def held(cluster):
    pool_of(cluster).hub.catch_up()
    return [len(m.holdings.holds) for m in pool_of(cluster).hub.roster.members.values()]


@both
def test_sharing_more_than_fits_fails_only_that_call(small, transport):
    with lcc.Cluster(5, transport=transport) as cluster:
        job = Job(cluster, stragglers=1).run(1)
        wide = lcc.LCCDataParallel(nn.Linear(500, 1), cluster, stragglers=1)
        many, large = [(torch.rand(400, 500), None)] * 200, torch.rand(500).expand(100_000, 500)
        with capped(cluster.pids.values(), 60 << 20):
            for too_much in (
                lambda: share(wide, *many),
                lambda: share(wide, (large, None)),
                lambda: lcc.share([x for x, _ in many], cluster, degree=2, stragglers=1),
            ):
                with pytest.raises(
                    lcc.ClusterError, match=r"no memory.*Earlier shares are intact"
                ) as _:
                    too_much()
                assert held(cluster) == [6] * 5  # Although the traceback is still alive.
                job.run(2)
            assert len(share(wide, *many[:3])) == 3
        assert not any(map(gone, cluster.pids.values()))
    assert job.matches(small)


def test_a_worker_keeps_its_shares_and_not_the_gaps_of_their_packed_form():
    with lcc.Cluster(2) as cluster:
        blocks, worker = [torch.zeros(64, 800).short()] * 200, psutil.Process(cluster.pids[1])
        lcc.evaluate(torch.neg, blocks[:1], cluster)
        before = worker.memory_info().rss
        shared = [lcc.share([block], cluster, degree=1, bits=64) for block in blocks]
        lcc.evaluate(torch.neg, shared[-1], cluster)
        size = 2 * len(lcc.Field(64).primes) * sum(block.numel() for block in blocks)
        assert worker.memory_info().rss - before < 1.3 * size


def test_one_full_worker_is_a_straggler_and_is_not_sent_the_share_again(monkeypatch, caplog):
    with lcc.Cluster(4) as cluster:
        model, sent = lcc.LCCDataParallel(nn.Linear(500, 1), cluster, stragglers=1), []
        x = torch.rand(20_000, 500)
        watch_shares(monkeypatch, lambda rank, name, _: sent.append((rank, name)))
        with capped([cluster.pids[2]], 40 << 20), torch.no_grad():
            (batch,) = share(model, (x, None))
            for _ in range(5):
                assert model(batch.inputs).allclose(model.module(x), atol=1e-3)
        assert (model.last_step.failed, model.last_step.dead) == ({2}, set())
    assert len(sent) == len(set(sent))
    assert warnings_in(caplog) == ["worker 2 is failing: no memory for a share"]


@pytest.mark.parametrize("where", ["kernel's limit", "gpu"])
def test_a_limit_that_allocating_does_not_show_is_kept_too(tmp_path, monkeypatch, where):
    """Linux grants more than it has and then kills, and a GPU fills apart from its host."""
    with remote_cluster(tmp_path, list("abc")) as (cluster, remotes):
        model = lcc.LCCDataParallel(nn.Linear(500, 1), cluster)
        (kept,) = share(model, (torch.rand(9, 500), None))
        if where == "gpu":
            to, device = torch.Tensor.to, remotes[1].server._job.device

            def move(x, target, *args, **kwargs):
                if target is device and x.numel() > 100_000:
                    raise torch.cuda.OutOfMemoryError("CUDA out of memory. Tried to allocate")
                return to(x, target, *args, **kwargs)

            monkeypatch.setattr(torch.Tensor, "to", move)
        else:
            monkeypatch.setattr(worker_shares, "spare_memory", lambda: worker_shares._RESERVE_BYTES)
        with pytest.raises(lcc.ClusterError, match="no memory for a share"):
            share(model, (torch.rand(1200, 500), None))
        assert model(kept.inputs).shape == (9, 1)
        assert all(remote.is_alive() for remote in remotes.values())


def test_a_liar_cannot_stop_sharing_by_claiming_to_be_full(small, tmp_path):
    class Full(Server):
        def _receive(self, header, meta, payload):
            super()._receive(header, meta, None if header.kind == frames.Kind.STORE else payload)

    with remote_cluster(tmp_path, list("abcdef"), {1: Full}) as (cluster, _):
        job = Job(cluster, adversaries=1).run(3)
    assert job.matches(small)


@pytest.mark.programs
def test_the_owners_lack_of_memory_is_its_own(tmp_path):
    code = """
        import logging, os, sys, torch, torch_lcc as lcc
        from tests.helpers import capped, share

        logging.getLogger("torch_lcc").addHandler(logging.StreamHandler(sys.stdout))
        with lcc.Cluster(3) as cluster, torch.no_grad():
            model = lcc.LCCDataParallel(torch.nn.Linear(16, 4096), cluster)
            (kept,), x = share(model, (torch.randn(8, 16), None)), torch.randn(4096, 16)
            before = model(kept.inputs)
            with capped([os.getpid()], 100 << 20):
                try:
                    model(x)
                except lcc.ClusterError as error:
                    print(isinstance(error, MemoryError), error)
            print(model(kept.inputs).equal(before), sorted(model.last_step.used))
    """
    first, second = python(script(tmp_path, code), PYTHONPATH=str(ROOT)).splitlines()
    assert first.startswith("True the owner ran out of memory")
    assert second == "True [1, 2, 3]"


def test_no_memory_in_the_middle_of_a_link_blames_nobody(small, monkeypatch, caplog):
    with lcc.Cluster(4) as cluster:
        job, frame = Job(cluster).run(1), frames.frame

        def once(*_):
            monkeypatch.setattr(frames, "frame", frame)
            raise MemoryError

        monkeypatch.setattr(frames, "frame", once)
        with pytest.raises(MemoryError, match="No worker is at fault"):
            job.run(1)
        job.run(3)
    assert warnings_in(caplog) == []
    assert job.matches(small)


def gradients(make, criterion, shape=(45, 12), **options):
    def use(cluster):
        torch.manual_seed(0)
        net, x, y = make(), torch.randn(shape), torch.randint(3, shape[:1])
        y[::7] = -100
        model = lcc.LCCDataParallel(copy.deepcopy(net), cluster, criterion=criterion, **options)
        batches = share(model, (x, y), ((x.abs() * 9).byte().numpy(), y))
        if criterion:
            model.recenter(batches)
            sum(map(model.loss, [*batches, (x, y)])).backward()
        for inputs in (x, x.clone().requires_grad_(), *(batch.inputs for batch in batches)):
            F.cross_entropy(model(inputs), y).backward()
        return [p.grad for p in model.parameters()]

    return use


def evaluation(cluster):
    torch.manual_seed(0)
    blocks = [(torch.randn(9, 11).half(), torch.randint(9, (11, 9)).short()) for _ in range(3)]
    both = blocks, lcc.share(blocks, cluster, degree=2)
    return [y for given in both for y in lcc.evaluate(lambda x, n: x @ n.half(), given, cluster)]


def linear():
    return nn.Linear(12, 3)


def convolution():
    return nn.Sequential(nn.Conv1d(2, 2, 2), nn.Flatten(), nn.Linear(10, 3))


USES = {
    "linear": gradients(linear, nn.CrossEntropyLoss()),
    "verified": gradients(linear, nn.CrossEntropyLoss(), verify=True),
    "repetition": gradients(linear, nn.CrossEntropyLoss(), privacy=0, shards=7),
    "network": gradients(lambda: nn.Sequential(linear(), lcc.nn.Square()), nn.CrossEntropyLoss()),
    "convolution": gradients(convolution, None, (45, 2, 6), verify=True),
    "evaluate": evaluation,
}


@pytest.mark.parametrize("name", USES)
def test_pieces_change_no_bit_of_any_result(cluster, monkeypatch, name):
    whole, names = USES[name](cluster), set()
    monkeypatch.setattr(uploads, "PIECE_BYTES", 2000)
    monkeypatch.setattr(rows, "_SCAN_ENTRIES", 100)
    watch_shares(monkeypatch, lambda _, piece, __: names.add(piece))
    assert all(map(torch.equal, USES[name](cluster), whole))
    assert len(names) > 20


def test_a_nan_in_a_large_batch_is_located_before_anything_is_sent(
    small, small_pieces, monkeypatch
):
    monkeypatch.setattr(rows, "_SCAN_ENTRIES", 100)
    watch_shares(monkeypatch, lambda *_: pytest.fail("something was sent"))
    x = torch.ones(90, 12)
    x[77, 5] = torch.nan
    with pytest.raises(ValueError, match=r"\(77, 5\)"):
        lcc.LCCDataParallel(linear(), small)(x)


def test_a_large_batch_is_never_encoded_or_converted_whole(small, monkeypatch):
    sizes, read = [], rows.Rows.read
    monkeypatch.setattr(
        rows.Rows, "read", lambda *args: sizes.append((x := read(*args)).nbytes) or x
    )
    x, y = torch.zeros(100, dtype=torch.uint8).expand(100_000, 100), torch.zeros(100_000)
    model = lcc.LCCDataParallel(nn.Linear(100, 1), small, criterion=nn.MSELoss())
    watch_shares(monkeypatch, lambda *args: sizes.append(5 * args[-1].nbytes))
    share(model, (x, y))
    assert max(sizes) <= uploads.PIECE_BYTES < x.numel() * 4


@pytest.mark.parametrize("options", [{}, {"verify": True}, {"privacy": 0, "shards": 2}], ids=str)
def test_repair_takes_many_pieces_in_one_round(small, small_pieces, monkeypatch, options):
    fetches, rebuild = [], repair.Repairer._rebuild
    monkeypatch.setattr(
        repair.Repairer, "_rebuild", lambda *args: fetches.append(0) or rebuild(*args)
    )
    with lcc.Cluster(5) as cluster:
        job = Job(cluster, stragglers=1, **options)
        more = share(job.model, *job.pairs * 10)
        cluster.restart(2)
        pieces = held(cluster)[1]
        assert pieces == held(cluster)[0] > 2 * len(more)
        assert 0 < len(fetches) <= 1 + pieces // 100
        os.kill(cluster.pids[4], signal.SIGKILL)
        job.run_until(lambda step: 2 in step.used)
    honest = Job(small, **options).run(job.steps)
    assert honest.model.module.weight.equal(job.model.module.weight)


def test_an_iterator_may_reuse_its_buffer(small):
    def blocks(buffer):
        for value in range(3):
            buffer[:] = value
            yield buffer

    for buffer in (np.zeros(2, np.float32), torch.zeros(2), torch.zeros(2).short()):
        assert [y[0] for y in lcc.evaluate(torch.neg, blocks(buffer), small)] == [0, -1, -2]
