"""The workers' part of a sum, at the coordinator: relay the shares, and decode the replies."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from torch import Tensor

from torch_lcc import clock
from torch_lcc.coding.lagrange import Lagrange
from torch_lcc.coding.plan import Plan
from torch_lcc.coordinator.dropouts import Deadline
from torch_lcc.errors import DecodeError, LCCError, OwnerMemoryError
from torch_lcc.field.tensor import FieldTensor, concatenate
from torch_lcc.net.hub import Hub
from torch_lcc.net.link import Mailbox
from torch_lcc.protocol.request import SumRequest
from torch_lcc.rounds.quorum import Quorum
from torch_lcc.rounds.report import StepReport, timing
from torch_lcc.rounds.round import Round

# A round that is stuck gives way after this long, if workers have come with new keys.
_STUCK_SECONDS = 1


class _SumRound(Round):
    """A round in which a reply that disagrees proves nothing.

    A site's bad share makes an honest worker's reply disagree, so nobody is set aside.
    """

    _outlasts_links = False  # Shares are sealed to the key of one link.
    suspects: frozenset[int] = frozenset()

    def _accuse(self, rank: int, reason: str) -> None:
        self.suspects |= {rank}
        self._hub.roster.report_suspect(rank, reason)


def link_keys(hub: Hub) -> tuple[str | None, ...]:
    """Each connected worker's signed key, which the gate has checked."""
    links = (hub.roster.members[rank].link for rank in hub.roster.workers)
    return tuple(str(link.hello["key"]) if link else None for link in links)


def add(
    hub: Hub,
    plan: Plan,
    request: SumRequest,
    contributions: Sequence[Tensor],
    deadline: Deadline,
    report: StepReport,
) -> FieldTensor | None:
    """The decoded sum of the sites' `contributions`.

    It is None if workers have come with new keys, for which the sites must seal again.
    """
    payloads: defaultdict[int, list[Tensor]] = defaultdict(list)
    for site, shares in zip(request.sites, contributions, strict=False):
        for rank, place in request.places(site).items():
            payloads[rank].append(shares[place.start // 2 : place.stop // 2])
    code = Lagrange(request.field, plan.workers, plan.shards, plan.privacy)
    round_ = _SumRound(
        hub, Mailbox(request), dict(payloads), Quorum(code, plan.degree, plan.adversaries)
    )
    stuck = clock.now() + _STUCK_SECONDS

    def outdated() -> bool:
        return link_keys(hub) != request.keys

    try:
        with timing(report, "wait"):
            agreed = round_.run(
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
        report.liars |= earlier | round_.suspects
        report.used, report.late = report.used - round_.suspects, report.late - report.liars
    with timing(report, "decode"):
        return concatenate(code.results(agreed, plan.degree, summed=request.formula is not None))
