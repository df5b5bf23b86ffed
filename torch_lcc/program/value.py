"""A symbolic real tensor. Arithmetic on it builds a program; see `scales` for its terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_lcc.field import quantize
from torch_lcc.field.arrays import as_tensor
from torch_lcc.field.primes import Shape
from torch_lcc.field.tensor import Window, broadcast
from torch_lcc.program.format import infer_shape
from torch_lcc.program.scales import Scope, Term, Terms

_CONSTANT_BITS = 24


class Value:
    """A sum of terms, with the methods of `FieldTensor` so that one formula serves both.

    `read` is called once for each arithmetic use, which lets a weight give every use its own
    quantization: coarsening one use then leaves the others exact.
    """

    def __init__(self, scope: Scope, shape: Shape, read: Callable[[], Terms]) -> None:
        self.scope, self.shape, self.read = scope, shape, read
        self.integral = False

    def exactly(self) -> Value:
        """Mark a result that was computed from integers alone, to have it decoded as integers."""
        marked = Value(self.scope, self.shape, self.read)
        marked.integral = True
        return marked

    def lift(self, other: Any) -> Value:
        """`other` as a value. Numbers and tensors become public constants."""
        if isinstance(other, Value):
            return other
        if isinstance(other, Tensor):
            return self._constant(as_tensor(other, "a constant"))
        return self._constant(torch.ones((), dtype=torch.int64, device="cpu")).__mul__(other)

    def __add__(self, other: Any) -> Value:
        right = self.lift(other)
        shape = broadcast(self.shape, right.shape)
        return _of_terms(self.scope, shape, self.scope.add(self.read(), right.read()))

    def __mul__(self, other: Any) -> Value:
        if isinstance(other, Value | Tensor):
            return self._product("mul", self.lift(other))
        if isinstance(other, float) and not math.isfinite(other):
            raise ValueError(f"a constant must be finite, got {other}")
        by = Fraction(other)
        return self._mapped(self.shape, lambda t: Term(t.node, t.factor * by) if by else None)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Value:
        return self * -1

    def __sub__(self, other: Any) -> Value:
        return self + -self.lift(other)

    def __matmul__(self, other: Any) -> Value:
        # A constant's zeros are public, so they may tighten the bound.
        terms = int((other != 0).sum(-2).max()) if isinstance(other, Tensor) else 0
        return self._product("matmul", self.lift(other), terms)

    def __pow__(self, power: int) -> Value:
        if power == 0:
            return self.lift(1).expand(*self.shape)
        if power == 1:
            return self
        half = self ** (power // 2)
        return half * half * self if power % 2 else half * half

    def sum(self, dim: int | None = None) -> Value:
        if dim is None:
            return self.reshape(math.prod(self.shape)).sum(0)
        return self._unary("sum", dim % len(self.shape))

    def reshape(self, *shape: int) -> Value:
        return self if shape == self.shape else self._unary("reshape", *shape)

    def permute(self, *order: int) -> Value:
        return self if list(order) == sorted(order) else self._unary("permute", *order)

    def expand(self, *shape: int) -> Value:
        return self if shape == self.shape else self._unary("expand", *shape)

    @property
    def mT(self) -> Value:
        *batch, rows, columns = range(len(self.shape))
        return self.permute(*batch, columns, rows)

    def slice(self, dim: int, start: int | None, stop: int | None, step: int = 1) -> Value:
        start, stop, step = slice(start, stop, step).indices(self.shape[dim])
        return self._unary("slice", dim % len(self.shape), start, max(start, stop), step)

    def take(self, indices: Sequence[int]) -> Value:
        return self._unary("take", *indices)

    def unfold(self, window: Window) -> Value:
        return self._unary("unfold", *window)

    def fold(self, window: Window, size: Shape) -> Value:
        return self._unary("fold", *window, *size)

    def zeros(self, *shape: int) -> Value:
        return _of_terms(self.scope, shape, {})

    def _mapped(self, shape: Shape, change: Callable[[Term], Term | None]) -> Value:
        def read() -> Terms:
            changed = {monomial: change(term) for monomial, term in self.read().items()}
            return {monomial: term for monomial, term in changed.items() if term is not None}

        return Value(self.scope, shape, read)

    def _unary(self, name: str, *attrs: int) -> Value:
        graph = self.scope.graph
        return self._mapped(
            infer_shape(name, [self.shape], attrs),
            lambda term: Term(graph.op(name, term.node, attrs=attrs), term.factor),
        )

    def _product(self, name: str, other: Value, terms: int = 0) -> Value:
        shape = infer_shape(name, [self.shape, other.shape], ())
        left, right = self.read(), other.read()
        total: Terms = {}
        for first, a in left.items():
            for second, b in right.items():
                node = self.scope.graph.op(name, a.node, b.node, terms=terms)
                term = {tuple(sorted(first + second)): Term(node, a.factor * b.factor)}
                total = self.scope.add(total, term)
        return _of_terms(self.scope, shape, total)

    def _constant(self, x: Tensor) -> Value:
        shape, factor = tuple(x.shape), Fraction(1)
        if x.is_floating_point():
            x = x.double()
            if quantize.largest(x, "a constant") >= 2**53 or not x.equal(x.round()):
                bits = max(self.scope.precision, _CONSTANT_BITS + 1)
                exponent = quantize.exponent(x, "a constant", bits)
                x, factor = (x * math.ldexp(1.0, -exponent)).round(), Fraction(2) ** exponent
        integers = x.long()
        if not integers.any():
            return self.zeros(*shape)
        if (integers == integers.flatten()[0]).all():
            integers, factor = (
                torch.ones((), dtype=torch.int64, device="cpu"),
                factor * int(integers.flatten()[0]),
            )
        elif (divisor := int(np.gcd.reduce(integers.numpy(), axis=None))) > 1:
            integers, factor = integers // divisor, factor * divisor
        bound = max(int(integers.max()), -int(integers.min()))
        node = self.scope.graph.input(tuple(integers.shape), 0, bound)
        self.scope.constants[node] = integers.clone()
        return _of_terms(self.scope, shape, {(): Term(node, factor)})


def _of_terms(scope: Scope, shape: Shape, terms: Terms) -> Value:
    """The sum of `terms`, each broadcast to `shape`."""
    whole = {
        monomial: Term(
            node if node.shape == shape else scope.graph.op("expand", node, attrs=shape), factor
        )
        for monomial, (node, factor) in terms.items()
    }
    return Value(scope, shape, lambda: whole)


def concatenate(parts: Sequence[Value], dim: int) -> Value:
    """Join values along an axis. A part that lacks one of the others' terms gives it zeros."""
    scope = parts[0].scope
    dim %= len(parts[0].shape)
    contents = [part.read() for part in parts]
    joined: Terms = {}
    for monomial in dict.fromkeys(monomial for terms in contents for monomial in terms):
        nodes, factor = scope.align([terms[monomial] for terms in contents if monomial in terms])
        pieces = [
            nodes.pop(0) if monomial in terms else scope.graph.op("zeros", attrs=part.shape)
            for part, terms in zip(parts, contents, strict=True)
        ]
        joined[monomial] = Term(scope.graph.op("cat", *pieces, attrs=(dim,)), factor)
    return _of_terms(scope, infer_shape("cat", [part.shape for part in parts], (dim,)), joined)
