"""The dialling side, for workers and sites: dial, serve, and dial again when the link breaks."""

import contextlib
import os
import select
import socket
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from typing import Any, Literal, NamedTuple, NoReturn

from torch import Tensor

from torch_lcc import clock
from torch_lcc.net import tls
from torch_lcc.net.stream import Reader, Stream, cause_of, linger
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.text import parse_address, quote
from torch_lcc.version import __version__

_GREETING_SECONDS = 60
_FAREWELL_SECONDS = 1
_TICK = 0.25


class Dismissed(Exception):
    """The link ended on purpose. The message is the reason, and empty if the job is over.

    It is `final` if the cause lies with this process, so that another job would not help.
    """

    def __init__(self, reason: str = "", final: bool = False) -> None:
        super().__init__(reason)
        self.final = final


class Endpoint(ABC):
    """The dialling party's end of one connection: it greets, reads frames and answers.

    `serve` ends with `Dismissed`, or with `OSError` if the link breaks.
    """

    _max_meta_bytes = frames.MAX_META_BYTES

    def __init__(self, sock: socket.socket, context: tls.Context) -> None:
        self.welcomed = False
        self._stream = Stream(sock, context, self._read)
        self._poller = select.poll()
        self._poller.register(sock)
        self._stopping: Callable[[], bool] = lambda: False
        self._on_welcome: Callable[[], object] = lambda: None

    def serve(self, stopping: Callable[[], bool], on_welcome: Callable[[], object]) -> None:
        """Once `stopping()` holds, it tells the other end that this process is ending."""
        self._stopping, self._on_welcome = stopping, on_welcome
        try:
            self._stream.say(Kind.HELLO, version=__version__, pid=os.getpid(), **self._hello())
            deadline = clock.now() + _GREETING_SECONDS
            while not self.welcomed:
                if clock.now() > deadline:
                    raise TimeoutError("its greeting was not answered")
                self._exchange(_TICK)
            while True:
                self._exchange(0 if self._has_work and self._stream.drained else _TICK)
                if self._has_work and self._stream.drained:
                    self._answer_pending()
        finally:
            self._stream.close()

    @abstractmethod
    def _hello(self) -> dict[str, object]:
        """What the greeting says beside the version."""

    @abstractmethod
    def _configure(self, settings: dict[str, Any]) -> None:
        """Take in the welcome."""

    @abstractmethod
    def _read_payload(self, header: Header) -> Generator[memoryview, None, Tensor | None]:
        """Check a frame's size, and read or skip its payload."""

    @abstractmethod
    def _receive(self, header: Header, meta: dict[str, Any], payload: Tensor | None) -> None:
        """Take in any frame but a welcome or a farewell."""

    @property
    @abstractmethod
    def _has_work(self) -> bool: ...

    @abstractmethod
    def _answer_pending(self) -> None: ...

    def _exchange(self, timeout: float) -> None:
        """Send what the socket takes and read all that has come, waiting up to `timeout`."""
        stream = self._stream
        sending = not stream.drained
        while stream.flush() and not stream.drained:
            pass
        if timeout != 0 and not (sending and stream.drained):
            wanted = select.POLLIN | (0 if stream.drained else select.POLLOUT)
            self._poller.modify(stream.socket, wanted)
            if not self._poller.poll(1000 * min(timeout, _TICK)):
                stream.require_peer()
        while stream.receive():
            pass
        if self._stopping():
            self._leave("it was told to stop")

    def _leave(self, reason: str) -> NoReturn:
        self._stream.say(Kind.BYE, reason=reason)
        linger([self._stream], _FAREWELL_SECONDS)
        raise Dismissed(reason, final=True)

    def _read(self) -> Reader:
        while True:
            header = yield from frames.read_header()
            # Until the welcome, it is not known whether this peer may see what is kept here.
            if header.kind != Kind.BYE and (header.kind == Kind.WELCOME) == self.welcomed:
                raise ValueError(f"a frame of kind {header.kind} came out of turn")
            if header.meta_bytes > self._max_meta_bytes:
                raise ValueError(f"a frame may carry {self._max_meta_bytes} bytes of JSON")
            meta = yield from frames.read_meta(header)
            payload = yield from self._read_payload(header)
            try:
                if header.kind == Kind.BYE:
                    reason = quote(meta["reason"]) if "reason" in meta else ""
                    raise Dismissed(reason, bool(meta.get("final")))
                if header.kind == Kind.WELCOME:
                    self._configure(meta)
                    self.welcomed = True
                    self._on_welcome()  # The link may break in this very burst.
                else:
                    self._receive(header, meta, payload)
            except (KeyError, TypeError) as error:
                raise ValueError(f"malformed frame of kind {header.kind}") from error
            del payload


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


