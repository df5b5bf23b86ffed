"""A broken link is not a dead worker. The workers are real processes behind a tunnel."""

import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from tests.helpers import Job, gone, same_weights, share, wait_until
from tests.remotes import Network, reset_links, warnings_in
from tests.timing import (
    LONG,
    hurried,
    now,
    opened_with,
    when,
)
from torch_lcc.cluster.api import pool_of
from torch_lcc.net import hub, roster, stream
from torch_lcc.net.roster import Roster

both = pytest.mark.parametrize("transport", ["tls", "gloo"])


def joins(cluster):
    return [member.joins for member in pool_of(cluster).hub.roster.members.values()]


def mixed_training(cluster, more):
    """Shares, recentres and steps in both modes, for as long as `more(steps)`."""
    generator, steps = torch.Generator().manual_seed(2), 0
    torch.manual_seed(2)
    model = lcc.LCCDataParallel(nn.Linear(6, 3), cluster, criterion=nn.CrossEntropyLoss())
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    while more(steps):
        x, y = torch.randn(40, 6, generator=generator), torch.randint(3, (40,), generator=generator)
        batches = share(model, (x, y))
        model.recenter(batches)
        optimizer.zero_grad()
        (model.loss(batches[0]) + F.cross_entropy(model(x.requires_grad_()), y)).backward()
        optimizer.step()
        steps += 1
    return model, steps


@both
def test_resets_at_any_moment_change_nothing(spawner, small, small_pieces, tmp_path, transport):
    """No worker is spare, so a single share or request that got lost would stop the job."""
    rng, done = random.Random(0), threading.Event()
    with Network(spawner, tmp_path, 4, transport) as network, network.start().cluster() as cluster:

        def storm():
            while not done.wait(rng.uniform(0.02, 0.25)):
                reset_links(
                    cluster
                ) if transport == "gloo" or rng.random() < 0.5 else network.tunnel.reset()

        with ThreadPoolExecutor(1) as pool:
            pool.submit(storm)
            try:
                model, steps = mixed_training(
                    cluster, lambda step: step < 8 or min(joins(cluster)) < 12
                )
            finally:
                done.set()
        assert not model.last_step.liars
        assert not any(map(gone, network.pids.values()))
    assert same_weights(model, mixed_training(small, lambda step: step < steps)[0])


@both
def test_a_round_waits_out_refused_redials(
    spawner, small, tmp_path, transport, caplog, monkeypatch
):
    monkeypatch.setattr(roster, "_BLIP_SECONDS", 0.2)
    with Network(spawner, tmp_path, 4, transport) as network, network.start().cluster() as cluster:
        job = Job(cluster).run(1)
        with ThreadPoolExecutor(1) as pool, network.tunnel.down():
            wait_until(lambda: len(warnings_in(caplog)) == 4)
            cluster.timeout = 0.3
            with pytest.raises(lcc.ClusterError, match=f"lost its link.*reach {cluster.address}"):
                job.run(1)
            cluster.timeout = 60
            step = pool.submit(job.run, 1)
            time.sleep(0.5)
            assert not step.done()
        assert step.result() is job
        assert not job.run(3).model.last_step.dead
    assert not any("dead" in line for line in warnings_in(caplog))
    assert job.matches(small)


def test_a_partition_longer_than_timeout_fails_one_step_and_loses_nothing(spawner, small, tmp_path):
    with Network(spawner, tmp_path, 4) as network, network.start().cluster() as cluster:
        job, cluster.timeout = Job(cluster).run(1), 0.3
        with network.tunnel.partitioned():
            with pytest.raises(lcc.ClusterError, match="raise timeout"):
                job.run(1)
            with pytest.raises(lcc.ClusterError, match="receipts"):
                share(job.model, job.pairs[0])
            network.tunnel.reset()
        cluster.timeout = 60
        job.run(4)
    assert job.matches(small)


@both
def test_a_process_known_to_be_gone_fails_fast(spawner, tmp_path, transport):
    with Network(spawner, tmp_path, 4, transport) as network:
        with network.start().cluster(timeout=200) as cluster:
            job = Job(cluster).run(1)
            os.kill(network.pids[2], signal.SIGTERM)
            wait_until(lambda: gone(network.pids[2]))
            with pytest.raises(lcc.ClusterError, match=r"that remain.*2: is dead .*told to stop"):
                job.run(1)
        with lcc.Cluster(4, transport=transport, timeout=200) as cluster:
            job = Job(cluster).run(1)
            helpers = psutil.Process().children()
            relays = [p.pid for p in helpers if "torch_lcc.launch.gloo" in p.cmdline()]
            os.kill(relays[0] if transport == "gloo" else cluster.pids[2], signal.SIGKILL)
            with pytest.raises(lcc.ClusterError, match=r"that remain.*is dead .*process ended"):
                job.run(1)


@both
def test_a_job_that_is_over_is_not_taken_for_a_broken_link(
    spawner, tmp_path, transport, monkeypatch
):
    def thaw_and_linger(streams, _):
        os.kill(network.pids[2], signal.SIGCONT)
        stream.linger(streams, LONG)

    monkeypatch.setattr(hub, "linger", thaw_and_linger)
    with Network(spawner, tmp_path, 4, transport) as network:
        with network.start().cluster() as cluster:
            model = lcc.LCCDataParallel(nn.Linear(500, 1), cluster, stragglers=1)
            os.kill(network.pids[2], signal.SIGSTOP)
            model(torch.rand(2000, 500))
        wait_until(lambda: all(map(gone, network.pids.values())))


def test_replaced_processes_have_lost_their_shares_and_the_error_says_so(spawner, tmp_path):
    with Network(spawner, tmp_path, 4) as network, network.start().cluster(timeout=200) as cluster:
        job = Job(cluster).run(1)
        with network.tunnel.down():
            network.start(1, 2, 3)
        with pytest.raises(lcc.ClusterError, match=r"that remain.*share again"):
            job.run(1)
        assert job.model.loss(share(job.model, job.pairs[0])[0]) > 0


def test_workers_started_by_hand_are_awaited_by_name(spawner, tmp_path, caplog, monkeypatch):
    seen, having = [], Roster.having
    monkeypatch.setattr(Roster, "having", lambda *args: seen.append(x := having(*args)) or x)
    with (
        Network(spawner, tmp_path, 3) as network,
        ThreadPoolExecutor(1) as pool,
    ):
        opened = pool.submit(network.start(1).cluster, timeout=1000 * LONG)
        with hurried(lambda: {2, 3} in seen):  # The owner knows that only these are absent.
            wait_until(lambda: warnings_in(caplog))
        (line,) = warnings_in(caplog)
        assert f"for worker 2, 3; the owner listens on {network.address}" in line
        network.start(2)
        with hurried(lambda: {3} in seen):
            later = now() + 2 * LONG  # Past the grace that a launcher's ranks get.
            wait_until(lambda: now() > later)
        network.start(3)
        with opened.result() as cluster:
            assert joins(cluster) == [1, 1, 1]


def test_a_round_waits_for_a_worker_that_has_yet_to_come(spawner, small, tmp_path):
    with Network(spawner, tmp_path, 4) as network:
        with (
            opened_with({1, 2, 3}, network.start(1, 2, 3).cluster) as cluster,
            when(
                lambda: pool_of(cluster).hub.roster.members[4].holdings.holds,
                lambda: network.start(4),
            ),
        ):
            job = Job(cluster).run(3)
        wait_until(lambda: all(map(gone, network.pids.values())))
    assert job.matches(small)
