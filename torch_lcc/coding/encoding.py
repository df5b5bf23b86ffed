"""Lagrange encoding: the secret sharing that everything else rests on.

Worker i holds u(i), where u has degree below K + T, u(0), u(−1), ..., u(1 − K) are the blocks and
its next T values are masks. Any T workers see their points through an invertible matrix of masks,
so their shares are uniform whatever the blocks are. Each prime is its own code. With K = 1 this is
Shamir's scheme.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_lcc.errors import PlanError
from torch_lcc.field import masks, operators
from torch_lcc.field.primes import Field

Array = NDArray[np.int64]
# Residues of a polynomial's values by point.
Drawn = Mapping[int, Tensor]


class Mixed(NamedTuple):
    """K blocks end to end: `exact` residues, then `reals` that are yet to be rounded, then zeros.

    `runs` has five numbers for each stretch of the reals, which csrc/rounding.h explains. Their
    noise comes from the stream of this `key`, from this `place` on.
    """

    exact: Tensor
    reals: Tensor
    runs: Sequence[float] = ()
    key: bytes = b""
    place: int = 0

    def shares(self, code: "Encoder", drawn: Drawn, ranks: Sequence[int]) -> list[Tensor]:
        """The packed shares of `ranks`, from one native pass that rounds, encodes and packs."""
        count, sources = len(self.reals), list(drawn.values())
        noise = masks.noise(self.key, self.place, count + count % 2)
        vector, length = (self.exact, self.reals, self.runs, noise), sources[0].shape[1]
        return list(
            operators.share(code.around(drawn, ranks), *vector, sources, length, code.field.primes)
        )


class Encoder:
    """The code for N workers, K shards and privacy T. It trusts its caller's arguments."""

    def __init__(self, field: Field, workers: int, shards: int, privacy: int) -> None:
        self.field, self.workers, self.shards, self.privacy = field, workers, shards, privacy
        blocks = shards + privacy
        points = workers + blocks if privacy else max(workers, blocks)
        if points > min(field.primes):
            raise PlanError(
                f"{workers} workers, {shards} shards and privacy={privacy} need {points} distinct "
                f"points, but the field has the prime {min(field.primes)}. Use larger primes."
            )
        self._ranks = tuple(range(1, workers + 1))
        self._anchors = tuple(range(0, -blocks, -1))

    def around(self, drawn: Iterable[int], ranks: Sequence[int], lone: bool = False) -> Tensor:
        """The weights that give the shares of `ranks` from the blocks and T more values.

        Those were `drawn` uniformly, and can be other workers' shares. They stand for the masks one
        to one, so all shares are distributed as with masks. A `lone` block goes in every shard.
        """
        points, tied = (*self._anchors[: self.shards], *drawn), self.shards if lone else 1
        return weights(self.field.primes, points, tuple(ranks), tied=tied)


@cache
def logarithms(p: int) -> tuple[Array, Array]:
    """The powers of a generator of GF(p), and its discrete logarithms."""
    factors = [q for q in range(2, p) if (p - 1) % q == 0]
    generator = next(g for g in range(2, p) if all(pow(g, (p - 1) // q, p) != 1 for q in factors))
    powers = np.ones(1, np.int64)
    while len(powers) < p - 1:
        powers = np.concatenate([powers, powers * pow(generator, len(powers), p) % p])
    powers = powers[: p - 1]
    log = np.zeros(p, np.int64)
    log[powers] = np.arange(p - 1)
    return powers, log


def basis(known: Array, wanted: Array, p: int) -> Array:
    """Entry (i, j) is the product over k ≠ j of (wanted_i − known_k) / (known_j − known_k)."""
    powers, log = logarithms(p)
    gaps = (wanted[:, None] - known) % p
    numerators = log[gaps].sum(1, keepdims=True) - log[gaps]
    denominators = log[(known[:, None] - known) % p].sum(1)  # log[0] = 0 skips k = j.
    coincides = gaps == 0
    general = powers[(numerators - denominators) % (p - 1)]
    matrix: Array = np.where(coincides.any(1, keepdims=True), coincides, general)
    return matrix


def centred(matrices: Sequence[Array], primes: Sequence[int]) -> Tensor:
    """A matrix for each prime, as the centred residues that the kernels take."""
    moduli = np.array(primes)[:, None, None]
    return torch.from_numpy(
        ((np.stack(matrices) + moduli // 2) % moduli - moduli // 2).astype(np.int16)
    )


@lru_cache(maxsize=256)
def weights(
    primes: tuple[int, ...],
    known: tuple[int, ...],
    wanted: tuple[int, ...],
    *,
    tied: int = 1,
    summed: bool = False,
) -> Tensor:
    """The (primes, wanted, known) matrix that takes a polynomial's values to other points.

    The first `tied` known values are equal and given once. `summed` adds up the wanted ones.
    """
    matrices = []
    for p in primes:
        matrix = basis(np.array(known), np.array(wanted), p)
        matrix = np.hstack([matrix[:, :tied].sum(1, keepdims=True), matrix[:, tied:]])
        matrices.append(matrix.sum(0, keepdims=True) if summed else matrix)
    return centred(matrices, primes)
