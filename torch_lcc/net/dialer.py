"""The dialling side, for all but the listener: dial, serve, and dial again when the link breaks."""

import contextlib
import os
import socket
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple

from torch_lcc import clock
from torch_lcc.net import tls
from torch_lcc.net.endpoint import GREETING_SECONDS, UNANSWERED, Dismissed, Endpoint
from torch_lcc.net.stream import cause_of
from torch_lcc.protocol.text import parse_address, quote

if TYPE_CHECKING:
    from torch_lcc.net.proxy import Proxy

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
_CONNECTING_SECONDS, FIRST_GREETING_SECONDS = 5, 8
# A party that cannot connect says so after this long, and again at intervals that grow.
_NOTICE_SECONDS, _REMINDER_SECONDS = 3, (30, 600)
TIME = "%Y-%m-%d %H:%M:%S %z"
_NO_INSPECTION = "the address is right, and exempt from TLS inspection"
_SAME_KEYS = "use the same transport and keys from one run of `torch-lcc keys`"
_SAME_AGREEMENT = "hold the same agreement, by comparing what `torch-lcc explain` says"


def to_terminal(line: str) -> None:
    """Print a line for whoever runs this party."""
    with contextlib.suppress(OSError):  # A service outlives the terminal that started it.
        sys.stderr.write(f"{time.strftime(TIME)} torch_lcc {line}\n")
        sys.stderr.flush()


def dial(address: str, proxy: "Proxy | None", patience: float) -> socket.socket:
    """A connection, through the proxy if there is one. That gets `patience` to answer."""
    if proxy:
        return proxy.tunnel(parse_address(address), _CONNECTING_SECONDS, patience)
    return socket.create_connection(parse_address(address), _CONNECTING_SECONDS)


class Destination(NamedTuple):
    """Whom a party dials, and for how long.

    `title` names the party that dials, and `wait` is how long the `listener` may take to start.
    A party that the owner or torchrun started ends with the owner. With `stay`, any other serves
    one job after another. One that is `direct` never uses a proxy.
    """

    title: str
    listener: Literal["owner", "coordinator", "relay"]
    address: str
    wait: float = 0
    started_by: Literal["owner", "torchrun", "hand"] = "hand"
    stay: bool = False
    direct: bool = False


