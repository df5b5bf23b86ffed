"""Real numbers to field elements and back, with warnings for what one scale would round away.

A tensor with exponent e stands for its integers times 2^e. The integers' bound depends on the
precision alone; the exponent depends on the values and never leaves the owner.
"""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lcc.errors import NonFiniteError, PrecisionWarning, RangeError, check_count
from torch_lcc.field import ops
from torch_lcc.field.arrays import as_tensor
from torch_lcc.field.primes import Field
from torch_lcc.field.tensor import FieldTensor

DEFAULT_PRECISION = 16
# The exponent of an all-zero tensor: below any other, so that it never decides a common scale.
ZERO_EXPONENT = -1000


def check_precision(precision: object) -> int:
    return check_count("precision", precision, 2, 53)


def limit(precision: int) -> int:
    """The largest magnitude of a quantized value."""
    return 1 << (precision - 1)


def integer_bound(dtype: torch.dtype) -> int | None:
    """The largest magnitude that an integer dtype holds, or None for floats."""
    if dtype.is_floating_point:
        return None
    return 1 if dtype == torch.bool else max(-torch.iinfo(dtype).min, torch.iinfo(dtype).max)


def as_comparable(x: Tensor) -> Tensor:
    """`x` itself, unless torch cannot take a maximum in its dtype."""
    usual = (torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64)
    return (
        x
        if x.dtype in usual or (x.is_floating_point() and x.element_size() > 1)
        else as_real(x, "")
    )


def as_real(values: Any, name: str) -> Tensor:
    """As `as_tensor`, in float32 if that is exact and in float64 otherwise."""
    x = as_tensor(values, name)
    if x.dtype in (torch.float32, torch.float64):
        return x
    return x.float() if x.element_size() <= 2 else x.double()


def largest(x: Tensor, name: str) -> float:
    """The largest magnitude in `x`, which must be finite."""
    if x.numel() == 0:
        return 0.0
    low, high = torch.aminmax(x)
    peak = max(-float(low), float(high))
    if not math.isfinite(peak):
        raise _non_finite(x, name)
    return peak


def exponent(x: Tensor, name: str, precision: int) -> int:
    """The smallest exponent at which `x` fits the precision."""
    peak = largest(x, name)
    if peak == 0:
        return ZERO_EXPONENT
    return max(math.frexp(peak)[1] - (precision - 1), ZERO_EXPONENT + 1)


def column_peaks(x: Tensor) -> Tensor:
    return torch.maximum(x.amax(0), -x.amin(0))


def column_exponents(x: Tensor, name: str, precision: int) -> Tensor:
    """`exponent` for each column of a matrix."""
    peaks = column_peaks(x)
    if not math.isfinite(peaks.max()):
        raise _non_finite(x, name)
    exponents = (torch.frexp(peaks).exponent - (precision - 1)).clamp(min=ZERO_EXPONENT + 1)
    return exponents.masked_fill_(peaks == 0, ZERO_EXPONENT)


def powers(exponents: Tensor) -> Tensor:
    """2^exponents in float64, written straight into the exponent bits."""
    return ((exponents.long() + 1023).clamp(0, 2046) << 52).view(torch.float64)


def quantize(
    x: Tensor, exponents: int | Tensor, precision: int, field: Field, start: int = 0
) -> FieldTensor:
    """Round `x` / 2^exponents without bias; a tensor of exponents applies along the last axis.

    The noise is a hash of torch's seed, the position and the value. It consumes no random state,
    so dropout and shuffling run as in plain torch, and a repeated or resumed step rounds alike.
    `start` is the position of the first entry, so that a part rounds as it would in the whole.
    """
    if isinstance(exponents, int):
        scales = torch.tensor([math.ldexp(1.0, -exponents)], dtype=torch.float64, device="cpu")
    else:
        scales = powers(-exponents)
    seed = (torch.initial_seed() * 0x9E3779B97F4A7C15 >> 32) + start & 0xFFFFFFFF
    residues = ops.quantize(x.reshape(-1), scales, float(limit(precision)), seed, field.primes)
    return FieldTensor(field, residues).reshape(*x.shape)


