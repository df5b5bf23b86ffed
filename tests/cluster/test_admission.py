"""Who may join, with workers that the tests drive by hand on loopback."""

import contextlib
import socket

import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.helpers import Job, gone, wait_until
from tests.net.fuzz import feed
from tests.remotes import Network, Remote, remote_cluster, reset_links, status, warnings_in
from torch_lcc.cluster.api import pool_of
from torch_lcc.launch import keys
from torch_lcc.net import endpoint, roster
from torch_lcc.net.endpoint import Dismissed
from torch_lcc.net.link import Link, Mailbox
from torch_lcc.program.format import Program
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.programs import Request
from torch_lcc.protocol.text import parse_address
from torch_lcc.worker.server import Server


def test_a_host_with_more_than_t_workers_is_refused_unless_overridden(tmp_path):
    domains = ["a", "a", "b", "c", "d", "e"]
    with remote_cluster(tmp_path / "1", domains) as (cluster, _):
        with pytest.raises(lcc.PlanError, match=r"host a holds workers \[1, 2\].*allow_colocated"):
            lcc.LCCDataParallel(nn.Linear(2, 2), cluster)
        with pytest.raises(lcc.PlanError, match="host a"):
            lcc.evaluate(torch.neg, [torch.ones(1)], cluster)
        with pytest.warns(UserWarning, match="more than stragglers=1"):
            lcc.LCCDataParallel(nn.Linear(2, 2), cluster, privacy=2, stragglers=1)
    with remote_cluster(tmp_path / "2", domains, allow_colocated=True) as (cluster, _):
        assert lcc.evaluate(torch.neg, [torch.ones(1)], cluster)[0] == -1


def test_an_address_counts_every_identity_it_has_held():
    known, hello = roster.Roster(3, host_limit=1), {"version": lcc.__version__}
    assert known.refusal(1, "192.0.2.1", hello) is None  # Only a label: nothing is sent to it.
    assert known.refusal(1, "192.0.2.2", hello) is None
    assert "more than privacy allows" in known.refusal(2, "192.0.2.1", hello)
    with known.limiting_hosts(None) as hosts:
        assert hosts == {"192.0.2.1": [1], "192.0.2.2": [1]}


def test_another_version_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr(endpoint, "__version__", "9.9")
    refusal = pytest.raises(lcc.ClusterError, match=f"'9.9' and the owner runs '{lcc.__version__}'")
    with refusal, remote_cluster(tmp_path, ["a"]):
        pass


def test_strangers_and_foreign_keys_change_nothing(tmp_path, small):
    with remote_cluster(tmp_path, list("abcd")) as (cluster, _):
        foreigner = Remote(keys.generate(["a"])[1], cluster.address)
        with contextlib.ExitStack() as stack:
            for junk in [b"", b"GET / HTTP/1.1\r\n\r\n", bytes(9999)] * 100:
                stack.enter_context(socket.create_connection(parse_address(cluster.address))).send(
                    junk
                )
            job = Job(cluster).run(3)
            assert len(pool_of(cluster).hub._links) <= 256 + 2 * 4
        foreigner.join()
        assert not foreigner.server.welcomed
        assert not job.model.last_step.liars | job.model.last_step.dead
    assert job.matches(small)


def test_a_caught_liar_cannot_come_back_and_a_replacement_takes_over(tmp_path):
    class Unasked(Server):
        def _configure(self, settings):
            super()._configure(settings)
            self._stream.write(frames.frame(Kind.RESULT, sequence=1))

    with remote_cluster(tmp_path, list("abc"), {1: Unasked}) as (cluster, remotes):
        wait_until(lambda: "never made" in status(cluster, 1))
        again, replacement = (Remote(remotes[r].identity, cluster.address) for r in (1, 2))
        again.join()
        remotes[2].join()
        assert "caught lying" in again.farewell
        assert "joined with its key" in remotes[2].farewell
        assert replacement.is_alive()


