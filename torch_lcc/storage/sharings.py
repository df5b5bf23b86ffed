"""Storing tensors' shares on the workers, and waiting until enough have confirmed them."""

import itertools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from torch_lcc import clock
from torch_lcc.coding.plan import Plan
from torch_lcc.errors import ClusterError, RangeError
from torch_lcc.field.primes import Field, Shape
from torch_lcc.field.seeds import Seeded, payload_of
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.net.holdings import Parcel
from torch_lcc.net.hub import Hub
from torch_lcc.net.roster import Status
from torch_lcc.protocol import frames
from torch_lcc.rounds.quorum import Piece, Quorum, obtainable
from torch_lcc.rounds.round import Shortfall
from torch_lcc.storage.repair import Repairer


class Sharing:
    """One tensor's shares on the workers. They are freed by `release`, or with this object.

    `family` names its pieces. A lone piece has the tensor's own name.
    """

    def __init__(
        self,
        hub: Hub,
        name: int,
        family: tuple[int, ...],
        shape: Shape,
        field: Field,
        free: Callable[[], None],
    ) -> None:
        self.hub, self.name, self.family, self.shape, self.field = hub, name, family, shape, field
        self.pieces: list[Piece] = []
        self.release = weakref.finalize(self, free)


class Storage:
    """Names an owner's stored tensors, sends their pieces, and has them repaired."""

    def __init__(self, hub: Hub, timeout: Callable[[], float]) -> None:
        self.repairer = Repairer(hub, timeout)
        self._hub, self._names = hub, itertools.count(1)

    def reserve(self, shape: Shape, field: Field, pieces: int = 1) -> Sharing:
        """A sharing whose pieces are then `put` in order."""
        if 2 * len(field.primes) * math.prod(shape) > frames.MAX_PAYLOAD_BYTES:
            raise RangeError("a share would exceed 32 GiB; use smaller batches")
        name = next(self._names)
        family = (name,) if pieces == 1 else tuple(itertools.islice(self._names, pieces))
        return Sharing(self._hub, name, family, shape, field, partial(self._free, family))

    def put(self, sharing: Sharing, shares: Sequence[FieldTensor], quorum: Quorum) -> int:
        """Start sending the next piece, and return its bytes. `quorum` judges copies sent back."""
        name, shape, release = sharing.family[len(sharing.pieces)], sharing.shape, sharing.release
        meta: dict[str, object] = {"name": name, "primes": sharing.field.primes, "shape": shape}
        if name != sharing.name:
            start = sum(piece.shape[0] for piece in sharing.pieces)
            meta["within"] = {"whole": sharing.name, "shape": shape, "start": start}
            meta["shape"] = shape = (math.prod(shares[0].shape),)
        piece = Piece(
            name, sharing.family, shape, frames.encode_meta(meta), quorum, lambda: release.alive
        )
        sharing.pieces.append(piece)
        metas = piece.meta, frames.encode_meta({**meta, "seed": True})
        parcels = {
            rank: Parcel(name, piece.family, metas[isinstance(share, Seeded)], payload_of(share))
            for rank, share in enumerate(shares, 1)
        }
        self._hub.store(parcels, piece.wanted)
        return sum(parcel.payload.nbytes for parcel in parcels.values())

    def maintain(self, pieces: Sequence[Piece]) -> None:
        """Repair these as soon as a worker lacks them, and not only when a round needs them."""
        self.repairer.lasting.update({piece.name: piece for piece in pieces})

    @contextmanager
    def needing(self, pieces: Sequence[Piece]) -> Iterator[None]:
        self.repairer.urgent = pieces
        try:
            yield
        finally:
            self.repairer.urgent = ()

    def _free(self, family: tuple[int, ...]) -> None:
        """Takes no lock, since the collector may call it."""
        for name in family:
            self.repairer.lasting.pop(name, None)
        self._hub.release(family)


_TICK = 0.05
# How long to wait for a silent worker that the job could do without.
_PATIENCE_SECONDS = 5


def await_receipts(hub: Hub, pieces: Sequence[Piece], plan: Plan, timeout: float) -> None:
    """Return once all but the stragglers hold the pieces.

    Fewer will do, if they could decode, once the others are gone or silent. No more than the
    plan's faults may be for lack of memory, or sharing would use up the job's tolerance.
    """
    roster, names = hub.roster, [piece.name for piece in pieces]
    quorum = Quorum(pieces[0].quorum.code, plan.degree, 0 if plan.verify else plan.adversaries)
    caught = min(len(roster.having(Status.LIAR)), plan.adversaries)
    wanted = plan.workers - plan.stragglers - caught
    # Nothing can prove that a worker has room, so a liar may say that it has none.
    excused = plan.stragglers + plan.adversaries - caught
    begun, patience = clock.now(), min(_PATIENCE_SECONDS, timeout / 2)
    hub.catch_up()
    while hub.running:
        waited = clock.now() - begun
        holdings = {rank: m.holdings for rank, m in roster.members.items() if m.may_answer}
        done = {rank for rank, held in holdings.items() if held.confirms(names)}
        others = holdings.keys() - done if len(done) < wanted else set()
        coming = {rank for rank in others if obtainable(roster, rank, pieces)}
        full = {r for r in others if not all(holdings[r].has_room_for(p.family) for p in pieces)}
        hopeless = len(full) > excused or not quorum.enough(done | coming)
        awaited = any(max(waited, holdings[rank].silence) < patience for rank in coming)
        if len(done) >= wanted or (quorum.enough(done) and not awaited and not hopeless):
            hub.post(hub.note_progress)
            return
        if hopeless or waited >= timeout:
            lacking = {
                rank: "lacks a share"
                for rank in roster.having(Status.CONNECTED)
                if not roster.members[rank].holdings.expects(names)
            }
            shortfall = Shortfall(roster, quorum, pieces, roster.members, done, coming, lacking)
            raise shortfall.error("receipts for the shares came", None if hopeless else timeout)
        hub.heard.wait(_TICK)
    raise ClusterError("the cluster was closed while sharing")
