"""Secret randomness from AES-256-CTR: uniform field elements, and noise."""

import math
import os
from collections.abc import Callable

import numpy as np
import torch
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from numpy.typing import NDArray
from torch import Tensor

from torch_lcc.field import native, ops
from torch_lcc.field.tensor import Field, FieldTensor

# Words for all primes are drawn in pieces of this many, so that they are still cached when used.
_PIECE = 1 << 17
_SLACK = 256
_ZEROS = memoryview(bytes(4 * _PIECE))


def uniform(field: Field, shape: tuple[int, ...], key: bytes | None = None) -> FieldTensor:
    """Exactly uniform and independent of every seed that a user can set.

    The same 32-byte `key` gives the same elements on every machine.
    """
    primes, length = field.primes, math.prod(shape)
    out = native.residues(len(primes), length)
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
        if ops.sample(drawn, out if step == length else out[:, start : start + step], primes):
            start += step
    return FieldTensor(field, out).reshape(*shape)


def normal(key: bytes) -> Callable[[int], NDArray[np.float64]]:
    """A function that returns so many more standard normal numbers, from a 32-byte key.

    Box and Muller's method on 32-bit words, so none exceeds 6.8.
    """
    stream = _stream(key)

    def draw(count: int) -> NDArray[np.float64]:
        pairs = -(-count // 2)
        words = np.frombuffer(stream.update(bytes(8 * pairs)), "<u4")
        first, second = ((words + 0.5) * 2.0**-32).reshape(2, pairs)
        # Cosine and sine come from the half angle's tangent, which NumPy computes far faster.
        tangent = np.tan(np.pi * second)
        square = tangent * tangent
        factor = np.sqrt(-2 * np.log(first)) / (1 + square)
        return np.concatenate([(1 - square) * factor, 2 * tangent * factor])[:count]

    return draw


def words(count: int, key: bytes | None = None) -> NDArray[np.uint64]:
    """Uniform 64-bit words, by default under a new key."""
    return np.frombuffer(_stream(key or os.urandom(32)).update(bytes(8 * count)), "<u8")


def rounded_normal(count: int, deviation: float) -> NDArray[np.int64]:
    """Gaussian noise, rounded to integers, that differential privacy can rest on.

    Each inverts the normal distribution at a point drawn with 127 bits, so that no integer in the
    tails is skipped. None exceeds 13.2 deviations, beyond which 2⁻¹²⁸ of the distribution lies.
    """
    high, low = words(2 * count).reshape(2, count)
    tail = high * 2.0**-65 + ((low >> 1) + 0.5) * 2.0**-128
    size = np.rint(deviation * torch.special.ndtri(torch.from_numpy(tail)).numpy())
    return np.asarray(np.where(low & 1, size, -size), np.int64)


def _stream(key: bytes) -> CipherContext:
    return Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()


# A seed is a 256-bit key, held as a payload's 16-bit words.
SEED_BYTES, SEED_WORDS = 32, 16


class Seeded(FieldTensor):
    """Random field elements with the `seed` that gives them, which can be sent in their place.

    A reshape keeps the seed. Every other operation gives a plain tensor.
    """

    __slots__ = ("seed",)

    def __init__(self, values: FieldTensor, seed: Tensor) -> None:
        super().__init__(values.field, values.residues)
        self.seed = seed

    def reshape(self, *shape: int) -> FieldTensor:
        return self if shape == self.shape else Seeded(super().reshape(*shape), self.seed)


def draw(field: Field, shape: tuple[int, ...]) -> Seeded:
    """New uniform elements, with their seed."""
    key = os.urandom(SEED_BYTES)
    seed = torch.frombuffer(bytearray(key), dtype=torch.int16)
    return Seeded(uniform(field, shape, key), seed)


def expand(seed: Tensor, field: Field, shape: tuple[int, ...]) -> FieldTensor:
    """The elements that a seed stands for, on the seed's device."""
    if seed.shape != (SEED_WORDS,):
        raise ValueError(f"a seed must have {SEED_BYTES} bytes")
    return uniform(field, shape, seed.cpu().numpy().tobytes()).to(seed.device)


def payload_of(share: FieldTensor) -> Tensor:
    """What is sent for a share: its seed if it has one, and otherwise its residues."""
    return share.seed if isinstance(share, Seeded) else share.residues
