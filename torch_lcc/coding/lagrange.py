"""Lagrange encoding and Reed–Solomon decoding.

Worker i holds u(i), where u has degree below K + T, u(0), u(−1), ..., u(1 − K) are the blocks and
its next T values are masks. Any T workers see their points through an invertible matrix of masks,
so their shares are uniform whatever the blocks are. Each prime is its own code.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from torch import Tensor

from torch_lcc.coding import polynomials
from torch_lcc.errors import DecodeError, PlanError
from torch_lcc.field import masks, ops
from torch_lcc.field.tensor import Field, FieldTensor

Replies = Mapping[int, FieldTensor]


class Lagrange:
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
        matrix = polynomials.weights(self.field.primes, points, tuple(ranks), tied=tied)
        return _combine(matrix, [*blocks, *drawn.values()])

    def blinding(
        self, total: FieldTensor, degree: int, drawn: Replies, ranks: Sequence[int]
    ) -> list[FieldTensor]:
        """As `encode_around`, for a polynomial of the degree of replies to a function of `degree`.

        It is uniform among those whose K results add up to `total`. Replies with it added thus say
        nothing but the sum of their results.
        """
        free = self._threshold(degree) - 1 - len(drawn)
        values = [masks.uniform(self.field, total.shape) for _ in range(free)]
        results, spare = values[: self.shards - 1], values[self.shards - 1 :]
        others = dict(zip((rank for rank in self._ranks if rank not in drawn), spare, strict=False))
        return self.encode_around([total - sum(results), *results], {**drawn, **others}, ranks)

    def decode(
        self, replies: Replies, *, degree: int, adversaries: int
    ) -> tuple[list[FieldTensor], frozenset[int]]:
        """The K results, and the ranks whose replies are wrong."""
        valid = {rank: reply for rank, reply in replies.items() if well_formed(reply)}
        agreed = self.agree(valid, degree, adversaries)
        if agreed is None:
            raise DecodeError(
                f"decoding degree {degree} with adversaries={adversaries} needs "
                f"{self._threshold(degree) + adversaries} replies that agree; "
                f"those of ranks {sorted(replies)} do not include so many"
            )
        return self.results(agreed, degree), frozenset(replies) - frozenset(agreed)

    def enough(self, ranks: Collection[int], degree: int, adversaries: int) -> bool:
        """Whether correct replies from `ranks` would be accepted."""
        return len(ranks) >= self._threshold(degree) + adversaries

    def agree(self, replies: Replies, degree: int, adversaries: int) -> Replies | None:
        """The replies that lie on one polynomial, if they are enough.

        Then R of them are honest, so the polynomial is the true one and the others are lies.
        """
        return agreeing(replies, self._threshold(degree), adversaries)

    def results(self, agreed: Replies, degree: int, summed: bool = False) -> list[FieldTensor]:
        """The result for each shard, or their sum alone."""
        return self._interpolate(agreed, degree, self._anchors[: self.shards], summed)

    def for_repair(self, rank: int) -> tuple[Lagrange, Collection[int]]:
        """The workers whose shares determine that of `rank`, and the code that those form."""
        return self, self._ranks

    def share_of(self, rank: int, agreed: Replies) -> FieldTensor:
        """The very share that `rank` was given, from those of other workers."""
        return self._interpolate(agreed, 1, (rank,), False)[0]

    def _threshold(self, degree: int) -> int:
        return degree * (self.shards + self.privacy - 1) + 1

    def _interpolate(
        self, agreed: Replies, degree: int, points: tuple[int, ...], summed: bool
    ) -> list[FieldTensor]:
        ranks = tuple(sorted(agreed)[: self._threshold(degree)])
        matrix = polynomials.weights(self.field.primes, ranks, points, summed=summed)
        return _combine(matrix, [agreed[rank] for rank in ranks])


def well_formed(reply: FieldTensor) -> bool:
    """Whether a reply holds centred residues, which the kernels' overflow bounds assume."""
    return bool(ops.in_range(reply.flat.cpu(), reply.field.primes))


def agreeing(replies: Replies, threshold: int, adversaries: int) -> Replies | None:
    """Drop liars until the rest lie on a polynomial of degree below `threshold`.

    The scan stops at the first inconsistent entry, locates that entry's liars and resumes without
    them, so each entry is checked once however many workers lie.
    """
    kept, position = dict(sorted(replies.items())), 0
    while len(kept) >= threshold + adversaries:
        if len(kept) == threshold:
            return kept
        rows = [reply.flat for reply in kept.values()]
        primes = next(iter(kept.values())).field.primes
        checks = polynomials.parity(primes, tuple(kept), threshold).to(rows[0].device)
        position = int(ops.first_nonzero(checks, rows, position, primes))
        if position < 0:
            return kept
        prime, entry = divmod(position, rows[0].shape[1])
        values = [int(row[prime, entry]) for row in rows]
        liars = polynomials.locate_errors(list(kept), values, threshold, primes[prime])
        if not liars:
            break
        kept = {rank: reply for rank, reply in kept.items() if rank not in liars}
    return None


def _combine(matrix: Tensor, sources: list[FieldTensor]) -> list[FieldTensor]:
    field, shape = sources[0].field, sources[0].shape
    rows = [source.flat for source in sources]
    results = ops.combine(matrix.to(rows[0].device), rows, field.primes)
    return [FieldTensor(field, result).reshape(*shape) for result in results]
