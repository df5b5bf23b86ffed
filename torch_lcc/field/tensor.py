"""Tensors over a `Field`, and their arithmetic."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_lcc.errors import RangeError
from torch_lcc.field import ops
from torch_lcc.field.primes import Field


class FieldTensor:
    """A tensor over a `Field`. `residues` is int16 and centred, with a leading axis of primes."""

    __slots__ = ("field", "residues")

    def __init__(self, field: Field, residues: Tensor) -> None:
        self.field = field
        self.residues = residues

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.residues.shape)[1:]

    @property
    def flat(self) -> Tensor:
        """The residues as (primes, entries)."""
        x = self.residues
        return x if x.ndim == 2 else x.reshape(len(self.field.primes), -1)

    def to_int(self) -> Tensor:
        """The signed values as int64. Raises `RangeError` if one does not fit."""
        values, fits = ops.to_int(self.flat.cpu(), self.field.primes)
        if not fits:
            raise RangeError("a result does not fit torch.int64")
        result: Tensor = values.view(self.shape).to(self.residues.device)
        return result

    def to_float(self) -> Tensor:
        """The signed values as float64."""
        values: Tensor = ops.to_float(self.flat.cpu(), self.field.primes)
        return values.view(self.shape).to(self.residues.device)

    def narrowed(self, field: Field) -> FieldTensor:
        """The same values in a field made of this one's first primes."""
        if field.primes == self.field.primes:
            return self
        if self.field.primes[: len(field.primes)] != field.primes:
            raise ValueError(f"{field} is not a part of {self.field}")
        return FieldTensor(field, self.residues[: len(field.primes)])

    def to(self, device: torch.device | str) -> FieldTensor:
        return self._like(self.residues.to(device))

    def __add__(self, other: FieldTensor | int) -> FieldTensor:
        return self._elementwise(ops.add, other)

    def __sub__(self, other: FieldTensor | int) -> FieldTensor:
        return self._elementwise(ops.sub, other)

    def __mul__(self, other: FieldTensor | int) -> FieldTensor:
        return self._elementwise(ops.mul, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: int) -> FieldTensor:
        return -self + other

    def __neg__(self) -> FieldTensor:
        return self._like(-self.residues)

    def __matmul__(self, other: FieldTensor) -> FieldTensor:
        """As `torch.matmul`, vectors and broadcast batches included."""
        from torch_lcc.field import limbs  # A worker that only adds never loads it.

        other = self._operand(other)
        left, right = self.shape, other.shape
        if not left or not right or left[-1] != right[max(-2, -len(right))]:
            raise ValueError(f"a matrix product needs equal inner sizes, got {left} and {right}")
        if len(left) == len(right) == 2:
            pair = self.residues.unsqueeze(1), other.residues.unsqueeze(1)
            return self._like(limbs.matmul(*pair, self.field.primes).squeeze(1))
        a = self.reshape(1, *left) if len(left) == 1 else self
        b = other.reshape(*right, 1) if len(right) == 1 else other
        batch = broadcast(left[:-2], right[:-2])
        first, second = (
            x.expand(*batch, *x.shape[-2:]).reshape(math.prod(batch), *x.shape[-2:]).residues
            for x in (a, b)
        )
        product = self._like(limbs.matmul(first, second, self.field.primes))
        return product.reshape(*batch, *left[-2:-1], *(right[-1:] if len(right) > 1 else ()))

    def sum(self, dim: int | None = None) -> FieldTensor:
        """The sum along one axis, or of all entries."""
        if dim is None:
            return self.reshape(-1).sum(0)
        shape = self.shape
        dim = range(len(shape))[dim]
        before, after = shape[:dim], shape[dim + 1 :]
        terms = self.reshape(math.prod(before), shape[dim], math.prod(after))
        return self._like(ops.sum(terms.residues, self.field.primes)).reshape(*before, *after)

    def reshape(self, *shape: int) -> FieldTensor:
        if shape == self.shape:
            return self
        return self._like(self.residues.reshape(len(self.field.primes), *shape))

    def permute(self, *order: int) -> FieldTensor:
        return self._like(self.residues.permute(0, *(axis + 1 for axis in order)))

    def expand(self, *shape: int) -> FieldTensor:
        if shape == self.shape:
            return self
        padded = self.reshape(*[1] * (len(shape) - len(self.shape)), *self.shape)
        return self._like(padded.residues.expand(-1, *shape))

    @property
    def mT(self) -> FieldTensor:
        """The last two axes swapped."""
        if len(self.shape) < 2:
            raise ValueError(f"a transpose needs two axes, got shape {self.shape}")
        return self._like(self.residues.mT)

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> FieldTensor:
        parts = index if isinstance(index, tuple) else (index,)
        return self._like(self.residues[(slice(None), *parts)])

    def unfold(self, window: Window) -> FieldTensor:
        """(batch, channels, y, x) images to (channels, taps, batch, y', x') patches."""
        places = positions(window, self.shape[2:])
        return self._like(ops.unfold(self.residues, window, places, self.field.primes))

    def fold(self, window: Window, size: tuple[int, ...]) -> FieldTensor:
        """Patches back to images of `size`, adding where they overlap."""
        return self._like(ops.fold(self.residues, window, size, self.field.primes))

    def __repr__(self) -> str:
        # No values: these are secrets, and a repr ends up in logs.
        return f"FieldTensor(shape={self.shape}, primes={len(self.field.primes)})"

    def _like(self, residues: Tensor) -> FieldTensor:
        return FieldTensor(self.field, residues)

    def _operand(self, other: FieldTensor | int) -> FieldTensor:
        if isinstance(other, int):
            return scalar(self.field, other, self.residues.device)
        if not isinstance(other, FieldTensor):
            raise TypeError(
                f"expected a field tensor or an int, got {type(other).__name__}; "
                "convert it with field.from_int"
            )
        if other.field is not self.field and other.field != self.field:
            raise ValueError(f"operands must share a field, got {self.field} and {other.field}")
        return other

    def _elementwise(self, op: Callable[..., Tensor], other: FieldTensor | int) -> FieldTensor:
        other = self._operand(other)
        shape = broadcast(self.shape, other.shape)
        right = other if math.prod(other.shape) == 1 else other.expand(*shape)
        result = op(self.expand(*shape).flat, right.flat, self.field.primes)
        return self._like(result).reshape(*shape)


