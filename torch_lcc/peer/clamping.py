"""Sums in 13 bits, which have room neither for noise nor for a tensor to grow.

A site rounds at random, which is unbiased, and clamps. What it has cut off goes into its next sum,
which is known as error feedback. A tensor's range is 64 times the sites' pooled root mean square
in the sum before, to an eighth of a bit. That takes one more summed integer for each tensor. Zeros
do not count in the mean, or an embedding's few rows would be clamped in every step.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_lcc.protocol.layout import ZERO, Segment
from torch_lcc.protocol.reading import Reading
from torch_lcc.protocol.scales import Scales
from torch_lcc.protocol.terms import Array, Term

# In bits: the range over the root mean square; the mean square's fraction, and its most.
_HEADROOM, _FRACTION, _WIDTH = 6, 31, 39
# A sum is made again if a range lay more bits than this above the largest entry. So it is if a site
# would clamp entries within so many root mean squares, since its part would be little but signs.
_TOO_WIDE, _SPREAD = 12, 4


class _Clamped(Term):
    """A site's `own` term, with what was cut off before.

    That is `carried` for each unit of `weight`, so that a step with few rows does not magnify it.
    Adding it as the term is read saves a copy.
    """

    def __init__(self, segment: Segment, own: Term, weight: float, carried: Array | None) -> None:
        super().__init__(own.entries, weight)
        self._own, self._carried = own, carried
        if carried is None:
            self.peak, self.magnitude = own.peak, own.magnitude
        else:
            self.measure(segment)
        self.root_mean_square, self.norm = self._sizes()

    def read(self, part: slice) -> Array:
        x, ratio = self._own.read(part), self._own.factor / self.factor
        x = x.astype(np.promote_types(x.dtype, np.float32), copy=False)
        x = x if ratio == 1 else x * ratio
        return x if self._carried is None else x + self._carried[part]

    def keep(self) -> None:
        self._own.keep()

    def fits(self, segment: Segment, exponent: float) -> bool:
        return math.log2(min(self.peak, _SPREAD * self.root_mean_square)) <= exponent

    def cut_off(self, exponent: float) -> Array | None:
        """What lies beyond that range. It takes the place of the last remainder."""
        if not self.peak or math.log2(self.peak) <= exponent:
            return None
        assert self.entries is not None
        rest, limit = self._carried, 2.0**exponent / self.factor
        rest = np.empty(len(self.entries), self.read(slice(0)).dtype) if rest is None else rest
        for part in self.stretches():
            x = self.read(part)
            rest[part] = x - x.clip(-limit, limit)
        return rest

    def _sizes(self) -> tuple[float, float]:
        peak, squares, count = self.peak / self.factor, 0.0, 0
        for x in map(self.read, self.stretches() if peak else ()):
            count += int(np.count_nonzero(x != 0))
            plain = 1e-12 < peak < 1e12  # Then even float32 holds the squares that matter.
            own, unit = (x, peak) if plain else (np.divide(x, peak, dtype=np.float64), 1)
            squares += float(np.einsum("i,i", own, own)) / unit**2
        return self.peak * math.sqrt(squares / max(1, count)), self.peak * math.sqrt(squares)


class _Late(Term):
    """Integers that depend on the scales, and so are computed when a sum reads them."""

    def __init__(self, integers: Callable[[], list[int]]) -> None:
        super().__init__(None)
        self._integers = integers

    def read(self, part: slice) -> Array:
        return np.array(self._integers(), np.int64)[part]


class ClampedScales(Scales):
    """The scales of a model's sums among so many `sites`, and what this site has `carried`.

    `lacking` has the largest entry that the last sum cut off a tensor, over that tensor's norm.
    """

    def __init__(self, sites: int) -> None:
        super().__init__(discreet=True)
        self.carried: dict[str, Array] = {}
        self.lacking: dict[str, float] = {}
        self._sites, self._overflowed = sites, False

    def prepare(self, segments: Sequence[Segment], terms: Sequence[Term]) -> list[Term]:
        """The first term is the weight. A tensor that is not there keeps its remainder."""
        weight = float(terms[0].read(slice(1))[0])
        return [
            _Clamped(x, term, weight, self._carried_for(x))
            if x.clamped and term.magnitude
            else term
            for x, term in zip(segments, terms, strict=True)
        ]

    def squares(self, segments: Sequence[Segment], terms: Sequence[Term]) -> tuple[Segment, Term]:
        """Each clamped tensor's mean square, relative to its range."""

        def square(segment: Segment, term: Term) -> int:
            if not isinstance(term, _Clamped) or not term.root_mean_square:
                return 0
            ratio = math.log2(term.root_mean_square) - self.known.get(segment, 0)
            return max(1, round(2 ** min(_WIDTH - 1, _FRACTION + 2 * ratio)))

        own = [(x, term) for x, term in zip(segments, terms, strict=False) if x.clamped]
        shape = (sum(segment.clamped for segment in segments),)
        late = _Late(lambda: [square(*pair) for pair in own])
        return Segment("mean squares", shape, None, width=_WIDTH), late

    def settle(self, segments: Sequence[Segment], terms: Sequence[Term], squares: Tensor) -> None:
        """After a sum, keep what was cut off, and take the next ranges from its `squares`."""
        clamped = [(x, term) for x, term in zip(segments, terms, strict=True) if x.clamped]
        self.lacking = {}
        for (segment, term), total in zip(clamped, squares.tolist(), strict=True):
            exponent, span = self.known[segment], segment.span
            assert span is not None
            if isinstance(term, _Clamped):
                self.carried.pop(segment.name, None)
                if (rest := term.cut_off(exponent)) is not None:
                    self.carried[segment.name] = rest
                    largest = term.peak - 2.0**exponent
                    self.lacking[segment.name] = largest / term.norm
            if total > 0:  # In integers, so that every processor finds the same.
                eighths = ((total << 16) ** 4 // self._sites**4).bit_length() - 4 * (16 + _FRACTION)
                exponent += _HEADROOM + eighths / 8
                self.known[segment] = max(span.start, min(span.stop - 1, exponent))

    def learn(self, reading: Reading) -> bool:
        self._overflowed = reading.overflowed
        return super().learn(reading)

    def state(self) -> dict[str, Tensor]:
        return {name: torch.from_numpy(x.copy()) for name, x in self.carried.items()}

    def load(self, state: Mapping[str, Tensor]) -> None:
        self.carried = {name: x.numpy(force=True).copy() for name, x in state.items()}
        self.lacking = {}

    def _carried_for(self, segment: Segment) -> Array | None:
        carried = self.carried.get(segment.name)
        return carried if carried is not None and len(carried) == segment.size else None

    def _follow(self, segment: Segment, exponent: float | None, magnitude: int) -> bool:
        """A sum that is made again clamps nothing, since nobody says which tensor did not fit."""
        if not segment.clamped:
            return super()._follow(segment, exponent, magnitude)
        # For as long as it is zero, it has the narrowest range, which its first values overflow.
        largest = segment.exponent(max(ZERO, magnitude))
        fine = exponent is not None and (
            magnitude <= ZERO
            or (exponent - largest <= _TOO_WIDE and not (self._overflowed and exponent < largest))
        )
        if not fine:
            self.known[segment] = largest
        return fine
