"""Clusters and studies take turns with a few spawners, since each new one imports torch again."""

import contextlib
import os
import signal

from tests.helpers import wait_until
from torch_lcc.cluster import opening
from torch_lcc.simulation import federation
from torch_lcc.worker.spawner import Spawner

_idle = []


class Borrowed:
    """Stands for a new `Spawner`. Closing it kills its workers, and keeps their parent."""

    def __init__(self):
        self._spawner, self._pids = _idle.pop() if _idle else Spawner(), {}

    def start(self, assignment):
        pid = self._pids[assignment.identity.rank] = self._spawner.start(assignment)
        return pid

    def close(self):
        for rank, pid in self._pids.items():
            if self._spawner.status(rank) is None:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        wait_until(lambda: None not in map(self._spawner.status, self._pids), pause=0.001)
        _idle.append(self._spawner)


def use(patch, kind):
    for module in (opening, federation):
        patch.setattr(module, "Spawner", kind)


def close_idle():
    while _idle:
        _idle.pop().close()
