"""A peer's calls as sums: meeting, rounding at shared scales, gathering, and closing."""

import contextlib
import os
import threading
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from torch_lcc import errors
from torch_lcc.errors import ClusterError, LCCError, PrecisionWarning, SiteError
from torch_lcc.field import masks
from torch_lcc.local.model import NoiseKeys
from torch_lcc.local.resources import Tell
from torch_lcc.net.hub import close_from_anywhere
from torch_lcc.peer import reasons
from torch_lcc.peer.journal import Begun, Journal
from torch_lcc.peer.ranks import Ranks, RankSession
from torch_lcc.peer.session import PeerSession
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.protocol.history import Call
from torch_lcc.protocol.layout import Layout, Segment
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.profile import MAX_PROFILE_BYTES
from torch_lcc.protocol.reading import Reading
from torch_lcc.protocol.scales import Scales
from torch_lcc.protocol.terms import Array, Term, Values, measure
from torch_lcc.queries.base import Summand, Total
from torch_lcc.rounds.monitor import Monitor
from torch_lcc.rounds.report import FederatedReport, timing

# A cheat can steer the scales, so a sum is made again twice at most.
_MOST_SUMS = 3
_WORD = 32
T = TypeVar("T")


class Sums:
    """One peer's running study, as its calls use it. Calls from several threads take turns.

    Closing it unwinds `stack`. `lead` is how much more of the privacy budget some other site has
    spent than this one.
    """

    def __init__(
        self,
        member: Membership,
        session: PeerSession | RankSession,
        ranks: Ranks | None,
        stack: contextlib.ExitStack,
        keys: NoiseKeys,
        ledger: Ledger,
        monitor: Monitor | None,
        tell: Tell,
    ) -> None:
        self.member, self.agreement, self.session = member, member.agreement, session
        self.ledger, self.monitor, self.tell, self.lead = ledger, monitor, tell, 0
        self.report, self.ranks, self.journal = FederatedReport(), ranks, Journal()
        self._keys, self._pid, self._turn = keys, os.getpid(), threading.RLock()
        stack.callback(session.stop, f"its script ended without closing the peer. {reasons.STEPS}")
        self._finalizer = weakref.finalize(self, close_from_anywhere, stack, self._pid)

    @property
    def open(self) -> bool:
        return self._finalizer.alive and os.getpid() == self._pid

    def require_open(self) -> None:
        if not self.open:
            raise ClusterError(
                "the peer is closed; use it inside its `with` block, in the process that opened it"
            )
        if self.session.over:
            raise ClusterError(f"this run of the study is over: {self.session.over}")

    def in_turn(self, work: Callable[..., T], *args: Any) -> T:
        """Do one of the user's calls, which gets a new `report`."""
        with self._turn:
            self.require_open()
            self.report = FederatedReport()
            self.journal.rewind()
            try:
                result = work(*args)
                self.journal.settle()
            except KeyboardInterrupt:
                self.journal.keep()
                raise
            except Exception:
                self.journal.settle()
                raise
            return result

    def meet(self) -> None:
        """Sum 0, which gives the sites' secret, and says what each has spent of the budget."""
        random = (masks.words(8) >> np.uint64(_WORD)).astype(np.int64)
        counts = self._own_place(min(self.ledger.spent, (1 << _WORD) - 1))
        total = self.integers(Call("join", "joining"), np.concatenate([random, counts]))
        self.lead = max(0, int(total[len(random) :].max()) - self.ledger.spent)

    def measure_site(self, segments: Sequence[Segment], values: Callable[[], Values]) -> list[Term]:
        """The sum of `values()` over this site's ranks.

        Raises `ValueError` if that does, or for a tensor that is not finite.
        """
        if self.ranks is None:
            return measure(segments, values())
        try:
            own = measure(segments, values())
        except ValueError:
            with contextlib.suppress(ValueError):
                self.ranks.add_up(segments, None)
            raise
        return measure(segments, self.ranks.add_up(segments, own))

    def total(
        self,
        call: Call,
        segments: Sequence[Segment],
        summand: Summand,
        scales: Scales | None = None,
        content: str = "",
        **entry: object,
    ) -> Total | None:
        """The sum, made again from the same values until its scales fit. None if a site failed.

        `content` and the values decide the noise of rounding. `entry` is for the audit file.
        """
        scales = scales or Scales(discreet=True)

        def add() -> Reading:
            exponents = scales.exponents(segments)
            reading = self.once(call, segments, exponents, summand, content, **entry)
            entry["repeat"] = True
            return reading

        if (reading := scales.fit(add, _MOST_SUMS)).failed:
            return None
        with timing(self.report, "decode"):
            return Total(reading.values(), reading.magnitudes, reading.layout)

    def once(
        self,
        call: Call,
        segments: Sequence[Segment],
        exponents: Sequence[float | None],
        summand: Summand,
        content: str,
        **entry: object,
    ) -> Reading:
        """One attempt at that, with these scales."""
        agreement, report = self.agreement, self.report
        entry["spent"] = agreement.dp and self.ledger.spent
        with timing(report, "encode"):
            layout = Layout(segments, exponents, len(agreement.sites), agreement.plan.shards)
            own = summand.contribution(layout, self._keys, f"{call.kind} {content}")
        if (begun := self.journal.take_up(call, layout, summand)) is None:
            if left := self.journal.abandon():
                self.warn(
                    f"has completed the sum for {left.words} that was interrupted, with the values "
                    "that it had, and drops the result. This call is the one after it."
                )
            reading = Reading(layout)
            add = partial(self._add, call, layout, own.piece, reading.take, report, entry)
            self.journal.add(begun := Begun(call, summand, reading, add, self.journal.source))
        self.journal.catch_up()
        return begun.reading

    def _add(self, *arguments: Any) -> None:
        """A failure ends the run, and the others are told. Among ranks, so does an interrupt."""
        try:
            self.session.add(*arguments)
        except BaseException as error:
            if self.ranks or not isinstance(error, KeyboardInterrupt):
                self.session.stop(
                    str(error) if isinstance(error, LCCError) else reasons.INTERRUPTED
                )
            raise

    def warn(self, what: str, kind: type[Warning] = UserWarning) -> None:
        """As `tell`, for what the script can act on."""
        errors.warn(f"{self.member.title} {what}", kind)

    def warn_of_rounding(self, what: str) -> None:
        self.warn(what, PrecisionWarning)

    def integers(self, call: Call, own: Array, width: int = _WORD) -> Array:
        """The exact sum of an array of integers below 2^width."""
        segments = [Segment("", own.shape, None, width=width)]
        total = self.total(call, segments, Summand(measure(segments, [own]), True))
        if total is None:
            raise SiteError(f"some site does not follow the protocol in {call.words}")
        result: Array = total.values[0].numpy()
        return result

    def gather(self, words: str, own: bytes) -> dict[str, bytes]:
        """Every site's description of something, by name. Each fills its own part of a sum."""
        call, own = Call("description", words), own.ljust(-(-len(own) // 4) * 4)
        sizes = self.integers(call, self._own_place(len(own) // 4)).tolist()
        index = self.member.site_index
        if 4 * sizes[index] != len(own) or not all(0 < 4 * x <= MAX_PROFILE_BYTES for x in sizes):
            raise SiteError(f"a site's description must take up to {MAX_PROFILE_BYTES >> 20} MiB")
        parts = [np.zeros(size, np.int64) for size in sizes]
        parts[index][:] = np.frombuffer(own, "<u4")
        total = self.integers(call, np.concatenate(parts)).astype("<u4")
        parts = np.split(total, np.cumsum(sizes)[:-1])
        if parts[index].tobytes() != own:
            raise SiteError("another site has changed this site's description in the sum")
        return {site.name: x.tobytes() for site, x in zip(self.agreement.sites, parts, strict=True)}

    def close(self, failed: bool, count: int = 0, compare: Callable[[], object] = bool) -> None:
        """Unless the script has `failed`, one more sum first checks that the last was the same.

        If all sites have the same `count` of tensors to `compare`, they do that too.
        """
        try:
            if self.open and failed:
                self.session.stop("its script raised an error, which its own terminal shows")
            elif self.open and not self.session.over:
                with self._turn:
                    last, self.report = self.report, FederatedReport()
                    self.journal.rewind()
                    own = np.array([count, count**2])
                    counts, squares = self.integers(Call("close", reasons.ENDING), own, 48).tolist()
                    if counts**2 == len(self.agreement.sites) * squares:
                        compare()
                    self.report = last
                    self.session.part()
        finally:
            self._finalizer()

    def _own_place(self, count: int) -> Array:
        counts = np.zeros(len(self.agreement.sites), np.int64)
        counts[self.member.site_index] = count
        return counts
