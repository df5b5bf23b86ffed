"""A decoded product as real numbers, and which of its rows and columns rounding may have spoilt.

Rounding errs by a variance of 1/12 in each integer, so an entry of a product errs by at most the
two vectors' energies over 12. That is compared with the norms that the result turned out to have.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_lcc.field import scaling
from torch_lcc.field.primes import Shape
from torch_lcc.field.scaling import Array
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.program.products import Dense, Product
from torch_lcc.training.layered.widths import Contraction
from torch_lcc.training.scales import Mask, Side

# One position may be small by chance, or faint by nature. So a row of many is in doubt if this part
# of them miss the tolerance by the first factor, or if any is so faint as to miss it by the second.
_MANY, _POSITION, _FAINTEST = 1 / 16, 16, 64


def tolerance(contraction: Contraction, precision: int) -> float:
    """The relative error up to which a row or a column passes: 2⁻¹¹ at the default precision."""
    return max(8 * contraction.error, min(2.0 ** (5 - precision), 2.0**-6))


class Norms(NamedTuple):
    """For each row or column, the squares of the error that rounding causes and of the result."""

    errors: Array
    found: Array

    def beyond(self, tolerance: float) -> Mask:
        return ~(self.errors <= tolerance**2 * self.found)


@dataclass(frozen=True)
class DecodedProduct:
    """A layer's result as real numbers, with what is needed to judge its rounding errors.

    `rows` and `columns` have the operands' scales. `by_position` compares error and result at each
    position of each row, and `by_column` in each column. For images, `faintness` is each row's
    largest squared relative error in a patch of the input.
    """

    values: Tensor
    rows: Side
    columns: Side
    by_position: Norms
    by_column: Norms
    faintness: Array | None

    @property
    def by_row(self) -> Norms:
        return Norms(*(x.sum(1) for x in self.by_position))

    def doubts(self, tolerance: float) -> tuple[Mask, Mask]:
        """The rows and the columns that are not known to be within it, outliers apart."""
        rows = self.by_row.beyond(tolerance)
        if self.faintness is not None:
            missed = self.by_position.beyond(_POSITION * tolerance).sum(1)
            rows |= missed > np.maximum(1, _MANY * np.count_nonzero(self.by_position.errors, 1))
            rows |= self.faintness > (_FAINTEST * tolerance) ** 2
        return rows, self.by_column.beyond(tolerance) & (self.columns.steps > 0)


def of_rows(
    shards: Sequence[FieldTensor],
    rows: Side,
    columns: Side,
    dtype: torch.dtype,
    product: Product,
    contraction: Contraction,
    backward: bool,
) -> DecodedProduct:
    """An output, or with `backward` an input's gradient, whose rows are spread over the shards."""
    height, channels, *size = shards[0].shape
    count, inner = len(rows.steps), math.prod(size)
    values = _empty((count, channels, *size), dtype)
    across = np.repeat(columns.steps, inner).reshape(1, channels, inner)
    by_position, by_column = np.empty((count, inner)), np.zeros((1, channels, inner))
    for start, shard in zip(range(0, count, height), shards, strict=False):
        span = slice(start, min(count, start + height))
        table = values[span].view(1, -1, channels, inner)
        own = shard if start + height <= count else shard[: count - start]
        scaling.restore(
            own, rows.steps[None, span], across, table, by_position[None, span], by_column
        )
    energies = _pooled(product, rows.energies, backward)
    filled = _pooled(product, (rows.energies > 0) / math.prod(product.weight_shape[2:]), backward)
    faintness = None
    if inner > 1:
        faintness = (filled * contraction.terms / 12 / np.maximum(energies, 1e-300)).max(1)
    errors = _errors(rows.steps[None], energies[None], filled[None], columns)
    return DecodedProduct(
        values,
        rows,
        columns,
        Norms(errors[0], by_position),
        Norms(errors[1], by_column[0].sum(1)),
        faintness,
    )


def of_weight(
    integers: FieldTensor, rows: Side, columns: Side, dtype: torch.dtype, groups: int
) -> DecodedProduct:
    """A weight's gradient. Its columns are the input's channels, each with all its taps."""
    values, taps = _empty(integers.shape, dtype), math.prod(integers.shape[2:])
    down = rows.steps.reshape(groups, -1)
    across = np.repeat(columns.steps, taps).reshape(groups, -1, 1)
    by_row, by_column = np.empty((*down.shape, 1)), np.zeros(across.shape)
    scaling.restore(integers, down, across, values.view(*down.shape, -1, 1), by_row, by_column)
    energies = rows.energies.reshape(groups, -1, 1)
    errors = _errors(down, energies, np.sign(energies), columns)
    by_rows = Norms(errors[0], by_row.reshape(-1, 1) / taps)
    by_columns = Norms(errors[1], by_column.reshape(-1, taps).mean(1))
    return DecodedProduct(values, rows, columns, by_rows, by_columns, None)


def _errors(steps: Array, energies: Array, filled: Array, columns: Side) -> tuple[Array, Array]:
    """By position and by column, without their own steps. Arguments have groups as a first axis.

    `filled` is the part of a vector that may be other than zero, since zeros round exactly.
    """
    weights, other = (x.reshape(len(steps), -1) for x in (columns.steps**2, columns.energies))
    present, squares = other > 0, steps * steps
    by_position = (
        filled * (weights * other).sum(1)[:, None, None]
        + energies * (weights * present).sum(1)[:, None, None]
    )
    by_column = (
        present * (squares * energies.sum(2)).sum(1)[:, None]
        + other * (squares * filled.sum(2)).sum(1)[:, None]
    )
    return by_position.reshape(-1, energies.shape[2]) / 12, by_column.reshape(-1) / 12


def _empty(shape: Shape, dtype: torch.dtype) -> Tensor:
    wide = torch.float64 if dtype == torch.float64 else torch.float32
    return torch.empty(shape, dtype=wide, device="cpu")


def _pooled(product: Product, by_position: Array, backward: bool) -> Array:
    """For each position of a result, the sum of `by_position` over those that it is made from."""
    if isinstance(product, Dense):
        return by_position
    sizes, places = product.size, product.places
    values = by_position.reshape(len(by_position), *(places if backward else sizes))
    for axis, (size, count, kernel, stride, padding, dilation) in enumerate(
        zip(sizes, places, *product.geometry, strict=True), 1
    ):
        values = np.moveaxis(values, axis, 0)
        padded = np.zeros((size + 2 * padding, *values.shape[1:]))
        taps = [padded[tap * dilation :: stride][:count] for tap in range(kernel)]
        if backward:
            for tap in taps:
                tap += values
            values = padded[padding : padding + size]
        else:
            padded[padding : padding + size] = values
            values = sum(taps[1:], taps[0])
        values = np.moveaxis(values, 0, axis)
    return values.reshape(len(values), -1)
