"""A lost relay or link is a pause, and a lost site is an error that names it."""

import signal
import subprocess
import sys
import threading

import pytest

import torch_lcc as lcc
from tests.helpers import ROOT, end, free_port, wait_until
from tests.peer.rogue import Rogue
from tests.peer.running import Peers, all_raise, identical, mlp, training
from tests.studies.running import _in_thread, rows
from tests.timing import LONG, SILENT, hurried, when
from torch_lcc.faults import Lie
from torch_lcc.protocol.frames import Kind

# With three hosted workers, these ranks are those of basel's worker and of basel.
WORKER, SITE = 2, 5
# In `training` with three steps: joining, a gradient, and the last sum of closing.
JOINING, GRADIENT, CLOSING = 0, 6, 9


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """A study that is not running, its script, and the weights that this gives."""
    script = training(mlp(), rows([20, 7, 50]))
    with Rogue() as relay, Peers(tmp_path_factory.mktemp("peers")) as study:
        nets = study.run(script)
    assert [post.meta["number"] for post in relay.posts(SITE)] == list(range(CLOSING + 1))
    return study, script, nets


class Outage(Rogue):
    """At one stage of one sum the relay goes deaf to a party, or dumb; then `strike` is called."""

    def __init__(self, stage, number, strike):
        self.stage, self.due, self.strike, self.struck = stage, number, strike, []

    def _strike_once(self):
        self.struck = self.struck or [_in_thread(self.strike)]

    def receiving(self, frame):
        if self.struck:
            return
        posted = frame.kind == Kind.SHARES and frame.meta["number"]
        moved_on = frame.kind == Kind.NOTE or (posted is not False and posted > self.due)
        if {
            "shares": posted is self.due and frame.rank == SITE,
            "adding": frame.kind == Kind.RESULT
            and frame.rank == WORKER
            and self.number == self.due,
            "one apart": moved_on,
            "parting": frame.kind == Kind.NOTE and frame.rank == SITE,
        }.get(self.stage):
            self._strike_once()
            if self.stage != "one apart":
                self.struck.append("cut")
                raise ConnectionResetError

    def sending(self, frame):
        if self.struck or frame.kind != Kind.REPLY or self.number != self.due:
            return frame
        if self.stage == "some replies" and frame.meta["worker"] == WORKER:
            if frame.rank == SITE + 1:
                self._strike_once()
            return None
        return None if self.stage == "one apart" and frame.rank == SITE else frame


@pytest.mark.parametrize("victim", ["relay", "link"])
@pytest.mark.parametrize(
    ("stage", "number"),
    [
        *(
            (s, n)
            for s in ("shares", "adding", "some replies", "one apart")
            for n in (JOINING, GRADIENT, CLOSING)
        ),
        ("parting", CLOSING),
    ],
)
def test_an_outage_at_any_stage_of_a_sum_changes_no_bit(undisturbed, stage, number, victim):
    study, script, expected = undisturbed

    def strike():
        if victim == "relay":
            study.hub.close(farewell=False)
            study.start_relay()
        else:
            study.hub.hang_up(WORKER if stage == "adding" else SITE)

    with Outage(stage, number, strike) as relay, study:
        nets = study.run(script)
        relay.struck[0].result()
    assert identical([*nets, *expected])
    if stage == "one apart":  # Those that were ahead did the sum again.
        assert [post.meta["number"] for post in relay.posts(SITE - 1)].count(number) >= 2


def test_a_site_that_is_behind_need_not_wait_for_the_others_next_call(tmp_path):
    caught_up = threading.Event()

    def script(peer):
        total = peer.all_reduce(1)
        ahead.append(peer.index)
        if peer.index == 1:
            caught_up.set()
        assert caught_up.wait(LONG)
        return total

    ahead, relay = [], Outage("one apart", 1, lambda: study.hub.hang_up(SITE))
    with relay, Peers(tmp_path) as study, when(lambda: len(ahead) == 2, relay._strike_once):
        assert study.run(script) == [3] * 3


def test_a_site_that_is_ahead_goes_on_without_the_replies_to_its_redo(tmp_path):
    """A liar can spoil one, and a slow worker's is dropped once the next sum begins."""

    class Spoilt(Outage):
        def sending(self, frame):
            if self.struck and (frame.kind, frame.rank, self.number) == (Kind.REPLY, SITE - 1, 1):
                return None
            return super().sending(frame)

    with Spoilt("one apart", 1, lambda: study.hub.hang_up(SITE)), Peers(tmp_path) as study:
        assert study.run(lambda peer: [peer.all_reduce(1), peer.all_reduce(2)]) == [[3, 6]] * 3


