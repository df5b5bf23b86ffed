"""Several prime fields side by side. `tensor.py` has the arithmetic."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_lcc.errors import RangeError, check_count
from torch_lcc.field import operators

if TYPE_CHECKING:
    from torch_lcc.field.tensor import FieldTensor

Shape = tuple[int, ...]
MAX_AXES = 16
MAX_ENTRIES = 1 << 34


def squeezed(shape: Shape) -> list[int]:
    return [size for size in shape if size != 1]


MAX_PRIMES = 64
LARGEST_PRIME = 8191


def _is_prime(n: int) -> bool:
    return n > 1 and all(n % factor for factor in range(2, math.isqrt(n) + 1))


_PRIMES = tuple(n for n in range(LARGEST_PRIME, 7400, -2) if _is_prime(n))[:MAX_PRIMES]
MAX_BITS = math.prod(_PRIMES).bit_length() - 1


class Field:
    """The integers modulo a product of primes below 2¹³, held as one residue for each prime.

    `Field(bits=b)` takes the fewest primes that hold every signed b-bit integer, up to 828 bits.
    `Field(primes=[...])` takes up to 64 distinct odd primes. Arithmetic wraps at `modulus`;
    `evaluate` and `LCCDataParallel` choose their fields so that it never does.

    >>> field = Field(bits=51)
    >>> x = field.from_int(torch.tensor([1_500_007, -3]))
    >>> (x * x).to_int().tolist()
    [2250021000049, 9]
    """

    def __init__(self, bits: int | None = None, *, primes: Sequence[int] | None = None) -> None:
        if (bits is None) == (primes is None):
            raise ValueError("Field takes either bits or primes")
        if primes is None:
            primes = _primes_for(check_count("bits", bits, 1))
        self.primes = tuple(check_count("a prime", p, 3, LARGEST_PRIME) for p in primes)
        check_count("the number of primes", len(self.primes), 1, MAX_PRIMES)
        if len(set(self.primes)) < len(self.primes) or not all(map(_is_prime, self.primes)):
            raise ValueError(f"primes must be distinct prime numbers, got {list(self.primes)}")
        self.modulus = math.prod(self.primes)

    @property
    def bits(self) -> float:
        """log₂ of the modulus."""
        return math.log2(self.modulus)

    def from_int(self, values: Any) -> FieldTensor:
        """Embed a tensor or array of integers."""
        x = values if isinstance(values, Tensor) else torch.as_tensor(values, device="cpu")
        if x.is_floating_point() or x.is_complex() or x.dtype == torch.uint64:
            raise TypeError(f"from_int needs integers that fit int64, got {x.dtype}")
        residues = operators.from_int(x.to("cpu", torch.int64).reshape(-1), self.primes)
        return as_elements(self, residues.view(len(self.primes), *x.shape).to(x.device))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Field) and self.primes == other.primes

    def __hash__(self) -> int:
        return hash(self.primes)

    def __repr__(self) -> str:
        return f"Field(primes={list(self.primes)})"


@lru_cache(maxsize=256)
def field_holding(bound: int) -> Field:
    """The narrowest field in which no integer of magnitude up to `bound` wraps."""
    field = Field(bound.bit_length())
    return field if field.modulus > 2 * bound else Field(bound.bit_length() + 1)


def packed_bytes(field: Field, length: int) -> int:
    """The size of so many elements on the wire."""
    return 2 * len(field.primes) * operators.packed_words(length)


def _primes_for(bits: int) -> tuple[int, ...]:
    if bits > MAX_BITS:
        raise RangeError(
            f"the result needs a field of {bits} bits; the widest has {MAX_BITS}. "
            "Lower the precision, the degree or the bound on the integers."
        )
    count = next(n for n in range(1, MAX_PRIMES + 1) if math.prod(_PRIMES[:n]) >> bits)
    return _PRIMES[:count]


@lru_cache(maxsize=64)
def field_of(primes: tuple[int, ...]) -> Field:
    return Field(primes=primes)


def as_elements(field: Field, residues: Tensor) -> FieldTensor:
    """A site only shares residues, so it never loads their arithmetic."""
    from torch_lcc.field.tensor import FieldTensor

    return FieldTensor(field, residues)


def big_residues(field: Field, numbers: NDArray[np.object_]) -> Tensor:
    """The residues of a vector of Python's integers, of any size."""
    residues = [(numbers + p // 2) % p - p // 2 for p in field.primes]
    return torch.from_numpy(np.array(residues, np.int16))
