"""Heartbeats, stalled links, worn keys, and results that outlast a link."""

import contextlib
import threading
import time

import pytest
import torch
from torch import nn

from tests.helpers import Job, free_port, wait_until
from tests.net.middlebox import Middlebox
from tests.peer.running import Peers, identical, mlp, training
from tests.remotes import Network
from tests.studies.running import Files, _in_thread, rows, sites_for, worst_error
from tests.timing import LONG, skip, when
from torch_lcc.cluster.api import pool_of
from torch_lcc.net import endpoint, stream
from torch_lcc.net.link import Link
from torch_lcc.program import interpreter
from torch_lcc.protocol import frames
from torch_lcc.queries.gradient import Gradient
from torch_lcc.site.link import SiteLink
from torch_lcc.worker.process import Assignment, dialer_for
from torch_lcc.worker.responder import JobState

# A header, in a record of TLS 1.3.
BEAT_BYTES = frames.HEADER_BYTES + 22


@pytest.fixture
def brisk(monkeypatch):
    monkeypatch.setattr(stream, "_BEAT_SECONDS", (0.02, 0.04))


@pytest.fixture
def proxied(monkeypatch, brisk):
    """Every party that dials from now on goes through a middlebox to this address."""
    with contextlib.ExitStack() as stack:

        def to(address):
            proxy = stack.enter_context(Middlebox(address))
            monkeypatch.setenv("HTTPS_PROXY", proxy.address)
            return proxy

        yield to


def beats_pass(proxy):
    """Wait until a heartbeat has passed each way on every connection, a few times."""
    for passed in (x for connection in proxy.connections for x in connection.passed.values()):
        start = len(passed)
        wait_until(lambda passed=passed, start=start: passed[start:].count(BEAT_BYTES) >= 3)


@contextlib.contextmanager
def while_computing(monkeypatch, owner, name, count, action):
    """Act once so many calls of that function have begun, which wait for it. Gives the calls."""
    calls, acted, compute = [], threading.Event(), getattr(owner, name)

    def held(*args):
        calls.append(acted.wait)
        acted.wait(LONG)
        return compute(*args)

    monkeypatch.setattr(owner, name, held)
    with when(lambda: len(calls) == count, lambda: (action(), acted.set())):
        yield calls


def test_no_heartbeats_thread_outlasts_its_link(tmp_path, monkeypatch):
    """It would be the last to hold the site's tensors, and free them while Python exits."""
    hearts, sites = {}, sites_for(nn.Linear(4, 3), rows([5, 7]))

    def dawdling(link, done):
        hearts[link._member.party.name] = threading.current_thread()
        done.wait()
        time.sleep(0.3)

    monkeypatch.setattr(SiteLink, "_beat", dawdling)
    monkeypatch.setattr(endpoint, "_FAREWELL_SECONDS", LONG)
    with Files(tmp_path, sites) as files:
        files.start_worker("w1"), files.start_worker("w2")
        serving = {name: files.start_site(name, site) for name, site in sites.items()}
        files.federation().close()
        for name, site in serving.items():
            site.result(LONG)
            assert not hearts[name].is_alive()


def test_links_are_never_idle_while_sites_compute(tmp_path, monkeypatch, proxied):
    net, data = nn.Linear(4, 3), rows([5, 7])
    proxy, heard = proxied((files := Files(tmp_path, data)).agreement.address), []
    with (
        files.running(sites_for(net, data)) as federation,
        while_computing(
            monkeypatch, Gradient, "values", 2, lambda: heard.append(beats_pass(proxy))
        ),
    ):
        assert worst_error(federation, net, data) < 1e-5
    assert (len(heard), len(proxy.connections)) == (1, 4)


def test_a_peer_beats_while_it_hides_how_long_it_computes(tmp_path, proxied):
    def script(peer):
        with peer._sums.session.line.asleep():
            beats_pass(proxy)
        return peer.all_reduce(1)

    with Peers(tmp_path) as study:
        proxy = proxied(study.agreement.address)
        assert study.run(script) == [3] * 3


