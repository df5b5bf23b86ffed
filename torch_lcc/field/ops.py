"""The kernels as `torch.ops.torch_lcc` operators on int16 residues, primes first.

Each operator is one function that allocates its results and hands them to `run`. The real
implementation runs the kernel and the fake one, which torch uses to trace shapes, skips it.
The names here are the real ones, since torch's dispatcher costs as much as a small kernel. They
return a Python number where the operator returns a scalar tensor.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_lcc.field import native

Run = Callable[..., Any]
Primes = list[int]

_library = torch.library.Library("torch_lcc", "DEF")


def _operator(schema: str, cuda: bool = True) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    name = schema.partition("(")[0]

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        direct = partial(function, partial(native.call, name))
        _library.define(schema)
        for device in ("CPU", "CUDA") if cuda else ("CPU",):
            _library.impl(name, lambda *args: _as_tensors(direct(*args)), device)
        torch.library.register_fake(
            f"torch_lcc::{name}",
            lambda *args: _as_tensors(function(lambda *_: 0, *args)),
            lib=_library,
        )
        return direct

    return register


def _as_tensors(result: Any) -> Any:
    if isinstance(result, tuple):
        return tuple(map(_as_tensors, result))
    return torch.full((), result, device="cpu") if isinstance(result, int) else result


def _runs(x: Tensor) -> Tensor:
    """Make each prime's entries contiguous. The primes themselves may lie apart."""
    return x if x.is_contiguous() or x[0].is_contiguous() else x.contiguous()


def _elementwise(run: Run, a: Tensor, b: Tensor, primes: Primes) -> Tensor:
    """(P, n) with (P, n) or (P, 1)."""
    out = a.new_empty(a.shape)
    run(primes, _runs(a), _runs(b), out)
    return out


add = _operator("add(Tensor a, Tensor b, int[] primes) -> Tensor")(_elementwise)
sub = _operator("sub(Tensor a, Tensor b, int[] primes) -> Tensor")(_elementwise)
mul = _operator("mul(Tensor a, Tensor b, int[] primes) -> Tensor")(_elementwise)


@_operator("sum(Tensor x, int[] primes) -> Tensor")
def sum(run: Run, x: Tensor, primes: Primes) -> Tensor:
    """(P, outer, terms, inner) to (P, outer, inner)."""
    out = x.new_empty((*x.shape[:2], x.shape[-1]))
    run(primes, _runs(x), out)
    return out


@_operator("matmul(Tensor a, Tensor b, int[] primes) -> Tensor")
def matmul(run: Run, a: Tensor, b: Tensor, primes: Primes) -> Tensor:
    """(P, batch, m, k) by (P, batch, k, n), with any strides."""
    out = a.new_empty((*a.shape[:-1], b.shape[-1]))
    run(primes, a, b, out)
    return out


@_operator("gram(Tensor x, Tensor w, Tensor offset, int[] primes) -> (Tensor, Tensor)", cuda=False)
def gram(run: Run, x: Tensor, w: Tensor, offset: Tensor, primes: Primes) -> tuple[Tensor, Tensor]:
    """r = x w + offset and rᵀ x, in one pass over x."""
    residual = x.new_empty(offset.shape)
    gradient = x.new_empty((x.shape[0], w.shape[-1], x.shape[-1]))
    run(primes, x[:, None], w[:, None], _runs(offset), residual, gradient)
    return residual, gradient


@_operator("unfold(Tensor images, int[] window, int[] positions, int[] primes) -> Tensor")
def unfold(
    run: Run, images: Tensor, window: list[int], positions: list[int], primes: Primes
) -> Tensor:
    """(P, batch, channels, y, x) to (P, channels, taps, batch, *positions)."""
    count, batch, channels = images.shape[:3]
    out = images.new_empty((count, channels, window[0] * window[1], batch, *positions))
    run(primes, _runs(images), out, window)
    return out


@_operator("fold(Tensor patches, int[] window, int[] size, int[] primes) -> Tensor")
def fold(run: Run, patches: Tensor, window: list[int], size: list[int], primes: Primes) -> Tensor:
    """The transpose of `unfold`: overlapping patches add up."""
    count, channels, _, batch = patches.shape[:4]
    out = patches.new_empty((count, batch, channels, *size))
    run(primes, _runs(patches), out, window)
    return out


@_operator("combine(Tensor weights, Tensor[] sources, int[] primes) -> Tensor[]")
def combine(run: Run, weights: Tensor, sources: list[Tensor], primes: Primes) -> list[Tensor]:
    """One (P, n) combination of the sources for each row of the (P, rows, sources) weights.

    Results are allocated apart, so that a share queued for a slow worker pins no other.
    """
    outs = [weights.new_empty(sources[0].shape) for _ in range(weights.shape[1])]
    run(primes, _runs(weights), [_runs(source) for source in sources], outs)
    return outs


@_operator("first_nonzero(Tensor weights, Tensor[] sources, int start, int[] primes) -> Tensor")
def first_nonzero(
    run: Run, weights: Tensor, sources: list[Tensor], start: int, primes: Primes
) -> int:
    """The first flat index from `start` on at which any result of `combine` is not 0, or -1."""
    return int(run(primes, _runs(weights), [_runs(source) for source in sources], start))


@_operator("in_range(Tensor x, int[] primes) -> Tensor", cuda=False)
def in_range(run: Run, x: Tensor, primes: Primes) -> bool:
    """Whether every entry of a (P, n) tensor is a centred residue."""
    return bool(run(primes, _runs(x)))


@_operator("from_int(Tensor x, int[] primes) -> Tensor", cuda=False)
def from_int(run: Run, x: Tensor, primes: Primes) -> Tensor:
    """(n,) int64 to (P, n)."""
    out = x.new_empty((len(primes), *x.shape), dtype=torch.int16)
    run(primes, x.contiguous(), out)
    return out


@_operator("to_int(Tensor x, int[] primes) -> (Tensor, Tensor)", cuda=False)
def to_int(run: Run, x: Tensor, primes: Primes) -> tuple[Tensor, bool]:
    """(P, n) to (n,) int64, and whether all the values fit."""
    out = x.new_empty(x.shape[1:], dtype=torch.int64)
    return out, bool(run(primes, _runs(x), out))


@_operator("to_float(Tensor x, int[] primes) -> Tensor", cuda=False)
def to_float(run: Run, x: Tensor, primes: Primes) -> Tensor:
    """(P, n) to (n,) float64."""
    out = x.new_empty(x.shape[1:], dtype=torch.float64)
    run(primes, _runs(x), out)
    return out


@_operator(
    "quantize(Tensor x, Tensor scales, float limit, int seed, int[] primes) -> Tensor", cuda=False
)
def quantize(
    run: Run, x: Tensor, scales: Tensor, limit: float, seed: int, primes: Primes
) -> Tensor:
    """(n,) floats times the repeating scales, rounded without bias, to (P, n)."""
    out = x.new_empty((len(primes), *x.shape), dtype=torch.int16)
    run(primes, x.contiguous(), scales.contiguous(), out, limit, seed)
    return out


@_operator("sample(Tensor words, Tensor(a!) out, int[] primes) -> Tensor", cuda=False)
def sample(run: Run, words: Tensor, out: Tensor, primes: Primes) -> bool:
    """Fill (P, n) `out` from (P, more than n) random words; false if too many were rejected."""
    return bool(run(primes, _runs(words), out))
