"""Carries each TLS stream over a two-rank `torch.distributed` gloo group.

A group's ranks are a worker and the owner's relay, which hosts the store in which they meet.
"""

import contextlib
import datetime
import ipaddress
import socket
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.distributed as dist

from torch_lcc.launch.helper import HelperProcess, requests, respond
from torch_lcc.launch.torch_internals import gloo_pair
from torch_lcc.net.sockets import LOOPBACK, is_wildcard, local_host_towards
from torch_lcc.protocol.frames import view_of
from torch_lcc.protocol.text import Address

_PIECE = 1 << 20
# The store retries by itself for several times this long, and nothing can interrupt it.
_DIALLING = datetime.timedelta(seconds=2)
_MEETING = datetime.timedelta(seconds=30)
# A timeout closes a gloo group, and a link may rightly be quiet for long.
_FOREVER = datetime.timedelta(days=365)
_RELAY, _WORKER = 0, 1


def dial(address: Address) -> socket.socket:
    """A socket whose bytes reach the relay at `address`."""
    try:
        store = dist.TCPStore(*address, timeout=_DIALLING)
        store.set_timeout(_MEETING)
        number = store.add("links", 1)
        host = local_host_towards(address[0])
        store.set(f"host/{number}", host)
        group = _group(store, number, _WORKER, host)
    except RuntimeError as error:
        raise ConnectionError(f"gloo could not connect: {error}") from error
    ours, theirs = socket.socketpair()

    def watch_relay() -> None:
        # A receive never learns of a peer that died in the middle of a message; the store does.
        while theirs.fileno() >= 0:
            time.sleep(1)
            store.check(["links"])

    _bridge(theirs, group, _RELAY, watch_relay)
    return ours


def serve(descriptor: int, bound: Address, hub: Address) -> None:
    """Run the store on a socket that listens at `bound`, and connect each worker to `hub`."""
    everywhere = is_wildcard(bound[0])
    address = (LOOPBACK if everywhere else bound[0], bound[1])
    host_store = partial(
        dist.TCPStore,
        *address,
        is_master=True,
        timeout=_MEETING,
        wait_for_workers=False,
        master_listen_fd=descriptor,
    )
    try:
        store = host_store()
    except NotImplementedError:  # In torch 2.4 only the older server takes a socket.
        store = host_store(use_libuv=False)
    _start(_accept, store, address, everywhere, hub)


def _accept(store: "dist.Store", address: Address, everywhere: bool, hub: Address) -> None:
    def connect(number: int) -> None:
        with contextlib.suppress(RuntimeError, OSError, ValueError):
            # A store client serves one call at a time, and a meeting blocks.
            client = dist.TCPStore(*address, timeout=_MEETING)
            host = address[0]
            if everywhere:  # A group has one address, so take the one that faces this worker.
                theirs = ipaddress.ip_address(client.get(f"host/{number}").decode())
                host = local_host_towards(str(theirs))
            group = _group(client, number, _RELAY, host)
            _bridge(socket.create_connection(hub), group, _WORKER)

    served = 0
    while True:
        if store.add("links", 0) > served:
            served += 1
            _start(connect, served)
        else:
            time.sleep(0.02)


def _group(store: "dist.Store", number: int, rank: int, host: str) -> Any:
    return gloo_pair(dist.PrefixStore(f"link/{number}", store), rank, host, _MEETING)


def _bridge(sock: socket.socket, group: Any, peer: int, *others: Callable[[], None]) -> None:
    """Copy both ways, each piece after its length. A length of 0 closes the link."""
    if sock.family != socket.AF_UNIX:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def outward() -> None:
        piece, size = torch.empty(_PIECE, dtype=torch.uint8, device="cpu"), -1
        while size:
            try:
                size = sock.recv_into(view_of(piece))
            except OSError:
                size = 0
            group.send([torch.tensor([size], device="cpu")], peer, 0).wait(_FOREVER)
            if size:
                group.send([piece[:size]], peer, 0).wait(_FOREVER)

    def inward() -> None:
        piece = torch.empty(_PIECE, dtype=torch.uint8, device="cpu")
        length = torch.zeros(1, dtype=torch.int64, device="cpu")
        while True:
            group.recv([length], peer, 0).wait(_FOREVER)
            if not 0 < (size := int(length)) <= _PIECE:
                return
            group.recv([piece[:size]], peer, 0).wait(_FOREVER)
            sock.sendall(view_of(piece)[:size])

    def until_closed(pump: Callable[[], None]) -> None:
        with contextlib.suppress(RuntimeError, OSError):
            pump()
        with contextlib.suppress(OSError):
            sock.shutdown(socket.SHUT_RDWR)
        sock.close()

    for pump in (outward, inward, *others):
        _start(until_closed, pump)


def _start(target: Callable[..., None], *args: Any) -> None:
    threading.Thread(target=target, args=args, daemon=True).start()


class Relay(HelperProcess):
    """The helper process that takes over `listener`, and holds the owner's gloo groups.

    Gloo aborts a process that is sent too long a message, and its calls cannot be interrupted. So
    the groups live apart from the model, in a relay that hands each stream to the hub over loopback
    and sees only ciphertext.
    """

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
            serve(descriptor, tuple(address), tuple(hub))
            respond(True)
