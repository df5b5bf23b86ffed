import json
import multiprocessing
import os
import pickle
import signal
import socket
import subprocess
import sys

import psutil
import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.helpers import Job, gone, python, script, wait_until
from tests.timing import LONG
from torch_lcc.faults import Hold
from torch_lcc.protocol.text import parse_address

# No __main__ guard, and a forked child that outlives the owner, as a data loader's may.
OWNER = """
    import json, os, signal, sys, time
    import torch, torch_lcc as lcc

    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    print("imported", flush=True)
    with lcc.Cluster(3, faults={1: lcc.faults.Slow(600)}) as cluster:
        os.kill(cluster.pids[2], signal.SIGSTOP)
        child = os.fork()
        if not child:
            time.sleep(60)
            os._exit(0)
        print(json.dumps([cluster.address, child]), flush=True)
        if sys.argv[1] == "raise":
            input()
            raise RuntimeError
        lcc.evaluate(torch.square, [torch.ones(2)], cluster)
"""


@pytest.mark.parametrize("ending", ["raise", "SIGINT", "SIGKILL"])
@pytest.mark.programs
def test_however_the_owner_ends_no_process_or_port_is_left(tmp_path, ending):
    command = [sys.executable, script(tmp_path, OWNER), ending]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as owner:
        assert owner.stdout.readline() == "imported\n"
        address, child = json.loads(owner.stdout.readline())
        helpers = {p.pid for p in psutil.Process(owner.pid).children(recursive=True)} - {child}
        assert len(helpers) == 4
        if ending == "raise":
            owner.stdin.close()
        else:
            owner.send_signal(getattr(signal, ending))
        assert owner.wait(LONG) != 0
        wait_until(lambda: all(map(gone, helpers)))
        socket.create_server(parse_address(address)).close()
        if not gone(child):
            os.kill(child, signal.SIGKILL)


@pytest.mark.programs
def test_code_with_no_file_and_no_with_block_as_in_a_notebook():
    code = "import torch, torch_lcc as lcc; c = lcc.Cluster(2)\n"
    code += "print(c.pids[1], lcc.evaluate(torch.neg, [1], c)[0])"
    pid, result = python("-c", code).split()
    assert result == "tensor(-1)"
    assert gone(int(pid))


@pytest.mark.parametrize("transport", ["tls", "gloo"])
@pytest.mark.usefixtures("own_spawners")
def test_a_local_cluster_listens_on_loopback_only_and_can_reopen(small, transport):
    cluster = lcc.Cluster(4, transport=transport)
    with cluster:
        job = Job(cluster).run(2)
        assert job.matches(small)  # Two clusters at once.
        me = psutil.Process()
        sockets = [s for p in [me, *me.children(recursive=True)] for s in p.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    with pytest.raises(lcc.ClusterError, match="closed"):
        job.run(1)
    if transport == "tls":
        with cluster:
            with pytest.raises(lcc.ClusterError, match="share them again"):
                job.run(1)
            assert job.model.loss(job.pairs[0]) > 0


def test_a_forked_child_has_none_of_the_sockets_and_is_told_why(small):
    job, port = Job(small).run(1), parse_address(small.address)[1]

    def child(pipe):
        ports = [s.laddr.port for s in psutil.Process().net_connections()]
        with pytest.raises(lcc.ClusterError) as caught:
            job.run(1)
        pipe.send((port in ports, str(caught.value)))

    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=child, args=[theirs])
    process.start()
    assert ours.poll(60)
    kept, message = ours.recv()
    process.join()
    assert (kept, "forked" in message) == (False, True)
    assert not job.run(1).model.last_step.dead


def test_healthy_workers_that_need_longer_get_a_longer_timeout(tmp_path):
    (held := tmp_path / "held").touch()
    with lcc.Cluster(2, timeout=0.2, faults=dict.fromkeys((1, 2), Hold(str(held)))) as cluster:
        with pytest.raises(lcc.ClusterError, match="raise timeout") as caught:
            lcc.evaluate(torch.neg, [1], cluster)
        assert "Restart" not in str(caught.value)
        with pytest.raises(ValueError, match="positive number"):
            cluster.timeout = -1
        assert cluster.timeout == 0.2
        cluster.timeout = 60
        held.unlink()
        assert lcc.evaluate(torch.neg, [1], cluster) == [-1]


def test_a_wrapped_model_says_how_to_save_it(small):
    for thing in (lcc.LCCDataParallel(nn.Linear(2, 2), small), small):
        with pytest.raises(TypeError, match="state_dict"):
            pickle.dumps(thing)


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({}, ValueError, "workers=N"),
        ({"workers": 0}, ValueError, "workers"),
        ({"workers": "3"}, TypeError, "workers"),
        ({"workers": 2, "timeout": 0}, ValueError, "timeout"),
        ({"workers": 2, "transport": "nccl"}, ValueError, "'tls' or 'gloo'"),
        ({"workers": 2, "device": "tpu"}, ValueError, "'cpu' or 'cuda'"),
        ({"workers": 2, "address": "here"}, ValueError, "HOST:PORT"),
        ({"workers": 2, "faults": {0: lcc.faults.Lie()}}, ValueError, "between 1 and 2"),
        ({"workers": 2, "faults": {1: lcc.faults.Lie}}, TypeError, "torch_lcc.faults"),
    ],
)
def test_malformed_arguments_are_named(arguments, kind, words):
    with pytest.raises(kind, match=words):
        lcc.Cluster(**arguments)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_workers_and_parameters_on_a_gpu(small):
    with lcc.Cluster(4, device="cuda") as cluster:
        job = Job(cluster).run(3)
        assert job.matches(small)
        job.model.cuda().loss(job.batches[0]).backward()
        assert job.model.module.weight.grad.is_cuda
