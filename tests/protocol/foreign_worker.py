"""A study's worker, written from docs/protocol.md. It imports nothing of torch_lcc, nor torch.

python foreign_worker.py TERMS.json KEY_FILE VERSION
"""

import datetime
import hashlib
import hmac
import itertools
import json
import socket
import ssl
import struct
import sys
import tempfile
import time
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hpke, serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

HELLO, WELCOME, BYE, RESULT, FAILED, SUM, BEAT = 1, 2, 3, 7, 9, 12, 21
HEADER = struct.Struct("<BQIQ")
SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)


def fingerprint(terms):
    digits = hashlib.sha256(json.dumps([1, terms], sort_keys=True).encode()).hexdigest()
    return " ".join(digits[i : i + 4] for i in range(0, 40, 4))


def public(party):
    return bytes.fromhex(party["identity"].removeprefix("ed25519:"))


def frame(kind, sequence, meta=b"", payload=b""):
    return HEADER.pack(kind, sequence, len(meta), len(payload)) + meta + payload


def word_count(n):
    return n // 512 * 416 + n % 512


def to_bytes(vector):
    words = []
    for row in vector:
        whole = len(row) // 512 * 512
        for tile, j, lane in itertools.product(range(0, whole, 512), range(13), range(32)):
            spare = sum((row[tile + 32 * k + lane] >> j & 1) << k for k in (13, 14, 15))
            words.append(row[tile + 32 * j + lane] % 2**13 + spare)
        words += [r % 2**16 for r in row[whole:]]
    return struct.pack(f"<{len(words)}H", *words)


