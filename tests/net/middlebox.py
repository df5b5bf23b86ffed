"""An HTTP proxy on loopback, whose connections a test can watch, stall and break."""

import contextlib
import select
import socket
import threading
from dataclasses import dataclass, field

from torch_lcc.protocol.text import parse_address

OK = b"HTTP/1.1 200 Connection established\r\n\r\n"


@dataclass
class Connection:
    """`passed` has the sizes of what went "up" to the listener, and "down"."""

    head: str
    near: socket.socket
    stalled: set = field(default_factory=set)
    passed: dict = field(default_factory=lambda: {"up": [], "down": []})
    first: bytes = b""

    def cut(self):
        with contextlib.suppress(OSError):
            self.near.shutdown(socket.SHUT_RDWR)


class Middlebox(contextlib.AbstractContextManager):
    """Gives every CONNECT the same `answer`, and then joins it to `target`, if there is one."""

    def __init__(self, target=None, answer=OK):
        self.target, self.answer, self.connections = target, answer, []
        self._listener, self._closed = socket.create_server(("127.0.0.1", 0)), threading.Event()
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __exit__(self, *_):
        self._closed.set()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        for connection in self.connections:
            connection.cut()

    def _accept(self):
        with contextlib.suppress(OSError):
            while near := self._listener.accept()[0]:
                threading.Thread(target=self._serve, args=[near], daemon=True).start()

    def _reach(self):
        """It waits for a listener that is still starting, or the party would dial that directly."""
        while True:
            try:
                return socket.create_connection(parse_address(self.target))
            except ConnectionRefusedError:
                if self._closed.wait(0.01):
                    raise

    def _serve(self, near):
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            head = stack.enter_context(near).recv(9999).decode("latin-1")
            if self.target:
                far = stack.enter_context(self._reach())
            self.connections.append(connection := Connection(head, near))
            near.sendall(self.answer)
            ways = {near: ("up", far), far: ("down", near)} if self.target else {}
            for end in ways:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while ways:
                for source in select.select(list(ways), [], [])[0]:
                    (way, sink), data = ways[source], source.recv(1 << 16)
                    connection.first = connection.first or data
                    if way in connection.stalled:  # Not even the end gets through.
                        ways = ways if data else {x: ways[x] for x in ways if x is not source}
                    elif not data:
                        return
                    else:
                        connection.passed[way].append(len(data))
                        sink.sendall(data)
