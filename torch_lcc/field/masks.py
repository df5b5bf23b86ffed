"""Secret randomness from AES-256-CTR: uniform field elements, and noise."""

import math
import os
from typing import TYPE_CHECKING

import numpy as np
import torch
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from numpy.typing import NDArray
from torch import Tensor

from torch_lcc.field import native, operators
from torch_lcc.field.primes import Field, as_elements

if TYPE_CHECKING:
    from torch_lcc.field.tensor import FieldTensor

SEED_BYTES = 32
# Words for all primes are drawn in pieces of this many, so that they are still cached when used.
_PIECE = 1 << 17
_SLACK = 256
_ZEROS = memoryview(bytes(4 * _PIECE))


def uniform(field: Field, shape: tuple[int, ...], key: bytes | None = None) -> "FieldTensor":
    """`residues` as field elements of this shape."""
    return as_elements(field, residues(field, math.prod(shape), key)).reshape(*shape)


def residues(field: Field, length: int, key: bytes | None = None) -> Tensor:
    """Exactly uniform and independent of every seed that a user can set.

    The same 32-byte `key` gives the same elements on every machine.
    """
    primes = field.primes
    out = native.room(len(primes), length)
    stream = _stream(key or os.urandom(32))
    step = max(1, min(length, _PIECE // len(primes)))
    rejected = max(65536 % p for p in primes) / 65536
    count = step + int(1.5 * rejected * step) + _SLACK
    # Older releases of cryptography want a spare cipher block at the end of the buffer.
    room = np.empty(len(primes) * count + 8, np.int16)
    drawn, buffer = torch.from_numpy(room[:-8].reshape(len(primes), count)), room.data.cast("B")
    start = 0
    while start < length:
        stream.update_into(_ZEROS[: drawn.nbytes], buffer)
        # Whether the spare words suffice is independent of the accepted ones, so a retry is fair.
        if operators.sample(drawn, out if step == length else out[:, start : start + step], primes):
            start += step
    return out


def words(count: int, key: bytes | None = None) -> NDArray[np.uint64]:
    """Uniform 64-bit words, by default under a new key."""
    return np.frombuffer(_stream(key or os.urandom(32)).update(bytes(8 * count)), "<u8")


def noise(key: bytes, place: int, count: int) -> Tensor:
    """Uniform 32-bit words from a `place` in a key's stream, which is a multiple of 4."""
    room = np.empty(count + 4, np.int32)
    for start in range(0, count, _PIECE):
        out = room[start:].data.cast("B")
        _stream(key, (place + start) // 4).update_into(_ZEROS[: 4 * (count - start)], out)
    return torch.from_numpy(room[:count])


def rounded_normal(count: int, deviation: float) -> NDArray[np.int64]:
    """Gaussian noise, rounded to integers, that differential privacy can rest on.

    Each inverts the normal distribution at a point drawn with 127 bits, so that no integer in the
    tails is skipped. None exceeds 13.2 deviations, beyond which 2⁻¹²⁸ of the distribution lies.
    """
    high, low = words(2 * count).reshape(2, count)
    tail = high * 2.0**-65 + ((low >> 1) + 0.5) * 2.0**-128
    size = np.rint(deviation * torch.special.ndtri(torch.from_numpy(tail)).numpy())
    return np.asarray(np.where(low & 1, size, -size), np.int64)


def _stream(key: bytes, block: int = 0) -> CipherContext:
    return Cipher(algorithms.AES(key), modes.CTR(block.to_bytes(16, "big"))).encryptor()
