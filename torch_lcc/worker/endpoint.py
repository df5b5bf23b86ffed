"""The dialling end of one connection: greet, read frames, and answer when there is something to."""

from __future__ import annotations

import contextlib
import os
import select
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from typing import Any, NoReturn

from torch import Tensor

from torch_lcc import clock
from torch_lcc.launch import machine
from torch_lcc.version import __version__
from torch_lcc.wire import frames, tls
from torch_lcc.wire.frames import Header, Kind
from torch_lcc.wire.stream import Reader, Stream, linger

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
    """`serve` ends with `Dismissed`, or with `OSError` if the link breaks."""

    _max_meta_bytes = frames.MAX_META_BYTES

    def __init__(self, sock: socket.socket, context: tls.Context) -> None:
        self.welcomed = False
        self._stream = Stream(sock, context, self._read)
        self._poller = select.poll()
        self._poller.register(sock)
        self._stopping: Callable[[], bool] = bool
        self._on_welcome: Callable[[], object] = bool

    def serve(
        self, stopping: Callable[[], bool] = bool, on_welcome: Callable[[], object] = bool
    ) -> None:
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
                    reason = frames.quote(meta["reason"]) if "reason" in meta else ""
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


@contextlib.contextmanager
def unless_out_of_memory() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not machine.is_out_of_memory(error):
            raise
