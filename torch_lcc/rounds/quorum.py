"""How many replies a round needs, and which of them to believe."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass

from torch_lcc.coding.encoding import Replies
from torch_lcc.coding.lagrange import Lagrange
from torch_lcc.field.tensor import FieldTensor

Check = Callable[[int, FieldTensor], bool]


@dataclass(frozen=True)
class Quorum:
    """When replies may be accepted. A `check` proves each one, so that none need confirm it."""

    code: Lagrange
    degree: int
    adversaries: int
    check: Check | None = None

    def enough(self, ranks: Collection[int]) -> bool:
        return self.code.enough(ranks, self.degree, self._witnesses)

    def agree(self, replies: Replies) -> Replies | None:
        return self.code.agree(replies, self.degree, self._witnesses)

    @property
    def _witnesses(self) -> int:
        return 0 if self.check else self.adversaries