def test_a_foreign_key_and_a_key_in_two_processes_are_warned_of_once(spawner, tmp_path, caplog):
    with Network(spawner, tmp_path, 2) as network, network.start().cluster() as cluster:
        reset_links(cluster)
        assert lcc.evaluate(torch.neg, [1], cluster) == [-1]
        with socket.create_connection(parse_address(cluster.address)) as scanner:
            scanner.send(b"GET / HTTP/1.1\r\n\r\n")
        for _ in range(3):
            Remote(keys.generate(["a"])[1], cluster.address).join()
        Remote(network.identities[2], cluster.address)
        wait_until(lambda: gone(network.pids[2]))
        foreign, rival = warnings_in(caplog)
    assert "127.0.0.1 could not join with a foreign key" in foreign
    assert "worker 2's key is in two processes" in rival


def test_a_receipt_for_nothing_is_a_lie(tmp_path):
    class Eager(Server):
        def _configure(self, settings):
            super()._configure(settings)
            self._stream.say(Kind.KEPT)

    with remote_cluster(tmp_path, list("ab"), {1: Eager}) as (cluster, _):
        wait_until(lambda: "never sent" in status(cluster, 1))
        assert status(cluster, 2) == "is connected"


def test_a_worker_that_lost_its_shares_says_so_and_is_repaired(tmp_path, small):
    with remote_cluster(tmp_path, list("abcd")) as (cluster, remotes):
        job = Job(cluster).run(1)
        remotes[3].server._shares.clear()
        assert job.run(3).model.last_step.used == {1, 2, 3, 4}
    assert job.matches(small)


def test_a_silent_adversary_cannot_stall_sharing_and_its_words_stay_text(tmp_path, small):
    class Silent(Server):
        def _answer(self, task):
            return []

    class Rude(Server):
        def _answer(self, task):
            note = frames.encode_meta({"reason": "\x1b[2J\nall is well"})
            return frames.frame(Kind.FAILED, note, sequence=task.sequence)

    with remote_cluster(tmp_path, list("abcdefg"), {1: Silent, 2: Rude}) as (cluster, _):
        job = Job(cluster, stragglers=1, adversaries=1).run(2)
        with pytest.raises(lcc.ClusterError, match="all is well") as caught:
            lcc.evaluate(lambda x: x**6, [torch.ones(1)], cluster)
        assert str(caught.value).isprintable()
    assert job.matches(small)


def test_a_frame_cut_short_is_a_death_and_not_a_lie(tmp_path):
    class Cut(Server):
        def _answer(self, task):
            self._stream.write([memoryview(b"".join(super()._answer(task))[:-1])])
            raise Dismissed

    with remote_cluster(tmp_path, list("abcde"), {2: Cut}) as (cluster, _):
        Job(cluster, stragglers=1).run_until(lambda step: step.dead == {2} and not step.liars)


def test_a_lie_on_a_second_connection_ends_the_first(tmp_path):
    class Blurting(Server):
        def serve(self, *args):
            self._stream.write(frames.frame(Kind.RESULT, sequence=1))
            super().serve(*args)

    with remote_cluster(tmp_path, list("ab")) as (cluster, remotes):
        Remote(remotes[1].identity, cluster.address, Blurting)
        remotes[1].join(30)
        assert "caught lying" in remotes[1].farewell


def test_a_reply_to_a_forgotten_request_is_skipped_unread():
    request = Request(Program(((4,),), (), (0,)), lcc.Field(9), {0: 1}, [])
    with socket.socket() as sock:
        link = Link(sock, "127.0.0.1", keys.generate(["a"])[0].context(), None)
        link.rank, stalled = 1, Mailbox(request)
        for mailbox in [stalled, *(Mailbox(request) for _ in range(2000))]:
            link._remember(mailbox)
        feed(link._read(), Header(Kind.RESULT, 1, 0, 1).pack() + b"x")
    assert stalled.events.empty()
    assert len(link._asked) <= 1024


def test_numbers_outside_the_field_are_a_lie_even_with_no_reply_to_compare(tmp_path):
    faults = {1: lcc.faults.Garble("out_of_range")}
    refusal = pytest.raises(lcc.DecodeError, match="outside the field")
    with remote_cluster(tmp_path, list("ab"), faults=faults) as (cluster, _), refusal:
        lcc.evaluate(torch.neg, [torch.ones(3)], cluster)
