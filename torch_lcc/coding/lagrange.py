"""Decoding a Lagrange code, which is a Reed–Solomon code: interpolation past wrong replies."""

from collections.abc import Collection, Sequence
from functools import lru_cache, reduce

import numpy as np
from torch import Tensor

from torch_lcc.coding import encoding
from torch_lcc.coding.encoding import Encoder, Replies, combine
from torch_lcc.coding.plan import Plan
from torch_lcc.field import ops
from torch_lcc.field.tensor import Field, FieldTensor


class Lagrange(Encoder):
    """A Lagrange code in both directions: it also decodes replies and rebuilds shares."""

    def enough(self, ranks: Collection[int], degree: int, adversaries: int) -> bool:
        """Whether correct replies from `ranks` would be accepted."""
        return len(ranks) >= self.threshold(degree) + adversaries

    def agree(self, replies: Replies, degree: int, adversaries: int) -> Replies | None:
        """The replies that lie on one polynomial, if they are enough.

        Then R of them are honest, so the polynomial is the true one and the others are lies.
        """
        return agreeing(replies, self.threshold(degree), adversaries)

    def results(self, agreed: Replies, degree: int, summed: bool = False) -> list[FieldTensor]:
        """The result for each shard, or their sum alone."""
        return self._interpolate(agreed, degree, self._anchors[: self.shards], summed)

    def for_repair(self, rank: int) -> "tuple[Lagrange, Collection[int]]":
        """The workers whose shares determine that of `rank`, and the code that those form."""
        return self, self._ranks

    def share_of(self, rank: int, agreed: Replies) -> FieldTensor:
        """The very share that `rank` was given, from those of other workers."""
        return self._interpolate(agreed, 1, (rank,), False)[0]

    def _interpolate(
        self, agreed: Replies, degree: int, points: tuple[int, ...], summed: bool
    ) -> list[FieldTensor]:
        ranks = tuple(sorted(agreed)[: self.threshold(degree)])
        matrix = encoding.weights(self.field.primes, ranks, points, summed=summed)
        return combine(matrix, [agreed[rank] for rank in ranks])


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
        checks = parity(primes, tuple(kept), threshold).to(rows[0].device)
        position = int(ops.first_nonzero(checks, rows, position, primes))
        if position < 0:
            return kept
        prime, entry = divmod(position, rows[0].shape[1])
        values = [int(row[prime, entry]) for row in rows]
        liars = locate_errors(list(kept), values, threshold, primes[prime])
        if not liars:
            break
        kept = {rank: reply for rank, reply in kept.items() if rank not in liars}
    return None


@lru_cache(maxsize=256)
def parity(primes: tuple[int, ...], points: tuple[int, ...], threshold: int) -> Tensor:
    """A matrix that sends values to zero exactly when `threshold` of them predict the others."""
    known, rest = np.array(points[:threshold]), np.array(points[threshold:])
    minus_one = -np.eye(len(rest), dtype=np.int64)
    return encoding.centred(
        [np.hstack([encoding.basis(known, rest, p), minus_one]) for p in primes], primes
    )


def locate_errors(points: Sequence[int], values: Sequence[int], threshold: int, p: int) -> set[int]:
    """The points at which `values` leave a polynomial of degree below `threshold`.

    Empty if there are more errors than the spare values can locate. This is the syndrome decoder
    of the paper's appendix B.
    """
    powers, log = encoding.logarithms(p)
    x = np.array(points) % p
    terms = np.array(values) * powers[-log[(x[:, None] - x) % p].sum(1) % (p - 1)] % p
    syndromes = []
    for _ in range(len(points) - threshold):
        syndromes.append(int(terms.sum() % p))
        terms = terms * x % p
    locator = _shortest_recurrence(syndromes, p)
    at_points = np.zeros_like(x)
    for coefficient in locator:
        at_points = (at_points * x + coefficient) % p
    roots = {point for point, value in zip(points, at_points, strict=True) if value == 0}
    errors = len(locator) - 1
    return roots if len(roots) == errors and 2 * errors <= len(syndromes) else set()


def _shortest_recurrence(sequence: list[int], p: int) -> list[int]:
    """Berlekamp–Massey: the characteristic polynomial, highest power first."""
    current, previous = [1], [1]
    length, shift, last_miss = 0, 1, 1
    for n in range(len(sequence)):
        miss = sum(c * sequence[n - i] for i, c in enumerate(current[: length + 1])) % p
        if miss == 0:
            shift += 1
            continue
        factor = miss * pow(last_miss, -1, p)
        updated = current + [0] * (len(previous) + shift - len(current))
        for i, c in enumerate(previous):
            updated[i + shift] = (updated[i + shift] - factor * c) % p
        if 2 * length <= n:
            previous, length, shift, last_miss = current, n + 1 - length, 1, miss
        else:
            shift += 1
        current = updated
    return (current + [0] * length)[: length + 1]


class Repetition(Lagrange):
    """The paper's uncoded version: worker i holds a plain copy of shard (i − 1) mod K.

    A result stands once A + 1 of its copies agree.
    """

    def enough(self, ranks: Collection[int], degree: int, adversaries: int) -> bool:
        return all(len(group) > adversaries for group in self._groups(ranks))

    def agree(self, replies: Replies, degree: int, adversaries: int) -> Replies | None:
        agreed: dict[int, FieldTensor] = {}
        for group in self._groups(replies):
            majority = agreeing({rank: replies[rank] for rank in group}, 1, adversaries)
            if majority is None:
                return None
            agreed.update(majority)
        return agreed

    def results(self, agreed: Replies, degree: int, summed: bool = False) -> list[FieldTensor]:
        results = [agreed[group[0]] for group in self._groups(agreed)]
        return [reduce(FieldTensor.__add__, results)] if summed else results

    def for_repair(self, rank: int) -> tuple[Lagrange, Collection[int]]:
        copies = self._groups(self._ranks)[(rank - 1) % self.shards]
        return Lagrange(self.field, workers=self.workers, shards=1, privacy=0), copies

    def encode(self, blocks: Sequence[FieldTensor]) -> list[FieldTensor]:
        return [blocks[index % len(blocks)] for index in range(self.workers)]

    def _groups(self, ranks: Collection[int]) -> list[list[int]]:
        groups: list[list[int]] = [[] for _ in range(self.shards)]
        for rank in ranks:
            groups[(rank - 1) % self.shards].append(rank)
        return groups


def code_for(plan: Plan, field: Field) -> Lagrange:
    """The code that a plan calls for."""
    kind = Repetition if plan.scheme == "repetition" else Lagrange
    return kind(field, workers=plan.workers, shards=plan.shards, privacy=plan.privacy)