def rescale(integers: Tensor, factor: float, exponent: int) -> Tensor:
    """Multiply decoded float64 `integers` by factor · 2^exponent, in place."""
    # Two steps when the power alone is beyond float64, although the product need not be.
    first = max(-900, min(exponent, 900))
    integers.mul_(math.ldexp(factor, first))
    if first != exponent:
        if exponent - first > 1023:
            raise RangeError("a result is too large for float64")
        integers.mul_(math.ldexp(1.0, exponent - first))
    return integers


def cast(x: Tensor, dtype: torch.dtype, remedy: str) -> Tensor:
    """A decoded result in the dtype that torch would give it."""
    result = x.to(dtype)
    fits = result.isfinite().all() if dtype.is_floating_point else result.long().equal(x)
    if not fits:
        raise RangeError(f"a result does not fit {dtype}; {remedy} in a wider dtype")
    return result


def _non_finite(x: Tensor, name: str) -> NonFiniteError:
    position = tuple((~x.isfinite()).nonzero()[0].tolist())
    return NonFiniteError(
        f"{name} must be finite, but holds {float(x[position])} at position {position}. "
        "Clean the data or, if training diverged, lower the learning rate."
    )


def warn_of_loss(name: str, part: str, indices: Sequence[int], trouble: str) -> None:
    """Give a `PrecisionWarning` that names these rows, columns or other parts of a tensor."""
    if len(indices):
        listed = ", ".join(map(str, indices[:8])) + (", ..." if len(indices) > 8 else "")
        warnings.warn(f"{name}: {part} {listed} {trouble}", PrecisionWarning, stacklevel=3)


def warn_of_faint(
    x: Tensor, name: str, precision: int, remedy: str, axes: Iterable[int] | None = None
) -> None:
    """Name the rows, columns or other slices along `axes` that keep under half of their bits."""
    if x.numel() == 0 or x.ndim == 0:
        return
    x = as_comparable(x)
    trouble = (
        f"lost precision beside much larger values. {remedy}, or raise precision above {precision}."
    )
    for axis in range(x.ndim) if axes is None else axes:
        low, high = _ranges(x, axis)
        peaks = torch.maximum(high, -low)
        faint = (peaks > 0) & (peaks < _threshold(peaks.max(), precision))
        # Single entries are small by chance now and then.
        chance = x.numel() == len(peaks) and 2 * faint.sum() < (peaks > 0).sum()
        if faint.any() and not chance:
            warn_of_loss(name, _part(x, axis), faint.nonzero()[:, 0].tolist(), trouble)
            return


def warn_of_offsets(x: Tensor, name: str, precision: int) -> None:
    """Name the columns of a batch whose variation keeps under half of the bits."""
    if x.ndim > 1:
        low, high = _ranges(as_comparable(x), 1)
        spread = high - low
        lost = (spread > 0) & (spread < _threshold(torch.maximum(high, -low), precision))
        warn_of_loss(
            name,
            _part(x, 1),
            lost.nonzero()[:, 0].tolist(),
            "varies so little about its mean that rounding loses the variation. Subtract the "
            f"mean, or raise precision above {precision}.",
        )


def _threshold(peak: Tensor, precision: int) -> Tensor:
    return peak * 2.0 ** -(precision // 2 + 1)


def _ranges(x: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The least and the greatest value at each index of an axis, in float64."""
    others = [other for other in range(x.ndim) if other != axis]
    low, high = (x.amin(others), x.amax(others)) if others else (x, x)
    return as_real(low, "").double(), as_real(high, "").double()


def _part(x: Tensor, axis: int) -> str:
    if x.ndim == 1:
        return "entry"
    if axis < 2:
        return "row" if axis == 0 else "column" if x.ndim == 2 else "channel"
    return f"axis {axis}, index"
