"""The paper's uncoded version: each worker holds a plain copy of one shard."""

from collections.abc import Collection, Sequence
from functools import reduce

from torch_lcc.coding.encoding import Replies
from torch_lcc.coding.lagrange import Lagrange, agreeing
from torch_lcc.coding.plan import Plan
from torch_lcc.field.tensor import Field, FieldTensor


class Repetition(Lagrange):
    """Worker i holds shard (i − 1) mod K. A result stands once A + 1 of its copies agree."""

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
    kind = Repetition if plan.scheme == "repetition" else Lagrange
    return kind(field, workers=plan.workers, shards=plan.shards, privacy=plan.privacy)
