"""A joint polynomial as a worker is told it."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_lcc.field.primes import Field, Shape
from torch_lcc.field.tensor import FieldTensor, joined, split
from torch_lcc.program import format, interpreter
from torch_lcc.program.format import Program
from torch_lcc.protocol.text import listed, typed

# An input of the program is a site's, by its index, or has these public entries.
Source = int | tuple[int, ...]


@dataclass(frozen=True)
class Formula:
    """A program, and for each of its inputs the site that gives it or its public value.

    A site's share holds its inputs in the program's order, and then its blinding.
    """

    program: Program
    sources: tuple[Source, ...]

    @classmethod
    def parse(cls, data: object) -> "Formula":
        """Raises only `ValueError`, whatever the object."""
        text, sources = typed(data, list)
        formula = cls(
            format.parse(typed(text, str)),
            tuple(x if type(x) is int else listed(x, int) for x in typed(sources, list)),
        )
        for source, shape in zip(formula.sources, formula.program.inputs, strict=True):
            if not isinstance(source, int) and (
                len(source) != math.prod(shape) or max(map(abs, source), default=0) >> 63
            ):
                raise ValueError("a constant does not match its shape")
        return formula

    def json(self) -> list[object]:
        return [self.program.text, self.sources]

    @cached_property
    def length(self) -> int:
        """The entries of all outputs, and so of a reply and of a blinding."""
        return sum(map(math.prod, self.program.output_shapes))

    @cached_property
    def entries(self) -> Counter[int]:
        """Of each site's inputs."""
        entries: Counter[int] = Counter()
        for source, shape in zip(self.sources, self.program.inputs, strict=True):
            if isinstance(source, int):
                entries[source] += math.prod(shape)
        return entries

    def shapes_of(self, site: int) -> list[Shape]:
        pairs = zip(self.sources, self.program.inputs, strict=True)
        return [shape for source, shape in pairs if source == site]

    def run(self, field: Field, inputs: Sequence[Sequence[FieldTensor]]) -> FieldTensor:
        """The outputs end to end, given each site's inputs."""
        waiting = [list(own) for own in inputs]
        values = [
            waiting[x].pop(0) if isinstance(x, int) else _constant(field, x).reshape(*shape)
            for x, shape in zip(self.sources, self.program.inputs, strict=True)
        ]
        return joined(interpreter.run(self.program, values))

    def reply(self, shares: Sequence[FieldTensor]) -> FieldTensor:
        """A worker's reply to a share from each site."""
        if not self.sources or not self.entries.keys() <= set(range(len(shares))):
            raise ValueError("its program reads a site that it does not list")
        parts = [split(x, [*self.shapes_of(i), (self.length,)]) for i, x in enumerate(shares)]
        result = self.run(shares[0].field, [own[:-1] for own in parts])
        return sum((own[-1] for own in parts), result)


def _constant(field: Field, entries: tuple[int, ...]) -> FieldTensor:
    return field.from_int(np.array(entries, np.int64))