class Dialer:
    """Keeps a party connected until its job ends, or `stopping()` holds.

    `connect` makes the party's end of each new connection, and `forget` is called between jobs.
    `said` is the latest news that it gave to `tell`, and `failure` why the latest dial failed.
    """

    def __init__(
        self,
        destination: Destination,
        connect: Callable[[socket.socket], Endpoint],
        stopping: Callable[[], bool],
        tell: Callable[[str], object] = to_terminal,
        forget: Callable[[], object] = lambda: None,
    ) -> None:
        self._destination, self._connect, self._stopping = destination, connect, stopping
        self._tell, self._forget_job, self._role = tell, forget, destination.listener
        self._listener = f"the {self._role} at {destination.address}"
        # When the listener was last heard, and when a dial last ended in anything but a refusal.
        self._contact = self._unrefused = clock.now()
        self.said, self.failure, self._served, self._reminder = "", "", False, 0.0
        # By this name the listener tells a party that dials again from another with the same key.
        self._instance = os.urandom(16).hex()
        # A proxy, and None for the direct way. The one that worked last comes first.
        self._routes: list[Proxy | None] = [None]
        if not destination.direct and "https_proxy" in map(str.lower, os.environ):
            from torch_lcc.net.proxy import proxy_for

            self._routes[:0] = filter(None, [proxy_for(parse_address(destination.address))])

    def run(self) -> int:
        while not self._stopping():
            if (status := self._attempt()) is not None:
                return status
            self._pause(min(1, 0.05 + (clock.now() - self._contact) / 20))
        return 0

    def _attempt(self) -> int | None:
        """Dial, and serve while the link lasts. Returns an exit status if that is the end."""
        errors: dict[Proxy | None, Exception] = {}
        # A listener or a proxy that does not answer gets longer each time, in case it is only slow.
        patience = FIRST_GREETING_SECONDS + (clock.now() - self._contact) / 2
        patience = GREETING_SECONDS if self._destination.direct else min(patience, GREETING_SECONDS)
        for proxy in self._routes:
            endpoint = None
            try:
                endpoint = self._connect(dial(self._destination.address, proxy, patience))
                hello = {"instance": self._instance, "proxied": bool(proxy)}
                endpoint.serve(self._stopping, partial(self._on_welcome, proxy), patience, **hello)
            except Dismissed as dismissal:
                return self._after_dismissal(dismissal)
            except (OSError, MemoryError) as error:
                if endpoint and endpoint.welcomed:
                    self._after_loss(error)
                    return None
                errors[proxy] = error.with_traceback(None)
            except ValueError as error:
                broke = f"{self._listener} broke the protocol ({quote(error)})"
                return self._give_up(f"stopped: {broke}")
            if reached := endpoint and endpoint.secured:
                break
        ways = {x: f"through {x}: " if x else "directly: " * (len(errors) > 1) for x in errors}
        self.failure = "; ".join(ways[x] + cause_of(error) for x, error in errors.items())
        # Unless the listener itself has spoken, one way's trouble says nothing of the other.
        last = [errors[proxy]] if reached else errors.values()
        rejected = all(isinstance(error, tls.TlsError) for error in last)
        refused = isinstance(errors.get(None), ConnectionRefusedError)
        return self._after_failed_dial(refused, rejected)

    def _on_welcome(self, proxy: "Proxy | None") -> None:
        self._served, self._reminder = True, 0
        self._routes = sorted(self._routes, key=lambda route: route is not proxy)
        in_study = self._role != "owner" and self._destination.started_by == "hand"
        if self.said or self._destination.stay or in_study or proxy:
            self._say(f"is connected to {self._listener}" + f", through {proxy}" * bool(proxy))

    def _after_loss(self, error: Exception) -> None:
        self._contact = self._unrefused = clock.now()
        if self._destination.started_by != "owner":  # That one has the owner's own log beside it.
            self._say(f"lost its link to {self._listener} ({cause_of(error)}), and dials again")

    def _after_dismissal(self, dismissal: Dismissed) -> int | None:
        reason = str(dismissal)
        if self._stopping() or not (reason or self._destination.stay):
            return 0
        if dismissal.final or not self._destination.stay:
            return self._give_up(f"stopped: {reason}", DISMISSED)
        self._forget()
        self._contact = clock.now()
        self._say(f"waits for the next job: {reason or 'this one is over'}")
        self._pause(_DISMISSED_PAUSE if reason else _CLOSING_PAUSE)
        return None

    def _after_failed_dial(self, refused: bool, rejected: bool) -> int | None:
        destination, now, served = self._destination, clock.now(), self._served
        waited = now - self._contact
        if not refused:
            self._unrefused = now
        if rejected:
            same = _SAME_KEYS if self._role == "owner" else _SAME_AGREEMENT
            check = _NO_INSPECTION if tls.IMPOSTOR in self.failure else f"both sides {same}"
            advice = f"could not authenticate with {destination.address} ({self.failure})"
            advice += f". Check that {check}"
            if not (served or destination.stay):
                return self._give_up(advice)
            self._say(advice)
        tied = destination.started_by != "hand" and not destination.stay
        if not served:
            patience = destination.wait + (0 if refused else _UNREACHABLE_SECONDS)
            if waited >= patience and not destination.stay:
                nobody = f"found no {self._role} listening at {destination.address}"
                why = f"cannot reach {destination.address}: {self.failure}"
                return self._give_up(nobody if refused and len(self._routes) == 1 else why)
        elif tied and now - self._unrefused > _REFUSED_SECONDS:
            return self._give_up(f"stopped: {self._listener} has gone")
        # A listener that takes the call and says nothing may be suspended, as in a debugger.
        elif waited >= (patience := max(_LOST_SECONDS, destination.wait)) and not (
            UNANSWERED in self.failure or destination.started_by == "owner"
        ):
            lost = f"could not reach {self._listener} again in {patience:g} s ({self.failure})"
            if not destination.stay:
                return self._give_up(f"stopped: it {lost}")
            self._forget()
            self._say(f"{lost}, and waits for the next job")
        if waited > _NOTICE_SECONDS and now > self._reminder and destination.started_by != "owner":
            self._reminder = now + sorted((waited, *_REMINDER_SECONDS))[1]
            self._say(f"has been dialling {self._listener} for {waited:.0f} s: {self.failure}")
        return None

    def _forget(self) -> None:
        self._forget_job()
        self._served = False

    def _pause(self, seconds: float) -> None:
        clock.sleep_until(clock.now() + seconds, self._stopping)

    def _say(self, what: str) -> None:
        """The same news is not repeated."""
        if what != self.said:
            self.said = what
            self._tell(f"{self._destination.title} {what}")

    def _give_up(self, why: str, status: int = NO_OWNER) -> int:
        self._say(why)
        return status
