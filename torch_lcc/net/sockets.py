"""Listening sockets: opening one, finding its address, and keeping it from forked children."""

import contextlib
import ipaddress
import os
import socket
import threading
import weakref

import psutil

from torch_lcc.protocol.text import Address

LOOPBACK = "127.0.0.1"


def listen(address: Address) -> socket.socket:
    """A socket that listens at the address.

    `::` takes IPv4 too. A name of this machine that resolves to loopback means every address.
    """
    host, port = address
    family, resolved = _resolve(host)
    own = host.lower().split(".")[0] == socket.gethostname().lower().split(".")[0] != "localhost"
    if own and is_loopback(resolved):  # As on Debian. Other machines resolve it differently.
        family, resolved = socket.AF_INET, "0.0.0.0"
    return socket.create_server(
        (resolved, port), family=family, backlog=1024, dualstack_ipv6=resolved == "::"
    )


def is_wildcard(host: str) -> bool:
    """Whether `host` stands for every interface, as `0.0.0.0` does."""
    return (ip := _literal(host)) is not None and ip.is_unspecified


def is_loopback(host: str) -> bool:
    """Whether `host` means "this machine" wherever it is said. No name is looked up."""
    return host == "localhost" or ((ip := _literal(host)) is not None and ip.is_loopback)


def peer_host(sock: socket.socket) -> str:
    """Where a connection comes from: loopback for this machine, and IPv4 in its own form."""
    theirs = sock.getpeername()[0]
    return LOOPBACK if theirs == sock.getsockname()[0] else str(_literal(theirs))


def outward_host(ipv6: bool) -> str:
    """The address that other machines most likely reach; failing one, this machine's name."""
    families = (socket.AF_INET, socket.AF_INET6) if ipv6 else (socket.AF_INET,)
    states, default = psutil.net_if_stats(), _default_interface()
    candidates = [
        (address.family != socket.AF_INET, name != default, address.address)
        for name, addresses in psutil.net_if_addrs().items()
        for address in addresses
        if address.family in families and name in states and states[name].isup
        if (ip := _literal(address.address)) and not (ip.is_loopback or ip.is_link_local)
    ]
    return min(candidates)[-1] if candidates else socket.gethostname()


def local_host_towards(host: str) -> str:
    """This machine's address on the route to `host`. Connecting a UDP socket sends nothing."""
    family, resolved = _resolve(host)
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((resolved, 9))
        return str(probe.getsockname()[0])


def _resolve(host: str) -> tuple[socket.AddressFamily, str]:
    """IPv4 if the name has both."""
    routes = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    family, _, _, _, target = min(routes, key=lambda route: route[0] != socket.AF_INET)
    return family, str(target[0])


def _literal(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        ip = ipaddress.ip_address(host)
    except ValueError:
        return None
    return getattr(ip, "ipv4_mapped", None) or ip


def _default_interface() -> str | None:
    with contextlib.suppress(OSError), open("/proc/net/route") as routes:
        for interface, destination, *_ in map(str.split, routes):
            if destination == "00000000":
                return interface
    return None


# Hold it from making a socket until `withhold`, where another thread might fork in between.
no_fork = threading.RLock()
_withheld: weakref.WeakSet[socket.socket] = weakref.WeakSet()


def withhold(sock: socket.socket) -> socket.socket:
    """Have every child that this process forks close its copy of the socket.

    A data loader or a process pool would otherwise hold the owner's port and links open after the
    owner has died, and its workers would never notice.
    """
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
