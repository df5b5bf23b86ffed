"""Mutually authenticated TLS 1.3 through memory buffers, and the certificates that it needs.

pyOpenSSL uses the OpenSSL inside `cryptography`, whose AES-GCM is faster than most systems' own.
"""

import contextlib
import datetime
import re
import threading
from collections.abc import Iterator
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID
from OpenSSL import SSL, crypto

from torch_lcc.protocol.agreement import LISTENER
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.parties import Party
from torch_lcc.protocol.text import parse_address, quote

# The only name that may act as a TLS server.
OWNER_NAME = "owner"
# The name under which a site's key stands for the worker that it hosts.
HOSTED_NAME = "hosted"
IMPOSTOR = "a middlebox or another server shows a certificate from"
_RECORD = 1 << 14
_PARTIAL_WRITES = 0x1  # OpenSSL's SSL_MODE_ENABLE_PARTIAL_WRITE.
# How OpenSSL reports a certificate from another authority, whichever end notices first.
_FOREIGN = ("certificate", "unknown ca", "alert decrypt error")


class TlsError(OSError):
    """The other end was refused, refused us, or sent what is not TLS."""

    @property
    def foreign(self) -> bool:
        return any(words in str(self) for words in _FOREIGN)


class Context(NamedTuple):
    """One party's TLS settings, and whether it is the side that listens.

    One that dials says the listener's `host`, since firewalls and load balancers go by that.
    """

    settings: SSL.Context
    server: bool
    host: str = ""


def library() -> str:
    """The name and version of the OpenSSL in use."""
    return SSL.OpenSSL_version(SSL.OPENSSL_VERSION).decode()


def context(server: bool, authorities: str, certificate: str, private_key: str) -> Context:
    """TLS settings that trust these authorities and no other. All three are in PEM."""
    settings = SSL.Context(SSL.TLS_SERVER_METHOD if server else SSL.TLS_CLIENT_METHOD)
    settings.set_min_proto_version(SSL.TLS1_3_VERSION)
    settings.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT)
    # Nothing is resumed, so every link proves its key.
    settings.set_options(SSL.OP_NO_TICKET)
    settings.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    settings.clear_mode(_PARTIAL_WRITES)  # One call then makes many records.
    store = settings.get_cert_store()
    assert store is not None
    try:
        for authority in x509.load_pem_x509_certificates(authorities.encode()):
            store.add_cert(crypto.X509.from_cryptography(authority))
        key = serialization.load_pem_private_key(private_key.encode(), None)
        if not isinstance(key, Ed25519PrivateKey):
            raise ValueError("the private key is not Ed25519")
        settings.use_certificate(x509.load_pem_x509_certificate(certificate.encode()))
        settings.use_privatekey(key)
        settings.check_privatekey()
    except (SSL.Error, crypto.Error, UnsupportedAlgorithm) as error:
        raise TlsError(_reason(error)) from None
    return Context(settings, server)


