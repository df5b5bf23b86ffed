"""Using a Lagrange code. It is a Reed–Solomon code, so decoding interpolates past wrong replies."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_lcc.coding import encoding
from torch_lcc.coding.encoding import Encoder
from torch_lcc.coding.plan import Plan
from torch_lcc.field import masks, operators, ops, packed, seeds
from torch_lcc.field.packed import Packed, words_of
from torch_lcc.field.primes import Field
from torch_lcc.field.tensor import FieldTensor, split

# Values of a polynomial by point, such as shares or replies by rank.
Replies = Mapping[int, FieldTensor]


class Reals(NamedTuple):
    """Where a vector's entries from `first` on go as real numbers. csrc/rounding.h has `runs`."""

    first: int
    runs: Sequence[float]
    out: Tensor


_NO_REALS = Reals(0, (), torch.zeros(0, dtype=torch.float32, device="cpu"))
_NO_NOISE = _NO_REALS.out.int()


class Lagrange(Encoder):
    """A Lagrange code on field tensors: it makes shares, decodes replies and rebuilds shares."""

    def encode(self, blocks: Sequence[FieldTensor]) -> list[FieldTensor]:
        """The shares of workers 1 to N under fresh masks. A lone block goes in every shard."""
        device, shape = blocks[0].residues.device, blocks[0].shape
        points = self._anchors[self.shards :]
        drawn = {point: masks.uniform(self.field, shape).to(device) for point in points}
        return self.encode_around(blocks, drawn, self._ranks)

    def encode_around(
        self, blocks: Sequence[FieldTensor], drawn: Replies, ranks: Sequence[int]
    ) -> list[FieldTensor]:
        """The shares of `ranks`, where the values at T more points were `drawn` uniformly."""
        return combine(self.around(drawn, ranks, len(blocks) == 1), [*blocks, *drawn.values()])

    def encode_seeded(self, blocks: Sequence[FieldTensor]) -> list[FieldTensor]:
        """As `encode`, ready to send: the last T workers' shares are drawn from seeds."""
        if not self.privacy:
            return self.encode(blocks)
        computed, seeded = self._ranks[: -self.privacy], self._ranks[-self.privacy :]
        drawn = {rank: seeds.draw(self.field, blocks[0].shape) for rank in seeded}
        matrix, sources = self.around(drawn, computed, len(blocks) == 1), [*blocks, *drawn.values()]
        return [*combine_packed(matrix, sources), *drawn.values()]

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

    def recover(self, agreed: Replies, reals: Reals | None = None) -> FieldTensor:
        """The blocks of packed replies of degree 1, end to end. The same pass fills `reals`."""
        ranks = tuple(sorted(agreed)[: self.threshold(1)])
        matrix = encoding.weights(self.field.primes, ranks, self._anchors[: self.shards])
        return _recover(matrix, [agreed[rank] for rank in ranks], reals)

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
        replies = [agreed[rank] for rank in ranks]
        if not isinstance(replies[0], Packed):
            return combine(matrix, replies)
        return split(_recover(matrix, replies), [replies[0].shape] * matrix.shape[1])


def well_formed(reply: FieldTensor) -> bool:
    """Whether a reply holds centred residues, which the kernels' overflow bounds assume."""
    if isinstance(reply, Packed):
        return bool(packed.in_range(reply.words, math.prod(reply.shape), reply.field.primes))
    return bool(ops.in_range(reply.flat.cpu(), reply.field.primes))


def combine(matrix: Tensor, sources: list[FieldTensor]) -> list[FieldTensor]:
    """One linear combination of the sources for each row of the matrix."""
    field, shape = sources[0].field, sources[0].shape
    rows = [source.flat for source in sources]
    results = ops.combine(matrix.to(rows[0].device), rows, field.primes)
    return [FieldTensor(field, result).reshape(*shape) for result in results]


def combine_packed(matrix: Tensor, sources: list[FieldTensor]) -> list[FieldTensor]:
    """As `combine`, on the CPU, in a pass that also packs."""
    field, shape, rows = sources[0].field, sources[0].shape, [source.flat for source in sources]
    no_vector = rows[0][:, :0], _NO_REALS.out, (), _NO_NOISE
    results = operators.share(matrix, *no_vector, rows, rows[0].shape[1], field.primes)
    return [Packed(field, words, shape) for words in results]


def _recover(matrix: Tensor, replies: list[FieldTensor], reals: Reals | None = None) -> FieldTensor:
    field, length = replies[0].field, math.prod(replies[0].shape)
    words = [words_of(reply) for reply in replies]
    return FieldTensor(
        field, packed.recover(matrix, words, length, *(reals or _NO_REALS), field.primes)
    )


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
