"""Giving workers the shares that they lack.

A worker gets the very same share again, interpolated from others' shares. It learns nothing new, no
mask is stored, and the user's data is not needed.
"""

import math
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch_lcc import clock, machine
from torch_lcc.errors import LCCError
from torch_lcc.field.packed import words_of
from torch_lcc.field.tensor import FieldTensor, split
from torch_lcc.net.holdings import MAX_BACKLOG_BYTES, Parcel
from torch_lcc.net.hub import Hub
from torch_lcc.net.link import Mailbox, Outcome
from torch_lcc.net.roster import log
from torch_lcc.program.format import Program
from torch_lcc.protocol.programs import Request
from torch_lcc.rounds.quorum import Piece
from torch_lcc.rounds.round import Round

# One fetch takes up to so many pieces, and so many bytes from all its helpers together.
_FETCH_PIECES, _FETCH_BYTES = 128, 16 << 20
# A fetch that is stuck gives way after this long to pieces that a round is waiting for.
_YIELD_SECONDS = 1
_BUSY_PAUSE, _IDLE_PAUSE = 0.01, 1


class _Gap(NamedTuple):
    """Pieces of one code that the same `ranks` lack, and that the same `helpers` can rebuild."""

    ranks: tuple[int, ...]
    helpers: frozenset[int]
    pieces: list[Piece]


