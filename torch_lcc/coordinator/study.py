"""A running study as the coordinator sees it, and one call of a query in it."""

import contextlib
import os
import socket
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torch_lcc import machine, queries
from torch_lcc.coordinator import admission
from torch_lcc.coordinator.aggregation import SecureAggregation, Snapshot
from torch_lcc.coordinator.budget import Spending
from torch_lcc.coordinator.dropouts import Deadline, Dropouts
from torch_lcc.coordinator.participation import Participation
from torch_lcc.coordinator.sites import ConnectedSite
from torch_lcc.errors import ClusterError, NonFiniteError
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.net.hub import Hub, close_from_anywhere
from torch_lcc.net.spares import Spares
from torch_lcc.privacy import accounting
from torch_lcc.protocol.agreement import LOSS
from torch_lcc.protocol.layout import Layout, Segment
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.profile import Architecture
from torch_lcc.protocol.reading import Reading
from torch_lcc.protocol.request import Encoding, QueryCall
from torch_lcc.protocol.scales import Scales
from torch_lcc.queries.base import Descriptions, Total
from torch_lcc.queries.comparison import FAILED, descriptions
from torch_lcc.queries.differences import warn_of_differences
from torch_lcc.rounds.monitor import Monitor
from torch_lcc.rounds.report import FederatedReport, timing

# The magnitudes in one sum give scales that fit the next. More are needed only if sites change.
_MOST_SUMS = 5


class Study:
    """The coordinator's side of a running study: it admits the parties and runs queries.

    Closing it closes `listener` and unwinds `stack`. Calls from several threads take turns.
    """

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
        self.timeout, self.monitor, self.global_step = timeout, monitor, 0
        self.last_step: FederatedReport | None = None
        accountant = accounting.accountant(agreement.dp, agreement.rate) if agreement.dp else None
        self._calls, self._pid, self._turn = 0, os.getpid(), threading.RLock()
        gate, self.stack = admission.CoordinatorGate(member), contextlib.ExitStack()
        self.hub = Hub(listener, gate, gate.roster(), Spares())
        self.stack.callback(self.hub.close, farewell=False)
        self._finalizer = weakref.finalize(self, close_from_anywhere, self.stack, self._pid)
        self.dropouts = Dropouts(self.hub, agreement)
        self.participation = Participation(self.dropouts.sites)
        self.budget = accountant and Spending(agreement, accountant, self.dropouts.sites, ledger)
        # What lasts from call to call: scales by query, the weights last sent, and passed checks.
        self.scales: defaultdict[tuple[str, str], Scales] = defaultdict(Scales)
        self.snapshot: Snapshot | None = None
        self.memory: set[object] = set()

    def await_parties(self, timeout: float, hopeless: Callable[[], bool] = lambda: False) -> None:
        """Wait until enough parties have joined. `hopeless()` ends the wait early."""
        admission.await_parties(self.hub.roster, self.agreement, self.dropouts, timeout, hopeless)
        if self.budget:
            self.budget.begin()

    def run(self, kind: str, *args: Any) -> Any:
        """Run the query of this kind."""
        if not self.hub.running or os.getpid() != self._pid:
            raise ClusterError(
                "the federation is closed; use it inside its `with` block, in the process that "
                "opened it"
            )
        query = queries.rows_for(self.agreement)[kind].load()
        with self._turn:
            self._calls += 1
            step = Step(self, kind, self._calls, query.spends_budget, query.repeatable)
            self.last_step = step.report
            try:
                if kind == LOSS:
                    warn_of_differences(step, *args)
                return query.run(step, *args)
            finally:
                if self.budget and step.report.bytes_sent and not query.spends_budget:
                    self.budget.note_release(step.what)

    def close(self, over: bool) -> None:
        """Unless the study is `over`, sites and workers wait for the coordinator to come back."""
        was_open = self._finalizer.alive and os.getpid() == self._pid
        if over and was_open:
            self.hub.close()
        self._finalizer()
        if was_open:
            self.participation.report()
        if was_open and self.budget and self.monitor:
            self.budget.log(self.monitor, max(0, self.global_step - 1), last=True)


