"""An owner's random shares, which travel as the seeds that give them."""

import os

import torch
from torch import Tensor

from torch_lcc.field import masks
from torch_lcc.field.packed import words_of
from torch_lcc.field.primes import Field
from torch_lcc.field.tensor import FieldTensor

# A seed is held as a payload's 16-bit words.
SEED_WORDS = masks.SEED_BYTES // 2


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
    key = os.urandom(masks.SEED_BYTES)
    seed = torch.frombuffer(bytearray(key), dtype=torch.int16)
    return Seeded(masks.uniform(field, shape, key), seed)


def expand(seed: Tensor, field: Field, shape: tuple[int, ...]) -> FieldTensor:
    """The elements that a seed stands for, on the seed's device."""
    if seed.shape != (SEED_WORDS,):
        raise ValueError(f"a seed must have {masks.SEED_BYTES} bytes")
    return masks.uniform(field, shape, seed.cpu().numpy().tobytes()).to(seed.device)


def payload_of(share: FieldTensor) -> Tensor:
    """What is sent for a share: its seed if it has one, and otherwise its packed residues."""
    return share.seed if isinstance(share, Seeded) else words_of(share)