def to_terminal(line: str) -> None:
    """Print a line for whoever runs this party."""
    with contextlib.suppress(OSError):  # A service outlives the terminal that started it.
        sys.stderr.write(f"torch_lcc {line}\n")
        sys.stderr.flush()


class Destination(NamedTuple):
    """Whom a party dials, and for how long.

    `title` names the party that dials, and `wait` is how long the `listener` may take to start.
    A party that the owner or torchrun started ends with the owner. With `stay`, any other serves
    one job after another.
    """

    title: str
    listener: Literal["owner", "coordinator"]
    address: str
    wait: float = 0
    started_by: Literal["owner", "torchrun", "hand"] = "hand"
    stay: bool = False


class Dialer:
    """Keeps a party connected until its job ends, or `stopping()` holds.

    `connect` makes the party's end of each new connection, and `forget` is called between jobs.
    `said` is the latest news that it gave to `tell`.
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
        self._tell, self._forget_job, self._peer = tell, forget, destination.listener
        self._listener = f"the {self._peer} at {destination.address}"
        # When the listener was last heard, and when a dial last ended in anything but a refusal.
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
        destination, endpoint = self._destination, None
        try:
            sock = socket.create_connection(parse_address(destination.address), timeout=5)
            endpoint = self._connect(sock)
            endpoint.serve(self._stopping, self._on_welcome)
        except Dismissed as dismissal:
            return self._after_dismissal(dismissal)
        except (OSError, MemoryError) as error:
            if endpoint is None or not endpoint.welcomed:
                return self._after_failed_dial(error)
            self._contact = self._unrefused = clock.now()
            if destination.started_by != "owner":  # That one has the owner's own log beside it.
                self._say(f"lost its link to {self._listener} ({cause_of(error)}), and dials again")
        except ValueError as error:
            return self._give_up(f"stopped: {self._listener} broke the protocol ({quote(error)})")
        return None

    def _on_welcome(self) -> None:
        self._served = True
        if (
            self.said
            or self._destination.stay
            or (self._peer, self._destination.started_by) == ("coordinator", "hand")
        ):
            self._say(f"is connected to {self._listener}")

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

    def _after_failed_dial(self, error: Exception) -> int | None:
        destination, now = self._destination, clock.now()
        refused = isinstance(error, ConnectionRefusedError)
        if not refused:
            self._unrefused = now
        rejected = isinstance(error, tls.TlsError)
        advice = (
            f"could not authenticate with {destination.address} ({cause_of(error)}). Check that "
            f"both sides {_SAME[self._peer]}"
        )
        served = self._served
        if rejected and (served or destination.stay):
            self._say(advice)
        elif rejected:
            return self._give_up(advice)
        if not served:
            patience = destination.wait + (0 if refused else _UNREACHABLE_SECONDS)
            if destination.stay or now - self._contact < patience:
                return None
            if refused:
                return self._give_up(f"found no {self._peer} listening at {destination.address}")
            return self._give_up(f"cannot reach {destination.address}: {cause_of(error)}")
        tied = destination.started_by != "hand" and not destination.stay
        if tied and now - self._unrefused > _REFUSED_SECONDS:
            return self._give_up(f"stopped: {self._listener} has gone")
        if now - self._contact < (patience := max(_LOST_SECONDS, destination.wait)):
            return None
        lost = f"could not reach {self._listener} again in {patience:g} s ({cause_of(error)})"
        if not destination.stay:
            return self._give_up(f"stopped: it {lost}")
        self._forget()
        self._say(f"{lost}, and waits for the next job")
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
