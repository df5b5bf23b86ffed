"""An owner and its workers on hosts of their own. Run as a module, this is the owner."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import torch_lcc as lcc
from tests.helpers import Job, end, share, wait_until, watch_shares
from tests.namespaces.hosts import BIN, address
from torch_lcc.cluster.api import pool_of
from torch_lcc.net.roster import Status

KILLED, PARTITIONED = 2, 5


def make_keys(hosts, workers):
    command = [BIN / "torch-lcc", "keys", hosts.folder / "keys", "--workers", str(workers)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def leave_result(folder, job, **facts):
    weights = [p.tolist() for p in job.model.parameters()]
    (folder / "partial").write_text(json.dumps({"steps": job.steps, "weights": weights, **facts}))
    (folder / "partial").rename(folder / "result")


def checked_result(hosts):
    """The owner's facts, once its weights have proved to be a fault-free run's."""
    wait_until((hosts.folder / "result").exists, 200)
    result = json.loads((hosts.folder / "result").read_text())
    with lcc.Cluster(4) as healthy:
        model = Job(healthy).run(result["steps"]).model
    assert result["weights"] == [p.tolist() for p in model.parameters()]
    return result


def killed_and_partitioned(hosts):
    make_keys(hosts, 6)
    folder, nodes = hosts.folder, []
    capture = hosts.start(0, "tcpdump", "-Z", "root", "-U", "-i", "eth0", "-w", folder / "capture")
    for node in range(7):
        worker = ["torch_lcc.worker", "--keys", folder / f"keys/host-{node}"]
        options = ["--nnodes=7", f"--node-rank={node}", f"--master-addr={address(0)}"]
        target = worker if node else [__name__, "outlive_two", folder]
        nodes.append(hosts.start(node, BIN / "torchrun", *options, "-m", *target))
    wait_until((folder / "started").exists, 300)
    end(nodes[KILLED])
    with hosts.unplugged(PARTITIONED):
        wait_until((folder / "survived").exists)
    result = checked_result(hosts)
    capture.terminate()
    capture.wait()
    packets, samples = (folder / "capture").read_bytes(), result["samples"]
    assert len(packets) > 1000 * result["steps"]
    assert samples
    assert not any(bytes.fromhex(sample) in packets for sample in samples)
    print(
        f"torchrun: {result['steps']} exact steps with worker {KILLED} killed and worker "
        f"{PARTITIONED} cut off and back; none of {len(samples)} shares appears in "
        f"{len(packets) / 1e6:.1f} MB of captured traffic"
    )


def outlive_two(folder):
    samples = []
    watch_shares(
        pytest.MonkeyPatch(), lambda *args: samples.append(args[-1][0, :8].numpy().tobytes().hex())
    )
    with lcc.Cluster(keys=folder / "keys/owner") as cluster:
        job = Job(cluster, stragglers=2).run(20)
        (folder / "started").touch()
        job.run_until(lambda step: KILLED in step.dead and step.latency.get(PARTITIONED, 9) > 2)
        (folder / "survived").touch()
        step = job.run_until(lambda step: PARTITIONED in step.used).model.last_step
        assert (step.dead, step.liars) == ({KILLED}, set())
    leave_result(folder, job, samples=samples)


def total_partition(hosts):
    """The owner vanishes with data unacknowledged both ways, for so long that every link closes."""
    make_keys(hosts, 4)
    folder, log = hosts.folder, hosts.folder / "log"
    hosts.start(0, sys.executable, "-m", __name__, "wait_out_a_partition", folder)
    worker = [sys.executable, "-m", "torch_lcc.worker", "--owner", f"{address(0)}:7000", "--keys"]
    stderr = hosts.enter_context(log.open("a"))
    nodes = [hosts.start(n, *worker, folder / f"keys/host-{n}", stderr=stderr) for n in range(1, 5)]
    wait_until((folder / "started").exists, 300)
    with hosts.unplugged(0):
        cut = time.monotonic()
        (folder / "cut").touch()
        wait_until((folder / "noticed").exists, 32)
        wait_until(lambda: log.read_text().count("lost its link") == 4, 5)
        seconds = time.monotonic() - cut
    assert checked_result(hosts)["address"] == f"{address(0)}:7000"
    assert [node.wait(30) for node in nodes] == [0] * 4
    assert "nothing came for 25 s" in log.read_text()
    print(f"by hand: both ends noticed a total partition within {seconds:.0f} s, and lost nothing")


def wait_out_a_partition(folder):
    faults = dict.fromkeys((1, 2), lcc.faults.Slow(1))  # Their replies are sent into the void.
    options = {"address": "0.0.0.0:7000", "timeout": 200, "faults": faults}
    with (
        lcc.Cluster(keys=folder / "keys/owner", **options) as cluster,
        ThreadPoolExecutor(1) as pool,
    ):
        job, roster = Job(cluster).run(1), pool_of(cluster).hub.roster
        spare = share(job.model, job.pairs[0])
        steps = pool.submit(job.run, 3)
        time.sleep(0.2)
        (folder / "started").touch()
        wait_until((folder / "cut").exists)
        spare.release()  # A frame for every link, which nobody acknowledges.
        wait_until(lambda: len(roster.having(Status.CUT_OFF)) == 4)
        (folder / "noticed").touch()
        steps.result()
        leave_result(folder, job, address=cluster.address)


def srun_with_gloo(hosts):
    """Only RANK, WORLD_SIZE and the master's address are given, and the owner is not rank 0."""
    make_keys(hosts, 4)
    for node in range(5):
        keys = hosts.folder / (f"keys/host-{node}" if node else "keys/owner")
        place = {
            "RANK": (node + 1) % 5,
            "WORLD_SIZE": 5,
            "MASTER_ADDR": address(4),
            "MASTER_PORT": 29500,
        }
        hosts.start(
            node,
            sys.executable,
            "-m",
            __name__,
            "train_over_gloo",
            hosts.folder,
            TORCH_LCC_KEYS=keys,
            **place,
        )
    assert checked_result(hosts)["address"] == f"{address(0)}:7000"
    print("as under srun: gloo across five hosts, with the owner listening on 0.0.0.0")


def train_over_gloo(folder):
    with lcc.Cluster(transport="gloo", address="0.0.0.0:7000") as cluster:
        leave_result(folder, Job(cluster).run(5), address=cluster.address)


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
