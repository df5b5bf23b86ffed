"""Secret scales for the rows and columns of a layer's operands, under public bounds on their norms.

By Cauchy and Schwarz no dot product exceeds the product of its vectors' norms. So each vector that
is contracted is scaled to a public norm, less the √n / 2 that rounding can add.

One operand of a product is *balanced*: it is integers times a step for each row and a step for each
column, with both kinds of norm bounded, so it can be contracted either way. The other is *fitted*
to it: it takes on the steps along the contracted axis, and gets its own along the other.

A tensor's columns are its channels. Its rows may have positions, as images do, and then a row is
scaled by its strongest position. A weight's row counts as one position.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_lcc.field import scaling
from torch_lcc.field.primes import Field
from torch_lcc.field.scaling import LEAST_ENERGY, MOST_ENERGY, Array, Census
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.training.rows import Rows

Mask = NDArray[np.bool_]
# Far more than the rounding of float64 can add to a norm.
_MARGIN = 1 - 2.0**-24
# A column is scaled up if its largest entry is under this part of a usual one, squared.
_FAINT_COLUMN = 2.0**-10
# The kernels give no column a larger size, or a smaller than its inverse.
_WIDEST = 2.0**280


class Side(NamedTuple):
    """The vectors of one operand that give a result's rows, or its columns.

    `energies` has the integers' squared norm at each position. An outlier stays with the owner: it
    is zero in the shares, and has the step 0.
    """

    steps: Array
    energies: Array
    outliers: Mask


@dataclass(frozen=True)
class Table:
    """A tensor as it is scaled. With `groups` it is a weight, and each has its own columns."""

    x: Rows
    groups: int | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """Groups, the entries of one position, and positions."""
        channels, *inner = self.x.row_shape
        if self.groups is None:
            return 1, channels, math.prod(inner)
        return self.groups, channels * math.prod(inner), 1

    @property
    def inner(self) -> int:
        """The entries that a row has in one channel."""
        return math.prod(self.x.row_shape[1:])

    def parts(self) -> Iterator[tuple[slice, Tensor]]:
        groups, *row = self.shape
        parts = self.x.parts() if groups == 1 else [(slice(None), self.x.read(0, len(self.x)))]
        return ((rows, part.view(groups, -1, *row)) for rows, part in parts)

    def spread(self, by_channel: Array) -> Array:
        """One value for each entry of a row."""
        return np.repeat(by_channel.reshape(-1), self.inner).reshape(self.shape)


@dataclass(frozen=True)
class Rounding:
    """How to turn a table into integers.

    Entries are multiplied by `down` for their row and by `across` for their place in it.
    """

    table: Table
    down: Array
    across: Array
    limit: float

    def embed(self, field: Field, start: int, stop: int) -> FieldTensor:
        (groups, *row), down = self.table.shape, self.down[start:stop]
        if len(down) < stop - start:
            down = np.concatenate([down, np.zeros(stop - start - len(down))])
        values = self.table.x.read(start, stop)
        integers = scaling.round_scaled(
            values.view(groups, -1, *row), down.reshape(groups, -1), self.across, self.limit, field
        )
        return integers.reshape(*values.shape)


class Balanced(NamedTuple):
    """A tensor's scales, under which no row or column of n entries exceeds a norm of `rms` · √n."""

    rms: float
    rows: Side
    columns: Side


