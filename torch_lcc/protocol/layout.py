"""Where the tensors of a sum lie, in which fields, at which scales and in which pieces.

`terms.py` turns a site's tensors into those pieces, and `reading.py` reads their sums.

**Sections.** Tensors that need the same field form a section, so a wide one widens no other. A
section is: elements that are exact | padding | real numbers. One starts with the **head**, which
has the flags and magnitudes. Each is cut into pieces, and a piece into a block for each shard.

**Scales.** Each real tensor is rounded to integers at a scale that all sites share: its entries
must stay below 2^exponent. The exponent follows from the magnitudes in earlier sums.

**Magnitudes.** Each site also sends a tensor's magnitude, in a unary code: an entry for each power
of 16, which is random if the tensor reaches that power and zero otherwise. Added up, these show how
large the largest site's tensor is, but not whose it is or how many are as large.

**Noise.** Every site adds Gaussian noise before it rounds. Rounding alone, even at random, errs in
a way that depends on each site's value, so many sums at coarse scales would give those values one
by one. With σ = 1.5 units at two sites, what still depends on more than their sum has weight
exp(−π²σ²) < 2⁻³². Reading drops the bits that the noise reaches, so zeros and whole numbers come
out exact. With `bits` there are few to spare, so it only sets to zero what the noise could explain.

**Flags.** A site that does not fit a scale, or whose computation failed, makes a flag random and
all its values too. Were they zeros, the retry minus this sum would be its own tensors.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch

from torch_lcc.field.primes import Field, Shape, field_holding

# STEP is the bits from one magnitude to the next, and ROOM the spare bits for a tensor to grow.
STEP = ROOM = 4
# The exponents that magnitudes span: for float32 times a count of rows, and for float64.
NARROW, WIDE = range(-152, 160, STEP), range(-1076, 1024, STEP)
# The span of a tensor that is zero, so that a sum shows only whether any site has it.
MARK = range(0)
# The fewest bits of a value above the noise, of which its scale may leave 12 unused.
_NARROW_BITS, _WIDE_BITS, _MOST_BITS = 33, 52, 62
INT64 = 63
# The deviation of a site's noise, in units of rounding, and what the noise stays below.
SIGMA, MOST_NOISE = 1.5, 11
# The head's field has 39 bits or more, so a flag's three entries add up to zero in 2⁻¹¹⁶ of cases.
HEAD, _HEAD_FIELD = -1, Field(38)
FAILED, OVERFLOWED, FLAGS = slice(0, 3), slice(3, 6), 6
# A tensor's magnitude is how many entries of its unary code are set. The first says that it exists.
ABSENT, ZERO = 0, 1
# The residues in a piece, and the fewest that are worth a section, and so a request, of their own.
PIECE_RESIDUES, SECTION_RESIDUES = 3 << 19, 1 << 13
# With more shards than this the pieces grow, so that shares stay large. A share is whole tiles.
_MOST_SHARDS, _TILE = 12, 512


class Segment(NamedTuple):
    """A tensor of the sum: of integers, which are exact, unless it has a `span` of exponents.

    One that is `optional` is left out for as long as it has been zero at every site. Integers
    are below 2^width, and in an array of Python's if int64 cannot hold that. Reals with `bits` are
    summed in a field of that size, and at 13 are `clamped` in place of getting noise. Those that
    are `fine` keep as many bits as float64 does.
    """

    name: str
    shape: Shape
    span: range | None
    optional: bool = False
    width: int = INT64
    bits: int | None = None
    fine: bool = False

    @property
    def clamped(self) -> bool:
        return self.bits == 13

    @property
    def precise(self) -> bool:
        return self.fine or self.span == WIDE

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


@dataclass(frozen=True, eq=False)
class Section:
    """The `places` of some segments, by index. The real ones start at `exact` and end at `size`."""

    field: Field
    places: dict[int, range]
    exact: int
    size: int


class Piece(NamedTuple):
    """Some `entries` of a section. With padding, they are a block of `length` for each shard."""

    section: Section
    entries: range
    length: int

    @property
    def field(self) -> Field:
        return self.section.field

    @property
    def exact(self) -> int:
        """How many of its entries come before the real ones."""
        return len(range(self.entries.start, min(self.entries.stop, self.section.exact)))

    def parts(self) -> Iterator[tuple[int, slice, slice]]:
        """For each segment in it: the index, the part of that segment, and where that lies."""
        start, stop = self.entries.start, self.entries.stop
        for index, place in self.section.places.items():
            if (low := max(start, place.start)) < (high := min(stop, place.stop)):
                within = slice(low - place.start, high - place.start)
                yield index, within, slice(low - start, high - start)


@dataclass(frozen=True)
class Layout:
    """The sections and pieces of a sum.

    A real segment's entries must stay below 2^exponent. With None, only its magnitude is sent.
    An integer segment is there unless its exponent is None. `sites` is the most that are summed.
    """

    segments: Sequence[Segment]
    exponents: Sequence[float | None]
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
    def codes(self) -> list[slice]:
        """Where each segment's magnitude lies in the head."""
        ends = itertools.accumulate((x.code_size for x in self.segments), initial=FLAGS)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @cached_property
    def sections(self) -> list[Section]:
        sent = [i for i, exponent in enumerate(self.exponents) if exponent is not None]
        sizes = {HEAD: self.codes[-1].stop} | {i: self.segments[i].size for i in sent}
        fields = {i: self._field_for(self.segments[i]) for i in sent}
        wide = (x for x in fields.values() if x.modulus >= _HEAD_FIELD.modulus)
        fields = {HEAD: min(wide, key=_width, default=_HEAD_FIELD), **fields}
        widest = max(fields.values(), key=_width)
        waste = sum(sizes[i] * (_width(widest) - _width(x)) for i, x in fields.items())
        by_field: dict[Field, dict[int, int]] = {}
        for i, field in fields.items():
            by_field.setdefault(widest if waste < SECTION_RESIDUES else field, {})[i] = sizes[i]
        return [self._section(*own) for own in by_field.items()]

    @cached_property
    def pieces(self) -> list[Piece]:
        """Those of a section are alike in size, but for the last."""
        pieces = []
        for section in self.sections:
            most = PIECE_RESIDUES // min(self.shards, _MOST_SHARDS) // _width(section.field)
            tiles = -(-section.size // (self.shards * _TILE))
            count = max(1, -(-tiles // max(1, most // _TILE)))
            step = max(1, -(-tiles // count)) * self.shards * _TILE
            for start in range(0, section.size, step):
                entries = range(start, min(section.size, start + step))
                pieces.append(Piece(section, entries, -(-len(entries) // self.shards)))
        return pieces

    @property
    def deviation(self) -> float:
        """Of all sites' noise and rounding together."""
        return math.sqrt(self.sites * (SIGMA**2 + 1 / 12))

    @cached_property
    def noise_bits(self) -> int:
        """Half of 2 to this power is seven standard deviations of the sum's noise, or more."""
        return math.ceil(math.log2(14 * self.deviation))

    def limit(self, index: int, field: Field) -> int:
        """The integer that 2^exponent is scaled to. The sum over all sites then cannot wrap."""
        segment = self.segments[index]
        room = (self._field_for(segment) if segment.bits else field).modulus // 2 // self.sites
        bits = min(_MOST_BITS, (room - MOST_NOISE).bit_length() - 1)
        return room if segment.clamped else 1 << bits

    def unit(self, index: int, field: Field) -> tuple[float, int]:
        """What the integer 1 stands for in a real segment, as m and e in m · 2^e."""
        whole, eighths = divmod(round(8 * (self.exponents[index] or 0)), 8)
        # Square roots, unlike powers, are the same on every machine.
        return math.sqrt(math.sqrt(math.sqrt(1 << eighths))) / self.limit(index, field), whole

    def step(self, index: int) -> float:
        """To about what a real segment's sum is rounded, or 0 if it is not sent."""
        fields = (x.field for x in self.sections if index in x.places)
        mantissa, exponent = next((self.unit(index, field) for field in fields), (0, 0))
        return math.ldexp(mantissa * (1 << self.noise_bits), min(exponent, 1023))

    def _field_for(self, segment: Segment) -> Field:
        if segment.bits:
            return field_holding(1 << (segment.bits - 3))  # One prime for each 13.
        real = self.noise_bits + (_WIDE_BITS if segment.precise else _NARROW_BITS)
        bits = real if segment.span else segment.width
        return field_holding(self.sites * ((1 << bits) + MOST_NOISE))

    def _section(self, field: Field, sizes: dict[int, int]) -> Section:
        """The padding gives every number the same noise, wherever the pieces are cut."""
        reals = {i: size for i, size in sizes.items() if i != HEAD and self.segments[i].span}
        places = _consecutive(0, {i: size for i, size in sizes.items() if i not in reals})
        exact = -(-sum(map(len, places.values())) // 4) * 4
        places |= _consecutive(exact, reals)
        return Section(field, places, exact, exact + sum(reals.values()))


def two_factors(mantissa: float, exponent: int) -> tuple[float, float]:
    """Two floats whose product is mantissa · 2^exponent, which one could not always hold."""
    mantissa, more = math.frexp(mantissa)
    half = max(-1000, min(1000, (exponent + more) // 2))
    return math.ldexp(mantissa, half), 2.0 ** max(-1001, min(1001, exponent + more - half))


def _width(field: Field) -> int:
    return len(field.primes)


def _consecutive(start: int, sizes: dict[int, int]) -> dict[int, range]:
    ends = itertools.pairwise(itertools.accumulate(sizes.values(), initial=start))
    return {index: range(*pair) for index, pair in zip(sizes, ends, strict=True)}
