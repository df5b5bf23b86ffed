"""One round: ask workers, and stop as soon as enough of their replies agree."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from queue import Empty
from typing import cast

from torch import Tensor

from torch_lcc import clock
from torch_lcc.coding.lagrange import Replies, well_formed
from torch_lcc.errors import (
    ClusterError,
    DecodeError,
    LCCError,
    OwnerMemoryError,
    WorkerMemoryError,
)
from torch_lcc.field.packed import Packed
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.net.hub import Hub
from torch_lcc.net.link import NO_MEMORY_FOR_SHARE, Event, Mailbox, Outcome
from torch_lcc.net.roster import Roster, Status
from torch_lcc.protocol.programs import Request
from torch_lcc.protocol.request import SumRequest
from torch_lcc.rounds.quorum import Piece, Quorum, obtainable
from torch_lcc.rounds.report import StepReport

_TICK = 0.05


class Round:
    """One request to many workers, which ends once enough of their replies agree.

    `payloads` holds what each worker that is asked gets besides the request.

    The request's stored inputs consist of `pieces`. A round waits for workers that are cut off or
    lack one of those, as long as they may yet answer; a background round waits for neither.
    """

    # Whether a worker that dials again can still answer the same request.
    _outlasts_links = True

    def __init__(
        self,
        hub: Hub,
        mailbox: Mailbox,
        payloads: Mapping[int, Sequence[Tensor]],
        quorum: Quorum,
        pieces: Sequence[Piece] = (),
    ) -> None:
        self.replies: dict[int, FieldTensor] = {}
        self._agreed: Replies = {}
        self._hub, self._mailbox, self._payloads = hub, mailbox, payloads
        self._request = cast(Request | SumRequest, mailbox.request)
        self._quorum, self._pieces = quorum, pieces
        self._members = hub.roster.members
        self._pending = set(payloads)
        self._excuses: dict[int, Event] = {}

    def run(
        self,
        timeout: float,
        cancelled: Callable[[], bool] = lambda: False,
        meanwhile: Callable[[], object] = lambda: None,
    ) -> Replies:
        """The replies that agree. Workers proven to have lied are set aside."""
        try:
            self._hub.ask(self._mailbox, self._payloads)
            meanwhile()
            deadline = clock.now() + timeout
            while True:
                try:
                    wait = max(0.0, min(_TICK, deadline - clock.now()))
                    replied = self._take(self._mailbox.events.get(timeout=wait))
                except Empty:
                    replied = False
                if replied and self._settle():
                    return self._agreed
                if not self._hub.running:
                    raise ClusterError(f"the {_whole(self._hub.roster)} was closed during a round")
                if not replied or not self._pending:
                    self._require_hope()
                if clock.now() >= deadline or cancelled():
                    raise self._failure(timeout)
        finally:
            self._hub.finish(self._mailbox)

    def add_to(self, report: StepReport) -> None:
        """Record who did what, whether or not the round succeeded."""
        roster, request = self._hub.roster, self._mailbox.request
        report.rounds += 1
        report.dead = roster.having(Status.DEAD, Status.CUT_OFF)
        report.liars, report.absent = roster.having(Status.LIAR), roster.having(Status.ABSENT)
        report.failed |= {rank for rank in roster.workers if self._members[rank].failure}
        report.used = (report.used | frozenset(self._agreed)) - report.liars
        silent = frozenset(roster.workers) - frozenset(self.replies)
        report.late = (report.late | silent) - report.dead - report.liars
        for payload in self._payloads.values():
            report.bytes_sent += len(request.meta) + sum(tensor.nbytes for tensor in payload)
        report.bytes_received += request.reply_bytes * len(self.replies)
        for rank in roster.workers:
            if link := (member := self._members[rank]).link:
                report.latency[rank] = max(link.latency, member.silence)

    def _accuse(self, rank: int, reason: str) -> None:
        """The owner made the shares, so a wrong reply proves that its worker lied."""
        self._hub.set_aside(rank, reason)

    def _settle(self) -> bool:
        """Whether enough replies agree now."""
        if not self._quorum.enough(self.replies):
            return False
        self._agreed = self._quorum.agree(self.replies) or {}
        for rank in self.replies.keys() - self._agreed.keys() if self._agreed else ():
            self._accuse(rank, "its reply contradicts the others")
        return bool(self._agreed)

    def _take(self, event: Event) -> bool:
        """Record an event; returns whether it brought a usable reply."""
        if event.outcome is Outcome.NO_ROOM:
            raise OwnerMemoryError(
                f"the {self._hub.roster.listener} ran out of memory in a round whose replies take "
                f"{self._mailbox.request.reply_bytes / 1e6:.1f} MB each. No worker is at fault, "
                "and the model and the shares are unchanged. Use a smaller batch."
            )
        rank = event.rank
        if rank not in self._payloads or rank in self.replies:
            return False
        if event.outcome is Outcome.READY:
            if rank not in self._pending and self._outlasts_links:
                self._pending.add(rank)
                self._hub.ask(self._mailbox, {rank: self._payloads[rank]})
            return False
        self._pending.discard(rank)
        # A liar gets one try at a secret check, even if it has reconnected since.
        if event.payload is None or self._members[rank].status is Status.LIAR:
            self._excuses[rank] = event._replace(payload=None)
            if event.outcome is Outcome.MISSING:
                self._hub.changed.ring()
            return False
        reply = Packed(self._quorum.code.field, event.payload, (self._request.length,))
        if not well_formed(reply):
            self._accuse(rank, "its reply holds numbers outside the field")
        elif self._quorum.check and not self._quorum.check(rank, reply):
            self._accuse(rank, "its reply failed verification")
        else:
            self.replies[rank] = reply
            return True
        return False

    def _coming(self) -> set[int]:
        """The workers that may yet answer."""
        if self._mailbox.request.background or not self._outlasts_links:
            return self._pending
        return self._pending | {
            rank
            for rank, event in self._excuses.items()
            if rank not in self.replies
            and rank not in self._pending
            and event.outcome is not Outcome.FAILED
            and obtainable(self._hub.roster, rank, self._pieces)
        }

    def _require_hope(self) -> None:
        if not self._mailbox.events.empty():
            return
        coming = self._coming()
        if not coming or not self._quorum.enough(coming | self.replies.keys()):
            raise self._failure(None)

    def _failure(self, timeout: float | None) -> LCCError:
        excuses = {
            rank: event.outcome.value + (f" ({event.reason})" if event.reason else "")
            for rank, event in self._excuses.items()
            if rank not in self._pending
        }
        shortfall = Shortfall(
            self._hub.roster,
            self._quorum,
            self._pieces,
            self._payloads,
            self.replies,
            self._coming(),
            excuses,
        )
        disagreed = self._quorum.enough(self.replies)
        return shortfall.error("replies agree" if disagreed else "usable replies came", timeout)


def _whole(roster: Roster) -> str:
    return "federation" if roster.in_study else "cluster"


@dataclass(frozen=True)
class Shortfall:
    """Words the error for a wait that too few workers satisfied: who did what, and what to do.

    Of those `asked`, some are `done`, some `coming` if given time, and some have `excuses`.
    """

    roster: Roster
    quorum: Quorum
    pieces: Sequence[Piece]
    asked: Collection[int]
    done: Collection[int]
    coming: Collection[int]
    excuses: Mapping[int, str]

    def error(self, what: str, timeout: float | None) -> LCCError:
        """`timeout` is None if it was no use waiting."""
        by_conduct: dict[str, list[int]] = {}
        for rank in sorted(self.asked):
            by_conduct.setdefault(self._conduct(rank), []).append(rank)
        conduct = "; ".join(
            f"worker {', '.join(map(str, ranks))}: {did}" for did, ranks in by_conduct.items()
        )
        when = f"within timeout={timeout:g} s" if timeout else "from the workers that remain"
        lied = not self.roster.having(Status.LIAR).isdisjoint(self.asked)
        full = "no memory" in conduct
        kind = WorkerMemoryError if full else ClusterError
        return (DecodeError if lied or self._disagreed else kind)(
            f"too few {what} {when}. {conduct[0].upper()}{conduct[1:]}. The model is unchanged. "
            + self._advice(timeout is not None, full)
        )

    @property
    def _disagreed(self) -> bool:
        return self.quorum.enough(self.done) and not any(map(self._full, self.asked))

    def _full(self, rank: int) -> bool:
        holdings = self.roster.members[rank].holdings
        return not all(holdings.has_room_for(piece.family) for piece in self.pieces)

    def _conduct(self, rank: int) -> str:
        member = self.roster.members[rank]
        if rank in self.done:
            return "replied"
        if member.status is not Status.CONNECTED:
            return str(member)
        if self._full(rank):
            return f"has {NO_MEMORY_FOR_SHARE}"
        return self.excuses.get(rank, "has not answered")

    def _advice(self, timed_out: bool, out_of_memory: bool) -> str:
        connected = self.roster.having(Status.CONNECTED).intersection(self.coming)
        if timed_out and connected and self.quorum.enough({*self.done, *connected}):
            return (
                "Enough workers are connected, so they may only need longer: raise timeout, "
                f"which can be set at any time as {_whole(self.roster)}.timeout."
            )
        if timed_out:
            return (
                f"Check that the missing workers run and can reach {self.roster.address}, or raise "
                "timeout to wait longer for them."
                + " If their processes have ended, restart them and share again."
                * bool(self.pieces)
            )
        if self.roster.in_study:
            return (
                "Mend or restart those workers, or make an agreement that allows for more "
                "stragglers and adversaries."
            )
        if out_of_memory:
            return (
                "Earlier shares are intact. Use smaller batches or release some, or split them "
                "into more shards over more workers."
            )
        if any(map(self._lost, self.pieces)):
            return (
                "Too few workers hold this data to rebuild it: restart any that are dead, then "
                "share again and repeat the step."
            )
        return (
            "Restart the workers, or save it and resume with a larger budget of stragglers and "
            "adversaries."
        )

    def _lost(self, piece: Piece) -> bool:
        holders = piece.holders(self.roster)
        return not all(rank in holders or piece.rebuildable(rank, holders) for rank in self.asked)
