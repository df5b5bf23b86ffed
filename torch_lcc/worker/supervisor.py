"""Runs a node's workers as children, and starts killed ones again."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import time
from collections.abc import Collection

from torch_lcc import clock
from torch_lcc.launch import machine
from torch_lcc.worker import spawner
from torch_lcc.worker.dialer import Assignment, to_terminal

# How long workers get to tell the owner that they are ending, so that it does not wait for them.
_FAREWELL_SECONDS = 2


def supervise(assignments: list[Assignment], restarts: int) -> set[int]:
    """Returns the workers' exit statuses once all have ended."""
    running = {spawner.fork(assignment): (assignment, restarts) for assignment in assignments}
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    statuses = set()
    try:
        while running:
            pid, status = os.wait()
            if pid not in running:  # As the first process of a container, it inherits orphans.
                continue
            assignment, left = running.pop(pid)
            killed = os.WIFSIGNALED(status) or os.WEXITSTATUS(status) > 128
            if killed:
                number = os.WTERMSIG(status) or os.WEXITSTATUS(status) - 128
                again = ", and starts again" * (left > 0)
                to_terminal(f"{assignment.identity.title} was ended by signal {number}{again}")
            if killed and left > 0:
                running[spawner.fork(assignment)] = (assignment, left - 1)
            else:
                statuses.add(os.waitstatus_to_exitcode(status))
    except KeyboardInterrupt:
        statuses.add(128 + signal.SIGINT)
    finally:
        _stop(running)
    return statuses


def _stop(children: Collection[int]) -> None:
    _signal(children, signal.SIGTERM)
    deadline = clock.now() + _FAREWELL_SECONDS
    while any(map(machine.alive, children)) and clock.now() < deadline:
        time.sleep(0.02)
    _signal(children, signal.SIGKILL)


def _signal(children: Collection[int], number: int) -> None:
    for pid in children:
        with contextlib.suppress(ProcessLookupError):  # The stop may come just as one is reaped.
            os.kill(pid, number)
