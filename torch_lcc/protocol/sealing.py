"""Shares from a site to a worker, which whoever relays them can neither read nor forge.

A worker makes an X25519 key for each link and signs it with its long-term key. For each such key a
site draws a secret, signs it with the study, both ends and that key, and puts both in an envelope
under HPKE (RFC 9180). Each share is under AES-256-GCM, with a key that HKDF derives from the
secret, a salt and the request's digest. The envelope goes with every share, so that a worker can
join any request, but it is made and opened once: that takes longer than a share of 1 MB.

No long-term key encrypts, so stealing one later opens nothing. The signature names the worker, so
that one worker cannot pass a site's secret on to another.
"""

import os
import struct
from functools import lru_cache

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hashes, hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.parties import Party

HPKE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
KEY_BYTES, _SIGNATURE, _TAG, _SALT = 32, 64, 16, 16
ENVELOPE_BYTES = KEY_BYTES + KEY_BYTES + _SIGNATURE + _TAG
# What `encrypt` adds to a message, and what sealing adds to a share.
ENCRYPTION_BYTES = _SALT + _TAG
OVERHEAD_BYTES = ENVELOPE_BYTES + ENCRYPTION_BYTES
SHARE = "share"
_NONCE = bytes(12)  # Each key encrypts one message.
View = memoryview
_NONE = View(b"")


class Sealer:
    """Encrypts a site's shares to one link `key` of the worker with rank `worker`."""

    def __init__(self, site: Membership, worker: int, key: X25519PublicKey) -> None:
        self.key, self.secret, agreement = key, os.urandom(KEY_BYTES), site.agreement
        context = envelope_context(agreement.fingerprint, site.site_index, worker, key)
        letter = self.secret + site.key.sign(context + self.secret)
        self._envelope = HPKE.encrypt(letter, key, context)

    def seal(self, digest: bytes, share: memoryview, sealed: memoryview) -> None:
        """Fill `sealed`, which is `OVERHEAD_BYTES` longer than the share."""
        sealed[:ENVELOPE_BYTES] = self._envelope
        encrypt(self.secret, SHARE, digest, share, sealed[ENVELOPE_BYTES:])


def encrypt(
    secret: bytes, label: str, digest: bytes, plain: View, out: View, aad: View = _NONE
) -> None:
    """Fill `out` with a salt and a ciphertext, bound to a purpose, a request's digest and `aad`."""
    out[:_SALT] = salt = os.urandom(_SALT)
    _cipher(secret, salt, digest, label).encrypt_into(_NONCE, plain, aad, out[_SALT:])


def decrypt(
    secret: bytes, label: str, digest: bytes, sealed: View, out: View, aad: View = _NONE
) -> None:
    """Undo `encrypt`, or raise `ValueError`."""
    cipher = _cipher(secret, bytes(sealed[:_SALT]), digest, label)
    try:
        cipher.decrypt_into(_NONCE, sealed[_SALT:], aad, out)
    except InvalidTag:
        raise ValueError("it was not sealed for this request") from None


@lru_cache(maxsize=4096)
def link_key(worker: Party, fingerprint: str, notice: str) -> X25519PublicKey:
    """The key in a notice. Raises `ValueError` unless this worker signed it for this study."""
    try:
        if len(notice) != 2 * (
            KEY_BYTES + _SIGNATURE
        ):  # Spaces could pad it, and the cache keeps it.
            raise ValueError
        signed = bytes.fromhex(notice)
        worker.public_key.verify(signed[KEY_BYTES:], key_statement(fingerprint, signed[:KEY_BYTES]))
        key = X25519PublicKey.from_public_bytes(signed[:KEY_BYTES])
        X25519PrivateKey.generate().exchange(key)  # Refuses a point of small order.
    except (InvalidSignature, ValueError):
        raise ValueError(f"the key for {worker.name} is not one that it signed") from None
    return key


def _cipher(secret: bytes, salt: bytes, digest: bytes, label: str) -> AESGCM:
    info = f"torch_lcc {label} 1\0".encode() + salt + digest
    return AESGCM(HKDFExpand(hashes.SHA256(), KEY_BYTES, info).derive(secret))


def key_statement(fingerprint: str, key: bytes) -> bytes:
    return b"torch_lcc link key 1\0" + fingerprint.encode() + key


def envelope_context(fingerprint: str, site: int, worker: int, key: X25519PublicKey) -> bytes:
    ends = struct.pack("<II", site, worker) + key.public_bytes_raw()
    return b"torch_lcc envelope 1\0" + fingerprint.encode() + ends
