"""The query behind `Federation.moments`: each input column's count, mean and deviation.

Sites send exact sums of the values and of their squares, so the total depends on the pooled rows
alone. Rounded sums would carry each site's magnitude in their low bits, and would lose the variance
of a column with a large offset.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_lcc.errors import SiteError
from torch_lcc.field.primes import Shape
from torch_lcc.local.resources import Local
from torch_lcc.protocol.layout import Layout, Segment
from torch_lcc.protocol.profile import TensorSpec
from torch_lcc.protocol.request import QueryCall
from torch_lcc.protocol.terms import Values
from torch_lcc.queries.base import Descriptions, SumQuery

if TYPE_CHECKING:
    from torch_lcc.queries.asker import Asker

# The most columns, and the bits of a value before and after the binary point.
MAX_COLUMNS, _WHOLE_BITS, _FRACTION_BITS = 1 << 18, 160, 192
_DIGIT = 32
# Dekker's constant, which splits a float64 into halves whose products are exact.
_SPLIT = 2.0**27 + 1


@dataclass(frozen=True)
class Moments:
    """For each input column: how many values are not NaN, their mean, and their standard deviation.

    The divisor is the count. A column with no value has NaN for both.
    """

    count: Tensor
    mean: Tensor
    std: Tensor

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.count, self.mean, self.std))


class ColumnMoments(SumQuery):
    """The pooled statistics of the input columns."""

    def __init__(self, local: Local) -> None:
        super().__init__(local)
        self.description = local.row

    def segments(self, call: QueryCall) -> list[Segment]:
        if self.local.row is None or call.details:
            raise ValueError("this site does not offer that")
        return _segments(self.local.row)

    def words(self, call: QueryCall, encoding: Layout) -> tuple[None, str]:
        return None, "its columns' moments"

    def values(self, call: QueryCall, weights: Sequence[Tensor]) -> Values:
        data = self.local.data
        assert data is not None
        return _power_sums(data.inputs(), math.prod(self.local.row or ()), data.columns)

    @classmethod
    def parse(cls, description: object) -> Shape:
        return TensorSpec.parse(["", "torch.float64", description]).shape

    @classmethod
    def run(cls, asker: "Asker", *args: Any) -> Moments:
        from torch_lcc.queries.comparison import of_all  # No site loads it.

        row: Shape = ()

        def segments(sites: Descriptions) -> list[Segment]:
            nonlocal row
            row = of_all(sites, "shape of a row", "no input rows of one shape")
            if not 0 < math.prod(row) <= MAX_COLUMNS:
                raise SiteError(
                    f"moments takes rows of 1 to {MAX_COLUMNS} columns, got shape {row}"
                )
            return _segments(row)

        total = asker.total(asker.call(), segments)
        return _pooled(row, *total.values)


def _segments(row: Shape) -> list[Segment]:
    """Each column's count, and its exact Σ x and Σ x² in fixed point."""
    columns, bits = math.prod(row), _FRACTION_BITS + _WHOLE_BITS
    return [
        Segment(f"power {power}", (columns,), None, width=32 + power * bits) for power in range(3)
    ]


def _pooled(row: Shape, count: Tensor, first: Sequence[int], second: Sequence[int]) -> Moments:
    """From the exact sums in fixed point, so that a large offset cancels nothing."""
    pairs = [
        (a / (n << _FRACTION_BITS), math.sqrt(max(0, n * b - a * a) / (n << _FRACTION_BITS) ** 2))
        if n > 0
        else (math.nan, math.nan)
        for n, a, b in zip(count.tolist(), first, second, strict=True)
    ]
    mean, std = torch.tensor(pairs, dtype=torch.float64, device="cpu").T.contiguous()
    return Moments(count.view(row), mean.view(row), std.view(row))


def _power_sums(
    chunks: Iterable[Tensor], columns: int, names: Sequence[str] | None
) -> list[NDArray[Any]]:
    """Each column's count, Σ x and Σ x² in fixed point, skipping NaN."""
    count, first, second = np.zeros(columns, np.int64), _Sum(columns), _Sum(columns)
    for chunk in chunks:
        x = chunk.cpu().double().numpy().reshape(-1, columns)
        known = ~np.isnan(x)
        count += known.sum(0)
        x = np.where(known, x, 0)
        for column in np.flatnonzero(np.abs(x).max(0) >= 2.0**_WHOLE_BITS)[:1]:
            name = names[column] if names else int(column)
            raise ValueError(f"column {name!r} is infinite, or beyond the limit of 2^{_WHOLE_BITS}")
        x = np.trunc(np.ldexp(x, _FRACTION_BITS))
        high = x * _SPLIT - (x * _SPLIT - x)
        low = x - high
        first.add(x)
        for product in (high * high, 2 * high * low, low * low):
            second.add(product)
    return [count, first.total(), second.total()]


class _Sum:
    """Of whole numbers held in float64, digit by digit in base 2³², for up to 2²⁹ rows."""

    def __init__(self, columns: int) -> None:
        self._columns = columns
        self._digits: defaultdict[int, Any] = defaultdict(int)

    def add(self, x: NDArray[np.float64]) -> None:
        while peak := np.abs(x).max():
            shift = (math.frexp(peak)[1] - 1) // _DIGIT * _DIGIT
            digits = np.trunc(x * 2.0**-shift)
            self._digits[shift] += digits.astype(np.int64).sum(0)
            x = x - digits * 2.0**shift

    def total(self) -> NDArray[np.object_]:
        total = np.zeros(self._columns, object)
        for shift, digits in self._digits.items():
            total += digits.astype(object) << shift
        return total
