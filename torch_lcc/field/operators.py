"""How a kernel becomes a `torch.ops.torch_lcc` operator, and the three that make a site's shares.

They work on int16 residues, primes first. `ops.py` and `packed.py` have the others.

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


def operator(schema: str, cuda: bool = True) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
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


def in_runs(x: Tensor) -> Tensor:
    """Make each prime's entries contiguous. The primes themselves may lie apart."""
    return x if x.is_contiguous() or x[0].is_contiguous() else x.contiguous()


def packed_words(length: int) -> int:
    """The 16-bit words that so many residues of one prime travel in. csrc/packing.h says how."""
    return length // 512 * 416 + length % 512


@operator(
    "share(Tensor weights, Tensor exact, Tensor reals, float[] runs, Tensor noise, "
    "Tensor[] sources, int length, int[] primes) -> Tensor[]"
)
def share(run: Run, weights: Tensor, *args: Any) -> list[Tensor]:
    """As `combine` and `pack`, where the first sources are a vector's blocks. See rounding.h."""
    exact, reals, runs, noise, sources, length, primes = args
    outs = [weights.new_empty((len(primes), packed_words(length))) for _ in range(weights.shape[1])]
    sources = [in_runs(source) for source in sources]
    run(primes, in_runs(weights), in_runs(exact), reals, tuple(runs), noise, sources, length, outs)
    return outs


@operator("from_int(Tensor x, int[] primes) -> Tensor", cuda=False)
def from_int(run: Run, x: Tensor, primes: Primes) -> Tensor:
    """(n,) int64 to (P, n)."""
    out = x.new_empty((len(primes), *x.shape), dtype=torch.int16)
    run(primes, x.contiguous(), out)
    return out


@operator("sample(Tensor words, Tensor(a!) out, int[] primes) -> Tensor", cuda=False)
def sample(run: Run, words: Tensor, out: Tensor, primes: Primes) -> bool:
    """Fill (P, n) `out` from (P, more than n) random words; false if too many were rejected."""
    return bool(run(primes, in_runs(words), out))
