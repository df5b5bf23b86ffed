"""A port forward on loopback that misbehaves as a VPN or a NAT does. The tests use it too."""

from __future__ import annotations

import contextlib
import socket
import struct
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import psutil

_LOOPBACK = "127.0.0.1"
_QUEUE_SECONDS = 0.02


class Tunnel:
    """Forwards `address` to the `target` port. `tap` sees all that passes.

    Bytes take `delay` seconds each way. With a `rate`, each process's connections together carry so
    many bytes a second each way. `traffic` has each connection's bytes to and from the target.
    """

    def __init__(
        self,
        target: int,
        tap: Callable[[bytes], object] = len,
        delay: float = 0,
        rate: float | None = None,
        port: int = 0,
    ) -> None:
        self.traffic: list[list[int]] = []
        self._target, self._tap, self._delay, self._rate = target, tap, delay, rate
        # By process: its connections' counts, and for each way when its link is next free.
        self._counts: defaultdict[int, list[list[int]]] = defaultdict(list)
        self._free: defaultdict[tuple[int, int], float] = defaultdict(float)
        self._booking = threading.Lock()
        self._sockets: set[socket.socket] = set()
        self._flowing = threading.Event()
        self._flowing.set()
        self._port = port
        self._listen()
        self.address = f"{_LOOPBACK}:{self._port}"

    def by_process(self) -> dict[int, list[int]]:
        """As `traffic`, for each process that dialled. It needs a `rate`, which may be 0."""
        return {pid: list(map(sum, zip(*own, strict=True))) for pid, own in self._counts.items()}

    def reset(self) -> None:
        """Break every connection, losing whatever is on its way."""
        for sock in self._sockets.copy():
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                sock.shutdown(socket.SHUT_RDWR)

    @contextlib.contextmanager
    def partitioned(self) -> Iterator[None]:
        """Nothing gets through, and neither end is told."""
        self._flowing.clear()
        try:
            yield
        finally:
            self._flowing.set()

    @contextlib.contextmanager
    def down(self) -> Iterator[None]:
        """Connections break, and new ones are refused."""
        self.close()
        try:
            yield
        finally:
            self._listen()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._accepting.join()
        self._listener.close()
        self.reset()

    def _listen(self) -> None:
        self._listener = socket.create_server((_LOOPBACK, self._port))
        self._port = self._listener.getsockname()[1]
        self._accepting = threading.Thread(target=self._accept, daemon=True)
        self._accepting.start()

    def _accept(self) -> None:
        while True:
            try:
                near = self._listener.accept()[0]
            except OSError:
                return
            self._sockets.add(near)
            threading.Thread(target=self._forward, args=[near], daemon=True).start()

    def _forward(self, near: socket.socket) -> None:
        with (
            near,
            contextlib.suppress(OSError),
            socket.create_connection((_LOOPBACK, self._target)) as far,
        ):
            for sock in (near, far):
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.traffic.append(counts := [0, 0])
            pid = 0 if self._rate is None else _dialler(near)
            self._counts[pid].append(counts)
            back = threading.Thread(
                target=self._copy, args=[far, near, counts, 1, pid], daemon=True
            )
            back.start()
            self._copy(near, far, counts, 0, pid)
            back.join()
        self._sockets.discard(near)

    def _copy(
        self, source: socket.socket, target: socket.socket, counts: list[int], way: int, pid: int
    ) -> None:
        with contextlib.suppress(OSError), ThreadPoolExecutor(1) as line:
            while (data := source.recv(1 << 16)) and self._flowing.wait():
                self._tap(data)
                counts[way] += len(data)
                if self._delay:
                    sent = self._book((pid, way), len(data))
                    line.submit(_deliver, target, data, sent + self._delay)
                else:  # A full target then holds the source back, as on a real link.
                    target.sendall(data)
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def _book(self, link: tuple[int, int], size: int) -> float:
        """When so many more bytes will have left. The source waits for all but the last few."""
        with self._booking:
            start = max(self._free[link], time.monotonic())
            end = self._free[link] = start + (size / self._rate if self._rate else 0)
        time.sleep(max(0, start - _QUEUE_SECONDS - time.monotonic()))
        return end


def _dialler(sock: socket.socket) -> int:
    """The process at the other end of a connection on this machine."""
    ends = sock.getpeername(), sock.getsockname()
    return next((x.pid for x in psutil.net_connections() if (x.laddr, x.raddr) == ends), 0) or 0


def _deliver(target: socket.socket, data: bytes, due: float) -> None:
    time.sleep(max(0, due - time.monotonic()))
    target.sendall(data)
