"""Noticing entries that a sum rounds away, since all of a tensor's have one scale."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from torch_lcc.protocol.layout import Layout
from torch_lcc.protocol.terms import Term

# The bits that an entry should keep: at the precision of float64, at a lower one, in a gradient.
_WIDE_KEPT, _NARROW_KEPT, _GRADIENT_KEPT = 20, 7, 3
# A gradient's entry that is smaller than this for each row moves no optimizer.
_NEGLIGIBLE = 1e-4
# Some entries of any large tensor lie near zero, but far fewer than in this wider band around it.
_BAND, _CHANCE = 2.0**16, 30


class RoundingCheck:
    """Warns once for each tensor. Only a site knows that an entry of its own was not zero."""

    def __init__(self, tell: Callable[[str], object]) -> None:
        self._tell = tell
        self._warned: set[tuple[str, str]] = set()

    def in_result(
        self, what: str, layout: Layout, terms: Sequence[Term], totals: Sequence[Any] = ()
    ) -> None:
        """For a sum of a user's values. An entry that is large in the `totals` is not lost."""
        advice = "Give small and large numbers keys of their own in a dict, and counts as integers"
        self._check(what, layout, terms, range(len(terms)), 0, totals, advice)

    def in_gradients(self, layout: Layout, terms: Sequence[Term], weight: float) -> None:
        """For gradients times `weight`, unless fewer bits than usual were chosen."""
        named = enumerate(layout.segments)
        chosen = (i for i, x in named if x.name.startswith("gradient") and x.bits in (None, 39))
        advice = "Those weights hardly train. Standardise the inputs, or train in float64"
        if weight:
            self._check("the sum", layout, terms, chosen, _NEGLIGIBLE * weight, (), advice)

    def _check(
        self,
        what: str,
        layout: Layout,
        terms: Sequence[Term],
        chosen: Iterable[int],
        floor: float,
        totals: Sequence[Any],
        advice: str,
    ) -> None:
        for index in chosen:
            segment, term = layout.segments[index], terms[index]
            if not term.peak or (what, segment.name) in self._warned:
                continue
            step = layout.step(index)
            kept = 2.0 ** (
                _GRADIENT_KEPT if floor else _WIDE_KEPT if segment.precise else _NARROW_KEPT
            )
            # A gradient that is small as a whole is outweighed by other sites', which is no loss.
            least = min(step * kept, term.peak / _BAND if floor else np.inf)
            lost = near = 0
            for part in term.stretches() if least > floor else ():
                own = term.read(part).astype(np.float64) * term.factor
                size = np.maximum(
                    np.abs(own), np.abs(totals[index].numpy().ravel()[part]) if totals else 0
                )
                near += int(((own != 0) & (size < least * _BAND)).sum())
                own, size = (x[(size < least) & (size > floor)] for x in (own, size))
                lost += int((np.abs(own - step * np.rint(own / step)) * 2 * kept > size).sum())
            if lost * _CHANCE > near:
                self._warned.add((what, segment.name))
                self._tell(
                    f"loses small entries of {what}{segment.name and f' in {segment.name!r}'}"
                    + f": it is rounded to steps of {step:.2g}, which follow from the largest "
                    f"entry at any site, and that is too coarse for {lost:,} of its own. {advice}."
                )
