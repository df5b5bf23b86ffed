"""Noticing another site's wrong units or wrongly scaled loss, from the scales of a sum.

The coordinator sees only sums, and cannot tell one site's blunder from large gradients. A site
knows its own values too. It warns once, on its own terminal.
"""

from collections.abc import Callable, Sequence

from torch_lcc.protocol.layout import ROOM, STEP
from torch_lcc.protocol.terms import Term

# The ratio to warn at, of a figure that the scales understate by up to 64 times.
_LARGER_GRADIENT = 10
# Fewer rows than this may look odd by chance.
FEWEST_ROWS = 16
ADVICE = "Compare units and the loss's scale with the other sites"


class GradientCheck:
    """Warns if another site's gradient, for each row, dwarfs the largest that this one has had."""

    def __init__(self, tell: Callable[[str], object]) -> None:
        self._tell, self._warned = tell, False
        self._rows = self._largest = 0.0

    def warn_if_odd(
        self, terms: Sequence[Term], exponents: Sequence[float | None], count: int
    ) -> None:
        """For a sum of a loss, its weight and `count` gradients, at the scales `exponents`."""
        if self._warned or (rows := float(terms[1].read(slice(1))[0])) <= 0:
            return
        peak = max((x.peak for x in terms[2 : 2 + count]), default=0)
        self._rows, self._largest = self._rows + rows, max(self._largest, peak / rows)
        # A scale of 0 may only mean that a tensor has been zero everywhere.
        highest = max(filter(None, exponents[2 : 2 + count]), default=None)
        if highest is None or exponents[1] is None or self._rows < FEWEST_ROWS or not self._largest:
            return
        least = _power(highest - ROOM - STEP)
        most_rows = max(rows, _power(exponents[1] - ROOM - STEP // 2))
        if (ratio := least / most_rows / self._largest) >= _LARGER_GRADIENT:
            self._warned = True
            self._tell(
                f"sees from the scales that another site's gradient is about {ratio:,.0f} times "
                f"its own or more, row for row, so that site alone steers the model. {ADVICE}, "
                "and tell the coordinator."
            )


def _power(exponent: float) -> float:
    return float(2.0 ** min(exponent, 1000))
