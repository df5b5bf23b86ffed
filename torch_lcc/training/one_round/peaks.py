"""One round's inputs and targets, which keep `precision` bits below a peak.

A gradient's program mixes rows, so they cannot have scales of their own. A row that would cost the
others their bits, or lose its own, is blank in the shares and stays with the owner.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lcc.cluster.session import Session
from torch_lcc.field import quantize
from torch_lcc.field.primes import Field
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.program.function import Argument, CompiledFunction
from torch_lcc.rounds.report import StepReport
from torch_lcc.training.encoded import EncodedRows
from torch_lcc.training.freivalds import Sketches
from torch_lcc.training.rows import Rows
from torch_lcc.training.scales import data_sizes

# A row is odd if its peak is this far above or below the median row's.
_TOWERING, _FAINT = 2.0**6, 2.0**-8
# Rows of fewer entries are faint by chance, so they count only if this part of all rows is.
_FEW_ENTRIES, _MANY = 4, 1 / 16
# A column is shifted if its values lie this many times further from zero than from each other.
_OFFSET = 8


class PeakRows(EncodedRows):
    """Rows that are rounded to `precision` bits below their largest entry.

    With `by_column`, each column has its own `scales`, which whoever uses it applies.
    """

    def __init__(
        self,
        session: Session,
        x: Rows,
        precision: int,
        field: Field,
        report: StepReport,
        by_column: bool = False,
        sketches: Sketches | None = None,
    ) -> None:
        self.precision, (self.width,) = precision, x.row_shape
        find = quantize.column_exponents if by_column else quantize.exponent
        exponents = find(x.extremes(), x.name, precision)
        self.exponents = None if isinstance(exponents, int) else exponents
        self.scales = None if self.exponents is None else quantize.powers(self.exponents)

        def embed(start: int, stop: int) -> FieldTensor:
            return quantize.quantize(
                x.read(start, stop), exponents, precision, field, start * self.width
            )

        exponent = exponents if isinstance(exponents, int) else 0
        super().__init__(session, (len(x), self.width), field, embed, report, sketches, exponent)

    def scaled(self, x: Tensor) -> Tensor:
        """Move the columns' scales into a weight that multiplies these rows, or into a result."""
        return x if self.scales is None else x * self.scales

    def rounded(self, report: StepReport) -> Tensor:
        """The matrix as it was rounded, in float64."""
        identity = CompiledFunction(lambda x: [x], [Argument("inputs", self.shard)], self.precision)
        return self.scaled(self.fetch(identity, report))


class Inputs(NamedTuple):
    """A batch's inputs as they are shared for one round.

    `odd` marks the rows that stay with the owner, and `own` has them as they would be shared.

    Each row, with its column of ones, may have been multiplied by its entry of `roots`.
    """

    shared: PeakRows
    odd: Tensor
    own: Tensor
    shift: Tensor | None = None
    roots: Tensor | None = None


def odd_rows(x: Rows, by_column: bool, faint: bool = True) -> Tensor:
    """A mask of the rows that tower over the others and, with `faint`, of those far below them."""
    inverse = torch.from_numpy(1 / data_sizes(x)[0]) if by_column else None
    peaks = torch.empty(len(x), dtype=torch.float64, device="cpu")
    for rows, part in x.parts():
        sizes = part.abs()
        if inverse is not None:
            # Sizes are relative, so the largest inverse can be brought within float32.
            sizes *= (
                (inverse / math.sqrt(inverse.max() * inverse.min())).clamp(1e-30, 1e30).to(sizes)
            )
        peaks[rows] = sizes.amax(1)
    if not (present := peaks > 0).any():
        return present
    usual = peaks[present].median()
    low = present & (peaks < _FAINT * usual) & faint
    chance = x.row_shape[0] < _FEW_ENTRIES and low.sum() <= _MANY * len(x)
    return (peaks > _TOWERING * usual) | (low & (not chance))


def offsets(x: Rows) -> Tensor | None:
    """What to take off each column, if any lies far from zero."""
    low, high = x.extremes()
    middle = low / 2 + high / 2
    far = (middle.abs() > _OFFSET * (high - low)) & (high > low)
    return middle * far if far.any() else None
