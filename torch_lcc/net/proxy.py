"""The HTTP proxy that `HTTPS_PROXY` and `NO_PROXY` name, and a tunnel through it.

The proxy sees TLS pass, and is trusted with nothing. No message here holds a user or a password.
"""

import base64
import contextlib
import http.client
import ipaddress
import re
import socket
import urllib.parse
import urllib.request
from dataclasses import dataclass, field

from torch_lcc.net.stream import cause_of
from torch_lcc.protocol.text import Address, format_address

_MEANINGS = {
    403: "it does not allow that address; many proxies allow only port 443",
    407: "it wants another user or password, as in HTTPS_PROXY=http://USER:PASSWORD@HOST:PORT",
}
# A password as people type it may hold any character, so the host is what follows the last @.
_URL = re.compile(
    r"(?:http://|(?!\w+://))(?:(.*)@)?([\w.-]+|\[[\da-f:.]+\])(?::(\d{1,5}))?/?", re.I
)


class NoRoute(OSError):
    """The proxy works, and found nobody at the address."""


@dataclass(frozen=True)
class Proxy:
    """A proxy's `address`, which is None if the variable cannot be used, and its `login`."""

    address: Address | None
    login: bytes = field(default=b"", repr=False)

    def __str__(self) -> str:
        return f"the proxy at {format_address(self.address)}" if self.address else "the proxy"

    def tunnel(self, target: Address, connecting: float, answering: float) -> socket.socket:
        """A connection to `target`, by CONNECT. Raises only `OSError`."""
        if self.address is None:
            raise OSError("HTTPS_PROXY must be http://HOST:PORT, or http://USER:PASSWORD@HOST:PORT")
        with contextlib.ExitStack() as undo:
            try:
                where = format_address((target[0].encode("idna").decode(), target[1]))
                head = [f"CONNECT {where} HTTP/1.1", f"Host: {where}"]
                if self.login:
                    head.append(
                        f"Proxy-Authorization: Basic {base64.b64encode(self.login).decode()}"
                    )
                sock = undo.enter_context(_connect(self.address, connecting))
                sock.settimeout(answering)
                sock.sendall("\r\n".join([*head, "", ""]).encode())
                with http.client.HTTPResponse(sock, method="CONNECT") as response:
                    response.begin()
            except UnicodeError:
                raise OSError("a host's name is malformed") from None
            except http.client.HTTPException:  # Its words could repeat the password.
                raise OSError("it did not answer as an HTTP proxy does") from None
            if (status := response.status) // 100 != 2:
                if status >= 500:
                    raise NoRoute(f"HTTP status {status}: the proxy cannot reach that address")
                raise OSError(f"HTTP status {status}: {_MEANINGS.get(status, 'it refuses')}")
            undo.pop_all()
        return sock


def _connect(address: Address, timeout: float) -> socket.socket:
    try:
        return socket.create_connection(address, timeout)
    except OSError as error:
        raise OSError(f"the proxy itself cannot be reached ({cause_of(error)})") from None


def proxy_for(target: Address) -> Proxy | None:
    """The proxy that this process's environment names for an address, if any."""
    settings = urllib.request.getproxies_environment()
    if not (url := settings.get("https", "").strip()) or _exempt(target, settings.get("no", "")):
        return None
    if (parts := _URL.fullmatch(url)) is None or int(parts[3] or 0) >> 16:
        return Proxy(None)
    login = urllib.parse.unquote_to_bytes((parts[1] or "").encode(errors="surrogateescape"))
    login += b":" * (bool(login) and b":" not in login)
    return Proxy((parts[2].strip("[]"), int(parts[3] or 80)), login)


def _exempt(target: Address, exceptions: str) -> bool:
    """Whether `NO_PROXY` has `*`, the host, a domain above it or a network around it."""
    host = target[0].lower().rstrip(".")
    for entry in exceptions.lower().replace(",", " ").split():
        name = entry.removesuffix(f":{target[1]}").strip("[]*.")
        if entry == "*" or (name and f".{host}".endswith(f".{name}")):
            return True
        with contextlib.suppress(ValueError):
            if ipaddress.ip_address(host) in ipaddress.ip_network(name, strict=False):
                return True
    return False
