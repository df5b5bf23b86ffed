"""A peer's side of the protocol: sums in order, each shared, awaited and decoded in pieces.

It takes the relay's word for nothing. A piece's integers are fixed before any of them leaves, and
only they are ever shared under its number. A site shares a piece only when it has decoded all but a
window of those before it, so a slow site holds the others back. Sites can thus be a window apart
when a link is lost. The last pieces are kept, and are done again for a site that is behind, even
between this site's calls.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NoReturn

from torch_lcc import clock
from torch_lcc.coding.encoding import Mixed
from torch_lcc.coding.lagrange import Lagrange, Replies
from torch_lcc.errors import ClusterError, DecodeError, LCCError, SiteError
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.peer import reasons
from torch_lcc.peer.attempt import Attempt
from torch_lcc.peer.line import Line
from torch_lcc.protocol.aggregation import Sharer
from torch_lcc.protocol.frames import WINDOW
from torch_lcc.protocol.history import Call, History, Note, Subject, fingerprint
from torch_lcc.protocol.layout import Layout
from torch_lcc.protocol.relayed import Epoch, Progress
from torch_lcc.protocol.request import SumRequest
from torch_lcc.rounds.report import FederatedReport, timing
from torch_lcc.site.audit import Audit

_TICK = 0.05
_NOTICE_SECONDS = 5
# How long a site waits at the relay for the others' notes: to word an error, and at the end.
_EXPLAINING_SECONDS, _PARTING_SECONDS = 10, 60


# Gives this site's part of a piece.
Cut = Callable[[int], Mixed]
# Decodes a piece, and returns its blocks.
Take = Callable[[int, Lagrange, Replies], FieldTensor]


@dataclass
class _Sum:
    """A sum that this site has begun. `entry` has its fields for the audit file."""

    subject: Subject
    numbers: range
    entry: Mapping[str, object]
    # The latest epoch in which it was shared, and its pieces' requests in that.
    epoch: Epoch | None = None
    requests: Sequence[SumRequest] = ()
    # When it may be shared again. The pause doubles, so that a relay cannot flood the audit file.
    due: float = 0
    pause: float = 0.01
    # The fingerprints of the pieces that are decoded, and by index those that are under way.
    results: list[bytes] = field(default_factory=list)
    window: "dict[int, _Piece]" = field(default_factory=dict)


@dataclass
class _Piece:
    """A piece of a `whole` sum, with the latest epoch in which it was shared."""

    whole: _Sum
    index: int
    blocks: Mixed
    epoch: Epoch | None = None
    # Until it is decoded; and then its fingerprint.
    attempt: Attempt | None = None
    result: bytes = b""

    @property
    def number(self) -> int:
        return self.whole.numbers[self.index]


class PeerSession:
    """One run of one peer. `over` says why it has stopped, if it has."""

    def __init__(
        self, line: Line, timeout: float, audit: Audit | None, tell: Callable[[str], object]
    ) -> None:
        self.timeout, self.history, self.over = timeout, History(), ""
        self.line, self._audit, self._tell = line, audit, tell
        self._member, self._agreement = line.member, line.member.agreement
        self._sharer = Sharer(line.member)
        self._kept: deque[_Piece] = deque()
        self._latest: _Sum | None = None
        self._processes: tuple[str, ...] = ()
        self._notes: dict[int, tuple[bytes, Note | None]] = {}
        # Whoever holds it may share a piece, or change which are kept.
        self._lock = threading.Lock()
        line.on_turn = self._stand_by

    def add(
        self,
        call: Call,
        layout: Layout,
        cut: Cut,
        take: Take,
        report: FederatedReport,
        entry: Mapping[str, object],
    ) -> None:
        """Add up all sites' pieces, and hand each to `take` in turn.

        After an interrupt at any moment, a call with the same arguments goes on from there.
        """
        if (whole := self._latest) is None or whole.subject.layout is not layout:
            if whole and whole.subject.number == self.history.number:
                raise ClusterError(f"{reasons.INTERRUPTED} twice over. {reasons.RESUME}")
            first = self._kept[-1].number + 1 if self._kept else 0
            numbers = range(first, first + len(layout.pieces))
            whole = self._latest = _Sum(self.history.subject(call, layout), numbers, entry)
        elif whole.window:  # Whatever was cut short, a new epoch makes good.
            with self._lock:
                for piece in (*self._kept, *whole.window.values()):
                    self._drop(piece)
            self.line.hang_up()
        while (index := len(whole.results)) < len(whole.numbers):
            with timing(report, "encode"):
                ahead = range(len(whole.numbers))[index : index + WINDOW]
                whole.window = {i: whole.window.get(i) or _Piece(whole, i, cut(i)) for i in ahead}
            if not (self._kept and self._kept[-1] is whole.window[index]):
                self._complete(list(whole.window.values()), take, report)
            whole.results.append(whole.window[index].result)
        whole.window = {}
        if whole.subject.number == self.history.number:
            self.history.extend(whole.results)

    def stop(self, why: str) -> None:
        """End the run, and tell the other sites. `why` must hold nothing of the rows."""
        self._say(Note("stopped", why))
        self.over = self.over or why

    def part(self) -> None:
        """After the last sum, stand by until every site says that it has decoded that."""
        line, start = self.line, clock.now()
        self._say(Note("done"))
        seen = start
        while clock.now() < min(start + self.timeout, seen + _PARTING_SECONDS):
            ended, epoch = line.ended, line.epoch
            if ended or len(self._read_notes()) == len(self._agreement.sites):
                return
            if epoch and epoch.processes != self._processes:
                return
            line.changed.wait(_TICK)
            seen = seen if line.connected else clock.now()

    def _complete(self, window: list[_Piece], take: Take, report: FederatedReport) -> None:
        """Wait until the first of these pieces is decoded."""
        line, start = self.line, clock.now()
        notice = math.inf if self._kept else start + _NOTICE_SECONDS
        while True:
            with self._lock:
                if self._advance(window, take, report):
                    return
            if clock.now() > notice:
                notice = math.inf
                self._tell(f"waits: {reasons.waiting(line, window[0].attempt)}")
            if clock.now() > start + self.timeout:
                raise reasons.timed_out(line, window[0].attempt, self.timeout)
            with timing(report, "wait"):
                line.changed.wait(_TICK)

    def _advance(self, window: list[_Piece], take: Take, report: FederatedReport) -> bool:
        """Do all that the relay's news allows. Returns whether the first piece is decoded."""
        line, kept, current = self.line, self._kept, window[0]
        # What ends the wait is read before the replies, which the relay sent before it.
        ended, notes, epoch, progress = line.ended, self._read_notes(), line.epoch, line.progress
        # A redo need not finish here: the next sum opens only if all got this site's results.
        for piece in kept:
            self._decode(piece, lambda _, code, agreed: code.recover(agreed), report)
        if self._decode(current, take, report):
            while len(kept) >= WINDOW or (kept and kept[0].whole is not current.whole):
                self._drop(kept.popleft())
            kept.append(current)
            return True
        self._heed(notes, current.whole.subject)
        if ended:
            raise ClusterError(f"{self._member.title} {ended}")
        if epoch:
            self._require_same_processes(epoch)
            for piece in window:
                self._share(piece, epoch, report)
        if progress:
            self._follow(progress, current)
        self._redo(report)
        return False

    def _stand_by(self) -> None:
        """On the link's thread, so that a site which is behind need not wait for the script."""
        if not self.over and self._lock.acquire(blocking=False):
            try:
                self._redo(FederatedReport())
            except LCCError as error:
                self.stop(str(error))
            finally:
                self._lock.release()

    def _redo(self, report: FederatedReport) -> None:
        """Share kept pieces again, if the relay says that some site is still at them."""
        epoch, progress = self.line.epoch, self.line.progress
        if epoch and progress and progress.serial == epoch.serial:
            behind = False
            for piece in self._kept:
                behind |= piece.number in progress.numbers
                if behind and epoch.processes == self._processes:
                    self._share(piece, epoch, report)

    def _share(self, piece: _Piece, epoch: Epoch, report: FederatedReport) -> None:
        """Send a piece, once in each epoch: the same integers under new masks."""
        whole = piece.whole
        if epoch is piece.epoch or (epoch is not whole.epoch and clock.now() < whole.due):
            return
        with timing(report, "encode"):
            try:
                if epoch is not whole.epoch:
                    self._begin(whole, epoch)
                attempt = Attempt(self._member, whole.requests[piece.index], piece.number, epoch)
                post, payload = attempt.seal(self._sharer, piece.blocks)
            except ValueError as error:
                raise SiteError(f"{self._member.title} cannot send its shares: {error}") from error
            piece.epoch, piece.attempt = epoch, attempt
            self.line.post(attempt, post, payload)
        report.bytes_sent += len(post.request) + payload.nbytes

    def _decode(self, piece: _Piece, take: Take, report: FederatedReport) -> bool:
        if (attempt := piece.attempt) is None:
            return False
        with timing(report, "decode"):
            if (agreed := attempt.agreed()) is None:
                if attempt.hopeless:
                    raise reasons.undecodable(self.line, attempt, "from the workers")
                return False
            result = fingerprint(take(piece.index, attempt.code, agreed))
        if result != (piece.result or result):
            raise DecodeError(
                "a sum that was done again after a lost link came out differently, so a site "
                "has changed its part, or more workers lie than the agreement allows"
            )
        piece.result, self._processes = result, attempt.epoch.processes
        self._drop(piece)
        reasons.account(self.line, attempt, report)
        return True

    def _drop(self, piece: _Piece) -> None:
        if piece.attempt:
            piece.attempt = None
            self.line.forget(piece.number)

    def _follow(self, progress: Progress, current: _Piece) -> None:
        """Act on the relay's word on where the other sites are. A lie can only stop the run."""
        number, epoch = current.number, current.epoch
        if not self._kept:
            reasons.require_admitted(progress, self._agreement)
        if epoch is None or progress.serial != epoch.serial:
            return
        if progress.numbers[self._member.site_index] != number:
            return
        if progress.differ:
            self._explain(current.whole.subject)
        lowest = self._kept[0].number if self._kept else number
        highest = min(number + WINDOW, current.whole.numbers.stop)
        if not all(other is None or lowest <= other <= highest for other in progress.numbers):
            raise SiteError(f"the sites are too far apart in their sums. {reasons.RESUME}")

    def _require_same_processes(self, epoch: Epoch) -> None:
        pairs = zip(self._agreement.sites, self._processes, epoch.processes, strict=False)
        if restarted := [site.name for site, before, now in pairs if before != now]:
            raise SiteError(f"site {', '.join(restarted)} has started again. {reasons.RESUME}")

    def _heed(self, notes: Mapping[int, Note], subject: Subject) -> None:
        if any(note.state == "differs" for note in notes.values()):
            self._explain(subject)
        for site, note in notes.items():
            if note.state == "stopped":
                raise reasons.stopped(self._agreement.sites[site].name, note.words)

    def _explain(self, subject: Subject) -> NoReturn:
        """The sites' requests differ, so they tell each other what they asked for."""
        own = Note("differs", subject.call.words, tuple(subject.tensors), self.history.digest.hex())
        self._say(own)
        deadline = clock.now() + min(self.timeout, _EXPLAINING_SECONDS)
        clock.sleep_until(
            deadline,
            lambda: bool(self.line.ended) or len(self._read_notes()) == len(self._agreement.sites),
        )
        notes = self._read_notes() | {self._member.site_index: own}
        raise reasons.different({self._agreement.sites[i].name: notes[i] for i in sorted(notes)})

    def _say(self, note: Note) -> None:
        if self.history.secret and self.line.own_note is None:
            self.line.leave_note(self.history.seal(self._member.site_index, note))

    def _read_notes(self) -> dict[int, Note]:
        """Those of this run, by site. This site's own is there once the relay has it."""
        for site, sealed in list(self.line.notes.items()) if self.history.secret else ():
            if self._notes.get(site, (None,))[0] is not sealed:
                self._notes[site] = sealed, self.history.open(site, sealed)
        return {site: note for site, (_, note) in self._notes.items() if note}

    def _begin(self, whole: _Sum, epoch: Epoch) -> None:
        """Derive a sum's requests in a new epoch, and record it before any piece leaves."""
        agreement, subject, index = self._agreement, whole.subject, self._member.site_index
        requests = subject.requests(agreement, epoch)
        workers = self._sharer.check_keys(requests[0])
        if self._audit is not None:
            self._audit.record(
                **{**whole.entry, **({"repeat": True} if whole.epoch else {})},
                request=subject.call.kind,
                step=subject.number,
                sites=[site.name for site in agreement.sites],
                workers=[agreement.workers[rank - 1].name for rank in workers],
                bytes=sum(request.upload_bytes(index) for request in requests),
            )
        whole.epoch, whole.requests = epoch, requests
        whole.due, whole.pause = clock.now() + whole.pause, min(10, 2 * whole.pause)