def balance(
    table: Table, rms: float, by_column: bool = True, lasting: bool = False
) -> tuple[Balanced, Rounding]:
    """Choose scales that bound the norms of a table's rows and of its columns.

    Without `by_column`, all columns have the step 1. A `lasting` tensor leaves the owner.
    """
    (groups, width, _), x = table.shape, table.x
    steps = np.ones(groups * x.row_shape[0])
    if by_column:
        steps = (data_sizes(x) if lasting else _activation_sizes(x, groups)).reshape(-1)
    energies, census = _survey(table, steps)
    faint = (census.peaks > 0) & (census.peaks * width < _FAINT_COLUMN)
    if by_column and faint.any():  # The sample missed them.
        steps = np.maximum(steps * np.where(faint, np.sqrt(census.peaks * width), 1), 1 / _WIDEST)
        energies, census = _survey(table, steps)
    outliers = _outliers(census.counts, lasting) if by_column or lasting else np.zeros(len(x), bool)
    if not lasting and 4 * outliers.sum() > len(x):  # Then that is just what its rows are like.
        steps, outliers = np.ones_like(steps), np.zeros_like(outliers)
        energies, census = _survey(table, steps)
    if steps.min() <= 1 / _WIDEST or steps.max() >= _WIDEST:
        outliers[:] = True
    position = (rms - 0.5) * math.sqrt(width) * _MARGIN
    down, rows = _scale_rows(x, energies, position, outliers)
    # Rows are within their bound now, and stay so when the columns beyond theirs are scaled down.
    entries = len(x) // groups * table.inner
    excess = np.maximum(1, np.sqrt(census.energies * width / entries))
    excess = excess if by_column else np.full_like(excess, excess.max())
    across = table.spread(1 / (steps * excess))
    if by_column:
        steps = np.where(census.peaks > 0, steps * excess, 0)
    else:
        rows = rows._replace(steps=rows.steps * excess[0], energies=rows.energies / excess[0] ** 2)
    columns = Side(
        steps, (census.energies * (position / excess) ** 2)[:, None], np.zeros(len(steps), bool)
    )
    limit = rms * math.sqrt(width)
    return Balanced(rms, rows, columns), Rounding(table, down, across, limit)


def fit_rows(table: Table, steps: Array, norm: float) -> tuple[Side, Rounding]:
    """Take on another operand's `steps` for each channel, and give each position this `norm`."""
    across = table.spread(steps)
    energies = _joined([scaling.row_energies(part, across) for _, part in table.parts()])
    position = (norm - math.sqrt(table.shape[1]) / 2) * _MARGIN
    down, side = _scale_rows(table.x, energies, position, np.zeros(len(table.x), bool))
    return side, Rounding(table, down, across, norm)


def fit_columns(table: Table, steps: Array, norm: float) -> tuple[Side, Rounding]:
    """Take on another operand's `steps` for each row, and give each channel this `norm`."""
    sums, peaks = np.zeros((2, *table.shape))
    for rows, part in table.parts():
        scaling.add_column_energies(part, steps[None, rows], sums, peaks)
    energies, present = sums[0].sum(1), peaks[0].max(1) > 0
    usable = (energies >= LEAST_ENERGY) & (energies <= MOST_ENERGY)
    if not np.isfinite(energies).all():
        table.x.require_finite()
    whole = (norm - math.sqrt(len(table.x) * table.inner) / 2) * _MARGIN
    own = np.sqrt(np.where(usable, energies, 0)) / whole
    side = Side(own, (usable * whole**2)[:, None], present & ~usable)
    return side, Rounding(table, steps, table.spread(_inverse(own)), norm)


def measure(table: Table, steps: Array, rms: float, outliers: Mask) -> Balanced:
    """The scales of a matrix that was rounded at these column `steps`, to at most `rms`."""
    across = table.spread(_inverse(steps))
    energies = _joined([scaling.row_energies(part, across) for _, part in table.parts()])
    rows = Side((~outliers).astype(np.float64), np.nan_to_num(energies), outliers)
    sums, peaks = np.zeros((2, *table.shape))
    for span, part in table.parts():
        scaling.add_column_energies(part, rows.steps[None, span], sums, peaks)
    by_column = np.nan_to_num(sums[0] * across[0] * across[0])
    columns = Side(np.where(peaks[0, :, 0] > 0, steps, 0), by_column, np.zeros(len(steps), bool))
    return Balanced(rms, rows, columns)


def outliers_of(table: Table, balanced: Balanced) -> Tensor:
    """A copy of the rows that the shares leave out."""
    return table.x.pick(torch.from_numpy(np.flatnonzero(balanced.rows.outliers)))


