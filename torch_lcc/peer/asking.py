"""A peer that has a `Site`: it asks that for `loss` and `moments`, as a coordinator would."""

import contextlib
import math
import random
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_lcc import clock, queries
from torch_lcc.errors import BudgetError, NonFiniteError, SiteError, UnsupportedError
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.local.data import Unfit
from torch_lcc.local.model import NoiseKeys, forget_seeds
from torch_lcc.local.resources import Local, Resources, Tell
from torch_lcc.peer.line import Line
from torch_lcc.peer.pooling import OwnBuffers
from torch_lcc.peer.projections import Projections
from torch_lcc.peer.proportion import Proportion
from torch_lcc.peer.sums import Sums
from torch_lcc.privacy import accounting
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.protocol.agreement import LOSS
from torch_lcc.protocol.history import Call
from torch_lcc.protocol.layout import ABSENT, Segment
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.profile import (
    Architecture,
    Profile,
    bytes_of,
    digest_of,
    joint_digest,
    tensors_of,
)
from torch_lcc.protocol.request import Encoding, QueryCall, SiteRequest
from torch_lcc.protocol.rounding import RoundingCheck
from torch_lcc.protocol.scales import Scales
from torch_lcc.queries.base import Descriptions, Summand, Total
from torch_lcc.queries.comparison import FAILED, descriptions, read_profile, require_alike
from torch_lcc.queries.differences import warn_of_differences
from torch_lcc.site.audit import Audit
from torch_lcc.site.session import SiteSession

# Peers in one process share its generators, so they take turns.
_generators = threading.RLock()


def host_site(
    member: Membership, resources: Resources, tell: Tell, keys: NoiseKeys, ledger: Ledger
) -> SiteSession:
    """Check a site's rows, model and loss, as a served site does when it starts."""
    try:
        with generators_apart(secret=member.agreement.dp is not None):
            return SiteSession(Local(resources, member, tell, keys), ledger)
    except Unfit as problem:
        raise SiteError(f"{member.title} cannot take part: {problem}") from None


