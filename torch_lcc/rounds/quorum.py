"""How many workers it takes to believe a result, or to rebuild a piece of a stored tensor."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

from torch_lcc.coding.lagrange import Lagrange, Replies
from torch_lcc.field.primes import Shape
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.net.roster import Roster

Check = Callable[[int, FieldTensor], bool]


@dataclass(frozen=True)
class Quorum:
    """The rule for accepting replies: enough must agree, unless a `check` proves each by itself."""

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


@dataclass(frozen=True, eq=False)
class Piece:
    """A part of a stored tensor that is sent, confirmed and repaired as one.

    `family` names all that tensor's pieces. `quorum` says when fetched copies are right.
    """

    name: int
    family: tuple[int, ...]
    shape: Shape
    meta: bytes
    quorum: Quorum
    wanted: Callable[[], bool]

    def repair_quorum(self, rank: int) -> tuple[Quorum, Collection[int]]:
        """The workers whose shares determine that of `rank`, and how many of them it takes."""
        code, helpers = self.quorum.code.for_repair(rank)
        return replace(self.quorum, code=code), helpers

    def holders(self, roster: Roster) -> frozenset[int]:
        """Those that have it or are being sent it, whether or not they are connected now."""
        return frozenset(
            rank
            for rank, m in roster.members.items()
            if m.may_answer and self.name in m.holdings.holds
        )

    def rebuildable(self, rank: int, holders: Collection[int]) -> bool:
        quorum, helpers = self.repair_quorum(rank)
        return quorum.enough([other for other in helpers if other in holders])


def obtainable(roster: Roster, rank: int, pieces: Iterable[Piece]) -> bool:
    """Whether a worker has these pieces or can still be given them."""
    member = roster.members[rank]
    return member.may_answer and all(
        piece.name in member.holdings.holds
        or (
            member.holdings.has_room_for(piece.family)
            and piece.rebuildable(rank, piece.holders(roster))
        )
        for piece in pieces
    )
