"""A running study, as the coordinator sees it. `Federation` is its face."""

from __future__ import annotations

import contextlib
import os
import socket
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_lcc import machine
from torch_lcc.errors import ClusterError, RangeError, UnsupportedError
from torch_lcc.federation import accounting
from torch_lcc.federation.asks import Subject
from torch_lcc.federation.coordinator import assembly, fit, gradients, moments
from torch_lcc.federation.coordinator.attendance import Attendance, Deadline
from torch_lcc.federation.coordinator.budget import Spending
from torch_lcc.federation.coordinator.evaluating import Evaluator
from torch_lcc.federation.coordinator.gate import StudyGate
from torch_lcc.federation.coordinator.report import FederatedReport
from torch_lcc.federation.coordinator.scales import Scales
from torch_lcc.federation.coordinator.seats import Seat
from torch_lcc.federation.coordinator.snapshot import Snapshot
from torch_lcc.federation.coordinator.summing import Query, Summer, Total
from torch_lcc.federation.layout import Segment
from torch_lcc.federation.offers import name_of
from torch_lcc.federation.profile import (
    BARE,
    Outputs,
    loss_segments,
    moment_segments,
    private_segments,
    sum_segments,
)
from torch_lcc.field.tensor import Shape
from torch_lcc.net.hub import Hub, close_from_anywhere
from torch_lcc.net.roster import Roster
from torch_lcc.protocol.membership import Membership
from torch_lcc.rounds.monitor import Monitor
from torch_lcc.rounds.report import timing
from torch_lcc.study.kinds import LOSS, MOMENTS, SUM


