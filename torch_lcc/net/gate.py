"""A study's one open port, and who may join there."""

import errno
import re
import socket
from collections.abc import Mapping
from dataclasses import dataclass

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from torch_lcc.errors import ClusterError
from torch_lcc.net import sockets, tls
from torch_lcc.net.roster import Roster
from torch_lcc.net.tls import context_in_study
from torch_lcc.protocol import sealing
from torch_lcc.protocol.agreement import LISTENER, Agreement
from torch_lcc.protocol.frames import NONCE_BYTES
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.parties import identity_of
from torch_lcc.protocol.text import parse_address


@dataclass(frozen=True)
class StudyGate:
    """Admits the parties that hold a key of the agreement, and the same agreement."""

    member: Membership
    nonce_bytes: int = NONCE_BYTES

    def roster(self) -> Roster:
        agreement = self.member.agreement
        names, role = [site.name for site in agreement.sites], agreement.role(LISTENER)
        return Roster(len(agreement.workers), None, agreement.address, sites=names, listener=role)

    def context(self) -> tls.Context:
        return context_in_study(self.member)

    def rank_of(self, certificate: bytes) -> int:
        return rank_in_study(self.member.agreement, certificate)

    def refusal(self, rank: int, hello: Mapping[str, object]) -> str | None:
        agreement = self.member.agreement
        if refusal := self.member.disagreement(hello.get("agreement")):
            return refusal
        if agreement.role(rank) == "worker":
            try:  # Every site would refuse a request that held a bad one.
                sealing.link_key(
                    agreement.parties[rank], agreement.fingerprint, str(hello.get("key"))
                )
            except ValueError as error:
                return str(error)
            return None
        return self.site_refusal(hello)

    def site_refusal(self, hello: Mapping[str, object]) -> str | None:
        nonce = hello.get("nonce")
        if not isinstance(nonce, str) or not re.fullmatch(
            f"[0-9a-f]{{{2 * self.nonce_bytes}}}", nonce
        ):
            return "its greeting has no nonce"
        return None

    def welcome(self, rank: int, first: bool) -> dict[str, object]:
        return {"agreement": self.member.agreement.fingerprint}

    def passable(self) -> bool:
        return True


def listen(address: str, own: bool) -> socket.socket:
    """Open the port.

    Unless it must be this machine's `own`, an address may be a NAT's and give only the port.
    """
    host, port = parse_address(address)
    try:
        try:
            return sockets.withhold(sockets.listen((host, port)))
        except OSError as error:
            if own or not (
                isinstance(error, socket.gaierror) or error.errno == errno.EADDRNOTAVAIL
            ):
                raise
        everywhere = "::" if socket.has_dualstack_ipv6() else "0.0.0.0"
        return sockets.withhold(sockets.listen((everywhere, port)))
    except OSError as error:
        raise ClusterError(f"cannot listen on {address}: {error}") from error


def rank_in_study(agreement: Agreement, certificate: bytes) -> int:
    """The rank of the key that a party proved to hold, or of the worker that it hosts; else -1."""
    try:
        found = x509.load_der_x509_certificate(certificate)
        key, name = found.public_key(), found.subject.rfc4514_string()
    except Exception:  # OpenSSL accepts certificates that this parser does not, in many ways.
        return -1
    rank = agreement.ranks.get(identity_of(key), -1) if isinstance(key, Ed25519PublicKey) else -1
    return rank - len(agreement.workers) * (agreement.hosted and name == f"CN={tls.HOSTED_NAME}")
