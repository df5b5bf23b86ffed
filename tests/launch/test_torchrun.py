"""Real torchrun agents, all on loopback."""

import contextlib
import functools
import json
import os
import signal
import subprocess
import sys

import psutil
import pytest
import torch

import torch_lcc as lcc
from benchmarks.tunnel import Tunnel
from tests.helpers import ROOT, Job, end, free_port, gone, python, script, wait_until, watch_shares
from tests.remotes import Remote
from tests.timing import LONG, opened_with
from torch_lcc.cluster import opening
from torch_lcc.cluster.api import pool_of
from torch_lcc.launch import keys, rendezvous
from torch_lcc.launch.rendezvous import Launch
from torch_lcc.worker.spawner import rank_assignment

TORCHRUN = ["-m", "torch.distributed.run"]
ENVIRONMENT = {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}


def weights(job):
    return [p.tolist() for p in job.model.parameters()]


@pytest.mark.programs
def test_one_host_with_a_process_group_a_killed_worker_and_a_second_cluster(tmp_path, small):
    path = script(
        tmp_path,
        """
        import json, os, signal, torch, torch_lcc as lcc
        from tests.helpers import Job

        torch.distributed.init_process_group("gloo")
        with lcc.Cluster(workers=3, transport="gloo") as cluster:
            job = Job(cluster, privacy=0, stragglers=1).run(2)
            os.kill(cluster.pids[2], signal.SIGKILL)
            step = job.run_until(lambda step: step.dead).model.last_step
        try:
            lcc.Cluster()
        except lcc.ClusterError as error:
            weights = [p.tolist() for p in job.model.parameters()]
            print(json.dumps([job.steps, weights, list(step.dead), list(step.liars), str(error)]))
        """,
    )
    launch = ["--nproc-per-node=4", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    steps, ours, dead, liars, refusal = json.loads(python(*TORCHRUN, *launch, path, **ENVIRONMENT))
    assert (dead, liars) == ([2], [])
    assert "second Cluster under torchrun" in refusal
    assert ours == weights(Job(small, privacy=0).run(steps))


OWNER = """
    import json, sys, torch_lcc as lcc
    from tests.helpers import Job

    with lcc.Cluster(keys=sys.argv[1], allow_colocated=True) as cluster:
        job = Job(cluster, stragglers=1).run(3)
        print(cluster.address, flush=True)
        job.run_until(lambda step: step.dead == {5})
        print("dead", flush=True)
        job.run_until(lambda step: 5 in step.used)
    print(json.dumps([job.steps, [p.tolist() for p in job.model.parameters()]]), flush=True)
"""


@pytest.mark.programs
@pytest.mark.parametrize("backend", ["static", "c10d"])
def test_three_nodes_of_which_one_is_killed_and_replaced(tmp_path, small, backend):
    keys.save(keys.generate(["a"] * 4 + ["b"]), tmp_path / "keys")
    port, worker = free_port(), ["-m", "torch_lcc.worker", "--keys"]
    # Rank 0 goes to an untrusted node: the owner is whoever holds the owner's key.
    nodes = [
        (4, [*worker, tmp_path / "keys/a"]),
        (1, [script(tmp_path, OWNER), tmp_path / "keys/owner"]),
        (1, [*worker, tmp_path / "keys/b"]),
    ]
    with contextlib.ExitStack() as stack:

        def start(*args):
            command, environment = [sys.executable, *map(str, args)], {**os.environ, **ENVIRONMENT}
            process = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
            stack.callback(end, process)
            return process

        agents = []
        for rank, (count, target) in enumerate(nodes):
            options = {
                "static": [
                    f"--node-rank={rank}",
                    "--master-addr=127.0.0.1",
                    f"--master-port={port}",
                ],
                "c10d": [
                    *("--rdzv-backend=c10d", f"--rdzv-endpoint=127.0.0.1:{port}"),
                    *("--local-addr=127.0.0.1", f"--rdzv-conf=is_host={int(rank == 1)}"),
                ],
            }[backend]
            agents.append(
                start(*TORCHRUN, "--nnodes=3", f"--nproc-per-node={count}", *options, *target)
            )
        address = agents[1].stdout.readline().strip()
        survivors = [p.pid for p in psutil.Process(agents[0].pid).children(True)]
        end(agents[2])
        assert agents[1].stdout.readline() == "dead\n"
        replacement = start(*worker, tmp_path / "keys/b", "--owner", address)
        steps, ours = json.loads(agents[1].stdout.readline())
        assert replacement.wait(LONG) == 0
        wait_until(lambda: all(map(gone, survivors)))
    assert ours == weights(Job(small).run(steps))


@pytest.fixture
def two_hosts(monkeypatch):
    """This process as rank 0 of five, alone on its node."""
    ranks = {"RANK": 0, "WORLD_SIZE": 5, "LOCAL_RANK": 0, "LOCAL_WORLD_SIZE": 1}
    for name, value in {**ranks, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(opening, "_launched", False)


def test_several_hosts_without_keys_get_the_command(two_hosts):
    with pytest.raises(lcc.ClusterError, match="torch-lcc keys keys --workers 4"):
        lcc.Cluster()


def test_a_node_with_other_nodes_keys_is_refused(two_hosts, tmp_path):
    keys.save(keys.generate(list("abcd")), tmp_path)
    with pytest.raises(lcc.ClusterError, match="holds 5 keys but this node runs 1"):
        lcc.Cluster(keys=tmp_path)


def test_a_worker_that_never_comes_up_is_a_straggler(small, two_hosts, tmp_path):
    identities, address = keys.generate(list("abcde")), f"127.0.0.1:{free_port()}"
    keys.save(identities, tmp_path)
    for identity in identities[1:5]:
        Remote(identity, address)
    start = functools.partial(lcc.Cluster, keys=tmp_path / "owner", address=address)
    with opened_with({1, 2, 3, 4}, start) as cluster:
        job = Job(cluster, stragglers=1).run(2)
        assert (job.model.last_step.late, job.model.last_step.dead) == ({5}, set())
        hint = json.loads(pool_of(cluster).opening._launch._store.get("owner"))
        assert hint == {"address": address, "transport": "tls", "keys": None}
    assert job.matches(small)


def test_a_forged_hint_cannot_hand_a_worker_a_key(two_hosts, tmp_path):
    keys.save(keys.generate([rendezvous.LOCAL_DOMAIN]), tmp_path / "keys")
    (tmp_path / "keys").chmod(0o777)
    launch = Launch.current()
    launch.publish("127.0.0.1:1", "tls", tmp_path / "keys")
    with pytest.raises(lcc.ClusterError, match="left none on this host"):
        rank_assignment(launch, None)


@pytest.mark.programs
def test_a_wiretap_sees_no_share_and_a_restarted_worker_rejoins(tmp_path, small, monkeypatch):
    shares, captured = [], bytearray()
    watch_shares(monkeypatch, lambda *args: shares.append(args[-1]))
    keys.save(keys.generate(["a"] * 4), tmp_path)
    port = free_port()
    address = f"127.0.0.1:{port}"
    with contextlib.closing(Tunnel(port, captured.extend)) as tap:
        arguments = ["--keys", tmp_path / "a", "--owner", tap.address, "--restarts", "1"]
        node = subprocess.Popen([sys.executable, "-m", "torch_lcc.worker", *arguments])
        try:
            with lcc.Cluster(
                keys=tmp_path / "owner", address=address, allow_colocated=True
            ) as cluster:
                job, member = Job(cluster).run(2), pool_of(cluster).hub.roster.members[3]
                os.kill(member.pid, signal.SIGKILL)
                wait_until(lambda: member.joins == 2)
                job.run(3)
            assert node.wait(LONG) == 0
        finally:
            end(node)
    assert job.matches(small)
    assert len(captured) > sum(share.nbytes for share in shares) > 0
    assert b"program" not in captured
    assert not any(torch.flatten(share)[:8].numpy().tobytes() in captured for share in shares)
