"""A fresh interpreter that takes JSON requests over a socket and lives as long as its parent."""

import contextlib
import json
import os
import select
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from torch_lcc.errors import ClusterError
from torch_lcc.net import sockets

# The helper finds torch_lcc where its parent did, and never imports the user's script. The garbage
# collector would slow torch's import, and then copy every page of torch into each forked child.
_BOOTSTRAP = """
import gc, importlib, os, sys
sys.path[:] = sys.argv[2:]
gc.disable()
module = importlib.import_module(sys.argv[1])
gc.freeze(); gc.enable()
module.main()
os._exit(0)
"""
_MESSAGE_BYTES = 1 << 16
# Starting an interpreter and importing torch gets this long, however short `timeout` is.
START_SECONDS = 120


class HelperProcess:
    """Runs `module.main()`, which reads `requests` and answers each with `respond`."""

    def __init__(self, module: str, descriptors: Sequence[int] = ()) -> None:
        self._socket, theirs = socket.socketpair()
        sockets.withhold(self._socket)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _BOOTSTRAP, module, *map(os.path.abspath, sys.path)],
                stdin=theirs.fileno(),
                pass_fds=descriptors,
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,  # Ctrl-C is for the owner, which then ends its helpers.
            )

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    def call(self, request: Any) -> Any:
        try:
            self._socket.settimeout(START_SECONDS)
            self._socket.sendall(json.dumps(request).encode() + b"\n")
            return json.loads(self._socket.recv(_MESSAGE_BYTES))
        except (OSError, ValueError) as error:
            raise ClusterError(
                "a helper process did not start or did not answer; see its output above"
            ) from error

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()
        try:
            self._process.wait(10)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def requests() -> Iterator[Any]:
    """Each request, with None ten times a second in between, until the parent has gone."""
    parent, line = os.getppid(), b""
    # A process that native code forked from the parent may keep the socket open, so watch both.
    while os.getppid() == parent:
        if select.select([0], [], [], 0.1)[0]:
            if not (data := os.read(0, _MESSAGE_BYTES)):
                return
            line += data
        if line.endswith(b"\n"):
            yield json.loads(line)
            line = b""
        else:
            yield None


def respond(answer: Any) -> None:
    os.write(0, json.dumps(answer).encode())