def broadcast(a: tuple[int, ...], b: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that two shapes broadcast to."""
    if a == b:
        return a
    pairs = list(zip((1,) * (len(b) - len(a)) + a, (1,) * (len(a) - len(b)) + b, strict=True))
    if any(m != n and 1 not in (m, n) for m, n in pairs):
        raise ValueError(f"shapes {a} and {b} do not broadcast")
    return tuple(n if m == 1 else m for m, n in pairs)


def concatenate(parts: Sequence[FieldTensor], dim: int = 0) -> FieldTensor:
    if len(parts) == 1:
        return parts[0]
    pieces = [part.residues for part in parts]
    if pieces[0].is_cuda:
        return FieldTensor(parts[0].field, torch.cat(pieces, dim + 1))
    # torch.cat would wake OpenMP's threads, which then spin through the round that follows.
    joined = np.concatenate([piece.numpy() for piece in pieces], dim + 1)
    return FieldTensor(parts[0].field, torch.from_numpy(joined))


def split(packed: FieldTensor, shapes: Sequence[tuple[int, ...]]) -> list[FieldTensor]:
    """Cut a vector into consecutive tensors of the given shapes, without copying."""
    if len(shapes) == 1:
        return [packed.reshape(*shapes[0])]
    pieces = packed.residues.split_with_sizes([math.prod(shape) for shape in shapes], 1)
    return [
        FieldTensor(packed.field, piece).reshape(*shape)
        for piece, shape in zip(pieces, shapes, strict=True)
    ]


def joined(parts: Sequence[FieldTensor]) -> FieldTensor:
    """The reverse of `split`."""
    return concatenate([FieldTensor(part.field, part.flat) for part in parts])


def scalar(field: Field, value: int, device: torch.device | str = "cpu") -> FieldTensor:
    """Embed one integer of any size."""
    residues = [(value + p // 2) % p - p // 2 for p in field.primes]
    return FieldTensor(field, torch.tensor(residues, dtype=torch.int16, device=device))


# Kernel, stride, padding and dilation, each as height then width.
Window = tuple[int, ...]


def positions(window: Window, size: Sequence[int]) -> tuple[int, int]:
    """How many places the window takes along each axis of an image."""
    height, width = (
        (length + 2 * padding - dilation * (kernel - 1) - 1) // stride + 1
        for length, (kernel, stride, padding, dilation) in zip(
            size, (window[0::2], window[1::2]), strict=True
        )
    )
    return height, width
