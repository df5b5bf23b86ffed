"""Admitting a study's parties: the port, who may join, and whether the sites fit together."""

import errno
import math
import re
import socket
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from torch_lcc import clock, queries
from torch_lcc.coordinator.dropouts import Deadline, Dropouts
from torch_lcc.coordinator.sites import ConnectedSite
from torch_lcc.errors import ClusterError, SiteError
from torch_lcc.net import sockets, tls
from torch_lcc.net.roster import Roster, Status, log
from torch_lcc.net.tls import context_in_study, rank_in_study
from torch_lcc.protocol import sealing
from torch_lcc.protocol.agreement import LOSS, Agreement
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.profile import MAX_PROFILE_BYTES, Architecture, Profile, common
from torch_lcc.protocol.request import NONCE_BYTES
from torch_lcc.protocol.text import parse_address, quote


@dataclass(frozen=True)
class StudyGate:
    """Admits the parties that hold a key of the agreement, and the same agreement."""

    member: Membership

    def context(self) -> tls.Context:
        return context_in_study(self.member)

    def rank_of(self, certificate: bytes) -> int:
        return rank_in_study(self.member.agreement, certificate)

    def refusal(self, rank: int, hello: Mapping[str, object]) -> str | None:
        agreement = self.member.agreement
        if refusal := self.member.disagreement(hello.get("agreement")):
            return refusal
        if agreement.role(rank) == "worker":
            try:  # Every site would refuse a request that held a bad one.
                sealing.link_key(
                    agreement.parties[rank], agreement.fingerprint, str(hello.get("key"))
                )
            except ValueError as error:
                return str(error)
            return None
        if "problem" in hello:
            return quote(hello["problem"])[1:-1]
        size, nonce = hello.get("profile"), hello.get("nonce")
        if type(size) is not int or size % 2 or not 0 < size <= MAX_PROFILE_BYTES:
            return f"the description of its model must take up to {MAX_PROFILE_BYTES >> 20} MiB"
        if not isinstance(nonce, str) or not re.fullmatch(f"[0-9a-f]{{{2 * NONCE_BYTES}}}", nonce):
            return "its greeting has no nonce"
        return None

    def welcome(self, rank: int, first: bool) -> dict[str, object]:
        return {"agreement": self.member.agreement.fingerprint}

    def passable(self) -> bool:
        return True


# Once the study could go on, the other parties get this long.
_GRACE_SECONDS = 10
_NOTICE_SECONDS = 5


def listen(address: str, own: bool) -> socket.socket:
    """Open the coordinator's port.

    Unless it must be this machine's `own`, an address may be a NAT's and give only the port.
    """
    host, port = parse_address(address)
    try:
        try:
            return sockets.withhold(sockets.listen((host, port)))
        except OSError as error:
            if own or not (
                isinstance(error, socket.gaierror) or error.errno == errno.EADDRNOTAVAIL
            ):
                raise
        everywhere = "::" if socket.has_dualstack_ipv6() else "0.0.0.0"
        return sockets.withhold(sockets.listen((everywhere, port)))
    except OSError as error:
        raise ClusterError(f"cannot listen on {address}: {error}") from error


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
    _require_alike(profiles_of(sites), agreement)
    if absent := missing():
        log.warning("the study starts although %s", "; ".join(absent))


def profiles_of(sites: Sequence[ConnectedSite]) -> dict[str, Profile]:
    """The profiles of those that have sent one, by name."""
    return {site.name: site.profile for site in sites if site.profile is not None}


def require_model(profiles: Mapping[str, Profile], model: Architecture, whose: str) -> None:
    """Raise `SiteError` unless every site has this model."""
    for name, profile in profiles.items():
        if profile.model is None:
            raise SiteError(f"site {name} has no model; give its Site a net")
        if difference := profile.model.difference(model):
            raise SiteError(
                f"site {name} has another architecture: it has {difference[0]} where {whose} has "
                f"{difference[1]}. Every party must build the same model."
            )


def require_schema(profiles: Mapping[str, Profile]) -> None:
    """Raise `SiteError` unless the sites that name their columns name the same."""
    advice = " To have columns matched by name, list them in the agreement."
    common({name: own.columns for name, own in profiles.items()}, "list of columns", advice)
    common({name: own.targets for name, own in profiles.items()}, "list of targets")


def _require_alike(profiles: Mapping[str, Profile], agreement: Agreement) -> None:
    """What can be told when they join, before the coordinator's own model is known."""
    if models := {name: own.model for name, own in profiles.items() if own.model}:
        usual = Counter(model.tensors for model in models.values()).most_common(1)[0][0]
        alike = [name for name, model in models.items() if model.tensors == usual]
        # The middle one by its layers is among the majority, if there is one.
        middle = sorted(alike, key=lambda name: str(models[name].layers))[len(alike) // 2]
        require_model({name: profiles[name] for name in models}, models[middle], f"site {middle}")
    require_schema(profiles)
    for kind, row in queries.rows_for(agreement).items():
        if any(kind in own.queries for own in profiles.values()):
            row.load().compare({name: own.queries.get(kind) for name, own in profiles.items()})