class Repairer:
    """Rebuilds the shares that workers lack, on a thread of its own so that no step waits.

    It repairs `lasting` pieces whenever a worker lacks them, and before those the `urgent` ones.
    The user's thread and the collector change those two in atomic steps, and this reads copies.
    """

    def __init__(self, hub: Hub, timeout: Callable[[], float]) -> None:
        self.lasting: dict[int, Piece] = {}
        self.urgent: Sequence[Piece] = ()
        self._hub, self._timeout, self._members = hub, timeout, hub.roster.members
        self._thread = threading.Thread(target=self._run, name="torch_lcc repair", daemon=True)
        self._thread.start()

    def restored(self, rank: int) -> bool:
        """Whether a worker has every lasting piece that it can be given."""
        holdings, lasting = self._members[rank].holdings, self.lasting.copy()
        gaps = self._gaps(
            (lasting[name] for name in lasting.keys() - holdings.holds.copy()), [rank]
        )
        return next(gaps, None) is None and holdings.confirms(
            lasting.keys() & holdings.holds.copy()
        )

    def join(self) -> None:
        self._thread.join()

    def _run(self) -> None:
        pause: float = _IDLE_PAUSE
        while self._hub.running:
            self._hub.changed.wait(pause)
            began = time.thread_time()
            try:
                repaired, waiting = self._sweep()
            except MemoryError:
                repaired, waiting = False, False
            pause = _BUSY_PAUSE if repaired or waiting else _IDLE_PAUSE
            if not repaired:  # Looking in vain must take little of the owner's time.
                time.sleep(min(_IDLE_PAUSE, _BUSY_PAUSE + 20 * (time.thread_time() - began)))

    def _sweep(self) -> tuple[bool, bool]:
        """Returns whether it repaired any, and whether more waits for a worker to catch up."""
        lasting = self.lasting.copy()
        lacking = [
            rank for rank, m in self._members.items() if m.link and not m.holdings.expects(lasting)
        ]
        repaired = self._repair_urgent()
        for gap in self._gaps(lasting.values() if lacking else (), self._ready(lacking)):
            repaired |= self._repair(gap, self._gives_way(clock.now())) | self._repair_urgent()
        return repaired, len(self._ready(lacking)) < len(lacking) or self._anything_urgent()

    def _ready(self, ranks: Iterable[int]) -> list[int]:
        """Those that are not so far behind that repair would make them miss new shares."""
        return [r for r in ranks if self._members[r].holdings.backlog < MAX_BACKLOG_BYTES // 4]

    def _repair_urgent(self) -> bool:
        gaps = self._gaps(self.urgent, self._ready(self._members))
        return any([self._repair(gap, bool) for gap in gaps])  # noqa: C419 - all of them must run

    def _anything_urgent(self) -> bool:
        return any(self._gaps(self.urgent, self._members))

    def _gives_way(self, began: float) -> Callable[[], bool]:
        return lambda: clock.now() - began > _YIELD_SECONDS and self._anything_urgent()

    def _gaps(self, pieces: Iterable[Piece], among: Collection[int]) -> Iterator[_Gap]:
        """What can be repaired now, in portions of one fetch."""
        connected = {
            rank: m.holdings for rank, m in self._members.items() if m.link and m.may_answer
        }
        among = [rank for rank in among if rank in connected]
        open_gaps: dict[object, tuple[_Gap, int]] = {}
        for piece in pieces if among else ():
            ranks = [
                rank
                for rank in among
                if piece.name not in connected[rank].holds
                and connected[rank].has_room_for(piece.family)
            ]
            holders = {rank for rank, held in connected.items() if piece.name in held.holds}
            ranks = [rank for rank in ranks if piece.rebuildable(rank, holders)]
            if not ranks or not piece.wanted():
                continue
            # Under repetition only workers of one shard are served together.
            group = piece.repair_quorum(ranks[0])[1]
            found = _Gap(
                tuple(r for r in ranks if r in group), frozenset(holders.intersection(group)), []
            )
            key = (piece.quorum.code, found.ranks, found.helpers)
            gap, size = open_gaps.pop(key, (found, 0))
            gap.pieces.append(piece)
            size += (
                2 * len(piece.quorum.code.field.primes) * math.prod(piece.shape) * len(gap.helpers)
            )
            if len(gap.pieces) >= _FETCH_PIECES or size >= _FETCH_BYTES:
                yield gap
            else:
                open_gaps[key] = gap, size
        yield from (gap for gap, _ in open_gaps.values())

    def _repair(self, gap: _Gap, cancelled: Callable[[], bool]) -> bool:
        if not (ranks := self._ready(gap.ranks)) or not self._hub.running:
            return False
        try:
            shares = self._rebuild(gap, ranks, cancelled)
        except (LCCError, RuntimeError) as error:
            # The round that needs the share reports the cause.
            if not isinstance(error, LCCError) and not machine.is_out_of_memory(error):
                log.exception("repair failed")
            return False
        for index, piece in enumerate(gap.pieces):
            parcels = {
                rank: Parcel(piece.name, piece.family, piece.meta, words_of(own[index]))
                for rank, own in shares.items()
            }
            self._hub.store(parcels, piece.wanted)
        for rank in ranks:
            self._hub.post(partial(self._hub.announce, rank, Outcome.READY))
        self._hub.catch_up()
        return True

    def _rebuild(
        self, gap: _Gap, ranks: list[int], cancelled: Callable[[], bool]
    ) -> dict[int, list[FieldTensor]]:
        shapes = tuple(piece.shape for piece in gap.pieces)
        quorum, _ = gap.pieces[0].repair_quorum(ranks[0])
        checks = [piece.quorum.check for piece in gap.pieces]

        def recognises(rank: int, reply: FieldTensor) -> bool:
            pairs = zip(checks, split(reply, shapes), strict=True)
            return all(check is not None and check(rank, share) for check, share in pairs)

        quorum = replace(quorum, check=recognises if all(checks) else None)
        identity = Program(shapes, (), tuple(range(len(shapes))))
        stored = dict(enumerate(piece.name for piece in gap.pieces))
        request = Request(identity, quorum.code.field, stored, [], background=True)
        fetch = Round(self._hub, Mailbox(request), dict.fromkeys(gap.helpers, ()), quorum)
        agreed = fetch.run(self._timeout(), cancelled)
        return {rank: split(quorum.code.share_of(rank, agreed), shapes) for rank in ranks}
