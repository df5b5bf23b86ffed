"""One secure sum: ask the sites, have the workers add, and try again where that can help."""

from __future__ import annotations

import math
import secrets
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from torch_lcc.coding.plan import Plan
from torch_lcc.errors import ClusterError, NonFiniteError, RangeError, SiteError
from torch_lcc.federation.architecture import joint_digest
from torch_lcc.federation.asks import Ask, Subject, contribution_bytes
from torch_lcc.federation.coordinator import adding, fit
from torch_lcc.federation.coordinator.attendance import Attendance, Deadline
from torch_lcc.federation.coordinator.report import FederatedReport
from torch_lcc.federation.coordinator.scales import Scales
from torch_lcc.federation.coordinator.seats import Seat
from torch_lcc.federation.coordinator.snapshot import Snapshot
from torch_lcc.federation.joint import Joint
from torch_lcc.federation.layout import Layout, Segment
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.net.hub import Hub
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.request import SumRequest
from torch_lcc.rounds.report import timing
from torch_lcc.study.kinds import EVALUATE, LOSS

# The gauges of one reading give scales that fit the next. More are needed only if sites change.
_MOST_READINGS = 5
# Under differential privacy one call spends so many steps at most, and one more for each `absent`.
_MOST_SPENT = 2

L = TypeVar("L", Layout, Joint)


class Refusal(SiteError):
    """A site did not accept a request."""


class Query(NamedTuple):
    """`segments` checks that the given sites can answer, and says what they will send."""

    subject: Subject
    snapshot: Snapshot | None
    segments: Callable[[Sequence[Seat]], list[Segment]]
    scales: Scales


class Total(NamedTuple):
    """Each segment's sum and its gauge's level, as in a `Reading`."""

    values: list[Any]
    levels: list[int]


