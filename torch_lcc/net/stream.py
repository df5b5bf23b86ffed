"""TLS over a non-blocking socket.

Records pass through memory buffers, so that one system call moves many of them.
"""

import contextlib
import random
import socket
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable

from torch_lcc import clock
from torch_lcc.net import tls
from torch_lcc.protocol import frames

# A protocol is a generator that yields each buffer it wants filled, and resumes when it is full.
Reader = Generator[memoryview, None, None]

_BURST = 1 << 18
# A burst in records, with room to spare.
_SEALED_BURST = _BURST + (1 << 13)
# Heartbeats come at random within these seconds. That hides whether computing has delayed one.
_BEAT_SECONDS = 1, 2
_SILENT_SECONDS = 25
# AES-GCM is safe for 2^24.5 records under one key (RFC 8446, 5.5). pyOpenSSL cannot update a key,
# so a link ends after this many, about 275 GB, and the next has new ones.
_MOST_RECORDS = 1 << 24


class Stream:
    """An encrypted connection that feeds what it reads to a `protocol`.

    `receive` and `flush` never block, and raise `OSError` once the link is closed or broken.
    """

    def __init__(
        self, sock: socket.socket, context: tls.Context, protocol: Callable[[], Reader]
    ) -> None:
        sock.setblocking(False)
        if sock.family != socket.AF_UNIX:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = sock
        self._tls = tls.Channel(context)
        self._reader = protocol()
        self._wanted = memoryview(b"")
        self._buffer = memoryview(bytearray(_BURST))
        self._plain: deque[memoryview] = deque()
        self._cipher = memoryview(b"")
        self._silence, self._checked, self._due = 0.0, clock.now(), clock.now() + _BEAT_SECONDS[0]

    @property
    def certificate(self) -> bytes:
        return self._tls.certificate

    @property
    def secured(self) -> bool:
        return self._tls.secured

    @property
    def drained(self) -> bool:
        """Whether the socket has taken everything that can be sent so far."""
        return not (self._cipher or self._tls.pending or (self._plain and self.secured))

    @property
    def unsent(self) -> int:
        """Bytes that are not encrypted yet."""
        return sum(map(len, self._plain))

    def write(self, buffers: Iterable[memoryview]) -> None:
        self._plain.extend(buffers)

    def say(self, kind: frames.Kind, **meta: object) -> None:
        """Send a frame that has no payload and answers no request."""
        self.write(frames.note(kind, 0, **meta))

    def flush(self) -> bool:
        """Send one burst. Returns whether the socket took all of it."""
        try:
            if not self.secured:
                self._tls.handshake()
            return self._send()
        except ConnectionError:
            while self.receive():  # A party that hung up may have said why first.
                pass
            raise

    def beat(self) -> float:
        """Send a heartbeat if one is due, on any thread. Returns the seconds until the next."""
        if (now := clock.now()) >= self._due:
            self._due = now + random.SystemRandom().uniform(*_BEAT_SECONDS)
            if self.drained:
                self._plain.append(memoryview(frames.HEARTBEAT))
            with contextlib.suppress(OSError, MemoryError):  # The thread that reads will find out.
                self._send()
        return self._due - now

    def check(self) -> None:
        """Raise if the other end is silent, or the keys are worn out. Call it often.

        Time in which this end did not listen, as when it computed or was suspended, does not count.
        """
        now = clock.now()
        self._silence, self._checked = self._silence + min(1, now - self._checked), now
        if self._silence > _SILENT_SECONDS:
            raise TimeoutError(f"nothing came for {_SILENT_SECONDS} s")
        if self._tls.records > _MOST_RECORDS:
            raise ConnectionAbortedError("the link's keys are due for renewal")

    def _send(self) -> bool:
        with self._tls.lock:
            if not self._cipher:
                room = _BURST
                while self.secured and self._plain and room > 0:
                    view = self._plain.popleft()
                    if len(view) > room:
                        self._plain.appendleft(view[room:])
                    self._tls.encrypt(view[:room])
                    room -= len(view)
                if self._tls.pending:
                    self._cipher = memoryview(self._tls.take(_SEALED_BURST))
            if self._cipher:
                with contextlib.suppress(BlockingIOError):
                    self._cipher = self._cipher[self.socket.send(self._cipher) :]
            return not self._cipher

    def receive(self) -> bool:
        """Read one burst into the protocol. Returns whether there was one."""
        try:
            size = self.socket.recv_into(self._buffer)
        except BlockingIOError:
            return False
        if size == 0:
            raise ConnectionResetError("the link was closed")
        self._silence = 0
        self._tls.feed(self._buffer[:size])
        if not self.secured:
            self._tls.handshake()
        if self.secured:
            self._wanted = self._tls.decrypt(self._wanted, self._reader)
        return True

    def hung_up(self) -> bool:
        """After a farewell: send what is left, discard what comes, and say if the link closed."""
        try:
            while self._send() and not self.drained:
                pass
            return self.socket.recv_into(self._buffer) == 0
        except OSError as error:
            return not isinstance(error, BlockingIOError)

    def close(self) -> None:
        with contextlib.suppress(OSError, MemoryError):
            self._send()  # A farewell or a TLS alert, if the socket has room for it.
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)  # Reaches copies that native code forked.
        with self._tls.lock:
            self.socket.close()
            self._plain.clear()
            self._wanted = self._cipher = self._buffer = memoryview(b"")
        self._reader.close()


def linger(streams: Iterable[Stream], seconds: float) -> None:
    """Wait until a farewell is acted on. Closing, or ending the process, could still lose it."""
    deadline = clock.now() + seconds
    while (streams := [s for s in streams if not s.hung_up()]) and clock.now() < deadline:
        time.sleep(0.001)


def cause_of(error: Exception) -> str:
    """Why a link broke, in one line."""
    words = getattr(error, "strerror", None) or str(error)
    return str(words or "out of memory").partition("\n")[0]
