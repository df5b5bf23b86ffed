"""Parties dial through HTTPS_PROXY, dial directly if that fails, and say when neither works."""

import base64
import contextlib
import re
import shutil
import socket
import subprocess

import pytest
from torch import nn

import torch_lcc as lcc
from tests.helpers import Job, end, free_port, wait_until
from tests.net.middlebox import OK, Middlebox
from tests.peer.running import Peers
from tests.remotes import Network
from tests.studies.running import Files, _in_thread, rows, sites_for, worst_error
from tests.timing import LONG, skip
from torch_lcc.net import dialer, gate
from torch_lcc.net.processes import behind, process_space
from torch_lcc.net.proxy import Proxy, proxy_for
from torch_lcc.net.roster import Roster
from torch_lcc.worker.process import Assignment, dialer_for
from torch_lcc.worker.responder import JobState

TARGET = ("relay.example.org", 443)
SECRET, TYPED = "p@ss:/#wört", "p%40ss:/#wört"


@pytest.mark.parametrize(
    ("url", "address", "login"),
    [
        ("http://proxy:3128/", ("proxy", 3128), ""),
        (" proxy.lan:8080\r\n", ("proxy.lan", 8080), ""),
        ("HTTP://[::1]", ("::1", 80), ""),
        (f"http://ad\\me:{TYPED}@proxy:3128", ("proxy", 3128), f"ad\\me:{SECRET}"),
        (f"me:{SECRET}@proxy:3128", ("proxy", 3128), f"me:{SECRET}"),
        ("http://token@proxy:1", ("proxy", 1), "token:"),
        (f"https://me:{SECRET}@proxy:3128", None, ""),
        ("socks5://proxy:1080", None, ""),
        ("http://me:forgot-the-host", None, ""),
        ("http://proxy:99999", None, ""),
    ],
)
def test_the_variable_is_read_as_people_write_it(monkeypatch, url, address, login):
    monkeypatch.setenv("HTTPS_PROXY", url)
    assert (proxy := proxy_for(TARGET)) == Proxy(address, login.encode())
    assert "wört" not in f"{proxy} {proxy!r}"


@pytest.mark.parametrize(
    ("exceptions", "host", "direct"),
    [
        ("*", "a.org", True),
        ("localhost, .Example.org", "relay.example.org", True),
        ("x *.example.org", "relay.example.org.", True),
        ("example.org:443", "example.org", True),
        ("example.org:80", "example.org", False),
        ("ample.org,,", "example.org", False),
        ("10.0.0.0/8", "10.1.2.3", True),
        ("10.0.0.0/8", "11.1.2.3", False),
        ("[::1]", "::1", True),
    ],
)
def test_no_proxy_takes_names_domains_and_networks(monkeypatch, exceptions, host, direct):
    monkeypatch.setenv("https_proxy", "proxy:1")
    monkeypatch.setenv("NO_PROXY", exceptions)
    assert (proxy_for((host, 443)) is None) == direct


def test_a_study_runs_where_only_the_proxy_knows_the_way(tmp_path, monkeypatch):
    net, data, hidden = nn.Linear(4, 3), rows([5, 7]), f"127.0.0.1:{free_port()}"
    files = Files(tmp_path, data, address=f"localhost:{free_port()}")
    with Middlebox(hidden) as proxy:
        monkeypatch.setenv("HTTPS_PROXY", f"http://me:{TYPED}@{proxy.address}")
        with files.running(sites_for(net, data), address=hidden) as federation:
            assert worst_error(federation, net, data) < 1e-5
    login = base64.b64encode(f"me:{SECRET}".encode()).decode()
    for connection in proxy.connections:
        assert connection.head.startswith(f"CONNECT {files.agreement.address} HTTP/1.1\r\n")
        assert f"\r\nProxy-Authorization: Basic {login}\r\n" in connection.head
        assert b"localhost" in connection.first  # The server's name, in TLS.
    said = "\n".join(line for lines in files.terminals.values() for line in lines)
    assert said.count(f"through the proxy at {proxy.address}") == 4
    assert not re.search(f"wört|me:|{login}", said)


@contextlib.contextmanager
def tinyproxy(folder, *settings):
    port = free_port()
    (folder / "conf").write_text("\n".join([f"Port {port}", "Listen 127.0.0.1", *settings, ""]))
    process = subprocess.Popen(
        ["tinyproxy", "-d", "-c", folder / "conf"], stdout=subprocess.DEVNULL
    )

    def listens():
        with socket.socket() as sock:
            return sock.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_until(listens)
        yield f"127.0.0.1:{port}"
    finally:
        end(process)


@pytest.mark.skipif(not shutil.which("tinyproxy"), reason="it needs Debian's tinyproxy-bin")
@pytest.mark.parametrize("password", ["right", "wrong"])
def test_peers_get_through_a_real_proxy_or_around_it(tmp_path, monkeypatch, capsys, password):
    with tinyproxy(tmp_path, "BasicAuth me right") as proxy, Peers(tmp_path) as study:
        monkeypatch.setenv("HTTPS_PROXY", f"http://me:{password}@{proxy}")
        assert study.run(lambda peer: peer.all_reduce(peer.index)) == [3] * 3
    said = capsys.readouterr().err
    assert said.count(f"through the proxy at {proxy}") == 3 * (password == "right")
    assert password not in said


