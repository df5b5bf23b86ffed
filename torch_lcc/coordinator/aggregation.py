"""The coordinator's side of one secure sum: ask the sites, then the workers, and retry."""

import math
import secrets
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from torch import Tensor, nn

from torch_lcc import clock, machine
from torch_lcc.coding.lagrange import Lagrange, Replies, code_for
from torch_lcc.coding.plan import Plan
from torch_lcc.coordinator.dropouts import Deadline, Dropouts
from torch_lcc.coordinator.sites import ConnectedSite
from torch_lcc.errors import ClusterError, DecodeError, LCCError, OwnerMemoryError, Refusal
from torch_lcc.field import quantize
from torch_lcc.net.hub import Hub
from torch_lcc.net.link import Mailbox
from torch_lcc.protocol.profile import Architecture, bytes_of, digest_of, joint_digest, tensors_of
from torch_lcc.protocol.request import (
    Encoding,
    QueryCall,
    SiteRequest,
    SumRequest,
    contribution_bytes,
)
from torch_lcc.rounds.quorum import Quorum
from torch_lcc.rounds.report import FederatedReport, StepReport, timing
from torch_lcc.rounds.round import Round

# Under differential privacy one call spends so many steps at most, and one more for each `absent`.
_MOST_SPENT = 2
# After so many new starts that get no further, a sum's pieces no longer renew its timeout.
_MOST_STARTS = 3
# A round that is stuck gives way after this long, if workers have come with new keys.
_STUCK_SECONDS = 1
E = TypeVar("E", bound=Encoding)


class Snapshot(NamedTuple):
    """The model's tensors as bytes for the sites, each hashed only when it has changed.

    They are copies, because a slow site may still be receiving them when the optimizer steps.
    """

    model: Architecture
    raw: list[Tensor]
    digests: list[str]

    @classmethod
    def of(cls, net: nn.Module, previous: "Snapshot | None") -> "Snapshot":
        """The model as it is now.

        Bytes are compared, since writes to `.data` and fused optimizers leave no other trace.
        """
        snapshot = cls(Architecture.of(net), [], [])
        older = list(zip(previous.raw, previous.digests, strict=True)) if previous else []
        for index, (spec, x) in enumerate(
            zip(snapshot.model.tensors, tensors_of(net), strict=True)
        ):
            if index < len(older) and _has_bytes(x, older[index][0]):
                raw, digest = older[index]
            else:
                raw = bytes_of(x)
                if x.requires_grad:
                    quantize.largest(x.detach(), spec.name)  # Every site would fail on a NaN.
                digest = digest_of(raw)
            snapshot.raw.append(raw)
            snapshot.digests.append(digest)
        return snapshot

    def lacking(self, held: Sequence[str | None]) -> list[int]:
        """The tensors to send to a site that holds those with these digests."""
        return [i for i, digest in enumerate(self.digests) if i >= len(held) or held[i] != digest]


def _has_bytes(x: Tensor, raw: Tensor) -> bool:
    """A plain tensor on the CPU is compared where it lies, so a frozen one is copied only once."""
    in_place = (
        x.is_cpu and x.is_contiguous() and type(x) in (Tensor, nn.Parameter) and not x.is_neg()
    )
    own = x if in_place else bytes_of(x)
    return own.nbytes == raw.nbytes and machine.same_bytes(
        own.data_ptr(), raw.data_ptr(), raw.nbytes
    )