def from_bytes(data, primes, n):
    words, vector = struct.unpack(f"<{len(data) // 2}h", data), []
    for start in range(0, len(words), word_count(n)):
        row = []
        for tile, k, lane in itertools.product(range(n // 512), range(16), range(32)):
            own = words[start + 416 * tile + lane :][:416:32]
            bits = own[k] if k < 13 else sum((word >> k & 1) << j for j, word in enumerate(own))
            row.append((bits + 2**12) % 2**13 - 2**12)
        vector.append([*row, *words[start + n // 512 * 416 : start + word_count(n)]])
    if any(abs(r) > p // 2 for p, row in zip(primes, vector, strict=True) for r in row):
        raise ValueError("a residue is out of range")
    return vector


def expand(seed, primes, n):
    stream = Cipher(algorithms.AES(seed), modes.CTR(bytes(16))).encryptor()
    m = max(1, min(n, 2**17 // len(primes)))
    c = m + 3 * max(65536 % p for p in primes) * m // 2**17 + 256
    vector = [[] for _ in primes]
    while k := min(m, n - len(vector[0])):
        piece = []
        for p in primes:
            words, limit = struct.unpack(f"<{c}H", stream.update(bytes(2 * c))), 65536 // p * p
            spares = (word for word in words[k:] if word < limit)
            piece.append([word if word < limit else next(spares, None) for word in words[:k]])
        if all(None not in words for words in piece):
            for p, row, words in zip(primes, vector, piece, strict=True):
                row += [word % p - p // 2 for word in words]
    return vector


class Worker:
    def __init__(self, terms, key, link_key=None):
        self.terms, self.key, self.fingerprint = terms, key, fingerprint(terms)
        self.rank = 1 + list(map(public, terms["workers"])).index(
            key.public_key().public_bytes_raw()
        )
        self.link_key = link_key or X25519PrivateKey.generate()
        self.link = self.link_key.public_key().public_bytes_raw()
        signature = key.sign(b"torch_lcc link key 1\0" + self.fingerprint.encode() + self.link)
        self.notice = (self.link + signature).hex()

    def add(self, meta, payload):
        request, count = json.loads(meta), len(self.terms["sites"])
        sites, primes, keys, n = (request[key] for key in ("sites", "primes", "keys", "length"))
        if request["agreement"] != self.fingerprint or request["formula"] is not None:
            raise ValueError("it is not a sum of this study")
        fewest = count - self.terms["absent"] * (request["query"] == "loss")
        if sites != [site for site in range(count) if site in sites] or len(sites) < fewest:
            raise ValueError("it lists too few sites")
        present = [rank for rank, key in enumerate(keys, 1) if key is not None]
        first = (request["step"] + request["piece"]) * request["privacy"]
        seeded = (present.index(self.rank) - first) % len(present) < request["privacy"]
        size = 144 + 16 + (32 if seeded else 2 * len(primes) * word_count(n)) + 16
        if len(payload) != size * len(sites):
            raise ValueError("it has not one share for each site")
        shares = []
        for place, site in enumerate(sites):
            plain = self.open(site, hashlib.sha256(meta).digest(), payload[place * size :][:size])
            shares.append(expand(plain, primes, n) if seeded else from_bytes(plain, primes, n))
        return to_bytes(
            [(sum(terms) + p // 2) % p - p // 2 for terms in zip(*rows, strict=True)]
            for p, *rows in zip(primes, *shares, strict=True)
        )

    def open(self, site, digest, sealed):
        envelope, salt, ciphertext = sealed[:144], sealed[144:160], sealed[160:]
        ends = struct.pack("<II", site, self.rank) + self.link
        context = b"torch_lcc envelope 1\0" + self.fingerprint.encode() + ends
        try:
            letter = SUITE.decrypt(envelope, self.link_key, context)
            signer = Ed25519PublicKey.from_public_bytes(public(self.terms["sites"][site]))
            signer.verify(letter[32:], context + letter[:32])
            # HKDF-Expand, for one block.
            key = hmac.digest(letter[:32], b"torch_lcc share 1\0" + salt + digest + b"\1", "sha256")
            return AESGCM(key).decrypt(bytes(12), ciphertext, None)
        except (InvalidSignature, InvalidTag):
            raise ValueError("a share is not for this request") from None

    def serve(self, version):
        with self.dial() as sock, sock.makefile("rb") as incoming:
            hello = {"version": version, "agreement": self.fingerprint, "key": self.notice}
            sock.sendall(frame(HELLO, 0, json.dumps(hello).encode()))
            expected = WELCOME
            while True:
                kind, sequence, *sizes = HEADER.unpack(incoming.read(HEADER.size))
                meta, payload = map(incoming.read, sizes)
                if kind == BEAT:
                    sock.sendall(frame(BEAT, 0, b""))
                    continue
                if kind == BYE:
                    return json.loads(meta or "{}").get("reason")
                if kind != expected or json.loads(meta)["agreement"] != self.fingerprint:
                    return "the coordinator broke the protocol"
                if kind == SUM:
                    try:
                        answer = frame(RESULT, sequence, b"", self.add(meta, payload))
                    except ValueError as error:
                        answer = frame(
                            FAILED, sequence, json.dumps({"reason": str(error)}).encode()
                        )
                    sock.sendall(answer)
                expected = SUM

    def dial(self):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE  # The key is checked.
        with tempfile.NamedTemporaryFile(buffering=0) as file:
            file.write(self.credentials())
            context.load_cert_chain(file.name)
        host, _, port = self.terms["address"].rpartition(":")
        while True:
            try:
                sock = context.wrap_socket(socket.create_connection((host, int(port))))
            except ConnectionRefusedError:
                time.sleep(0.05)
                continue
            shown = x509.load_der_x509_certificate(sock.getpeercert(binary_form=True))
            if shown.public_key().public_bytes_raw() != public(self.terms["coordinator"]):
                raise ConnectionError("that is not the coordinator")
            return sock

    def credentials(self):
        own, pem = self.key.public_key(), serialization.Encoding.PEM
        issuer, subject = (
            x509.Name.from_rfc4514_string(f"CN={name}")
            for name in (own.public_bytes_raw().hex(), "party")
        )
        dates = datetime.datetime(2000, 1, 1), datetime.datetime(9999, 1, 1)
        certificate = (
            x509.CertificateBuilder(issuer, subject, own, 1, *dates)
            .add_extension(x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.CLIENT_AUTH]), True)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName("party")]), False)
            .sign(self.key, None)
        )
        plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        return certificate.public_bytes(pem) + self.key.private_bytes(pem, *plain)


if __name__ == "__main__":
    terms, stored = (json.loads(Path(name).read_text()) for name in sys.argv[1:3])
    key = serialization.load_pem_private_key(stored["private_key"].encode(), None)
    reason = Worker(terms, key).serve(sys.argv[3])
    print(*sys.modules)
    sys.exit(reason)
