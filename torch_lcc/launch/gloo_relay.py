"""The process that holds the owner's gloo groups.

Gloo aborts a process that is sent too long a message, and its calls cannot be interrupted. So the
groups live apart from the model, in a relay that hands each stream to the hub over loopback and
sees only ciphertext.
"""

from __future__ import annotations

import socket

from torch_lcc.launch.helper import HelperProcess, requests, respond
from torch_lcc.net import gloo
from torch_lcc.protocol.text import Address


class Relay(HelperProcess):
    """The helper process that takes over `listener`, and connects workers to the hub."""

    def __init__(self, listener: socket.socket) -> None:
        with listener:
            self._descriptor, self._bound = listener.fileno(), listener.getsockname()[:2]
            super().__init__(__name__, [self._descriptor])

    def start(self, hub: Address) -> None:
        self.call([self._descriptor, self._bound, hub])


def main() -> None:
    """What the helper process runs."""
    for request in requests():
        if request is not None:
            descriptor, address, hub = request
            gloo.serve(descriptor, tuple(address), tuple(hub))
            respond(True)