class SecureAggregation:
    """The sums of one call, which has the number `step`. `weights` go to the sites with each.

    If the query is `repeatable`, a retry asks the same sites to send the same values again. New
    samples would favour small gradients and, if the query `spends` privacy budget, each would
    count.
    """

    def __init__(
        self,
        hub: Hub,
        dropouts: Dropouts,
        report: FederatedReport,
        step: int,
        timeout: float,
        spends: bool,
        repeatable: bool,
    ) -> None:
        self._hub, self._dropouts, self._agreement = hub, dropouts, dropouts.agreement
        self._report, self._step, self._timeout, self._spent = report, step, timeout, 0
        self._dp, self._repeatable = self._agreement.dp if spends else None, repeatable
        self.weights: Snapshot | None = None
        # The request for which the sites computed the values that they can repeat.
        self._first: SumRequest | None = None
        self._missed: set[ConnectedSite] = set()

    def run(
        self,
        call: QueryCall,
        arrange: Callable[[Sequence[ConnectedSite]], E],
        known: Encoding | None = None,
    ) -> Iterator[tuple[E, int, Lagrange, Replies]]:
        """Piece by piece: the encoding that `arrange` gave, the index, and replies that agree.

        If sites or workers come or go, it starts again from 0. The timeout starts again with each
        piece. An encoding that is `known` beforehand may need more workers than a sum does.
        """
        plan, report, furthest, starts = self._agreement.plan, self._report, 0, 0
        plan = replace(plan, degree=known.degree, shards=known.shards) if known else plan
        fewest = self._agreement.fewest_sites(call.kind)
        deadline = Deadline.after(self._timeout + ((self._dp and self._dp.delay) or 0))
        while True:
            with timing(report, "wait"):
                self._await_workers(plan, deadline)
                sites = self._choose(fewest, deadline)
            counts = self._charge()
            with timing(report, "encode"):
                encoding = arrange(sites)
                pieces = self._ask(call, encoding, sites, counts)
            for index, request in enumerate(pieces):
                with timing(report, "wait"):
                    self._dropouts.collect(sites, fewest, deadline, index)
                last = request is pieces[-1]
                self._judge(sites, last)
                shares = self._take_shares(sites, pieces[0])
                if len(shares) < len(sites) or not (last or all(site.ready for site in sites)):
                    break
                if not last:  # The sites send it while the workers add this one.
                    report.bytes_sent += sum(site.ask_piece(pieces[index + 1]) for site in sites)
                agreed = add_on_workers(self._hub, plan, request, shares, deadline, report)
                if agreed is None:
                    break
                yield encoding, index, code_for(plan, request.field), agreed
                starts = 0 if index > furthest else starts + (index == 0)
                furthest = max(furthest, index)
                if starts <= _MOST_STARTS:
                    deadline = Deadline.after(deadline.timeout)
            else:
                report.sites = frozenset(site.name for site in sites)
                return

    def forget_values(self) -> None:
        """The next sum is of something else."""
        self._first = None

    def _choose(self, fewest: int, deadline: Deadline) -> list[ConnectedSite]:
        """The sites of the first request if all can be asked, and otherwise any that can."""
        budget = self._dp.steps if self._dp else math.inf
        earlier = set(self._first.sites if self._first else ())
        sites = self._dropouts.choose(fewest, deadline, budget, earlier, self._step)
        if earlier <= {site.index for site in sites}:
            return [site for site in sites if site.index in earlier] or sites
        for index in earlier - {site.index for site in sites} if self._dp else ():
            self._dropouts.strike(self._dropouts.sites[index], self._step)
        self._first = None
        return self._choose(fewest, deadline)

    def _judge(self, asked: Sequence[ConnectedSite], last: bool) -> None:
        """A site that fails to send a piece gets one more try in this call, by a repeat."""
        for site in asked:
            if site.shares is None and site in self._missed:
                self._dropouts.strike(site, self._step)
            elif site.shares is None:
                self._missed.add(site)
            elif last:
                self._dropouts.pardon(site)

    def _charge(self) -> bool:
        """Count the next request if it costs privacy budget, and say so. Raises after too many."""
        if self._dp is None or self._first is not None:
            return False
        if self._spent >= _MOST_SPENT + self._agreement.absent:
            raise ClusterError(
                f"sites kept restarting or losing their links, which has cost {self._spent} steps "
                "of the privacy budget, so this call stops. The model is unchanged."
            )
        self._spent += 1
        return True

    def _ask(
        self, call: QueryCall, encoding: Encoding, sites: Sequence[ConnectedSite], counts: bool
    ) -> list[SumRequest]:
        """Send each site the request and the weights that it lacks. Returns the workers' ones."""
        request = SiteRequest(
            call=call,
            sites=tuple(site.index for site in sites),
            nonces=tuple(site.nonce for site in sites),
            keys=link_keys(self._hub),
            exponents=tuple(encoding.exponents),
            repeats=self._first.digest.hex() if self._first else None,
            salt=secrets.token_hex(16),
            step=self._step,
        )
        weights, meta = self.weights, request.json()
        timed = bool(call.trainable) and self._first is None
        digests = weights.digests if weights else None
        for_workers = request.for_workers(self._agreement, encoding, joint_digest(digests or ()))
        for site in sites:
            size = contribution_bytes(for_workers[0], site.index)
            sent = weights.lacking(site.held) if weights else []
            payload = [weights.raw[index] for index in sent] if weights else []
            self._report.bytes_sent += site.ask(
                {**meta, "sent": sent}, payload, size, digests, counts, timed
            )
        return for_workers

    def _take_shares(self, sites: Sequence[ConnectedSite], first: SumRequest) -> list[Tensor]:
        """The sealed shares of those that answered. One that can answer nothing is only absent."""
        shares, report = [], self._report
        for site in sites:
            report.site_latency[site.name] = site.waited if site.shares is None else site.latency
            if site.shares is not None:
                report.bytes_received += site.shares.nbytes
                shares.append(site.shares)
                site.shares = None
            elif site.refusal and site.ready and self._first is None:
                raise Refusal(f"{site}. The model is unchanged.")
        # A site that restarted, or never got the first request, refuses to repeat.
        repeatable = self._repeatable and not any(site.refusal for site in sites)
        self._first = (self._first or first) if repeatable else None
        return shares

    def _await_workers(self, plan: Plan, deadline: Deadline) -> None:
        roster = self._hub.roster
        needed = plan.threshold + plan.adversaries

        def enough() -> bool:
            return sum(key is not None for key in link_keys(self._hub)) >= needed

        def hopeless() -> bool:
            return sum(roster.members[rank].may_answer for rank in roster.workers) < needed

        self._dropouts.wait(lambda: enough() or hopeless(), deadline)
        if not enough():
            missing = roster.missing_workers()
            raise ClusterError(
                f"this needs {needed} of the {plan.workers} workers, but {'; '.join(missing)}. "
                f"The model is unchanged. Check that they run and can reach {roster.address}."
            )


