"""Vectors of integers of any size, into a field and out of it."""

import numpy as np
import torch
from numpy.typing import NDArray

from torch_lcc.field.tensor import Field, FieldTensor


def embed(field: Field, numbers: NDArray[np.object_]) -> FieldTensor:
    """Python's integers as field elements."""
    residues = [(numbers + p // 2) % p - p // 2 for p in field.primes]
    return FieldTensor(field, torch.from_numpy(np.array(residues, np.int16)))


def embed_floats(field: Field, numbers: NDArray[np.float64]) -> FieldTensor:
    """Whole numbers that are held in float64."""
    if max(numbers.max(initial=0), -numbers.min(initial=0)) < 2.0**62:
        return field.from_int(torch.from_numpy(numbers.astype(np.int64)))
    high = np.trunc(numbers * 2.0**-60)
    return embed_floats(field, high) * (1 << 60) + embed_floats(field, numbers - high * 2.0**60)


def lift(vector: FieldTensor) -> NDArray[np.object_]:
    """The signed values, by the Chinese remainder theorem."""
    modulus, total = vector.field.modulus, np.zeros(vector.shape, object)
    for p, residues in zip(vector.field.primes, vector.residues.numpy(), strict=True):
        rest = modulus // p
        total += residues.astype(object) * (rest * pow(rest, -1, p))
    signed: NDArray[np.object_] = (total + modulus // 2) % modulus - modulus // 2
    return signed
