"""Keeps a process's sockets out of the children that it forks.

A data loader or a process pool would otherwise hold the owner's port and links open after the owner
has died, and its workers would never notice.
"""

from __future__ import annotations

import os
import socket
import threading
import weakref

# Hold it from making a socket until `withhold`, where another thread might fork in between.
no_fork = threading.RLock()
_withheld: weakref.WeakSet[socket.socket] = weakref.WeakSet()


def withhold(sock: socket.socket) -> socket.socket:
    """Have every child that this process forks close its copy of the socket."""
    with no_fork:
        _withheld.add(sock)
    return sock


def _close_copies() -> None:
    no_fork.release()
    for sock in list(_withheld):
        sock.close()


os.register_at_fork(
    before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=_close_copies
)
