"""The operators of field arithmetic. `operators.py` says how they are defined."""

import torch
from torch import Tensor

from torch_lcc.field.operators import Primes, Run, in_runs, operator


def _elementwise(run: Run, a: Tensor, b: Tensor, primes: Primes) -> Tensor:
    """(P, n) with (P, n) or (P, 1)."""
    out = a.new_empty(a.shape)
    run(primes, in_runs(a), in_runs(b), out)
    return out


add = operator("add(Tensor a, Tensor b, int[] primes) -> Tensor")(_elementwise)
sub = operator("sub(Tensor a, Tensor b, int[] primes) -> Tensor")(_elementwise)
mul = operator("mul(Tensor a, Tensor b, int[] primes) -> Tensor")(_elementwise)


@operator("sum(Tensor x, int[] primes) -> Tensor")
def sum(run: Run, x: Tensor, primes: Primes) -> Tensor:
    """(P, outer, terms, inner) to (P, outer, inner)."""
    out = x.new_empty((*x.shape[:2], x.shape[-1]))
    run(primes, in_runs(x), out)
    return out


@operator("matmul(Tensor a, Tensor b, int[] primes) -> Tensor")
def matmul(run: Run, a: Tensor, b: Tensor, primes: Primes) -> Tensor:
    """(P, batch, m, k) by (P, batch, k, n), with any strides."""
    out = a.new_empty((*a.shape[:-1], b.shape[-1]))
    run(primes, a, b, out)
    return out


@operator("gram(Tensor x, Tensor w, Tensor offset, int[] primes) -> (Tensor, Tensor)", cuda=False)
def gram(run: Run, x: Tensor, w: Tensor, offset: Tensor, primes: Primes) -> tuple[Tensor, Tensor]:
    """r = x w + offset and rᵀ x, in one pass over x."""
    residual = x.new_empty(offset.shape)
    gradient = x.new_empty((x.shape[0], w.shape[-1], x.shape[-1]))
    run(primes, x[:, None], w[:, None], in_runs(offset), residual, gradient)
    return residual, gradient


@operator("unfold(Tensor images, int[] window, int[] positions, int[] primes) -> Tensor")
def unfold(
    run: Run, images: Tensor, window: list[int], positions: list[int], primes: Primes
) -> Tensor:
    """(P, batch, channels, y, x) to (P, channels, taps, batch, *positions)."""
    count, batch, channels = images.shape[:3]
    out = images.new_empty((count, channels, window[0] * window[1], batch, *positions))
    run(primes, in_runs(images), out, window)
    return out


@operator("fold(Tensor patches, int[] window, int[] size, int[] primes) -> Tensor")
def fold(run: Run, patches: Tensor, window: list[int], size: list[int], primes: Primes) -> Tensor:
    """The transpose of `unfold`: overlapping patches add up."""
    count, channels, _, batch = patches.shape[:4]
    out = patches.new_empty((count, batch, channels, *size))
    run(primes, in_runs(patches), out, window)
    return out


@operator("combine(Tensor weights, Tensor[] sources, int[] primes) -> Tensor[]")
def combine(run: Run, weights: Tensor, sources: list[Tensor], primes: Primes) -> list[Tensor]:
    """One (P, n) combination of the sources for each row of the (P, rows, sources) weights.

    Results are allocated apart, so that a share queued for a slow worker pins no other.
    """
    outs = [weights.new_empty(sources[0].shape) for _ in range(weights.shape[1])]
    run(primes, in_runs(weights), [in_runs(source) for source in sources], outs)
    return outs


@operator("first_nonzero(Tensor weights, Tensor[] sources, int start, int[] primes) -> Tensor")
def first_nonzero(
    run: Run, weights: Tensor, sources: list[Tensor], start: int, primes: Primes
) -> int:
    """The first flat index from `start` on at which any result of `combine` is not 0, or -1."""
    return int(run(primes, in_runs(weights), [in_runs(source) for source in sources], start))


@operator("in_range(Tensor x, int[] primes) -> Tensor", cuda=False)
def in_range(run: Run, x: Tensor, primes: Primes) -> bool:
    """Whether every entry of a (P, n) tensor is a centred residue."""
    return bool(run(primes, in_runs(x)))


@operator("to_int(Tensor x, int[] primes) -> (Tensor, Tensor)", cuda=False)
def to_int(run: Run, x: Tensor, primes: Primes) -> tuple[Tensor, bool]:
    """(P, n) to (n,) int64, and whether all the values fit."""
    out = x.new_empty(x.shape[1:], dtype=torch.int64)
    return out, bool(run(primes, in_runs(x), out))


@operator("to_float(Tensor x, int[] primes) -> Tensor", cuda=False)
def to_float(run: Run, x: Tensor, primes: Primes) -> Tensor:
    """(P, n) to (n,) float64."""
    out = x.new_empty(x.shape[1:], dtype=torch.float64)
    run(primes, in_runs(x), out)
    return out


@operator(
    "quantize(Tensor x, Tensor scales, float limit, int seed, int[] primes) -> Tensor", cuda=False
)
def quantize(
    run: Run, x: Tensor, scales: Tensor, limit: float, seed: int, primes: Primes
) -> Tensor:
    """(n,) floats times the repeating scales, rounded without bias, to (P, n)."""
    out = x.new_empty((len(primes), *x.shape), dtype=torch.int16)
    run(primes, x.contiguous(), scales.contiguous(), out, limit, seed)
    return out
