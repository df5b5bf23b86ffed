"""Certificates, for a cluster's keys and a federation's alike."""

from __future__ import annotations

import datetime

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from torch_lcc.net import tls
from torch_lcc.net.tls import OWNER_NAME
from torch_lcc.protocol.agreement import COORDINATOR, Agreement
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.parties import Party, identity_of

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


def context_in_study(member: Membership) -> tls.Context:
    """TLS for a party to a study, which trusts just the identities in the agreement.

    Each party is its own authority. That is trusted for its key and not for its signature, so any
    party can write the others' certificates of authority.
    """
    agreement, server = member.agreement, member.rank == COORDINATOR
    peers = agreement.parties[1:] if server else [agreement.coordinator]
    anchors = [issue(_authority(p), p.public_key, _authority(p), member.key) for p in peers]
    name = OWNER_NAME if server else "party"
    own = issue(name, member.party.public_key, _authority(member.party), member.key)
    return tls.context(server, "".join(anchors), own, member.private_key)


def rank_in_study(agreement: Agreement, certificate: bytes) -> int:
    """The rank of the key that a peer proved to hold, whatever names stand beside it; else -1."""
    try:
        key = x509.load_der_x509_certificate(certificate).public_key()
    except Exception:  # OpenSSL accepts certificates that this parser does not, in many ways.
        return -1
    return agreement.ranks.get(identity_of(key), -1) if isinstance(key, Ed25519PublicKey) else -1


def _authority(party: Party) -> str:
    return party.identity[-64:]
