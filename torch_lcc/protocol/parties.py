"""A party's long-term key, which it makes itself, and the public identity that it hands out."""

import re
from dataclasses import dataclass

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from torch_lcc.protocol.text import check_name

_PREFIX = "ed25519:"


@dataclass(frozen=True)
class Party:
    """A name and a public key in an agreement. `run_by` is the organisation behind a worker."""

    name: str
    identity: str
    run_by: str = ""

    @property
    def public_key(self) -> Ed25519PublicKey:
        return Ed25519PublicKey.from_public_bytes(
            bytes.fromhex(self.identity.removeprefix(_PREFIX))
        )


def identity_of(key: Ed25519PublicKey) -> str:
    """A public key as the text that stands in files."""
    return _PREFIX + key.public_bytes_raw().hex()


def check_identity(identity: object, what: str) -> str:
    """An identity that a person wrote, in its normal form."""
    if not isinstance(identity, str) or not re.fullmatch(
        rf"{_PREFIX}[0-9a-f]{{64}}", identity.strip().lower()
    ):
        raise ValueError(
            f"{what} must be {_PREFIX!r} and 64 hexadecimal digits, as in a .pub file; "
            f"got {identity!r:.90}"
        )
    return identity.strip().lower()


def generate(name: str) -> tuple[Party, str]:
    """A new party, and its private key in PEM."""
    key = Ed25519PrivateKey.generate()
    return Party(check_name(name, "a party's name"), identity_of(key.public_key())), to_pem(key)


def parse_private(pem: str) -> Ed25519PrivateKey:
    """The private key in a PEM text."""
    key = load_pem_private_key(pem.encode(), None)
    if not isinstance(key, Ed25519PrivateKey):
        raise ValueError("it is not an Ed25519 key")
    return key


def to_pem(key: Ed25519PrivateKey) -> str:
    """A private key as PEM text, unencrypted."""
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()
