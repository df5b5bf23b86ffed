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
from torch_lcc.coordinator.sites import ConnectedSite
from torch_lcc.errors import ClusterError, NonFiniteError, RangeError, SiteError
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.net.hub import Hub, close_from_anywhere
from torch_lcc.net.roster import Roster
from torch_lcc.privacy import accounting
from torch_lcc.protocol.layout import ROOM, STEP, ZERO, Layout, Segment
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.profile import Architecture
from torch_lcc.protocol.request import Encoding, QueryCall
from torch_lcc.protocol.text import quote
from torch_lcc.queries.base import Descriptions, Total
from torch_lcc.rounds.monitor import Monitor
from torch_lcc.rounds.report import FederatedReport, timing

# The magnitudes in one sum give scales that fit the next. More are needed only if sites change.
_MOST_SUMS = 5
# A tensor that has shrunk to leave more than two powers of 16 unused is sent again at a finer
# scale, so a sum loses at most 12 bits to its scale.
_SLACK = 2 * STEP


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
        names = [site.name for site in agreement.sites]
        roster = Roster(len(agreement.workers), None, agreement.address, sites=names)
        self.stack = contextlib.ExitStack()
        self.hub = Hub(listener, admission.StudyGate(member), roster)
        self.stack.callback(self.hub.close, farewell=False)
        self._finalizer = weakref.finalize(self, close_from_anywhere, self.stack, self._pid)
        self.dropouts = Dropouts(self.hub, agreement)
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
        if was_open and self.budget and self.monitor:
            self.budget.log(self.monitor, max(0, self.global_step - 1), last=True)


class Step:
    """One call of a query at the coordinator. `queries.base.Asker` describes its methods."""

    def __init__(self, study: Study, kind: str, number: int, spends: bool, repeats: bool) -> None:
        self._study, self._kind, self.what = study, kind, kind
        self.agreement, self.memory, self.report = study.agreement, study.memory, FederatedReport()
        self._aggregation = SecureAggregation(
            study.hub, study.dropouts, self.report, number, study.timeout, spends, repeats
        )

    @property
    def model(self) -> Architecture:
        assert self._aggregation.weights is not None
        return self._aggregation.weights.model

    def call(self, name: str = "", net: nn.Module | None = None, trains: bool = True) -> QueryCall:
        if net is None:
            return QueryCall(kind=self._kind, name=name)
        study = self._study
        with timing(self.report, "encode"):
            self._aggregation.weights = study.snapshot = Snapshot.of(net, study.snapshot)
        modes = "".join(str(int(module.training)) for module in net.modules())
        trainable = tuple(i for i, p in enumerate(net.parameters()) if p.requires_grad and trains)
        return QueryCall(kind=self._kind, name=name, modes=modes, trainable=trainable)

    def total(self, call: QueryCall, segments: Callable[[Descriptions], list[Segment]]) -> Total:
        """The sum is made again, from the same values, until its scales fit them."""
        scales, agreement = self._study.scales[call.kind, call.name], self.agreement

        def arrange(sites: Sequence[ConnectedSite]) -> Layout:
            parts = segments(self._descriptions(sites))
            return Layout(
                parts, scales.exponents(parts), len(agreement.sites), agreement.plan.shards
            )

        for _ in range(_MOST_SUMS):
            try:
                layout, vector = self._aggregation.run(call, arrange)
            finally:
                if self._study.budget:
                    self._study.budget.update()
            reading = layout.unpack(vector)
            if reading.failed:
                raise NonFiniteError(
                    "some site's computation raised an error, or gave NaN or infinity. Only that "
                    "site's own terminal says which and why, since the cause may reveal its rows. "
                    "The model is unchanged. Common causes are a learning rate that is too high, "
                    "and BatchNorm on a sample of one row."
                )
            if scales.learn(layout, reading.magnitudes) and not reading.overflowed:
                with timing(self.report, "decode"):
                    return Total(reading.values(), reading.magnitudes)
        raise RangeError(
            "some site's values fit no scale that their own magnitudes gave, so it does not follow "
            "the protocol. The model is unchanged."
        )

    def everyone(self) -> Descriptions:
        with timing(self.report, "wait"):
            deadline = Deadline.after(self._study.timeout)
            sites = self._study.dropouts.choose(len(self.agreement.sites), deadline)
        return self._descriptions(sites)

    def evaluate(self, call: QueryCall, encoding: Encoding) -> FieldTensor:
        return self._aggregation.run(call, lambda _: encoding, encoding)[1]

    def log(self, net: nn.Module, gradients: dict[str, Tensor], loss: float) -> None:
        study, report = self._study, self.report
        if (monitor := study.monitor) is not None:
            step, plan = study.global_step, self.agreement.plan
            names = [site.name for site in self.agreement.sites]
            monitor.plan(step, plan, dict(net.named_parameters()), names)
            monitor.step(step, plan.workers, report, lambda: gradients, None)
            if study.budget:
                study.budget.log(monitor, step)
            else:
                monitor.true_loss(step, loss)
            monitor.sites(step, names, report.sites, report.site_latency)
        study.global_step += 1

    def _descriptions(self, sites: Sequence[ConnectedSite]) -> Descriptions:
        """Checks what every query needs before any site is asked, so that none answers in vain."""
        profiles, kind = admission.profiles_of(sites), self._kind
        for name, profile in profiles.items():
            if kind not in profile.allow:
                allowed = ", ".join(map(quote, profile.allow[:10])) or "nothing"
                raise SiteError(
                    f"site {name} does not allow {kind!r} requests; it allows {allowed}"
                )
        if self._aggregation.weights is not None:
            admission.require_model(profiles, self.model, "the coordinator")
        admission.require_schema(profiles)
        return {name: profile.queries.get(kind) for name, profile in profiles.items()}


class Scales:
    """The exponents for one query's next sum, which follow from the magnitudes in earlier ones."""

    def __init__(self) -> None:
        self._exponents: dict[Segment, int | None] = {}

    def exponents(self, segments: Sequence[Segment]) -> tuple[int | None, ...]:
        """Each segment's exponent. It is None until a sum has shown the tensor's magnitude."""
        return tuple(self._exponents.get(segment) if segment.span else 0 for segment in segments)

    def learn(self, layout: Layout, magnitudes: Sequence[int]) -> bool:
        """Follow a sum's magnitudes. Returns whether its scales were fine enough."""
        fine = True
        for segment, exponent, magnitude in zip(
            layout.segments, layout.exponents, magnitudes, strict=True
        ):
            if magnitude > ZERO:
                fine &= exponent is None or exponent - segment.exponent(magnitude) <= _SLACK
                self._exponents[segment] = segment.exponent(magnitude) + ROOM
            elif exponent is None and not segment.optional:
                self._exponents[segment] = 0  # So that sizes do not show which gradients are zero.
        return fine
