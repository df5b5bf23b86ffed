"""The tests' hold on time and order, so that none depends on how fast the machine is.

The library's clock runs as usual, but a test can move it on. Its own deadlines are then long enough
never to pass by themselves.
"""

import contextlib
import threading
import time

import pytest

from torch_lcc.faults import Hold
from torch_lcc.net.roster import Roster, Status
from torch_lcc.rounds.round import Round

# A worker that never answers, since this file stays.
SILENT = Hold(__file__)
# Seconds that no step of a test takes.
LONG = 100
_skipped = [0.0]


def now():
    return time.monotonic() + _skipped[0]


def skip(seconds):
    """Move the library's clock on. It never goes back, as clusters outlast tests."""
    _skipped[0] += seconds


@contextlib.contextmanager
def when(condition, action, repeat=False):
    """While the block runs, act once the condition holds. It must have by the end."""
    done, acted = threading.Event(), threading.Event()

    def watch():
        while not done.wait(0.2 if acted.is_set() else 0.005):
            if (acted.is_set() and repeat) or (not acted.is_set() and condition()):
                acted.set()
                action()

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    assert acted.is_set() or condition(), "the block ended before the condition held"


def hurried(condition):
    """Once the condition holds, time flies until the block ends."""
    return when(condition, lambda: skip(LONG + 1), repeat=True)


@contextlib.contextmanager
def instances(kind):
    """The objects of this class that are made in the block."""
    made, init = [], kind.__init__

    def record(self, *args, **kwargs):
        init(self, *args, **kwargs)
        made.append(self)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kind, "__init__", record)
        yield made


def connected(rosters):
    return set(rosters[-1].having(Status.CONNECTED)) if rosters else set()


def opened_with(ranks, start, sites=0):
    """A cluster or study that stops waiting for its other workers once these have joined."""

    def joined():
        links = sum(member.link is not None for member in rosters[-1].members.values())
        return connected(rosters) == set(ranks) and links == len(ranks) + sites

    with instances(Roster) as rosters, hurried(lambda: rosters and joined()):
        return start()


def hear(monkeypatch, ranks):
    """Rounds end only once these workers have replied."""
    settle = Round._settle

    def heard(self):
        return all(rank in self.replies for rank in ranks) and settle(self)

    monkeypatch.setattr(Round, "_settle", heard)


def without_the_slow(federation):
    """In the block, one step goes on as soon as the fewest sites that it needs have answered."""
    dropouts = federation._study.dropouts
    dropouts._pace = 0  # Their answers set it again.
    return when(lambda: dropouts._pace, lambda: skip(LONG + 1))
