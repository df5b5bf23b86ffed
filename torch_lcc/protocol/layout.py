"""How a site's tensors become one vector over the field, and how the sum of those is read.

The vector is: flags | magnitudes | values | padding.

**Scales.** Each real tensor is rounded to integers at a scale that all sites share: its entries
must stay below 2^exponent. The coordinator names the exponent, from the magnitudes in earlier sums.

**Magnitudes.** Each site also sends a tensor's magnitude, in a unary code: an entry for each power
of 16, which is random if the tensor reaches that power and zero otherwise. Added up, these show how
large the largest site's tensor is, but not whose it is or how many are as large.

**Noise.** Every site adds Gaussian noise before it rounds. Rounding alone, even at random, errs in
a way that depends on each site's value, so many sums at coarse scales would give those values one
by one. With σ = 1.5 units at two sites, what still depends on more than their sum has weight
exp(−π²σ²) < 2⁻³². The coordinator drops the bits that the noise reaches, so zeros and whole numbers
come out exact.

**Flags.** A site that does not fit a scale, or whose computation failed, makes a flag random and
all its values too. Were they zeros, the retry minus this sum would be its own tensors.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_lcc.field import masks
from torch_lcc.field.tensor import (
    Field,
    FieldTensor,
    Shape,
    field_holding,
    from_big_ints,
    to_big_ints,
)

# STEP is the bits from one magnitude to the next, and ROOM the spare bits for a tensor to grow.
STEP = ROOM = 4
# The exponents that magnitudes span: for float32 times a count of rows, and for float64.
NARROW, WIDE = range(-152, 160, STEP), range(-1076, 1024, STEP)
# The fewest bits of a value above the noise, of which its scale may leave 12 unused.
_NARROW_BITS, _WIDE_BITS, _MOST_BITS = 33, 52, 62
_INT64 = 63
# The deviation of a site's noise, in units of rounding, and what the noise stays below.
SIGMA, MOST_NOISE = 1.5, 11
# Two entries each, so that uniform ones add up to zero with probability below 2⁻⁷⁷.
_FAILED, _OVERFLOWED, _FLAGS = slice(0, 2), slice(2, 4), 4
# A tensor's magnitude is how many entries of its unary code are set. The first says that it exists.
ABSENT, ZERO = 0, 1
# Entries that are rounded at a time, so that they stay cached.
_PIECE = 1 << 14

Array = NDArray[Any]
# Each of a site's tensors, if it has it, as a vector with its magnitude.
Measured = list[tuple[Array | None, int]]
# Gives so many secret standard normal numbers.
Dither = Callable[[int], NDArray[np.float64]]


class Segment(NamedTuple):
    """A tensor of the sum: of integers, which are exact, unless it has a `span` of exponents.

    One that is `optional` is left out for as long as it has been zero at every site. Integers
    are below 2^width, and in an array of Python's if int64 cannot hold that.
    """

    name: str
    shape: Shape
    span: range | None
    optional: bool = False
    width: int = _INT64

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def code_size(self) -> int:
        return 0 if self.span is None else ZERO + len(self.span)

    def exponent(self, magnitude: int) -> int:
        """The exponent that every entry stays below, at a magnitude above `ZERO`."""
        assert self.span is not None
        return self.span.start + STEP * (magnitude - ZERO)


def span_of(dtype: torch.dtype) -> range:
    """The exponents that a real tensor of this dtype can need."""
    return WIDE if dtype == torch.float64 else NARROW


class Reading(NamedTuple):
    """A decoded sum. `values` mean something only if no site `failed` or `overflowed`."""

    failed: bool
    overflowed: bool
    magnitudes: list[int]
    values: Callable[[], list[Any]]


@dataclass(frozen=True)
class Layout:
    """Where each tensor of a sum lies in the vector, and at which scale.

    A real segment's entries must stay below 2^exponent. With None, only its magnitude is sent.
    An integer segment is there unless its exponent is None. `sites` is the most that are summed.
    """

    segments: Sequence[Segment]
    exponents: Sequence[int | None]
    sites: int
    shards: int
    # A sum is a polynomial of degree 1, for which workers need no program.
    degree, formula = 1, None

    def __post_init__(self) -> None:
        if len(self.exponents) != len(self.segments) or any(
            abs(exponent or 0) > 2048 for exponent in self.exponents
        ):
            raise ValueError("it does not give each tensor a scale")

    @cached_property
    def field(self) -> Field:
        spans = {segment.span for segment in self.segments}
        real = self._noisy_bits + (_NARROW_BITS if spans <= {NARROW, None} else _WIDE_BITS)
        bits = max([real, *(segment.width for segment in self.segments if segment.span is None)])
        return field_holding(self.sites * ((1 << bits) + MOST_NOISE))

    @cached_property
    def bits(self) -> int:
        """A scaled value has magnitude at most 2^bits, so the sum over all sites cannot wrap."""
        room = self.field.modulus // 2 // self.sites - MOST_NOISE
        return min(_MOST_BITS, room.bit_length() - 1)

    @cached_property
    def _noisy_bits(self) -> int:
        """Half of 2 to this power is seven standard deviations of the sum's noise, or more."""
        return math.ceil(math.log2(14 * math.sqrt(self.sites * (SIGMA**2 + 1 / 12))))

    @cached_property
    def length(self) -> int:
        """The entries of one shard, and so of a share."""
        return -(-int(self._values[-1].stop) // self.shards)

    def measure(self, values: Sequence[Tensor | Array | None]) -> Measured:
        """A site's tensors with their magnitudes.

        Raises `ValueError` for a tensor that is not finite, or too large for any scale.
        """
        arrays = [
            None if x is None else _flat(x, s) for x, s in zip(values, self.segments, strict=True)
        ]
        return [
            (x, _magnitude(x, segment)) for x, segment in zip(arrays, self.segments, strict=True)
        ]

    def pack(self, measured: Measured | None, dither: Dither) -> list[FieldTensor]:
        """A site's vector, as a block for each shard. `measured` is None if the site failed."""
        integers = np.zeros(self.shards * self.length, np.int64)
        marked = np.full(self._codes[-1].stop, measured is None)
        wide: list[tuple[slice, Any]] = []
        for index, (x, magnitude) in enumerate(measured or ()):
            segment, exponent = self.segments[index], self.exponents[index]
            marked[self._codes[index]][:magnitude] = True
            out = integers[self._values[index]]
            if segment.span is None:
                if exponent is not None and segment.width > _INT64:
                    wide.append((self._values[index], x))
                elif exponent is not None and x is not None:
                    out[:] = x
            elif magnitude > ZERO and (exponent is None or segment.exponent(magnitude) > exponent):
                marked[_OVERFLOWED] = True
            elif exponent is not None:
                _round(np.zeros(len(out)) if x is None else x, self.bits - exponent, dither, out)
        vector = self.field.from_int(torch.from_numpy(integers))
        for place, numbers in wide:
            vector.residues[:, place] = from_big_ints(self.field, numbers).residues
        places = np.flatnonzero(marked)
        if marked[:_FLAGS].any():
            places = np.concatenate([places, np.arange(len(marked), len(integers))])
        filler = masks.uniform(self.field, places.shape)
        vector.residues.numpy()[:, places] = filler.residues.numpy()
        return [vector[i * self.length : (i + 1) * self.length] for i in range(self.shards)]

    def unpack(self, vector: FieldTensor) -> Reading:
        """What the sum of the sites' vectors says."""
        marked = np.asarray(vector.residues.numpy()[:, : self._codes[-1].stop].any(0))
        magnitudes = [len(np.trim_zeros(marked[code], "b")) for code in self._codes]

        def values() -> list[Any]:
            return list(self._numbers(vector))

        return Reading(
            bool(marked[_FAILED].any()), bool(marked[_OVERFLOWED].any()), magnitudes, values
        )

    def _numbers(self, vector: FieldTensor) -> Iterator[Tensor | Array]:
        """In float64 or int64, unless they are wider."""
        reals = vector.to_float().numpy() if any(s.span for s in self.segments) else np.zeros(0)
        for segment, exponent, place in zip(
            self.segments, self.exponents, self._values, strict=True
        ):
            if exponent is None:
                yield torch.zeros((), dtype=torch.float64, device="cpu").expand(segment.shape)
            elif segment.span is None and segment.width > _INT64:
                yield to_big_ints(vector[place])
            elif segment.span is None:
                yield vector[place].to_int().view(segment.shape)
            else:
                clean = np.rint(reals[place] * 2.0**-self._noisy_bits)
                clean += 0.0  # Turns −0 into 0.
                with np.errstate(over="ignore"):
                    np.ldexp(clean, exponent - self.bits + self._noisy_bits, out=clean)
                yield torch.from_numpy(clean).view(segment.shape)

    @cached_property
    def _codes(self) -> list[slice]:
        return _consecutive(_FLAGS, [segment.code_size for segment in self.segments])

    @cached_property
    def _values(self) -> list[slice]:
        sizes = [
            s.size * (exponent is not None)
            for s, exponent in zip(self.segments, self.exponents, strict=True)
        ]
        return _consecutive(self._codes[-1].stop, sizes)


def _consecutive(start: int, sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=start))]