def test_workers_may_come_late_and_restart(tmp_path):
    net, data = mlp(), rows([20, 7, 50])
    with Peers(tmp_path, workers=2) as study:
        expected = study.run(training(net, data))

        def restart(peer, step):
            if peer.index == 0:
                study.stop.set()
                wait_until(lambda: len(study.hub.roster.missing_workers()) == 2)
                study.stop = study.start_workers()

        assert identical([*study.run(training(net, data, after=restart)), *expected])


SITE_PROCESS = """
import os, signal, sys, torch_lcc as lcc
with lcc.Peer(sys.argv[1], key=sys.argv[2]) as peer:
    peer.all_reduce(1)
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.programs
def test_a_killed_relay_is_a_pause_and_a_killed_site_is_named(tmp_path, request):
    study, counts = Peers(tmp_path, address=f"127.0.0.1:{free_port()}"), []

    def start(*command):
        process = subprocess.Popen([*command], cwd=ROOT, stderr=subprocess.PIPE, text=True)
        request.addfinalizer(lambda: end(process))
        return process

    def script(peer):
        while True:
            counts.append(peer.all_reduce(1))
            peers.append(peer)

    command = [
        ROOT / sys.prefix / "bin/torch-lcc",
        "relay",
        study.path,
        "--key",
        study.key("relay"),
    ]
    relay, peers = start(*command), []
    futures = [study.start(script, index) for index in (0, 2)]
    assert "listens on" in relay.stderr.readline()
    assert "is connected" in relay.stderr.readline()
    relay.kill()
    relay.wait()
    relay, site = (
        start(*command),
        start(sys.executable, "-c", SITE_PROCESS, study.path, study.key("basel")),
    )
    assert site.wait(LONG) == -signal.SIGKILL

    def told():
        seen = [peer._sums.session.line.progress for peer in peers]
        return len(seen) == 2 and all(progress and progress.away[4] for progress in seen)

    with hurried(told):
        outcomes = [future.exception() for future in futures]
    all_raise(outcomes, lcc.ClusterError, "site basel lost its link", "timeout=100", "checkpoints")
    assert counts == [3, 3]
    relay.terminate()
    assert relay.wait(LONG) == 0


def test_a_site_that_starts_again_ends_the_old_run_and_waits_for_the_new(tmp_path):
    with Peers(tmp_path) as study:
        old = [study.start(lambda peer: [peer.all_reduce(1) for _ in "ab"], i) for i in (0, 2)]
        dead = study.peer(1)
        dead.all_reduce(1)
        dead._sums.session.line.dialling.close()
        new = study.start(lambda peer: peer.all_reduce(2), 1)
        all_raise([f.exception() for f in old], lcc.ClusterError, "basel has started again")
        again = [study.start(lambda peer: peer.all_reduce(2), i) for i in (0, 2)]
        assert [future.result() for future in (new, *again)] == [6] * 3
        dead.__exit__(KeyError)


def test_a_timeout_names_whoever_is_missing(tmp_path):
    study, joined = Peers(tmp_path, address=f"127.0.0.1:{free_port()}"), []
    with pytest.raises(lcc.ClusterError, match=r"timeout=0.3 s: the relay at .* cannot be reached"):
        study.peer(0, timeout=0.3)

    def script(peer):
        joined.append(peer)
        if peer.index == 1:
            wait_until(lambda: peer._sums.session._read_notes())
        peer.all_reduce(1)

    def waiting():
        seen = [peer._sums.session.line.progress for peer in joined]
        return len(seen) == 3 and all(x and x.numbers == (1, None, 1) for x in seen)

    with study, hurried(waiting):
        outcomes = study.outcomes(script)
    all_raise(outcomes, lcc.ClusterError, "site basel is connected, but has not made this call")


def test_too_many_liars_raise_at_once_and_too_many_silent_in_time(tmp_path):
    with Peers(tmp_path, workers=4, adversaries=1, faults={1: Lie(), 2: Lie()}) as study:
        all_raise(study.outcomes(repr), lcc.DecodeError, "too few replies agree", "w4 replied")
    study.faults = {3: SILENT, 4: SILENT}
    with Rogue() as relay, study:

        def settled():
            told = {frame.rank: frame.meta for frame in relay.sent if frame.kind == Kind.STATUS}
            return len(told) == 3 and sum(frame.kind == Kind.REPLY for frame in relay.sent) >= 6

        with hurried(settled):
            all_raise(study.outcomes(repr), lcc.ClusterError, "timeout=100")