def _survey(table: Table, steps: Array) -> tuple[Array, Census]:
    """Each position's energy at these steps for the channels, and a census by channel."""
    across, counts = table.spread(1 / steps), np.zeros((len(table.x), 3), np.int64)
    sums, peaks = np.zeros((2, *table.shape))
    energies = [
        scaling.row_energies(
            part, across, Census(counts[rows].reshape(len(part), -1, 3), sums, peaks)
        )
        for rows, part in table.parts()
    ]
    sums, peaks = (x.reshape(len(steps), -1) for x in (sums, peaks))
    return _joined(energies), Census(counts, sums.sum(1), peaks.max(1))


def _outliers(counts: NDArray[np.int64], lasting: bool) -> Mask:
    """The rows in which a few entries leave too few bits for the others."""
    present, faint, lost = counts.T
    found: Mask = ((2 * faint > present) & (faint > 2)) | ((2 * lost >= present) & (lost > 0))
    found |= lasting & (8 * lost >= present) & (lost > 1)
    return found


def _scale_rows(x: Rows, energies: Array, norm: float, outliers: Mask) -> tuple[Array, Side]:
    """The multipliers that give each row's strongest position this norm."""
    strongest = energies.max(1)
    if (beyond := np.isnan(strongest)).any():
        x.require_finite()
        outliers, energies = outliers | beyond, np.nan_to_num(energies)
    steps = np.sqrt(np.where(outliers, 0, strongest)) / norm
    down = _inverse(steps)
    return down, Side(steps, energies * (down * down)[:, None], outliers)


def _inverse(steps: Array) -> Array:
    inverse: Array = np.divide(1, steps, out=np.zeros_like(steps), where=steps > 1e-300)
    return inverse


def _joined(parts: list[Array]) -> Array:
    """(rows, positions)."""
    joined = parts[0] if len(parts) == 1 else np.concatenate(parts, 1)
    return joined.reshape(-1, joined.shape[-1])


def _activation_sizes(x: Rows, groups: int) -> Array:
    """The size of each column, as (groups, channels), judged from a small sample.

    The owner recomputes whatever this gets wrong. A unit that seldom fires looks like a tiny column
    with an outlier, so outliers may raise a column to the usual size.
    """
    robust, plain = scaling.column_sizes(_sample(x, groups, 32, 64), 2)
    sizes = np.maximum(robust, np.minimum(plain, _usual(plain)))
    usual = _usual(sizes)
    # Differences this small are mostly the sample's own noise.
    return np.where((sizes == 0) | _within(sizes, usual, 2), usual, sizes)


def data_sizes(x: Rows) -> Array:
    """The size of each column, as (1, channels), for inputs that the owner will not see again.

    Odd rows and cells do not set it, except in a table that looks standardised, where they are rare
    categories.
    """
    robust, plain = scaling.column_sizes(_sample(x, 1, 32, 4096), 8)
    alike = _within(plain, _usual(plain), 4)
    sizes = np.where(alike & (2 * alike.sum() > np.count_nonzero(plain)), plain, robust)
    return np.where(sizes == 0, _usual(sizes), sizes)


def _sample(x: Rows, groups: int, fewest: int, most: int) -> Tensor:
    channels, *inner = x.row_shape
    wanted = max(
        -(-fewest // math.prod(inner)), 4, min(most, (most << 10) // math.prod(x.row_shape))
    )
    rows = x.pick(slice(None, None, -(-len(x) // wanted))) if groups == 1 else x.read(0, len(x))
    return rows.view(groups, len(rows) // groups, channels, -1)[:, :most].contiguous()


def _usual(sizes: Array) -> float:
    present = np.sort(sizes[sizes > 0])
    return float(present[len(present) // 2]) if len(present) else 1.0


def _within(sizes: Array, usual: float, factor: float) -> "np.typing.NDArray[np.bool_]":
    return (sizes > usual / factor) & (sizes < usual * factor)