def _flat(x: Tensor | Array, segment: Segment) -> Array:
    """In NumPy, since torch would wake threads that then spin beside the other parties."""
    if not isinstance(x, Tensor):
        return x
    x = x.detach().cpu()
    array = (x.float() if x.dtype == torch.bfloat16 else x).numpy().reshape(segment.size)
    return array.astype(np.int64) if segment.span is None else array


def _magnitude(x: Array | None, segment: Segment) -> int:
    if x is None or segment.span is None:
        return ABSENT
    if (peak := float(np.maximum(x.max(initial=0), -x.min(initial=0)))) == 0:
        return ZERO
    magnitude = ZERO + max(1, -((segment.span.start - math.frexp(peak)[1]) // STEP))
    if not math.isfinite(peak) or magnitude > segment.code_size:
        raise ValueError(f"{segment.name or 'the result'!r} is NaN, infinite or too large")
    return magnitude


def _round(x: Array, shift: int, dither: Dither, out: NDArray[np.int64]) -> None:
    """x · 2^shift plus noise, to the nearest integer."""
    for start in range(0, len(x), _PIECE):
        piece = slice(start, start + _PIECE)
        scaled = np.ldexp(x[piece], shift, dtype=np.float64)
        out[piece] = below = np.floor(scaled)  # Beside a large value, noise would lose its digits.
        scaled -= below
        scaled += SIGMA * dither(len(scaled))
        out[piece] += np.rint(scaled).astype(np.int64)