class Summer:
    def __init__(self, hub: Hub, agreement: Agreement, attendance: Attendance) -> None:
        self._hub, self._agreement, self._attendance = hub, agreement, attendance

    def total(self, query: Query, step: int, timeout: float, report: FederatedReport) -> Total:
        agreement, last = self._agreement, None

        def arrange(seats: Sequence[Seat]) -> Layout:
            fit.require_allowed(seats, query.subject.purpose)
            segments = query.segments(seats)
            return Layout(
                segments, query.scales.tops(segments), len(agreement.sites), agreement.plan.shards
            )

        for _ in range(_MOST_READINGS):
            last, layout, vector = self._read(
                query.subject, query.snapshot, agreement.plan, arrange, last, step, timeout, report
            )
            reading = layout.unpack(vector)
            if reading.failed:
                raise NonFiniteError(
                    "some site's computation raised an error, or gave NaN or infinity. Only that "
                    "site's own terminal says which and why, since the cause may reveal its rows. "
                    "The model is unchanged. Common causes are a learning rate that is too high, "
                    "and BatchNorm on a sample of one row."
                )
            if query.scales.learn(layout, reading.levels) and not reading.overflowed:
                with timing(report, "decode"):
                    return Total(reading.values(), reading.levels)
        raise RangeError(
            "some site's values fit no scale that their own gauges gave, so it does not follow the "
            "protocol. The model is unchanged."
        )

    def evaluate(
        self, joint: Joint, step: int, timeout: float, report: FederatedReport
    ) -> FieldTensor:
        """The sum of the shards' outputs."""
        subject = Subject(purpose=EVALUATE, name=joint.digest, offers=joint.offers)
        *_, outputs = self._read(
            subject, None, joint.plan, lambda _: joint, None, step, timeout, report
        )
        return outputs

    def _read(
        self,
        subject: Subject,
        snapshot: Snapshot | None,
        plan: Plan,
        arrange: Callable[[Sequence[Seat]], L],
        last: SumRequest | None,
        step: int,
        timeout: float,
        report: FederatedReport,
    ) -> tuple[SumRequest, L, FieldTensor]:
        """Returns the request that first asked for the values, their layout, and their sum.

        After `last`, such a request, its sites are asked to repeat their values where they can.
        With new samples, rows with large gradients would tend to be dropped, and under
        differential privacy each would count.
        """
        agreement, fewest = self._agreement, self._agreement.fewest_sites(subject.purpose)
        dp = agreement.dp if subject.purpose == LOSS else None
        deadline = Deadline.after(timeout + ((dp and dp.delay) or 0))
        budget, spent = dp.steps if dp else math.inf, 0
        while True:
            with timing(report, "wait"):
                self._await_workers(plan, deadline)
                earlier = set(last.sites if last else ())
                seats = self._attendance.choose(
                    fewest, deadline, budget, earlier, step if dp else math.inf
                )
            if last and not earlier <= {seat.index for seat in seats}:
                last = None
                continue
            seats = [seat for seat in seats if not last or seat.index in earlier]
            counts = dp is not None and last is None
            if (spent := spent + counts) > _MOST_SPENT + agreement.absent:
                raise ClusterError(
                    f"sites kept restarting or losing their links, which has cost {spent - 1} "
                    "steps of the privacy budget, so this call stops. The model is unchanged."
                )
            with timing(report, "encode"):
                layout = arrange(seats)
                ask = Ask(
                    subject=subject,
                    sites=tuple(seat.index for seat in seats),
                    nonces=tuple(seat.nonce for seat in seats),
                    keys=adding.link_keys(self._hub),
                    tops=tuple(layout.tops) if isinstance(layout, Layout) else (),
                    again=last.digest.hex() if last else None,
                    salt=secrets.token_hex(16),
                    step=step,
                )
                request = self._send(ask, layout, seats, snapshot, counts, report)
            with timing(report, "wait"):
                self._attendance.collect(seats, fewest, deadline)
            if counts:
                self._attendance.judge(seats, step)
            first, shares = last or request, _take_shares(seats, ask, report)
            # A site that restarted, or never got the first request, refuses to repeat.
            repeatable = isinstance(layout, Layout) and not any(seat.refusal for seat in seats)
            last = first if repeatable else None
            if len(shares) < len(seats):
                continue
            vector = adding.add(self._hub, plan, request, shares, deadline, report)
            if vector is not None:
                report.sites = frozenset(seat.name for seat in seats)
                return first, layout, vector

    def _await_workers(self, plan: Plan, deadline: Deadline) -> None:
        roster = self._hub.roster
        needed = plan.threshold + plan.adversaries

        def enough() -> bool:
            return sum(key is not None for key in adding.link_keys(self._hub)) >= needed

        def hopeless() -> bool:
            return sum(roster.members[rank].may_answer for rank in roster.workers) < needed

        self._attendance.wait(lambda: enough() or hopeless(), deadline)
        if not enough():
            missing = roster.missing_workers()
            raise ClusterError(
                f"this needs {needed} of the {plan.workers} workers, but {'; '.join(missing)}. "
                f"The model is unchanged. Check that they run and can reach {roster.address}."
            )

    def _send(
        self,
        ask: Ask,
        layout: Layout | Joint,
        seats: Sequence[Seat],
        snapshot: Snapshot | None,
        counts: bool,
        report: FederatedReport,
    ) -> SumRequest:
        digests = snapshot.digests if snapshot else None
        request = ask.request(self._agreement, layout, joint_digest(digests or ()))
        meta = ask.json()
        for seat in seats:
            size = contribution_bytes(request, seat.index)
            sent = snapshot.lacking(seat.held) if snapshot else []
            payload = [snapshot.raw[index] for index in sent] if snapshot else []
            report.bytes_sent += seat.ask({**meta, "sent": sent}, payload, size, digests, counts)
        return request


def _take_shares(seats: Sequence[Seat], ask: Ask, report: FederatedReport) -> list[Tensor]:
    """The sealed shares of those that answered. A site that can answer nothing is only absent."""
    shares = []
    for seat in seats:
        report.site_latency[seat.name] = seat.waited if seat.shares is None else seat.latency
        if seat.shares is not None:
            report.bytes_received += seat.shares.nbytes
            shares.append(seat.shares)
            seat.shares = None
        elif seat.refusal and seat.ready and not ask.again:
            raise Refusal(f"{seat}. The model is unchanged.")
    return shares
