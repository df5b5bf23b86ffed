"""Decoding a Lagrange code, which is a Reed–Solomon code: interpolation past wrong replies."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np
from torch import Tensor

from torch_lcc.coding import encoding
from torch_lcc.coding.encoding import Encoder, Replies, combine, well_formed
from torch_lcc.errors import DecodeError
from torch_lcc.field import ops
from torch_lcc.field.tensor import FieldTensor


class Lagrange(Encoder):
    """A Lagrange code in both directions: it also decodes replies and rebuilds shares."""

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

    def _interpolate(
        self, agreed: Replies, degree: int, points: tuple[int, ...], summed: bool
    ) -> list[FieldTensor]:
        ranks = tuple(sorted(agreed)[: self._threshold(degree)])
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
