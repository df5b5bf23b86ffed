"""TLS over a non-blocking socket.

Records pass through memory buffers, so that one system call moves many of them.
"""

import contextlib
import socket
import struct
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
_VANISHED_SECONDS = 25
# From Linux's tcp_info: retransmits, probes, and milliseconds since data and since an ACK came.
_TCP_INFO = struct.Struct("=2xBB48xII")


class Stream:
    """An encrypted connection that feeds what it reads to a `protocol`.

    `receive` and `flush` never block, and raise `OSError` once the link is closed or broken.
    """

    def __init__(
        self, sock: socket.socket, context: tls.Context, protocol: Callable[[], Reader]
    ) -> None:
        sock.setblocking(False)
        if sock.family != socket.AF_UNIX:
            _tune(sock)
        self.socket = sock
        self._tls = tls.Channel(context)
        self._reader = protocol()
        self._wanted = memoryview(b"")
        self._buffer = memoryview(bytearray(_BURST))
        self._plain: deque[memoryview] = deque()
        self._cipher = memoryview(b"")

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
            while self.receive():  # A peer that hung up may have said why first.
                pass
            raise

    def require_peer(self) -> None:
        """Raise if the other machine has vanished. Call it every so often."""
        if self.socket.family != socket.AF_UNIX and _vanished(self.socket):
            raise TimeoutError(f"nothing came back for {_VANISHED_SECONDS} s")

    def _send(self) -> bool:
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
        self._tls.feed(self._buffer[:size])
        if not self.secured:
            self._tls.handshake()
        if self.secured:
            self._wanted = self._tls.decrypt(self._wanted, self._reader)
        return True

    def hung_up(self) -> bool:
        """After a farewell: send what is left, discard what comes, and say if the peer closed."""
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
        self.socket.close()
        self._plain.clear()
        self._wanted = self._cipher = self._buffer = memoryview(b"")
        self._reader.close()


def linger(streams: Iterable[Stream], seconds: float) -> None:
    """Wait for peers to act on a farewell. Closing, or ending the process, could still lose it."""
    deadline = clock.now() + seconds
    while (streams := [s for s in streams if not s.hung_up()]) and clock.now() < deadline:
        time.sleep(0.001)


def cause_of(error: Exception) -> str:
    """Why a link broke, in one line."""
    words = getattr(error, "strerror", None) or str(error)
    return str(words or "out of memory").partition("\n")[0]


def _tune(sock: socket.socket) -> None:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # An idle link whose other end has vanished closes after 5 + 2 · 10 seconds.
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (("TCP_KEEPIDLE", 5), ("TCP_KEEPINTVL", 2), ("TCP_KEEPCNT", 10)):
        if hasattr(socket, name):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def _vanished(sock: socket.socket) -> bool:
    """Keepalive rests while data is unacknowledged, and TCP itself then tries for 15 minutes.

    TCP_USER_TIMEOUT would also end the link of a peer that is only too busy to read. Such a peer
    still answers each probe, so this asks for unanswered ones.
    """
    info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    retransmits, probes, *silences = _TCP_INFO.unpack(info)
    return bool((retransmits or probes > 1) and min(silences) > 1000 * _VANISHED_SECONDS)