class Step:
    """One call of a query at the coordinator. `queries.asker.Asker` describes its methods."""

    def __init__(
        self, study: Study, kind: str, number: int, spends: bool, repeatable: bool
    ) -> None:
        self._study, self._kind, self.what = study, kind, kind
        self.own_site: str | None = None
        self.agreement, self.memory, self.report = study.agreement, study.memory, FederatedReport()
        self._aggregation = SecureAggregation(
            study.hub, study.dropouts, self.report, number, study.timeout, spends, repeatable
        )

    @property
    def model(self) -> Architecture:
        assert self._aggregation.weights is not None
        return self._aggregation.weights.model

    def call(self, name: str = "", net: nn.Module | None = None, trains: bool = True) -> QueryCall:
        if net is not None:
            with timing(self.report, "encode"):
                self._study.snapshot = Snapshot.of(net, self._study.snapshot)
            self._aggregation.weights = self._study.snapshot
        return QueryCall.of(self._kind, name, net, trains)

    def total(self, call: QueryCall, segments: Callable[[Descriptions], list[Segment]]) -> Total:
        """The sum is made again, from the same values, until its scales fit them."""
        scales, agreement = self._study.scales[call.kind, call.name], self.agreement

        def arrange(sites: Sequence[ConnectedSite]) -> Layout:
            parts = segments(self._descriptions(sites))
            return Layout(
                parts, scales.exponents(parts), len(agreement.sites), agreement.plan.shards
            )

        def add() -> Reading:
            try:
                for layout, index, code, agreed in self._aggregation.run(call, arrange):
                    with timing(self.report, "decode"):
                        if index == 0:
                            reading = Reading(layout)
                        reading.take(index, code, agreed)
                return reading
            finally:
                if self._study.budget:
                    self._study.budget.update()

        reading = scales.fit(add, _MOST_SUMS)
        self._aggregation.forget_values()
        if reading.failed:
            raise NonFiniteError(FAILED)
        with timing(self.report, "decode"):
            return Total(reading.values(), reading.magnitudes)

    def everyone(self) -> Descriptions:
        with timing(self.report, "wait"):
            deadline = Deadline.after(self._study.timeout)
            sites = self._study.dropouts.choose(len(self.agreement.sites), deadline)
        return self._descriptions(sites)

    def present(self) -> Descriptions:
        for site in (sites := self._study.dropouts.sites):
            site.poll()
        profiles = admission.profiles_of([site for site in sites if site.ready])
        allowing = {name: own for name, own in profiles.items() if self._kind in own.allow}
        return {name: own.queries.get(self._kind) for name, own in allowing.items()}

    def evaluate(self, call: QueryCall, encoding: Encoding) -> FieldTensor:
        ((_, _, code, agreed),) = self._aggregation.run(call, lambda _: encoding, encoding)
        with timing(self.report, "decode"):
            return code.results(agreed, encoding.degree, summed=True)[0]

    def log(self, net: nn.Module, gradients: dict[str, Tensor], loss: float) -> None:
        study, report = self._study, self.report
        if (monitor := study.monitor) is not None:
            step, names = study.global_step, dict(net.named_parameters())
            monitor.study_step(step, self.agreement, report, names, lambda: gradients)
            if study.budget:
                study.budget.log(monitor, step)
            else:
                monitor.true_loss(step, loss)
        study.global_step += 1
        study.participation.count(report.sites)

    def _descriptions(self, sites: Sequence[ConnectedSite]) -> Descriptions:
        weights, profiles = self._aggregation.weights, admission.profiles_of(sites)
        return descriptions(profiles, self._kind, weights and weights.model, "the coordinator")
