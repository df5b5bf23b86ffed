"""The pieces in which workers store a tensor, and who can get a piece that they lack."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

from torch_lcc.field.tensor import Shape
from torch_lcc.net.roster import Roster
from torch_lcc.rounds.quorum import Quorum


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
