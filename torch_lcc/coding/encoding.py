"""Lagrange encoding: the secret sharing that everything else rests on.

Worker i holds u(i), where u has degree below K + T, u(0), u(−1), ..., u(1 − K) are the blocks and
its next T values are masks. Any T workers see their points through an invertible matrix of masks,
so their shares are uniform whatever the blocks are. Each prime is its own code. With K = 1 this is
Shamir's scheme.
"""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_lcc.errors import PlanError
from torch_lcc.field import masks, ops
from torch_lcc.field.tensor import Field, FieldTensor

Array = NDArray[np.int64]
# Values of a polynomial by point, such as shares or replies by rank.
Replies = Mapping[int, FieldTensor]


class Encoder:
    """Makes shares for N workers, K shards and privacy T. It trusts its caller's arguments."""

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

    def encode(self, blocks: Sequence[FieldTensor]) -> list[FieldTensor]:
        """The shares of workers 1 to N under fresh masks. A lone block goes in every shard."""
        device, shape = blocks[0].residues.device, blocks[0].shape
        points = self._anchors[self.shards :]
        drawn = {point: masks.uniform(self.field, shape).to(device) for point in points}
        return self.encode_around(blocks, drawn, self._ranks)

    def encode_seeded(self, blocks: Sequence[FieldTensor]) -> list[FieldTensor]:
        """As `encode`, where the last T workers' shares are drawn from seeds."""
        if not self.privacy:
            return self.encode(blocks)
        computed, seeded = self._ranks[: -self.privacy], self._ranks[-self.privacy :]
        drawn = {rank: masks.draw(self.field, blocks[0].shape) for rank in seeded}
        return [*self.encode_around(blocks, drawn, computed), *drawn.values()]

    def encode_around(
        self, blocks: Sequence[FieldTensor], drawn: Replies, ranks: Sequence[int]
    ) -> list[FieldTensor]:
        """The shares of `ranks`, where the values at T more points were `drawn` uniformly.

        Other workers' shares can be those. They stand for the masks one to one, so all shares are
        distributed as `encode`'s are.
        """
        points = (*self._anchors[: self.shards], *drawn)
        tied = self.shards if len(blocks) == 1 else 1
        matrix = weights(self.field.primes, points, tuple(ranks), tied=tied)
        return combine(matrix, [*blocks, *drawn.values()])

    def blinding(
        self, total: FieldTensor, degree: int, drawn: Replies, ranks: Sequence[int]
    ) -> list[FieldTensor]:
        """As `encode_around`, for a polynomial of the degree of replies to a function of `degree`.

        It is uniform among those whose K results add up to `total`. Replies with it added thus say
        nothing but the sum of their results.
        """
        free = self.threshold(degree) - 1 - len(drawn)
        values = [masks.uniform(self.field, total.shape) for _ in range(free)]
        results, spare = values[: self.shards - 1], values[self.shards - 1 :]
        others = dict(zip((rank for rank in self._ranks if rank not in drawn), spare, strict=False))
        return self.encode_around([total - sum(results), *results], {**drawn, **others}, ranks)

    def threshold(self, degree: int) -> int:
        """How many correct replies determine the results of a function of this degree."""
        return degree * (self.shards + self.privacy - 1) + 1


def well_formed(reply: FieldTensor) -> bool:
    """Whether a reply holds centred residues, which the kernels' overflow bounds assume."""
    return bool(ops.in_range(reply.flat.cpu(), reply.field.primes))


def combine(matrix: Tensor, sources: list[FieldTensor]) -> list[FieldTensor]:
    """One linear combination of the sources for each row of the matrix."""
    field, shape = sources[0].field, sources[0].shape
    rows = [source.flat for source in sources]
    results = ops.combine(matrix.to(rows[0].device), rows, field.primes)
    return [FieldTensor(field, result).reshape(*shape) for result in results]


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
