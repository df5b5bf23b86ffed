"""Numbers that are too wide for int64, into the field and out of it."""

import numpy as np
import torch
from numpy.typing import NDArray

from torch_lcc.field.primes import Field
from torch_lcc.field.tensor import FieldTensor


def from_whole_floats(field: Field, numbers: NDArray[np.float64]) -> FieldTensor:
    """A vector of whole numbers that are held in float64, as field elements."""
    if max(numbers.max(initial=0), -numbers.min(initial=0)) < 2.0**62:
        return field.from_int(torch.from_numpy(numbers.astype(np.int64)))
    high = np.trunc(numbers * 2.0**-60)
    return from_whole_floats(field, high) * (1 << 60) + from_whole_floats(
        field, numbers - high * 2.0**60
    )


def to_big_ints(vector: FieldTensor) -> NDArray[np.object_]:
    """A vector's signed values as Python's integers, by the Chinese remainder theorem."""
    modulus, total = vector.field.modulus, np.zeros(vector.shape, object)
    for p, residues in zip(vector.field.primes, vector.residues.numpy(), strict=True):
        rest = modulus // p
        total += residues.astype(object) * (rest * pow(rest, -1, p))
    signed: NDArray[np.object_] = (total + modulus // 2) % modulus - modulus // 2
    return signed
