"""Entry-wise arithmetic, products and reductions."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torch_lcc.program.rules.layout import unbind
from torch_lcc.program.rules.registry import Call, NotPolynomial, rule
from torch_lcc.program.value import Value


@rule("add")
def _add(call: Call, a: Any, b: Any, alpha: float = 1) -> Value:
    return call.lift(a) + call.lift(b) * alpha


@rule("sub")
def _sub(call: Call, a: Any, b: Any, alpha: float = 1) -> Value:
    return _add(call, a, b, -alpha)


@rule("rsub")
def _rsub(call: Call, a: Any, b: Any, alpha: float = 1) -> Value:
    return _add(call, b, a, -alpha)


@rule("neg")
def _neg(call: Call, x: Value) -> Value:
    return -x


@rule("mul")
def _mul(call: Call, a: Any, b: Any) -> Value:
    a, b = (x.item() if isinstance(x, Tensor) and x.ndim == 0 else x for x in (a, b))
    product: Value = a * b if isinstance(a, Value) else b * a
    return product


@rule("div")
def _div(call: Call, a: Any, b: Any, rounding_mode: str | None = None) -> Value:
    if isinstance(b, Value) or rounding_mode is not None:
        raise NotPolynomial("a division that rounds or by a secret (multiply by its reciprocal)")
    divisor = torch.as_tensor(b, dtype=torch.float64, device="cpu")
    if not (divisor.isfinite() & (divisor != 0)).all():
        raise NotPolynomial("a division by zero, NaN or infinity")
    return _mul(call, a, 1 / Fraction(divisor.item()) if divisor.numel() == 1 else 1 / divisor)


@rule("pow")
def _pow(call: Call, x: Any, power: Any) -> Value:
    if isinstance(power, Tensor) and power.numel() == 1:
        power = power.item()
    if not isinstance(power, int | float) or power < 0 or power % 1:
        raise NotPolynomial("a power that is not one constant whole number")
    return call.lift(x) ** int(power)


@rule("addcmul")
def _addcmul(call: Call, base: Any, a: Any, b: Any, value: float = 1) -> Value:
    return _add(call, base, call.lift(a) * b, value)


@rule("mm", "bmm")
def _mm(call: Call, a: Any, b: Any) -> Value:
    return call.lift(a).__matmul__(b)


@rule("mv", "dot", "vdot")
def _mv(call: Call, a: Any, b: Any) -> Value:
    length = b.shape[0]
    return _mm(call, a.reshape(math.prod(call.shape), length), b.reshape(length, 1))


@rule("addmm", "baddbmm")
def _addmm(call: Call, base: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1) -> Value:
    return _add(call, _mm(call, a, b) * alpha, base, beta)


@rule("addmv")
def _addmv(call: Call, base: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1) -> Value:
    return _add(call, _mv(call, a, b).reshape(*call.shape) * alpha, base, beta)


def _axes(x: Value, dims: int | Sequence[int] | None) -> list[int]:
    listed = [dims] if isinstance(dims, int) else dims or range(len(x.shape))
    return sorted({dim % len(x.shape) for dim in listed}, reverse=True) if x.shape else []


@rule("sum")
def sum_over(call: Call, x: Value, dims: Sequence[int] | None = None, *_: Any, **__: Any) -> Value:
    return reduce(Value.sum, _axes(x, dims), x)


@rule("mean")
def _mean(call: Call, x: Value, dims: Sequence[int] | None = None, *_: Any, **__: Any) -> Value:
    count = math.prod(x.shape[axis] for axis in _axes(x, dims))
    return _div(call, sum_over(call, x, dims), count)


@rule("var")
def _var(
    call: Call, x: Value, dims: Sequence[int] | None = None, correction: Any = None, **_: Any
) -> Value:
    axes = _axes(x, dims)
    kept = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
    squares = sum_over(call, (x - _mean(call, x, dims).reshape(*kept)) ** 2, dims)
    count = math.prod(x.shape[axis] for axis in axes)
    return _div(call, squares, count - (1 if correction is None else correction))


def _without(x: Value, dim: int) -> list[int]:
    """The shape of one slice along `dim`."""
    return [1 if axis == dim % len(x.shape) else size for axis, size in enumerate(x.shape)]


@rule("prod")
def _prod(call: Call, x: Value, dim: int | None = None, *_: Any, **__: Any) -> Value:
    if dim is None:
        x, dim = x.reshape(math.prod(x.shape)), 0
    return reduce(Value.__mul__, unbind(call, x, dim), call.lift(1).expand(*_without(x, dim)))


@rule("cumsum")
def _cumsum(call: Call, x: Value, dim: int, **_: Any) -> Value:
    if not x.shape or 0 in x.shape:
        return x
    length = x.shape[dim]
    lines = x.reshape(math.prod(x.shape[:dim]), length, math.prod(x.shape[dim:]) // length)
    return (lines.mT @ torch.ones(length, length, dtype=torch.int64, device="cpu").triu()).mT


@rule("trace")
def _trace(call: Call, x: Value) -> Value:
    diagonal = [i * (x.shape[1] + 1) for i in range(min(x.shape))]
    return x.reshape(math.prod(x.shape)).take(diagonal).sum()


@rule("mse_loss")
def _mse_loss(call: Call, a: Any, b: Any, reduction: int = 1) -> Value:
    squares = _sub(call, a, b) ** 2
    return squares if reduction == 0 else (_mean, sum_over)[reduction - 1](call, squares)
