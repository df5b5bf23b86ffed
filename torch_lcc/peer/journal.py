"""The sums of a peer's latest call, kept so that the call can be repeated after an interrupt.

A sum that has begun cannot be taken back: the other sites may have its result, and new values under
its number would show them the difference. So it is always completed, with the values that it had.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_lcc.protocol.history import Call
from torch_lcc.protocol.layout import Layout, Segment
from torch_lcc.protocol.reading import Reading
from torch_lcc.protocol.terms import Term
from torch_lcc.queries.base import Summand


class Reduction(NamedTuple):
    """A call of `all_reduce`, which takes several sums: `run` makes them for its `tensors`."""

    run: Callable[[dict[str, Tensor]], object]
    tensors: dict[str, Tensor]


@dataclass
class Begun:
    """One sum. `finish` fills its `reading`, going on from wherever it was interrupted.

    It is `kept` once its values no longer share memory with the script's tensors. `source` is
    the journal's, when it began.
    """

    call: Call
    summand: Summand
    reading: Reading
    finish: Callable[[], None]
    source: Reduction | str
    kept: bool = False
    complete: bool = False

    def is_for(self, call: Call, segments: Sequence[Segment]) -> bool:
        return self.call == call and list(self.reading.layout.segments) == list(segments)


class Journal:
    """The sums whose results the script has not got, and how far the present call has come.

    `source` is what that call's values come from: its `Reduction`, or a digest of the weights.
    """

    def __init__(self) -> None:
        self._sums: list[Begun] = []
        self._next = 0
        self.source: Reduction | str = ""

    def rewind(self) -> None:
        """A call begins."""
        self._sums, self._next = [begun for begun in self._sums if begun.kept], 0
        self.source = ""

    def add(self, begun: Begun) -> None:
        """A new sum. A large one before it did not fit its scales, and is of no more use."""
        sums = [*(x for x in self._sums if len(x.reading.layout.pieces) == 1), begun]
        self._sums, self._next = sums, len(sums)

    def keep(self) -> None:
        """The call has been interrupted."""
        for begun in (begun for begun in self._sums if not begun.kept):
            if isinstance(source := begun.source, Reduction):
                source.tensors.update({k: x.detach().clone() for k, x in source.tensors.items()})
            for term in begun.summand.terms or ():
                term.keep()
            begun.kept = True

    def settle(self) -> None:
        """The results so far have been used."""
        self._sums, self._next = self._sums[self._next :], 0

    def summand_for(self, call: Call, segments: Sequence[Segment], weights: str) -> Summand | None:
        """What this site gave to such a sum at these `weights`, if that was interrupted."""
        self.source = weights
        found = (x for x in self._sums[self._next :] if x.is_for(call, segments))
        return next((begun.summand for begun in found if begun.source == weights), None)

    def take_up(self, call: Call, layout: Layout, summand: Summand) -> Begun | None:
        """The interrupted call's sum that is this one, if any."""
        for index, begun in enumerate(self._sums[self._next :], self._next):
            if (
                begun.is_for(call, layout.segments)
                and begun.reading.layout.exponents == layout.exponents
                and _alike(begun.summand.terms, summand.terms)
            ):
                self._next = index + 1
                return begun
        return None

    def catch_up(self) -> None:
        """Complete the sum that the present call has come to. All but the last are complete."""
        if self._next == len(self._sums):
            self._sums[-1].finish()
            self._sums[-1].complete = True

    def abandon(self) -> Call | None:
        """Complete an interrupted call's sums and drop the results.

        Returns what it was, unless those were only its preparations, and were done.
        """
        if not (left := self._sums[self._next :]):
            return None
        if isinstance(source := left[-1].source, Reduction) and not self._next:
            own, self.source = self.source, source
            source.run(source.tensors)
            self.source, self._next = own, 0
        else:
            left[-1].finish()
        del self._sums[self._next :]
        return left[-1].call if source or not left[-1].complete else None


def _alike(first: Sequence[Term] | None, second: Sequence[Term] | None) -> bool:
    if first is second or first is None or second is None:
        return first is second
    return all(
        (x.factor, x.magnitude, x.entries is None) == (y.factor, y.magnitude, y.entries is None)
        and all(np.array_equal(x.read(part), y.read(part)) for part in x.stretches())
        for x, y in zip(first, second, strict=True)
    )
