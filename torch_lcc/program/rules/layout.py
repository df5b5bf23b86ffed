"""Operators that only move entries."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lcc.program.rules.registry import Call, NotPolynomial, rule
from torch_lcc.program.value import Value, concatenate


@rule("view", "_unsafe_view", "reshape", "_reshape_alias", "squeeze", "unsqueeze", "view_copy")
@rule("clone", "detach", "alias", "lift_fresh", "_conj", "squeeze_copy", "unsqueeze_copy")
def _same_entries(call: Call, x: Value, *_: Any, **__: Any) -> Value:
    return x


@rule("_to_copy", "expand", "expand_copy")
def _broadcast(call: Call, x: Value, *_: Any, **__: Any) -> Value:
    return x.expand(*call.shape)


@rule("copy", "fill")
def _copy(call: Call, _: Any, source: Any, *__: Any) -> Value:
    return call.lift(source).expand(*call.shape)


@rule("permute", "permute_copy")
def _permute(call: Call, x: Value, order: Sequence[int]) -> Value:
    return x.permute(*(axis % len(order) for axis in order))


@rule("t", "transpose", "t_copy", "transpose_copy")
def _transpose(call: Call, x: Value, first: int = 0, second: int = -1) -> Value:
    order = list(range(len(x.shape)))
    if order:
        order[first], order[second] = order[second], order[first]
    return x.permute(*order)


@rule("slice", "slice_copy")
def _slice(
    call: Call, x: Value, dim: int = 0, start: Any = None, end: Any = None, step: int = 1
) -> Value:
    return x.slice(dim, start, end, step)


@rule("select", "select_copy")
def _select(call: Call, x: Value, dim: int, index: int) -> Value:
    return x.slice(dim, index, index + 1 or None)


@rule("split", "split_with_sizes")
def _split(call: Call, x: Value, sizes: int | Sequence[int], dim: int = 0) -> list[Value]:
    if isinstance(sizes, int):
        sizes = [sizes] * -(-x.shape[dim] // sizes)
    return [x.slice(dim, sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sizes))]


@rule("unbind")
def unbind(call: Call, x: Value, dim: int = 0) -> list[Value]:
    return _split(call, x, 1, dim)


@rule("cat")
def _cat(call: Call, parts: Sequence[Any], dim: int = 0) -> Value:
    # Torch lets an empty vector join tensors of any shape.
    return concatenate([call.lift(x) for x in parts if len(x.shape) == len(call.shape)], dim)


@rule("stack")
def _stack(call: Call, parts: Sequence[Any], dim: int = 0) -> Value:
    shape = list(call.shape)
    shape[dim] = 1
    return concatenate([call.lift(x).reshape(*shape) for x in parts], dim)


@rule("constant_pad_nd")
def _pad(call: Call, x: Value, widths: Sequence[int], value: float = 0) -> Value:
    for i, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True)):
        dim = len(x.shape) - 1 - i
        x = x.slice(dim, max(0, -before), x.shape[dim] - max(0, -after))
        left, right = (
            call.lift(value).expand(*x.shape[:dim], max(0, width), *x.shape[dim + 1 :])
            for width in (before, after)
        )
        x = concatenate([left, x, right], dim)
    return x


def _rearranging(*data: int) -> Callable[..., Value]:
    """A rule for operators that only copy entries of the arguments at `data`, or write zeros.

    Running the operator on the entries' numbers shows where each one goes.
    """

    def apply(call: Call, *args: Any, **kwargs: Any) -> Value:
        numbered, pool, count = list(args), [call.lift(0).reshape(1)], 1
        for position in data:
            value = call.lift(args[position])
            size = math.prod(value.shape)
            numbered[position] = (
                torch.arange(count, count + size, device="cpu").double().view(value.shape)
            )
            pool.append(value.reshape(size))
            count += size
        rest = [x for arg in numbered for x in (arg if isinstance(arg, list | tuple) else [arg])]
        if any(isinstance(x, Value) for x in rest):
            raise NotPolynomial("an index or a condition that depends on secret values")
        sources = call.operator(*numbered, **kwargs)
        return concatenate(pool, 0).take(sources.long().flatten().tolist())

    return apply


rule(
    *("diagonal", "diagonal_copy", "diag_embed", "diagonal_backward", "tril", "triu", "flip"),
    *("roll", "rot90", "repeat", "index", "index_select", "gather", "take", "unfold", "im2col"),
    *("slice_backward", "select_backward", "pixel_shuffle", "pixel_unshuffle"),
    *("reflection_pad1d", "reflection_pad2d", "replication_pad1d", "replication_pad2d"),
)(_rearranging(0))
rule("slice_scatter", "select_scatter", "diagonal_scatter")(_rearranging(0, 1))
rule("where")(_rearranging(1, 2))


def _scatter_add(call: Call, values: Any, gather: Callable[[Tensor], Tensor]) -> Value:
    """The transpose of `gather`, which copies entries out of a tensor shaped as the result."""
    size = math.prod(call.shape)
    targets = gather(torch.arange(size, device="cpu").double().view(call.shape)).long()
    sources: list[list[int]] = [[] for _ in range(size)]
    for number, target in enumerate(targets.flatten().tolist(), 1):
        sources[target].append(number)
    most = max(map(len, sources), default=0)
    flat = call.lift(values).expand(*targets.shape).reshape(targets.numel())
    pool = concatenate([call.lift(0).reshape(1), flat], 0)
    taken = pool.take([n for numbers in sources for n in numbers + [0] * (most - len(numbers))])
    return taken.reshape(*call.shape, most).sum(-1)


@rule("index_put")
def _index_put(call: Call, x: Any, indices: Any, values: Any, accumulate: bool = False) -> Value:
    if not accumulate or any(isinstance(index, Value) for index in indices):
        return _rearranging(0, 2)(call, x, indices, values)
    return _scatter_add(call, values, lambda t: torch.ops.aten.index(t, indices)) + call.lift(x)


@rule("reflection_pad1d_backward", "reflection_pad2d_backward")
@rule("replication_pad1d_backward", "replication_pad2d_backward")
def _pad_backward(call: Call, signal: Any, _: Any, widths: Sequence[int]) -> Value:
    forward = getattr(torch.ops.aten, call.operator.__name__.partition("_backward")[0])
    return _scatter_add(call, signal, lambda t: forward(t, widths))


@rule("masked_fill")
def _masked_fill(call: Call, x: Any, mask: Any, value: Any) -> Value:
    if isinstance(mask, Value):
        raise NotPolynomial("a mask that depends on secret values")
    return call.lift(x) * call.lift(~mask) + call.lift(value) * call.lift(mask)
