"""Starting and watching worker processes, for an owner, a launcher's rank or the command.

Workers are forked from a fresh interpreter that has imported torch once and holds neither data nor
the user's script. It kills them when its parent closes its input or dies.
"""

import contextlib
import os
import signal
import sys
import time
import traceback
from collections.abc import Collection
from dataclasses import asdict
from typing import NoReturn

from torch_lcc import clock
from torch_lcc.launch.helper import HelperProcess, requests, respond
from torch_lcc.launch.keys import Identity
from torch_lcc.launch.limits import threads_for
from torch_lcc.launch.rendezvous import Launch, lent_identity
from torch_lcc.net import processes
from torch_lcc.net.dialer import NO_OWNER, to_terminal
from torch_lcc.protocol.membership import Membership
from torch_lcc.worker.process import Assignment, work


class Spawner(HelperProcess):
    """A helper process that starts and ends workers for this one."""

    def __init__(self) -> None:
        super().__init__(__name__)

    def start(self, assignment: Assignment) -> int:
        """Start a worker, in place of any earlier one of its rank, and return its process id."""
        return int(self.call(asdict(assignment)))

    def status(self, rank: int) -> int | None:
        """The exit status of that rank's worker, once it has ended."""
        status = self.call(rank)
        return None if status is None else int(status)


def fork(assignment: Assignment) -> int:
    """Run a worker in a child of this process, which must hold no secret but its key."""
    parent = os.getpid()
    if pid := os.fork():
        return pid
    status, signals = 1, []
    try:
        # A handler that raised could cut a frame short, and a garbled frame is taken for a lie.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda number, _: signals.append(number))
        status = work(assignment, lambda: bool(signals) or os.getppid() != parent)
        status = status or (128 + signals[0] if signals else 0)
    except BaseException:
        traceback.print_exc()
    finally:
        # Threads that wait inside gloo would abort a normal shutdown.
        os._exit(status)


def main() -> None:
    """What the helper process runs."""
    children: dict[int, int] = {}
    statuses: dict[int, int] = {}
    try:
        for request in requests():
            if isinstance(request, int):
                respond(None if request in children else statuses[request])
            elif request is not None:
                fields = request["identity"]
                identity = Membership(**fields) if "terms" in fields else Identity(**fields)
                _kill([children.pop(identity.rank)] if identity.rank in children else [])
                children[identity.rank] = fork(Assignment(**{**request, "identity": identity}))
                respond(children[identity.rank])
            for rank, pid in list(children.items()):
                ended, status = os.waitpid(pid, os.WNOHANG)
                if ended:
                    statuses[rank] = os.waitstatus_to_exitcode(status)
                    del children[rank]
    finally:
        _kill(children.values())


def _kill(children: Collection[int]) -> None:
    for pid in children:
        os.kill(pid, signal.SIGKILL)
    for pid in children:
        os.waitpid(pid, 0)


# How long workers get to tell the owner that they are ending, so that it does not wait for them.
_FAREWELL_SECONDS = 2


def supervise(assignments: list[Assignment], restarts: int) -> set[int]:
    """Run workers as children, and restart killed ones. Returns their exit statuses."""
    running = {fork(assignment): (assignment, restarts) for assignment in assignments}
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
                running[fork(assignment)] = (assignment, left - 1)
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
    while any(map(processes.alive, children)) and clock.now() < deadline:
        time.sleep(0.02)
    _signal(children, signal.SIGKILL)


def _signal(children: Collection[int], number: int) -> None:
    for pid in children:
        with contextlib.suppress(ProcessLookupError):  # The stop may come just as one is reaped.
            os.kill(pid, number)


# The owner listens before it announces itself, so this covers only a link that drops meanwhile.
_WAIT = 10


def rank_assignment(launch: Launch, identity: Identity | None) -> Assignment:
    """Wait for the owner, and describe this rank's worker."""
    owner = launch.await_owner()
    identity = identity or lent_identity(owner.keys, launch.rank)
    threads = threads_for(launch.neighbours)
    return Assignment(
        identity,
        owner.address,
        owner.transport,
        threads,
        launch.local_rank,
        _WAIT,
        "torchrun" if launch.by_torchrun else "hand",
        direct=True,
    )


def exit_status(launch: Launch, statuses: Collection[int]) -> int:
    """The status with which a worker's rank ends.

    A launcher may end every rank when one fails, so only a job without an owner has failed.
    """
    return int(NO_OWNER in statuses and not launch.by_torchrun)


def serve_and_exit(launch: Launch, identity: Identity | None) -> NoReturn:
    """What `Cluster(...)` does on every rank but the owner's."""
    # The worker is a child process, because torchrun ends every rank when one is killed.
    with contextlib.closing(Spawner()) as parent:
        task = rank_assignment(launch, identity)
        parent.start(task)
        while (status := parent.status(task.identity.rank)) is None:
            time.sleep(0.1)
    raise SystemExit(exit_status(launch, [status]))