class Study:
    """It takes over `listener`. Whatever is put on `stack` ends with it."""

    def __init__(
        self,
        member: Membership,
        listener: socket.socket,
        timeout: float,
        monitor: Monitor | None,
        ledger: Path | None = None,
    ) -> None:
        machine.keep_freed()
        self.agreement = agreement = member.agreement
        self.timeout, self.global_step = timeout, 0
        self.last_step: FederatedReport | None = None
        accountant = accounting.accountant(agreement.dp, agreement.rate) if agreement.dp else None
        self._monitor, self._calls, self._pid = monitor, 0, os.getpid()
        names = [site.name for site in agreement.sites]
        roster = Roster(len(agreement.workers), None, agreement.address, sites=names)
        self.stack = contextlib.ExitStack()
        self.hub = Hub(listener, StudyGate(member), roster)
        self.stack.callback(self.hub.close, farewell=False)
        self._finalizer = weakref.finalize(self, close_from_anywhere, self.stack, self._pid)
        self._attendance = Attendance(self.hub, agreement)
        self._summer = Summer(self.hub, agreement, self._attendance)
        self.budget = (
            None
            if accountant is None
            else Spending(agreement, accountant, self._attendance.seats, ledger)
        )
        self._evaluator = Evaluator(agreement, self._attendance.seats)
        self._scales: defaultdict[tuple[str, str], Scales] = defaultdict(Scales)
        self._snapshot: Snapshot | None = None
        self._turn = threading.RLock()

    def await_parties(self, timeout: float, hopeless: Callable[[], bool] = bool) -> None:
        assembly.await_parties(self.hub.roster, self.agreement, self._attendance, timeout, hopeless)
        if self.budget:
            self.budget.begin()

    def close(self, over: bool) -> None:
        """Unless the study is `over`, sites and workers wait for the coordinator to come back."""
        was_open = self._finalizer.alive and os.getpid() == self._pid
        if over and was_open:
            self.hub.close()
        self._finalizer()
        if was_open and self.budget and self._monitor:
            self.budget.log(self._monitor, max(0, self.global_step - 1), last=True)

    def loss(self, net: nn.Module) -> Tensor:
        with self._step() as report:
            snapshot, subject = self._about(net, LOSS, report, trains=torch.is_grad_enabled())
            reduction, dp, rate = "", self.agreement.dp, self.agreement.rate
            if dp and not subject.trainable:  # There is nothing that the sites would send.
                return gradients.private(net, (), (), dp, rate)[0]

            def segments(seats: Sequence[Seat]) -> list[Segment]:
                nonlocal reduction
                fit.require_model(seats, snapshot.model)
                reduction = fit.reduction(seats)
                if dp:
                    return private_segments(snapshot.model, subject.trainable, dp)
                return loss_segments(snapshot.model, subject.trainable)

            total = self._total(subject, snapshot, segments, report)
            with timing(report, "decode"):
                loss, by_name = (
                    gradients.private(net, subject.trainable, total.values, dp, rate)
                    if dp
                    else gradients.pooled(net, subject.trainable, total, reduction)
                )
            if subject.trainable:
                self._log(net, report, by_name, loss.item())
            return loss

    def sum(self, name: str, net: nn.Module | None) -> Tensor | dict[str, Tensor]:
        with self._step(f"the sum {name!r}") as report:
            snapshot, subject = (
                (None, Subject(purpose=SUM, name=name))
                if net is None
                else self._about(net, SUM, report, name)
            )
            outputs: Outputs = ()

            def segments(seats: Sequence[Seat]) -> list[Segment]:
                nonlocal outputs
                if snapshot is not None:
                    fit.require_model(seats, snapshot.model)
                outputs = fit.outputs(seats, name, private=self.budget is not None)
                return sum_segments(outputs)

            values = self._total(subject, snapshot, segments, report).values
        # A sum of half-precision numbers soon outgrows their dtype.
        results: dict[str, Tensor] = {
            x.name: value.to(
                torch.promote_types(x.dtype, torch.float32)
                if x.dtype.is_floating_point
                else x.dtype,
                copy=True,
            )
            for x, value in zip(outputs, values, strict=True)
        }
        if not all(x.isfinite().all() for x in results.values()):
            raise RangeError(
                f"the sum {name!r} does not fit its dtype; return float64 at the sites"
            )
        return results.get(BARE, results)

    def moments(self) -> moments.Moments:
        if self.budget:
            raise UnsupportedError(
                "moments would reveal the rows outside the privacy budget. Standardise with "
                "public figures, or have the sites release a sum with outside_budget."
            )
        row: Shape = ()

        def segments(seats: Sequence[Seat]) -> list[Segment]:
            nonlocal row
            row = fit.row(seats)
            return moment_segments(row)

        with self._step() as report:
            total = self._total(Subject(purpose=MOMENTS), None, segments, report)
        return moments.pooled(row, *total.values)

    def evaluate(self, f: Callable[..., Any]) -> Any:
        with self._step(f"the function {name_of(f)!r}") as report:
            with timing(report, "wait"):
                self._attendance.choose(len(self.agreement.sites), Deadline.after(self.timeout))
            return self._evaluator.evaluate(
                f, lambda joint: self._summer.evaluate(joint, self._calls, self.timeout, report)
            )

    @contextlib.contextmanager
    def _step(self, exact: str = "") -> Iterator[FederatedReport]:
        if not self.hub.running or os.getpid() != self._pid:
            raise ClusterError(
                "the federation is closed; use it inside its `with` block, in the process that "
                "opened it"
            )
        with self._turn:
            self._calls += 1
            self.last_step = report = FederatedReport()
            try:
                yield report
            finally:
                if self.budget and exact and report.bytes_sent:
                    self.budget.note_release(exact)

    def _about(
        self,
        net: nn.Module,
        purpose: str,
        report: FederatedReport,
        name: str = "",
        trains: bool = True,
    ) -> tuple[Snapshot, Subject]:
        with timing(report, "encode"):
            self._snapshot = Snapshot.of(net, self._snapshot)
        return self._snapshot, Subject(
            purpose=purpose,
            name=name,
            modes="".join(str(int(module.training)) for module in net.modules()),
            trainable=tuple(
                i for i, p in enumerate(net.parameters()) if p.requires_grad and trains
            ),
        )

    def _total(
        self,
        subject: Subject,
        snapshot: Snapshot | None,
        segments: Callable[[Sequence[Seat]], list[Segment]],
        report: FederatedReport,
    ) -> Total:
        query = Query(subject, snapshot, segments, self._scales[subject.purpose, subject.name])
        try:
            return self._summer.total(query, self._calls, self.timeout, report)
        finally:
            if self.budget:
                self.budget.update()

    def _log(
        self, net: nn.Module, report: FederatedReport, by_name: dict[str, Tensor], loss: float
    ) -> None:
        if (monitor := self._monitor) is not None:
            step, plan = self.global_step, self.agreement.plan
            names = [site.name for site in self.agreement.sites]
            monitor.plan(step, plan, dict(net.named_parameters()), names)
            monitor.step(step, plan.workers, report, lambda: by_name, None)
            if self.budget:
                self.budget.log(monitor, step)
            else:
                monitor.true_loss(step, loss)
            monitor.sites(step, names, report.sites, report.site_latency)
        self.global_step += 1
