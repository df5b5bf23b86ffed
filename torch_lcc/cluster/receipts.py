"""Waiting until enough workers have confirmed that they keep some pieces."""

from __future__ import annotations

from collections.abc import Sequence

from torch_lcc import clock
from torch_lcc.cluster.hub import Hub
from torch_lcc.cluster.quorum import Quorum
from torch_lcc.cluster.roster import Status
from torch_lcc.cluster.sharing import Piece, obtainable
from torch_lcc.cluster.shortfall import Shortfall
from torch_lcc.coding.plan import Plan
from torch_lcc.errors import ClusterError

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
        hub.heard.clear()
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