class Asking:
    """The `queries.asker.Asker` of a peer. It asks its own `site`, and sums with the others."""

    def __init__(self, sums: Sums, line: Line, site: SiteSession, audit: Audit | None) -> None:
        self.agreement = agreement = sums.agreement
        self.what, self.global_step = "", 0
        self.own_site: str | None = sums.member.party.name
        self.memory: set[object] = set()
        self._sums, self._line, self._site, self._audit = sums, line, site, audit
        self._accountant = agreement.dp and accounting.accountant(agreement.dp, agreement.rate)
        self._profiles: dict[str, Profile] = {}
        self._net: nn.Module | None = None
        # The digest of the last private step's weights. And whether a step has been counted against
        # the budget, but was interrupted before any of it could leave.
        self._stepped, self._paid = "", False
        self._model: Architecture | None = None
        self._scales: defaultdict[str, Scales] = defaultdict(lambda: Scales(discreet=True))
        self._projections: weakref.WeakKeyDictionary[nn.Module, Projections] = (
            weakref.WeakKeyDictionary()
        )
        self._buffers, self._proportion = OwnBuffers(sums), Proportion(sums.member.title)
        self._rounding = RoundingCheck(sums.warn_of_rounding)

    def run(self, kind: str, *args: Any) -> Any:
        """Run the query of this kind."""

        def work() -> Any:
            self.what = kind
            try:
                if kind == LOSS:
                    warn_of_differences(self, *args)
                return queries.rows_for(self.agreement)[kind].load().run(self, *args)
            finally:
                self._net = self._model = None

        return self._sums.in_turn(work)

    @property
    def spent(self) -> int:
        """The most requests that any site has answered under differential privacy."""
        steps = self.agreement.dp.steps if self.agreement.dp else 0
        return min(steps, self._sums.ledger.spent + self._sums.lead - self._paid)

    @property
    def epsilon(self) -> float:
        return self._accountant.epsilon(self.spent) if self._accountant else math.inf

    @property
    def model(self) -> Architecture:
        assert self._model is not None
        return self._model

    def call(self, name: str = "", net: nn.Module | None = None, trains: bool = True) -> QueryCall:
        self._net, self._model = net, None if net is None else Architecture.of(net)
        return QueryCall.of(self.what, name, net, trains)

    def total(self, call: QueryCall, segments: Callable[[Descriptions], list[Segment]]) -> Total:
        """Under differential privacy nothing goes with it, not even a comparison of weights."""
        sums, net, parts = self._sums, self._net, segments(self.everyone())
        weights = [] if net is None else [x.detach().cpu() for x in tensors_of(net)]
        projections = self._projections_of(net) if net is not None else None
        riding = []
        if projections and net is not None:
            trained = {name: p for name, p in net.named_parameters() if p.requires_grad}
            riding.append(projections.measure(trained))
        modes = call.modes and f" with {call.modes.count('1')} layers in train mode"
        digest = joint_digest(digest_of(bytes_of(x)) for x in weights)
        # Weights are not compared under differential privacy, so this shows a missed update.
        again = " again at the same weights" * (bool(call.trainable) and digest == self._stepped)
        summed = Call(call.kind, (call.name or call.kind) + (modes or "") + again)
        everything = [*parts, *(segment for segment, _ in riding)]
        # A step that was interrupted keeps its sample, and spends no more of the budget.
        summand = sums.journal.summand_for(summed, everything, digest) if call.trainable else None
        if summand is None:
            summand = self._compute(call, parts, weights)
            terms = summand.terms and [*summand.terms, *(term for _, term in riding)]
            summand = summand._replace(terms=terms)
            self._paid &= not self._site.queries[call.kind].spends_budget
        total = sums.total(
            summed,
            everything,
            summand,
            self._scales[call.kind],
            str(self.global_step),
            name=call.name or None,
            weights=digest if weights else None,
        )
        if projections or call.trainable:
            sums.journal.settle()  # What follows cannot be done twice.
            self._stepped = digest if self.agreement.dp else ""
        if total is None or summand.terms is None:
            raise NonFiniteError(FAILED)
        values, sizes = total.values[: len(parts)], total.magnitudes[: len(parts)]
        if projections:
            projections.check(total.values[-1].numpy())
            pooled = slice(1, 2 + len(call.trainable))
            self._proportion.warn_if_odd(summand.terms[pooled], values[pooled])
            assert total.layout is not None
            self._rounding.in_gradients(total.layout, summand.terms, summand.terms[1].peak)
        for index, part in enumerate(parts):
            changed = summand.terms[index].magnitude != ABSENT
            if part.optional and not self._buffers.takes(part.name, changed, sizes[index]):
                sizes[index], values[index] = ABSENT, torch.zeros_like(values[index])
        return Total(values, sizes)

    def present(self) -> Descriptions:
        return self.everyone()

    def everyone(self) -> Descriptions:
        if not self._profiles:
            texts = self._sums.gather("describing its Site", self._site.profile.encode())
            rows = queries.rows_for(self.agreement)
            try:
                profiles = {name: read_profile(text, rows) for name, text in texts.items()}
            except ValueError:
                raise SiteError("some site's description cannot be read") from None
            require_alike(profiles, self.agreement)
            self._profiles = profiles
        return descriptions(self._profiles, self.what, self._model, "the net in this call")

    def evaluate(self, call: QueryCall, encoding: Encoding) -> FieldTensor:
        raise UnsupportedError("a joint polynomial needs a coordinator")

    def log(self, net: nn.Module, gradients: dict[str, Tensor], loss: float) -> None:
        sums, step, dp = self._sums, self.global_step, self.agreement.dp
        if monitor := sums.monitor:
            names = dict(net.named_parameters())
            monitor.study_step(step, self.agreement, sums.report, names, lambda: gradients)
            if dp:
                monitor.epsilon(step, self.spent, dp.steps, lambda: self.epsilon, False)
            else:
                monitor.true_loss(step, loss)
        self.global_step += 1

    def finish(self) -> None:
        """Log the last ε."""
        if (monitor := self._sums.monitor) and (dp := self.agreement.dp):
            step = max(0, self.global_step - 1)
            monitor.epsilon(step, self.spent, dp.steps, lambda: self.epsilon, True)

    def _projections_of(self, net: nn.Module) -> Projections | None:
        if self.agreement.dp:
            if "weights" not in self.memory:
                self.memory.add("weights")
                size = sum(float(p.detach().double().abs().sum()) for p in net.parameters())
                self._sums.tell(
                    "does not compare weights under differential privacy. The absolute values of "
                    f"its first ones add up to {size:.6g}, which every site must show."
                )
            return None
        if net not in self._projections:
            self._projections[net] = Projections(self._sums)
        if not (projections := self._projections[net]).compared:
            projections.compare({**dict(net.named_parameters()), **dict(net.named_buffers())})
        return projections

    def _compute(self, call: QueryCall, parts: list[Segment], weights: list[Tensor]) -> Summand:
        """Refuse, or count the request and read the rows, as a served site does."""
        sums, query, dp = self._sums, self._site.queries[call.kind], self.agreement.dp
        if dp and self.spent >= dp.steps:
            raise BudgetError(
                f"the privacy budget is spent: all {dp.steps} steps have been taken. The model is "
                "unchanged. Loop on peer.steps_left."
            )
        request = SiteRequest(
            call=call,
            sites=tuple(range(len(self.agreement.sites))),
            nonces=(),
            keys=(),
            exponents=self._scales[call.kind].exponents(parts),
            repeats=None,
            salt="",
            step=self.global_step,
        )
        try:
            encoding = query.encoding(request)
            if self._audit is not None:
                self._audit.check()
            query.admit(request, encoding, sums.ledger)
            if query.spends_budget and not self._paid:
                self._site.spend()
                self._paid = True
        except ValueError as refusal:
            raise SiteError(f"{sums.member.title} cannot answer: {refusal}") from None
        delay = (query.spends_budget and dp and dp.delay) or 0
        due = clock.now() + delay
        with self._line.asleep() if delay else contextlib.nullcontext():
            with generators_apart(secret=True) if dp else contextlib.nullcontext():
                summand: Summand = query.compute(call, encoding, weights)
            self._site.keep_until(due, delay)
        return summand


@contextlib.contextmanager
def generators_apart(secret: bool) -> Iterator[None]:
    """Leave the script's random numbers as they are, so that the sites' scripts stay in step.

    Every site knows the script's seed. With it, one row's presence would show in other rows'
    dropout, so under differential privacy the block gets `secret` states.
    """
    devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with _generators, torch.random.fork_rng(list(devices)), contextlib.ExitStack() as undo:
        undo.callback(np.random.set_state, np.random.get_state())
        undo.callback(random.setstate, random.getstate())
        if secret:
            forget_seeds()
        yield
