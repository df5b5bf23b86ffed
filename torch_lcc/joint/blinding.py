"""A site's shares for a joint polynomial, which end in a blinding that hides all but the result."""

import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_lcc.coding.encoding import Drawn, Encoder
from torch_lcc.coding.lagrange import Lagrange
from torch_lcc.field import masks
from torch_lcc.field.packed import words_of
from torch_lcc.field.primes import Field
from torch_lcc.field.tensor import FieldTensor, concatenate
from torch_lcc.field.wide import from_whole_floats
from torch_lcc.joint.compiled import Joint
from torch_lcc.protocol.layout import SIGMA

# So many of the noise's first bits are Gaussian. Its unit is the noise floor.
_GAUSSIAN_BITS = 8


class Blinded(NamedTuple):
    """A site's `blocks`. Decoded, its blinding adds noise under this `key` to the results."""

    joint: Joint
    blocks: list[FieldTensor]
    key: bytes

    def shares(self, code: Encoder, drawn: Drawn, ranks: Sequence[int]) -> list[Tensor]:
        full, (length,) = (
            Lagrange(code.field, code.workers, code.shards, code.privacy),
            self.blocks[0].shape,
        )
        starts, ends = (
            {rank: FieldTensor(code.field, x)[part] for rank, x in drawn.items()}
            for part in (slice(length), slice(length, None))
        )
        encoded = full.encode_around(self.blocks, starts, ranks)
        blinding = full.blinding(
            _blinding_noise(self.joint, self.key), self.joint.degree, ends, ranks
        )
        return [words_of(concatenate(parts)) for parts in zip(encoded, blinding, strict=True)]


def _blinding_noise(joint: Joint, key: bytes) -> FieldTensor:
    """What the site's blinding adds to the results: zero, unless they have a noise floor."""
    noise = joint.field.from_int(torch.zeros(joint.length, dtype=torch.int64, device="cpu"))
    start = 0
    for result in joint.results:
        for floor, entries in result.noise_floors.items():
            own = _noise(joint.field, len(entries), floor, key + b"%d " % (start + entries[0]))
            noise.residues.numpy()[:, start + entries] = own.residues.numpy()
        start += math.prod(result.shape)
    return noise


def _noise(field: Field, count: int, floor: int, key: bytes) -> FieldTensor:
    """Gaussian in its first digits, and uniform in the rest."""
    low = max(0, floor.bit_length() - _GAUSSIAN_BITS)
    first = SIGMA * (floor >> low) * normal(count, hashlib.sha256(key).digest())
    noise = from_whole_floats(field, np.rint(first))
    while bits := min(low, 60):
        words = masks.words(count, hashlib.sha256(key + b"%d" % low).digest())
        digits = torch.from_numpy((words >> np.uint64(64 - bits)).astype(np.int64))
        noise, low = noise * (1 << bits) + field.from_int(digits), low - bits
    return noise


def normal(count: int, key: bytes) -> NDArray[np.float64]:
    """Standard normal numbers, by Box and Muller's method on 32-bit words. None exceeds 6.8."""
    first, second = (masks.words(count, key).view("<u4").reshape(2, count) + 0.5) * 2.0**-32
    return np.asarray(np.sqrt(-2 * np.log(first)) * np.cos(2 * np.pi * second))
