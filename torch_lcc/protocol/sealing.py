"""Shares from a site to a worker, which the coordinator relays and can neither read nor forge.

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

_HPKE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
_KEY, _SIGNATURE, _TAG, _SALT = 32, 64, 16, 16
_ENVELOPE = _KEY + _KEY + _SIGNATURE + _TAG
# What sealing adds to a share.
OVERHEAD_BYTES = _ENVELOPE + _SALT + _TAG
_NONCE = bytes(12)  # Each key encrypts one message.


class LinkKey:
    """A worker's key for one link. `notice` is its public half, signed."""

    def __init__(self, worker: Membership) -> None:
        self.worker, self._private = worker, X25519PrivateKey.generate()
        public = self._private.public_key().public_bytes_raw()
        signature = worker.key.sign(_statement(worker.agreement.fingerprint, public))
        self.notice = (public + signature).hex()
        self._secrets: dict[int, tuple[bytes, bytes]] = {}

    def open(self, site: int, digest: bytes, sealed: memoryview, share: memoryview) -> None:
        """Fill `share`, or raise `ValueError` unless that site sealed it for this very request."""
        salt, body = sealed[_ENVELOPE : _ENVELOPE + _SALT], sealed[_ENVELOPE + _SALT :]
        try:
            secret = self._secret(site, bytes(sealed[:_ENVELOPE]))
            _cipher(secret, bytes(salt), digest).decrypt_into(_NONCE, body, None, share)
        except (InvalidSignature, InvalidTag, ValueError):
            name = self.worker.agreement.sites[site].name
            raise ValueError(f"the share of {name} is not for this request") from None

    def _secret(self, site: int, envelope: bytes) -> bytes:
        if site not in self._secrets or self._secrets[site][0] != envelope:
            agreement, key = self.worker.agreement, self._private.public_key()
            context = _context(agreement.fingerprint, site, self.worker.rank, key)
            letter = _HPKE.decrypt(envelope, self._private, context)
            secret, signature = letter[:_KEY], letter[_KEY:]
            agreement.sites[site].public_key.verify(signature, context + secret)
            self._secrets[site] = envelope, secret
        return self._secrets[site][1]


class Sealer:
    """Encrypts a site's shares to one link `key` of the worker with rank `worker`."""

    def __init__(self, site: Membership, worker: int, key: X25519PublicKey) -> None:
        self.key, self._secret, agreement = key, os.urandom(_KEY), site.agreement
        context = _context(agreement.fingerprint, site.site_index, worker, key)
        letter = self._secret + site.key.sign(context + self._secret)
        self._envelope = _HPKE.encrypt(letter, key, context)

    def seal(self, digest: bytes, share: memoryview, sealed: memoryview) -> None:
        """Fill `sealed`, which is `OVERHEAD_BYTES` longer than the share."""
        salt, start = os.urandom(_SALT), _ENVELOPE + _SALT
        sealed[:start] = self._envelope + salt
        _cipher(self._secret, salt, digest).encrypt_into(_NONCE, share, None, sealed[start:])


@lru_cache(maxsize=4096)
def link_key(worker: Party, fingerprint: str, notice: str) -> X25519PublicKey:
    """The key in a notice. Raises `ValueError` unless this worker signed it for this study."""
    try:
        if len(notice) != 2 * (_KEY + _SIGNATURE):  # Spaces could pad it, and the cache keeps it.
            raise ValueError
        signed = bytes.fromhex(notice)
        worker.public_key.verify(signed[_KEY:], _statement(fingerprint, signed[:_KEY]))
        key = X25519PublicKey.from_public_bytes(signed[:_KEY])
        X25519PrivateKey.generate().exchange(key)  # Refuses a point of small order.
    except (InvalidSignature, ValueError):
        raise ValueError(f"the key for {worker.name} is not one that it signed") from None
    return key


def _cipher(secret: bytes, salt: bytes, digest: bytes) -> AESGCM:
    label = b"torch_lcc share 1\0" + salt + digest
    return AESGCM(HKDFExpand(hashes.SHA256(), _KEY, label).derive(secret))


def _statement(fingerprint: str, key: bytes) -> bytes:
    return b"torch_lcc link key 1\0" + fingerprint.encode() + key


def _context(fingerprint: str, site: int, worker: int, key: X25519PublicKey) -> bytes:
    ends = struct.pack("<II", site, worker) + key.public_bytes_raw()
    return b"torch_lcc envelope 1\0" + fingerprint.encode() + ends
