"""`torch-lcc ping`: try each step of the way to a study's listener, and say which one fails."""

import argparse
import socket
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from torch_lcc.errors import ClusterError
from torch_lcc.files import load_membership
from torch_lcc.net import tls
from torch_lcc.net.dialer import FIRST_GREETING_SECONDS, dial
from torch_lcc.net.endpoint import Dismissed, Endpoint
from torch_lcc.net.proxy import NoRoute, Proxy, proxy_for
from torch_lcc.net.stream import cause_of
from torch_lcc.protocol.frames import Header
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.text import parse_address, quote

_PROXY_SECONDS = 20


class _Finding(NamedTuple):
    """How one step went."""

    step: str
    passed: bool
    words: str


def register(add: Callable[..., argparse.ArgumentParser]) -> None:
    """Add `ping` to the command's parser."""
    ping = add("ping", help="say whether this machine reaches a study, or which step fails")
    ping.set_defaults(run=_ping)
    ping.add_argument("file", type=Path, help="the agreement")
    ping.add_argument("--key", required=True, type=Path, help="this site's or worker's key file")


def _ping(args: argparse.Namespace) -> None:
    member = load_membership(args.file, args.key, "site", "worker")
    agreement, failures = member.agreement, []
    listener = f"the {agreement.role(0)} at {agreement.address}"
    proxy = proxy_for(parse_address(agreement.address))
    for route in [proxy, None] if proxy else [None]:
        print(f"Through {route}:" if route else "Directly:", flush=True)
        for found in _walk(member, route):
            verdict = "ok" if found.passed else "FAILS"
            print(f"  {found.step:<12} {verdict:<6} {found.words}", flush=True)
        if found.passed:
            print(f"This machine reaches {listener}, as {member.title}.")
            return
        way = f"Through {route}, the" if route else "Directly, the" if proxy else "The"
        failures.append(f"{way} {found.step} fails: {found.words}")
        if found.step == "agreement":  # Another way would lead to the same.
            break
    raise ClusterError("\n".join([f"{listener} cannot be used.", *failures]))


def _walk(member: Membership, proxy: Proxy | None) -> Iterator[_Finding]:
    """The steps on one route, up to the first that fails."""
    role, (host, port) = member.agreement.role(0), parse_address(member.agreement.address)
    step, advice = "proxy", "Check HTTPS_PROXY, and what the proxy allows."
    try:
        if proxy is None:
            step, advice = "name", "Check its spelling, and this machine's DNS."
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
            yield _Finding(step, True, f"{host} is {', '.join(str(x[4][0]) for x in found)}")
            step = "route"
            advice = (
                f"Check that the {role} runs, and that firewalls let this machine out to port "
                f"{port}. If it may only use a proxy, name that in HTTPS_PROXY."
            )
        sock = dial(member.agreement.address, proxy, _PROXY_SECONDS)
    except NoRoute as error:
        yield _Finding("proxy", True, "it answers")
        advice = (
            f"Check that the {role} runs, and that the proxy can look up its name and reach it."
        )
        yield _Finding("route", False, f"{error}. {advice}")
        return
    except (OSError, UnicodeError) as error:
        yield _Finding(
            step, False, f"{host}, port {port}: " * (not proxy) + f"{cause_of(error)}. {advice}"
        )
        return
    yield _Finding(step, True, f"port {port} takes a connection")
    yield from _greet(member, sock)


def _greet(member: Membership, sock: socket.socket) -> Iterator[_Finding]:
    role, ping = member.agreement.role(0), _Ping(sock, member)
    compare = "Compare what `torch-lcc explain` says at both ends."
    try:
        ping.serve(bool, bool, FIRST_GREETING_SECONDS, ping=True)
    except Dismissed as dismissal:
        trouble = str(dismissal)
    except (OSError, ValueError) as error:
        trouble = f"the {role} does not know this key ({cause_of(error)}). {compare}"
        if not isinstance(error, tls.TlsError):
            trouble = f"the {role} did not answer ({quote(cause_of(error))})"
        if not ping.secured and "certificate verify failed" in str(error):
            trouble = f"the {role} of another study listens there, with another key. {compare}"
            yield _Finding("agreement", False, trouble)
            return
        if not ping.secured:
            words = (
                f"{cause_of(error)}. Check that the {role} is what listens there, and have this "
                "address exempted from TLS inspection."
            )
            yield _Finding("certificate", False, words)
            return
    yield _Finding("certificate", True, f"it is the {role}'s own")
    yield _Finding("agreement", not trouble, trouble or f"both have {member.agreement.fingerprint}")


class _Ping(Endpoint):
    """Greets and leaves. The listener does not admit it, so a running party is not disturbed."""

    _has_work = False

    def __init__(self, sock: socket.socket, member: Membership) -> None:
        super().__init__(sock, tls.context_in_study(member))
        self._member = member

    def _hello(self) -> dict[str, object]:
        return {}

    def _configure(self, settings: dict[str, Any]) -> NoReturn:
        raise Dismissed(self._member.disagreement(settings.get("agreement")) or "")

    def _read_payload(self, header: Header) -> Generator[memoryview, None, None]:
        yield from ()

    def _receive(self, *_: object) -> None:
        """It has left by then."""

    def _answer_pending(self) -> None:
        """It takes no request."""
