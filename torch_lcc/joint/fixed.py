"""Tracing at one public scale, so that workers add all of a result's terms themselves.

Every real argument is rounded at the same step. With a coarser step for b, the low digits of a + b
would be those of a alone.

The digits of an exact result can still show its terms; see `noise_floors`.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from torch_lcc.field.primes import Shape
from torch_lcc.joint.noise_floors import NoiseFloors, noise_floors_of
from torch_lcc.program.graph import Node
from torch_lcc.program.scales import Scope, Term
from torch_lcc.program.trace import Traced, trace
from torch_lcc.program.value import Value


def precision_of(dtype: torch.dtype) -> int:
    """The bits that a real argument keeps below its bound."""
    return 48 if dtype == torch.float64 else 32


class FixedScope:
    """For arguments of these dtypes and bounds. A real one stands for integers times 2^exponent."""

    def __init__(self, dtypes: Sequence[torch.dtype], bounds: Sequence[float]) -> None:
        self._dtypes, self._bounds = dtypes, bounds
        # The exponent that each real argument would have by itself.
        self._own = {
            index: math.frexp(bound)[1] - precision_of(dtype)
            for index, (dtype, bound) in enumerate(zip(dtypes, bounds, strict=True))
            if dtype.is_floating_point
        }
        self.exponent = min(self._own.values(), default=0)
        self._scope = Scope(max(map(precision_of, dtypes)), None)
        self.graph = self._scope.graph
        # The argument that each secret input stands for.
        self.arguments: dict[Node, int] = {}

    @property
    def constants(self) -> dict[Node, Tensor]:
        return self._scope.constants

    def declare(self, shapes: Sequence[Shape]) -> list[Value]:
        """A secret value for each argument."""
        return [self._declare(index, shape) for index, shape in enumerate(shapes)]

    def trace(self, f: Callable[..., Any], values: Sequence[Value]) -> Traced:
        return trace(f, values, self._dtypes)

    def align(self, values: Sequence[Value], whole: bool) -> tuple[list[Node], Fraction]:
        """The values as integers times one factor, which is 1 if they are `whole` numbers."""
        terms = [
            value.read().get(()) or Term(self.graph.op("zeros", attrs=value.shape), Fraction(0))
            for value in values
        ]
        if whole or not any(term.factor for term in terms):
            return [self._scope.scaled(node, int(by)) for node, by in terms], Fraction(1)
        return self._scope.align(terms)

    def noise_floors(self, outputs: Sequence[Node]) -> list[NoiseFloors]:
        real = {
            node: 1 << (self._own[index] - self.exponent)
            for node, index in self.arguments.items()
            if index in self._own
        }
        return noise_floors_of(self.graph.nodes, real, outputs)

    def _declare(self, index: int, shape: Shape) -> Value:
        step = Fraction(2) ** (self.exponent if self._dtypes[index].is_floating_point else 0)
        node = self.graph.input(shape, 1, math.ceil(Fraction(self._bounds[index]) / step))
        self.arguments[node] = index
        return Value(self._scope, shape, lambda: {(): Term(node, step)})