class Channel:
    """One end of a TLS session. `pending` says whether `take` may have bytes to send.

    A second thread may send, if both hold `lock` to `encrypt` and `take`. `records` counts those.
    """

    def __init__(self, context: Context) -> None:
        self._connection, self._server = SSL.Connection(context.settings, None), context.server
        if context.server:
            self._connection.set_accept_state()
        else:
            self._connection.set_connect_state()
            if re.fullmatch(r"[a-zA-Z0-9.-]{0,250}[a-zA-Z]", context.host):  # No IP address.
                self._connection.set_tlsext_host_name(context.host.encode())
        self.secured = self.pending = False
        self.lock, self.records = threading.Lock(), 0

    @property
    def certificate(self) -> bytes:
        """The other end's, in DER."""
        found = self._connection.get_peer_certificate()
        return crypto.dump_certificate(crypto.FILETYPE_ASN1, found) if found else b""

    def handshake(self) -> None:
        """Go as far as the bytes that have come allow."""
        self.pending = True
        with self:
            self._connection.do_handshake()
            if not self._server:
                self._require_owner()
            self.secured = True

    def feed(self, data: memoryview) -> None:
        with self, self.lock:
            self._connection.bio_write(data)

    def take(self, size: int) -> bytes:
        data = b""
        with self:
            data = self._connection.bio_read(size)
        self.pending = len(data) == size
        return data

    def encrypt(self, data: memoryview) -> None:
        self.pending, self.records = True, self.records - (-len(data) // _RECORD)
        with self:
            self._connection.sendall(data)
            return
        raise TlsError("the other end left a handshake message unfinished")

    def decrypt(self, wanted: memoryview, more: Iterator[memoryview]) -> memoryview:
        """Fill `wanted`, then each buffer of `more`. Returns the part that is still wanted."""
        read = self._connection.recv_into
        with self:
            while True:
                while not wanted:
                    wanted = next(more)
                with self.lock:
                    wanted = wanted[read(wanted, _RECORD) :]
        return wanted

    def _require_owner(self) -> None:
        """OpenSSL has checked the chain and that the certificate is a server's, but no name."""
        try:
            found = x509.load_der_x509_certificate(self.certificate)
            names = found.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        except Exception as error:  # OpenSSL accepts certificates that this parser does not.
            raise TlsError("certificate verify failed: it names no listener") from error
        if OWNER_NAME not in names.get_values_for_type(x509.DNSName):
            raise TlsError("certificate verify failed: it is not the listener's")

    def __enter__(self) -> None:
        """A block of calls to OpenSSL, which ends quietly once that needs more bytes."""

    def __exit__(self, _: object, error: BaseException | None, __: object) -> bool:
        if not isinstance(error, SSL.Error) or isinstance(error, SSL.WantReadError):
            return isinstance(error, SSL.WantReadError)
        if isinstance(error, SSL.ZeroReturnError | SSL.SysCallError):
            raise ConnectionResetError("the link was closed") from None
        self.pending = True  # An alert.
        if "malloc failure" in str(error):
            raise MemoryError from None
        raise TlsError(self._impostor() or _reason(error)) from None

    def _impostor(self) -> str:
        """What to say if the listener's certificate is not one that this library makes."""
        with contextlib.suppress(Exception):  # There is none, or it cannot be read.
            shown = self._connection.get_peer_cert_chain(as_cryptography=True) or []
            issuer = shown[0].issuer.rfc4514_string()
            if not (self._server or re.fullmatch("CN=(authority|[0-9a-f]{64})", issuer)):
                return f"{IMPOSTOR} {quote(issuer)}"
        return ""


def _reason(error: Exception) -> str:
    """OpenSSL gives a list of (library, function, reason)."""
    entries = error.args[0] if error.args and isinstance(error.args[0], list) else ()
    return "; ".join(entry[-1] for entry in entries) or str(error)


_PEM = serialization.Encoding.PEM


def issue(name: str, key: Ed25519PublicKey, issuer: str, signer: Ed25519PrivateKey) -> str:
    """A certificate in PEM. It is an authority's if `name` is the `issuer`."""

    def subject(common: str) -> x509.Name:
        return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common)])

    builder = x509.CertificateBuilder(
        issuer_name=subject(issuer),
        subject_name=subject(name),
        public_key=key,
        serial_number=x509.random_serial_number(),
        # Keys do not expire, so a wrong clock cannot stop a job. To revoke one, make a new set.
        not_valid_before=datetime.datetime(1970, 1, 2),
        not_valid_after=datetime.datetime(9999, 12, 31),
    ).add_extension(x509.BasicConstraints(ca=name == issuer, path_length=None), critical=True)
    if name != issuer:
        owner = name == OWNER_NAME
        usage = ExtendedKeyUsageOID.SERVER_AUTH if owner else ExtendedKeyUsageOID.CLIENT_AUTH
        builder = builder.add_extension(x509.ExtendedKeyUsage([usage]), critical=True)
        builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), False)
    return builder.sign(signer, None).public_bytes(_PEM).decode()


def context_in_study(member: Membership) -> Context:
    """TLS for a party to a study, which trusts just the identities in the agreement.

    Each party is its own authority. That is trusted for its key and not for its signature, so any
    party can write the others' certificates of authority.
    """
    agreement, server = member.agreement, member.rank == LISTENER
    dialling = agreement.sites if agreement.hosted else agreement.parties[1:]
    others = dialling if server else [agreement.listener]
    anchors = [issue(_authority(p), p.public_key, _authority(p), member.key) for p in others]
    name = OWNER_NAME if server else HOSTED_NAME if member.hosted else "party"
    own = issue(name, member.party.public_key, _authority(member.party), member.key)
    settings = context(server, "".join(anchors), own, member.private_key)
    return settings._replace(host=parse_address(agreement.address)[0])


def _authority(party: Party) -> str:
    return party.identity[-64:]