@pytest.mark.parametrize("ways", [{"up"}, {"down"}, {"up", "down"}], ids=["up", "down", "both"])
@pytest.mark.parametrize("kind", ["coordinator", "peers"])
def test_stalled_links_are_dialled_again(tmp_path, monkeypatch, proxied, caplog, kind, ways):
    def stall():
        stalled = list(proxy.connections)
        for connection in stalled:
            connection.stalled = ways
        monkeypatch.setattr(stream, "_SILENT_SECONDS", 0.3)
        wait_until(lambda: len(proxy.connections) >= 2 * len(stalled))
        monkeypatch.setattr(stream, "_SILENT_SECONDS", 10 * LONG)
        for connection in stalled:  # Any that had not noticed yet.
            connection.cut()

    net, data = nn.Linear(4, 3), rows([5, 7])
    if kind == "peers":
        with Peers(tmp_path) as study:
            proxy, together = proxied(study.agreement.address), threading.Barrier(3, stall)
            assert study.run(lambda peer: peer.all_reduce(together.wait())) == [3] * 3
    else:
        proxy = proxied((files := Files(tmp_path, data)).agreement.address)
        with files.running(sites_for(net, data)) as federation:
            stall()
            assert worst_error(federation, net, data) < 1e-5
    assert "two processes" not in caplog.text


def test_silence_counts_only_while_this_end_listens(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "_SILENT_SECONDS", 25)
    context = stream.tls.context_in_study(Files(tmp_path, ["a", "b"]).member("a"))
    near, far = stream.socket.socketpair()
    with near, far:
        end = stream.Stream(near, context, frames.read_header)
        for _ in range(25):
            skip(3600)
            end.check()
        skip(1)
        with pytest.raises(TimeoutError, match="nothing came for 25 s"):
            end.check()


@pytest.mark.parametrize("absent", [0, 1])
def test_a_site_computes_once_although_its_link_is_lost(tmp_path, monkeypatch, absent):
    monkeypatch.setattr("torch_lcc.coordinator.sites._RETURN_SECONDS", LONG)
    net, data = nn.Linear(4, 3), rows([5, 7, 9])
    with Files(tmp_path, data, absent=absent).running(sites_for(net, data)) as federation:
        site = federation._study.dropouts.sites[1]

        def cut():
            site._hub.hang_up(site._rank)
            wait_until(lambda: site.profile is None)

        with while_computing(monkeypatch, Gradient, "values", 3, cut) as calls:
            assert worst_error(federation, net, data) < 1e-5
        assert (len(calls), site.member.joins) == (3, 2)


def test_an_owners_workers_compute_once_although_their_links_are_lost(small, tmp_path, monkeypatch):
    with Network(None, tmp_path, 4) as network:
        for identity in network.identities[1:]:
            task = Assignment(identity, network.address, "tls", 1, wait=LONG)
            _in_thread(dialer_for(task, JobState(), bool).run)
        with network.cluster() as cluster, pytest.MonkeyPatch.context() as patch:
            job, hub = Job(cluster).run(1), pool_of(cluster).hub

            def cut():
                for rank in hub.roster.workers:
                    hub.hang_up(rank)
                hub.catch_up()

            with while_computing(patch, interpreter, "run", 4, cut) as calls:
                job.run(1)
            assert (len(calls), [m.joins for m in hub.roster.members.values()]) == (4, [2] * 4)
            job.run(1)
            assert len(calls) == 8
    assert job.matches(small)


def test_links_end_before_their_keys_wear_out_and_no_bit_changes(tmp_path, monkeypatch):
    script, used, close = training(mlp(), rows([20, 7, 50]), steps=40), [], stream.Stream.close
    monkeypatch.setattr(stream.Stream, "close", lambda x: (used.append(x._tls.records), close(x)))
    with Peers(tmp_path, address=f"127.0.0.1:{free_port()}") as study:
        expected = study.run(script)
        assert max(used) > 80
        monkeypatch.setattr(stream, "_MOST_RECORDS", 40)
        assert identical([*study.run(script), *expected])
        assert min(member.joins for member in study.hub.roster.members.values()) > 2


def test_every_record_is_counted(tmp_path, monkeypatch):
    written, send = [], Link.flush
    monkeypatch.setattr(Link, "flush", lambda link: written.append(link) or send(link))
    with Peers(tmp_path) as study:
        study.run(lambda peer: peer.all_reduce(torch.ones(100_000, dtype=torch.int64)))
    assert max(link.stream._tls.records for link in written) > 800_000 / 2**14


def test_a_stale_greeting_does_not_dismiss_the_party_that_sent_it(tmp_path):
    """A middlebox may deliver it after that party has given up and dialled again."""
    net, data = nn.Linear(4, 3), rows([5, 7])
    files = Files(tmp_path, data)
    with files.running(sites_for(net, data)) as federation:
        member = federation._study.hub.roster.members[1]
        task = Assignment(files.member("w1"), files.agreement.address, "tls", 1, wait=LONG)
        stale = dialer_for(task, JobState(), lambda: member.joins > 1, len)
        stale._instance = member.link.hello["instance"]
        stale.run()
        assert worst_error(federation, net, data) < 1e-5
    assert not any("stopped" in line for line in files.terminals["w1"])
