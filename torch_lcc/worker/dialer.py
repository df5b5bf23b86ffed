"""A worker's or a site's life: dial, serve, and dial again when the link breaks."""

from __future__ import annotations

import contextlib
import socket
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch

from torch_lcc import clock
from torch_lcc.launch import machine
from torch_lcc.study.membership import Membership
from torch_lcc.wire import gloo, tls
from torch_lcc.wire.addresses import parse_address
from torch_lcc.wire.frames import quote
from torch_lcc.wire.keys import Identity
from torch_lcc.wire.stream import cause_of
from torch_lcc.worker.adder import Adder
from torch_lcc.worker.endpoint import Dismissed, Endpoint
from torch_lcc.worker.responder import JobState
from torch_lcc.worker.server import Server

# Exit statuses.
DISMISSED, NO_OWNER = 1, 3
# How long to keep dialling an owner that was lost, unless `wait` is longer.
_LOST_SECONDS = 600
# A worker that must end with its owner takes so long a run of refusals to mean that it has ended.
_REFUSED_SECONDS = 10
# Added to `wait` when dialling fails slowly, so that even a `wait` of 0 gets a fair try.
_UNREACHABLE_SECONDS = 30
# Pauses before a worker that stays dials again: if it was dismissed, and while its owner closes.
_DISMISSED_PAUSE, _CLOSING_PAUSE = 5, 1
_SAME = {
    "owner": "use the same transport and keys from one run of `torch-lcc keys`",
    "coordinator": "hold the same agreement, by comparing what `torch-lcc explain` says",
}


@dataclass(frozen=True)
class Assignment:
    """What a worker needs. `wait` is how long the owner may take to listen at `address`.

    A worker that the owner or torchrun started ends with the owner. With `stay`, any
    other serves one job after another.
    """

    identity: Identity | Membership
    address: str
    transport: str
    threads: int
    local_rank: int = 0
    wait: float = 0
    started_by: Literal["owner", "torchrun", "hand"] = "hand"
    stay: bool = False


def to_terminal(line: str) -> None:
    with contextlib.suppress(OSError):  # A service outlives the terminal that started it.
        sys.stderr.write(f"torch_lcc {line}\n")
        sys.stderr.flush()


def work(assignment: Assignment, stopping: Callable[[], bool]) -> int:
    """Serve until the job ends or `stopping()` holds. Returns the exit status."""
    torch.set_num_threads(assignment.threads)
    machine.keep_freed()
    return Dialer(assignment, stopping).run()


class Dialer:
    """It serves as a worker, unless `connect` makes another endpoint. `said` is its latest news."""

    def __init__(
        self,
        assignment: Assignment,
        stopping: Callable[[], bool],
        connect: Callable[[socket.socket, JobState], Endpoint] | None = None,
        tell: Callable[[str], object] = to_terminal,
    ) -> None:
        self._connect, self._tell = connect or self._as_worker, tell
        self._peer = "owner" if isinstance(assignment.identity, Identity) else "coordinator"
        self._assignment, self._stopping, self._job = assignment, stopping, JobState()
        self._owner = f"the {self._peer} at {assignment.address}"
        # When the owner was last heard, and when a dial last ended in anything but a refusal.
        self._contact = self._unrefused = clock.now()
        self.said, self._served = "", False

    def run(self) -> int:
        while not self._stopping():
            if (status := self._attempt()) is not None:
                return status
            self._pause(min(1, 0.05 + (clock.now() - self._contact) / 20))
        return 0

    def _attempt(self) -> int | None:
        """Dial, and serve while the link lasts. Returns an exit status if that is the end."""
        assignment, server = self._assignment, None
        address = parse_address(assignment.address)
        try:
            sock = socket.create_connection(address, timeout=5)
            if assignment.transport == "gloo":
                sock.close()
                sock = gloo.dial(address)
            server = self._connect(sock, self._job)
            server.serve(self._stopping, self._on_welcome)
        except Dismissed as dismissal:
            return self._after_dismissal(dismissal)
        except (OSError, MemoryError) as error:
            if server is None or not server.welcomed:
                return self._after_failed_dial(error)
            self._contact = self._unrefused = clock.now()
            if assignment.started_by != "owner":  # That one has the owner's own log beside it.
                self._say(f"lost its link to {self._owner} ({cause_of(error)}), and dials again")
        except ValueError as error:
            return self._give_up(f"stopped: {self._owner} broke the protocol ({quote(error)})")
        return None

    def _as_worker(self, sock: socket.socket, job: JobState) -> Endpoint:
        identity = self._assignment.identity
        if isinstance(identity, Membership):
            return Adder(sock, identity, job)
        return Server(sock, identity, self._assignment.local_rank, job)

    def _on_welcome(self) -> None:
        self._served = True
        if (
            self.said
            or self._assignment.stay
            or (self._peer, self._assignment.started_by) == ("coordinator", "hand")
        ):
            self._say(f"is connected to {self._owner}")

    def _after_dismissal(self, dismissal: Dismissed) -> int | None:
        reason = str(dismissal)
        if self._stopping() or not (reason or self._assignment.stay):
            return 0
        if dismissal.final or not self._assignment.stay:
            return self._give_up(f"stopped: {reason}", DISMISSED)
        self._forget()
        self._contact = clock.now()
        self._say(f"waits for the next job: {reason or 'this one is over'}")
        self._pause(_DISMISSED_PAUSE if reason else _CLOSING_PAUSE)
        return None

    def _after_failed_dial(self, error: Exception) -> int | None:
        assignment, now = self._assignment, clock.now()
        refused = isinstance(error, ConnectionRefusedError)
        if not refused:
            self._unrefused = now
        rejected = isinstance(error, tls.TlsError)
        advice = (
            f"could not authenticate with {assignment.address} ({cause_of(error)}). Check that "
            f"both sides {_SAME[self._peer]}"
        )
        served = self._served
        if rejected and (served or assignment.stay):
            self._say(advice)
        elif rejected:
            return self._give_up(advice)
        if not served:
            patience = assignment.wait + (0 if refused else _UNREACHABLE_SECONDS)
            if assignment.stay or now - self._contact < patience:
                return None
            if refused:
                return self._give_up(f"found no {self._peer} listening at {assignment.address}")
            return self._give_up(f"cannot reach {assignment.address}: {cause_of(error)}")
        tied = assignment.started_by != "hand" and not assignment.stay
        if tied and now - self._unrefused > _REFUSED_SECONDS:
            return self._give_up(f"stopped: {self._owner} has gone")
        if now - self._contact < (patience := max(_LOST_SECONDS, assignment.wait)):
            return None
        lost = f"could not reach {self._owner} again in {patience:g} s ({cause_of(error)})"
        if not assignment.stay:
            return self._give_up(f"stopped: it {lost}")
        self._forget()
        self._say(f"{lost}, and waits for the next job")
        return None

    def _forget(self) -> None:
        self._job.forget()
        self._served = False

    def _pause(self, seconds: float) -> None:
        clock.sleep_until(clock.now() + seconds, self._stopping)

    def _say(self, what: str) -> None:
        """The same news is not repeated."""
        if what != self.said:
            self.said = what
            self._tell(f"{self._assignment.identity.title} {what}")

    def _give_up(self, why: str, status: int = NO_OWNER) -> int:
        self._say(why)
        return status
