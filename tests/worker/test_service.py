"""Workers that were started by hand, through the end of their owners."""

import contextlib
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import psutil
import pytest
import torch

import torch_lcc as lcc
from tests.helpers import ROOT, Job, end, free_port, gone, wait_until
from tests.timing import LONG, hurried
from torch_lcc.cluster.api import pool_of
from torch_lcc.launch import keys
from torch_lcc.net.dialer import NO_OWNER
from torch_lcc.net.hub import Hub
from torch_lcc.net.roster import Roster
from torch_lcc.worker import process
from torch_lcc.worker.process import Assignment
from torch_lcc.worker.responder import JobState
from torch_lcc.worker.server import Server

OWNER = """
import sys, time, torch_lcc as lcc
from tests.helpers import Job
keys, address, transport = sys.argv[1:]
with lcc.Cluster(keys=keys, address=address, transport=transport, allow_colocated=True) as cluster:
    job = Job(cluster).run(1)
    print(flush=True)
    time.sleep(200)
"""


@pytest.mark.filterwarnings("ignore:host a holds")
@pytest.mark.parametrize("transport", ["tls", "gloo"])
@pytest.mark.programs
def test_a_node_that_stays_serves_one_job_after_another(small, tmp_path, transport):
    keys.save(keys.generate(["a"] * 4), tmp_path)
    address, log = f"127.0.0.1:{free_port()}", tmp_path / "log"
    options = {"keys": tmp_path / "owner", "address": address, "transport": transport}
    flags = ["--keys", tmp_path / "a", "--owner", address, "--transport", transport, "--wait=0"]
    with contextlib.ExitStack() as stack:

        def start(*args, **streams):
            process = subprocess.Popen([sys.executable, *args], cwd=ROOT, **streams)
            stack.callback(end, process)
            return process

        node = start(
            "-m", "torch_lcc.worker", *flags, "--stay", stderr=stack.enter_context(log.open("w"))
        )
        owner = start("-c", OWNER, *options.values(), stdout=subprocess.PIPE)
        assert owner.stdout.readline() == b"\n"
        workers = {p.pid for p in psutil.Process(node.pid).children()}
        end(owner)
        wait_until(lambda: log.read_text().count("lost its link to the owner") == 4)
        for faults in ({2: lcc.faults.Garble("short")}, {}):
            with lcc.Cluster(**options, faults=faults, allow_colocated=True) as cluster:
                job = Job(cluster, privacy=0, shards=1, stragglers=1)
                job.run_until(
                    lambda step, faults=faults: 2 in (step.liars if faults else step.used)
                )
            assert job.model.module.weight.equal(
                Job(small, privacy=0).run(job.steps).model.module.weight
            )
        assert {p.pid for p in psutil.Process(node.pid).children()} == workers
        assert "waits for the next job: 'it was caught lying'" in log.read_text()
        node.kill()
        wait_until(lambda: all(map(gone, workers)))


class Lone:
    """One worker's dialler in a thread, and owners that end without a word, as killed ones do."""

    def __init__(self, folder, **options):
        self.folder, self.stop = folder, threading.Event()
        identities, self.port = keys.generate(["a"]), free_port()
        keys.save(identities, folder)
        assignment = Assignment(identities[1], f"127.0.0.1:{self.port}", "tls", 1, wait=LONG)
        self.job = JobState()
        self.dialer = process.dialer_for(replace(assignment, **options), self.job, self.stop.is_set)
        self.status = ThreadPoolExecutor(1).submit(self.dialer.run)

    @contextlib.contextmanager
    def owner(self):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Hub, "_say_farewell", lambda _: None)
            with lcc.Cluster(
                keys=self.folder / "owner", address=f"127.0.0.1:{self.port}"
            ) as cluster:
                yield cluster


def test_a_link_that_breaks_right_after_the_welcome_counts_as_lost(tmp_path, monkeypatch):
    configure, closed = Server._configure, threading.Event()

    def late(server, settings):
        closed.wait(LONG)
        configure(server, settings)

    monkeypatch.setattr(Server, "_configure", late)
    lone = Lone(tmp_path)
    with lone.owner():
        pass
    closed.set()
    with hurried(lambda: "lost its link" in lone.dialer.said):
        assert lone.status.result(LONG) == NO_OWNER
    assert "again in 600 s" in lone.dialer.said


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "again in 600 s (Connection refused)"),
        ({"started_by": "torchrun", "wait": 200}, "has gone"),
    ],
)
def test_a_worker_whose_owner_is_killed_says_so_and_fails(tmp_path, capsys, options, words):
    lone = Lone(tmp_path, **options)
    with lone.owner():
        pass
    with hurried(lambda: "lost its link" in lone.dialer.said):
        assert lone.status.result(LONG) == NO_OWNER
    lost, last = capsys.readouterr().err.splitlines()
    assert f"lost its link to the owner at 127.0.0.1:{lone.port}" in lost
    assert words in last


def test_shares_outlast_a_link_and_never_an_opening(tmp_path, monkeypatch):
    lone, greetings, recognises = Lone(tmp_path), [], Roster.recognises
    monkeypatch.setattr(
        Roster, "recognises", lambda *args: greetings.append(args[-1]) or recognises(*args)
    )
    held = lone.job.shares
    try:
        with lone.owner() as cluster:
            shared = lcc.share([torch.ones(3)], cluster, degree=1, privacy=0)
            ticket = pool_of(cluster).hub.roster.members[1].ticket
        # Something else has the port for a while, and answers with nonsense or hangs up.
        with socket.create_server(("127.0.0.1", lone.port)) as stranger:
            for answer in (b"HTTP/1.1 502 Bad Gateway\r\n\r\n", b""):
                with stranger.accept()[0] as sock:
                    sock.recv(9999)
                    sock.sendall(answer)
        assert len(held) == len(shared) == 1
        # The next owner echoes what it was shown, and asks to keep the old share.
        site = Roster.admit

        def echo(roster, rank, link, hello, _):
            site(roster, rank, link, hello, False)
            roster.members[rank].ticket = hello["ticket"]
            return [1]

        monkeypatch.setattr(Roster, "admit", echo)
        with lone.owner():
            wait_until(lambda: lone.job.ticket not in (None, ticket))
            assert len(held) == 0
        assert greetings[-1].keys() == {"version", "pid", "instance", "proxied", "space", "ticket"}
    finally:
        lone.stop.set()