@pytest.mark.parametrize(
    "answer",
    [b"HTTP/1.1 403 No\r\n\r\n", b"HTTP/1.0 502 No\r\n\r\n", b"SSH-2\r\n", b"", OK, OK * 9],
)
def test_parties_dial_directly_whatever_the_proxy_does_wrong(tmp_path, monkeypatch, answer):
    net, data = nn.Linear(4, 3), rows([5, 7])
    with Middlebox(answer=answer) as proxy:
        monkeypatch.setenv("HTTPS_PROXY", proxy.address)
        with Files(tmp_path, data).running(sites_for(net, data)) as federation:
            assert worst_error(federation, net, data) < 1e-5
    assert len(proxy.connections) >= 4


@pytest.mark.usefixtures("own_spawners")
def test_parties_that_are_started_here_never_use_the_proxy(monkeypatch):
    net, data = nn.Linear(4, 3), rows([5, 7])
    with Middlebox() as proxy:
        monkeypatch.setenv("HTTPS_PROXY", proxy.address)
        with lcc.Federation.local(sites_for(net, data), workers=2) as federation:
            assert worst_error(federation, net, data) < 1e-5
    assert not proxy.connections


def test_workers_behind_one_proxy_are_told_apart_by_their_machines():
    roster, hello, here = Roster(6, host_limit=1), {"version": lcc.__version__}, process_space()
    claims = ["a" * 16, "b" * 16, "b" * 16, "\nnonsense", here, here]
    hosts = [behind("192.0.2.9", claim) for claim in claims]
    refusals = [roster.refusal(rank, host, hello) for rank, host in enumerate(hosts, 1)]
    assert [rank for rank, refusal in enumerate(refusals, 1) if refusal] == [3]
    assert hosts[3:5] == ["192.0.2.9", "127.0.0.1"]


def test_a_block_page_on_the_direct_way_does_not_end_the_wait(tmp_path, monkeypatch):
    """The proxy finds nobody yet, and the firewall answers what is dialled directly."""
    with Middlebox(answer=b"HTTP/1.1 502 No\r\n\r\n") as proxy, Middlebox(answer=OK * 9) as wall:
        monkeypatch.setenv("HTTPS_PROXY", proxy.address)
        member = Files(tmp_path, ["a", "b"], address=wall.address).member("w1")
        task = Assignment(member, wall.address, "tls", 1, wait=LONG)
        assert dialer_for(task, JobState(), lambda: len(wall.connections) > 2, len).run() == 0


def test_an_owners_workers_use_the_proxy(small, tmp_path, monkeypatch):
    with Network(None, tmp_path, 4) as network, Middlebox(network.address) as proxy:
        monkeypatch.setenv("HTTPS_PROXY", proxy.address)
        for identity in network.identities[1:]:
            task = Assignment(identity, f"127.0.0.1:{free_port()}", "tls", 1, wait=LONG)
            _in_thread(dialer_for(task, JobState(), bool).run)
        with network.cluster() as cluster:
            job = Job(cluster).run(2)
    assert job.matches(small)


def test_a_party_that_cannot_connect_says_why_and_then_ever_more_seldom(tmp_path, monkeypatch):
    monkeypatch.setattr(dialer, "_NOTICE_SECONDS", 3)
    monkeypatch.setattr(dialer.Dialer, "_pause", lambda *_: skip(10))
    member, lines = Files(tmp_path, ["a", "b"]).member("w1"), []
    echo = f"HTTP/1.1 407 {SECRET}\r\n\r\n".encode()
    with Middlebox(answer=echo) as proxy:
        monkeypatch.setenv("HTTPS_PROXY", f"me:{SECRET}@{proxy.address}")
        task = Assignment(member, member.agreement.address, "tls", 1, wait=400)
        assert dialer_for(task, JobState(), bool, lines.append).run() == dialer.NO_OWNER
    waits = [int(re.search(r"for (\d+) s", line)[1]) for line in lines[:-1]]
    assert 3 <= len(waits) <= 6 < len(proxy.connections)
    for line in lines:
        assert member.agreement.address in line
        assert re.search(
            "proxy at .*407: it wants another user.*directly: Connection refused", line
        )
        assert "wört" not in line


def test_a_listener_that_says_nothing_is_given_up_within_seconds(tmp_path, monkeypatch):
    monkeypatch.setattr(dialer, "_NOTICE_SECONDS", 0)
    monkeypatch.setattr(dialer, "FIRST_GREETING_SECONDS", 0.1)
    member, lines = Files(tmp_path, ["a", "b"]).member("w1"), []
    with gate.listen(member.agreement.address, own=True):
        task = Assignment(member, member.agreement.address, "tls", 1, wait=LONG)
        dialer_for(task, JobState(), lambda: bool(lines), lines.append).run()
    assert "its greeting was not answered" in lines[0]
