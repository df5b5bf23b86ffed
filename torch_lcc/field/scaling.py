"""The owner's kernels for rows and columns with scales of their own; see `csrc/cpu/scaling.h`.

A table is a contiguous float32 or float64 tensor of shape (groups, rows, channels, inner). An
energy is a sum of squares.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from torch_lcc.field.native import extension
from torch_lcc.field.primes import Field
from torch_lcc.field.tensor import FieldTensor

Array = NDArray[np.float64]
LEAST_ENERGY, MOST_ENERGY = 1e-170, 1e170


class Census(NamedTuple):
    """By row, its non-zero, faint and lost entries; by column, its energy and largest square."""

    counts: NDArray[np.int64]
    energies: Array
    peaks: Array


def column_sizes(table: Tensor, sweeps: int) -> tuple[Array, Array]:
    """Each channel's size without and with its outliers, or 0 if it has no entry."""
    robust, plain = np.empty((2, table.shape[0], table.shape[2]))
    extension.column_sizes(to_dlpack(table), sweeps, robust, plain)
    return robust, plain


def row_energies(table: Tensor, multipliers: Array, census: Census | None = None) -> Array:
    """For each row and position; NaN for a row that is not finite or is beyond scaling."""
    energies = np.empty((*table.shape[:2], table.shape[3]))
    extension.row_energies(to_dlpack(table), multipliers, energies, census and tuple(census))
    return energies


def add_column_energies(table: Tensor, multipliers: Array, energies: Array, peaks: Array) -> None:
    extension.column_energies(to_dlpack(table), multipliers, energies, peaks)


def round_scaled(
    table: Tensor, down: Array, across: Array, limit: float, field: Field
) -> FieldTensor:
    """A vector of the entries times their row's and column's multipliers, to the nearest."""
    residues = torch.empty(len(field.primes), table.numel(), dtype=torch.int16, device="cpu")
    extension.round_scaled(to_dlpack(table), down, across, limit, to_dlpack(residues), field.primes)
    return FieldTensor(field, residues)


def restore(
    integers: FieldTensor,
    down: Array,
    across: Array,
    table: Tensor,
    by_row: Array,
    by_column: Array,
) -> None:
    """Fill `table` with the integers times their row's and column's steps.

    `by_row` gets each position's energy without the row's step, and `by_column` is added each
    column's without its own.
    """
    residues, primes = to_dlpack(integers.flat), integers.field.primes
    extension.restore(residues, down, across, to_dlpack(table), by_row, by_column, primes)
