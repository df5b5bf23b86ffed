"""Admitting a study's parties: the port, who may join, and whether the sites fit together."""

import math
from collections.abc import Callable, Mapping, Sequence

from torch_lcc import clock
from torch_lcc.coordinator.dropouts import Deadline, Dropouts
from torch_lcc.coordinator.sites import ConnectedSite
from torch_lcc.errors import ClusterError, SiteError
from torch_lcc.net.gate import StudyGate
from torch_lcc.net.roster import Roster, Status, log
from torch_lcc.protocol.agreement import LOSS, Agreement
from torch_lcc.protocol.profile import MAX_PROFILE_BYTES, Profile
from torch_lcc.protocol.text import quote
from torch_lcc.queries.comparison import require_alike


class CoordinatorGate(StudyGate):
    """Admits the parties to a coordinator's study."""

    def site_refusal(self, hello: Mapping[str, object]) -> str | None:
        if "problem" in hello:
            return quote(hello["problem"])[1:-1]
        size = hello.get("profile")
        if type(size) is not int or size % 2 or not 0 < size <= MAX_PROFILE_BYTES:
            return f"the description of its model must take up to {MAX_PROFILE_BYTES >> 20} MiB"
        return super().site_refusal(hello)


# Once the study could go on, the other parties get this long.
_GRACE_SECONDS = 10
_NOTICE_SECONDS = 5


def await_parties(
    roster: Roster,
    agreement: Agreement,
    dropouts: Dropouts,
    timeout: float,
    hopeless: Callable[[], bool],
) -> None:
    """Wait until enough workers and sites have joined.

    Raises at once for a site that cannot take part, and after `timeout` if too few have come.
    """
    plan, sites = agreement.plan, dropouts.sites
    notice, enough_since = clock.now() + _NOTICE_SECONDS, None

    def missing() -> list[str]:
        return [*(str(site) for site in sites if not site.ready), *roster.missing_workers()]

    def enough() -> bool:
        workers = len(roster.having(Status.CONNECTED)) >= plan.threshold + plan.adversaries
        return workers and sum(site.ready for site in sites) >= agreement.fewest_sites(LOSS)

    def settled() -> bool:
        nonlocal notice, enough_since
        given_up = hopeless()
        too_many = sum(bool(site.trouble) for site in sites) > agreement.absent
        for site in sites:
            if reason := site.member.refusal or site.refusal or site.trouble * too_many:
                raise SiteError(f"site {site.name} cannot take part: {reason}")
        now = clock.now()
        if now > notice:
            notice = math.inf
            log.warning(
                "the coordinator listens on %s, and waits: %s", roster.address, "; ".join(missing())
            )
        enough_since = (enough_since or now) if enough() else None
        everyone = all(s.ready or s.trouble for s in sites) and not roster.having(Status.ABSENT)
        return given_up or (
            enough_since is not None and (everyone or now - enough_since > _GRACE_SECONDS)
        )

    dropouts.wait(settled, Deadline.after(timeout))
    if not enough():
        raise ClusterError(
            f"too few parties joined at {roster.address} within timeout={timeout:g} s: "
            f"{'; '.join(missing())}. Check their terminals, or raise timeout."
        )
    require_alike(profiles_of(sites), agreement)
    if absent := missing():
        log.warning("the study starts although %s", "; ".join(absent))


def profiles_of(sites: Sequence[ConnectedSite]) -> dict[str, Profile]:
    """The profiles of those that have sent one, by name."""
    return {site.name: site.profile for site in sites if site.profile is not None}