class _SumRound(Round):
    """A round that bans nobody, since a site's bad share can make an honest reply disagree."""

    _outlasts_links = False  # Shares are sealed to the key of one link.
    suspects: frozenset[int] = frozenset()

    def _accuse(self, rank: int, reason: str) -> None:
        self.suspects |= {rank}
        self._hub.roster.report_suspect(rank, reason)


def link_keys(hub: Hub) -> tuple[str | None, ...]:
    """Each connected worker's signed key, which the gate has checked."""
    links = (hub.roster.members[rank].link for rank in hub.roster.workers)
    return tuple(str(link.hello["key"]) if link else None for link in links)


def add_on_workers(
    hub: Hub,
    plan: Plan,
    request: SumRequest,
    contributions: Sequence[Tensor],
    deadline: Deadline,
    report: StepReport,
) -> Replies | None:
    """Relay the sites' sealed `contributions` to the workers, and return the replies that agree.

    It is None if workers have come with new keys, for which the sites must seal again.
    """
    payloads: defaultdict[int, list[Tensor]] = defaultdict(list)
    for site, shares in zip(request.sites, contributions, strict=False):
        for rank, place in request.places(site).items():
            payloads[rank].append(shares[place.start // 2 : place.stop // 2])
    code = code_for(plan, request.field)
    round_ = _SumRound(
        hub, Mailbox(request), dict(payloads), Quorum(code, plan.degree, plan.adversaries)
    )
    stuck = clock.now() + _STUCK_SECONDS

    def outdated() -> bool:
        return link_keys(hub) != request.keys

    try:
        with timing(report, "wait"):
            return round_.run(
                deadline.timeout,
                lambda: deadline.left < 0 or (clock.now() > stuck and outdated()),
            )
    except LCCError as error:
        if outdated() and deadline.left > 0 and not isinstance(error, OwnerMemoryError):
            return None
        if isinstance(error, DecodeError):
            raise DecodeError(
                f"{error} A site that sends bad shares has the same effect, and cannot be "
                "identified."
            ) from None
        raise
    finally:
        earlier = report.liars
        round_.add_to(report)
        report.rounds -= request.piece > 0  # A sum counts once.
        report.liars |= earlier | round_.suspects
        report.used, report.late = report.used - round_.suspects, report.late - report.liars
