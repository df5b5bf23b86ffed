import socket
from dataclasses import replace

import pytest
import torch

import torch_lcc as lcc
from tests.helpers import Job, wait_until
from tests.net.fuzz import feed
from tests.remotes import remote_cluster
from tests.timing import SILENT
from torch_lcc.launch import keys
from torch_lcc.program.format import Program
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.programs import Request
from torch_lcc.worker.server import Server


def test_a_sleeping_worker_keeps_only_the_newest_request(tmp_path):
    with remote_cluster(tmp_path, list("abcde"), faults={1: SILENT}) as (
        cluster,
        remotes,
    ):
        job = Job(cluster, stragglers=1).run(20)
        assert len(remotes[1].server._pending) <= 1
        wait_until(lambda: len(remotes[1].server._shares) == 6)
        job.batches.release()
        wait_until(lambda: not any(remote.server._shares for remote in remotes.values()))


def test_a_worker_without_a_gpu_names_the_cause(tmp_path):
    if torch.cuda.is_available():
        pytest.skip("this machine has a GPU")
    with pytest.raises(lcc.ClusterError, match="CUDA"):
        lcc.Cluster(2, device="cuda")
    refusal = pytest.raises(lcc.ClusterError, match="CUDA")
    with refusal, remote_cluster(tmp_path, ["a"], device="cuda") as (cluster, _):
        lcc.evaluate(torch.neg, [torch.ones(1)], cluster, privacy=0)


def test_repair_traffic_never_pushes_out_the_live_request():
    request = Request(Program(((),), (), (0,)), lcc.Field(9), {0: 1}, [])
    with socket.socket() as sock:
        worker = Server(sock, keys.generate(["a"])[1], 0)
        for sequence in range(200):
            meta = frames.decode_meta(replace(request, background=sequence != 3).meta)
            worker._receive(Header(Kind.RUN, sequence, 0, 0), meta, torch.empty(0))
    assert worker._pending[0].sequence == 3
    assert len(worker._pending) < 70


@pytest.mark.parametrize(("welcomed", "kind"), [(False, Kind.RUN), (True, Kind.WELCOME)])
def test_no_request_is_taken_before_the_one_welcome(welcomed, kind):
    """It would be answered from the shares of another opening."""
    with socket.socket() as sock:
        worker = Server(sock, keys.generate(["a"])[1], 0)
        worker.welcomed = welcomed
        with pytest.raises(ValueError, match="out of turn"):
            feed(worker._read(), Header(kind, 1, 0, 0).pack())
