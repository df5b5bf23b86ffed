"""The dialling party's end of one connection."""

from __future__ import annotations

import os
import selectors
import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from typing import TYPE_CHECKING, Any, NoReturn

from torch_lcc import clock
from torch_lcc.net import tls
from torch_lcc.net.stream import Reader, Stream, linger
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.text import quote
from torch_lcc.version import __version__

if TYPE_CHECKING:
    from torch import Tensor

GREETING_SECONDS = 60
_FAREWELL_SECONDS = 1
_TICK = 0.25
UNANSWERED = "its greeting was not answered"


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
        self._selector = selectors.DefaultSelector()
        self._selector.register(sock, selectors.EVENT_READ)
        self._stopping: Callable[[], bool] = lambda: False
        self._on_welcome: Callable[[], object] = lambda: None

    @property
    def secured(self) -> bool:
        """Whether the other end has proved to be the listener."""
        return self._stream.secured

    def serve(
        self,
        stopping: Callable[[], bool],
        on_welcome: Callable[[], object],
        patience: float = GREETING_SECONDS,
        **hello: object,
    ) -> None:
        """Once `stopping()` holds, it tells the other end that this process is ending.

        The welcome must come within `patience`.
        """
        self._stopping, self._on_welcome, done = stopping, on_welcome, threading.Event()
        heart = threading.Thread(target=self._beat, args=[done], daemon=True)
        try:
            hello |= self._hello()
            self._stream.say(Kind.HELLO, version=__version__, pid=os.getpid(), **hello)
            deadline = clock.now() + patience
            while not self.welcomed:
                if clock.now() > deadline:
                    raise TimeoutError(UNANSWERED)
                self._exchange(_TICK)
            try:
                heart.start()
            except RuntimeError as error:
                raise MemoryError from error
            while True:
                self._exchange(0 if self._has_work and self._stream.drained else _TICK)
                if self._has_work and self._stream.drained:
                    self._answer_pending()
        finally:
            done.set()
            self._selector.close()
            self._stream.close()
            if heart.is_alive():  # Were it to free tensors while Python exits, torch would abort.
                heart.join(_FAREWELL_SECONDS)

    def _beat(self, done: threading.Event) -> None:
        """On a thread of its own, since the serving one may compute for hours."""
        while not done.wait(self._stream.beat()):
            pass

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
            wanted = selectors.EVENT_READ | (0 if stream.drained else selectors.EVENT_WRITE)
            self._selector.modify(stream.socket, wanted)
            self._selector.select(min(timeout, _TICK))
        while stream.receive():
            pass
        if self.welcomed:
            stream.check()
        if self._stopping():
            self._leave("it was told to stop")

    def _leave(self, reason: str) -> NoReturn:
        self._stream.say(Kind.BYE, **({"reason": reason} if reason else {}))
        linger([self._stream], _FAREWELL_SECONDS)
        raise Dismissed(reason, final=True)

    def _read(self) -> Reader:
        while True:
            header = yield from frames.read_header()
            # Until the welcome, it is not known whether the listener may see what is kept here.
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
