"""Choosing a sum's scales from the magnitudes in earlier sums, and retrying until they fit."""

from collections.abc import Callable, Sequence

from torch_lcc.errors import RangeError
from torch_lcc.protocol.layout import ROOM, STEP, ZERO, Segment
from torch_lcc.protocol.reading import Reading

# A tensor that has shrunk to leave more than two powers of 16 unused is sent again at a finer
# scale, so a sum loses at most 12 bits to its scale.
_SLACK = 2 * STEP


class Scales:
    """The exponents for one query's next sum, which follow from the magnitudes in earlier ones.

    If it is `discreet`, a first sum is made again even if all was zero, so that no relay sees that.
    """

    def __init__(self, discreet: bool = False) -> None:
        self._discreet = discreet
        self.known: dict[Segment, float] = {}

    def exponents(self, segments: Sequence[Segment]) -> tuple[float | None, ...]:
        """Each segment's exponent. It is None until a sum has shown the tensor's magnitude."""
        return tuple(self.known.get(segment) if segment.span else 0 for segment in segments)

    def learn(self, reading: Reading) -> bool:
        """Follow a sum's magnitudes. Returns whether its scales were fine enough."""
        each = zip(
            reading.layout.segments, reading.layout.exponents, reading.magnitudes, strict=True
        )
        return all([self._follow(*own) for own in each])  # noqa: C419 - every one must be followed

    def _follow(self, segment: Segment, exponent: float | None, magnitude: int) -> bool:
        if magnitude > ZERO:
            self.known[segment] = segment.exponent(magnitude) + ROOM
            return exponent is None or exponent - segment.exponent(magnitude) <= _SLACK
        if exponent is None and not segment.optional:
            self.known[segment] = 0  # So that sizes do not show which gradients are zero.
            return not self._discreet
        return True

    def fit(self, add: Callable[[], Reading], most: int) -> Reading:
        """Make a sum, up to `most` times, until its scales fit or some site has failed."""
        for _ in range(most):
            if (reading := add()).failed or (self.learn(reading) and not reading.overflowed):
                return reading
            del reading  # It is as large as the next.
        raise RangeError(
            "some site's values fit no scale that their own magnitudes gave, so it does not follow "
            "the protocol. The model is unchanged."
        )
