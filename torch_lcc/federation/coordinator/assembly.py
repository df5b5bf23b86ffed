"""Opening the coordinator's port, and waiting for the parties."""

from __future__ import annotations

import errno
import math
import socket
from collections.abc import Callable

from torch_lcc import clock
from torch_lcc.errors import ClusterError, SiteError
from torch_lcc.federation.coordinator import fit
from torch_lcc.federation.coordinator.attendance import Attendance, Deadline
from torch_lcc.net import addresses, forks
from torch_lcc.net.roster import Roster, Status, log
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.text import parse_address
from torch_lcc.study.kinds import LOSS

# Once the study could go on, the other parties get this long.
_GRACE_SECONDS = 10
_NOTICE_SECONDS = 5


def listen(address: str, own: bool) -> socket.socket:
    """Unless it must be this machine's `own`, an address may be a NAT's and give only the port."""
    host, port = parse_address(address)
    try:
        try:
            return forks.withhold(addresses.listen((host, port)))
        except OSError as error:
            if own or not (
                isinstance(error, socket.gaierror) or error.errno == errno.EADDRNOTAVAIL
            ):
                raise
        everywhere = "::" if socket.has_dualstack_ipv6() else "0.0.0.0"
        return forks.withhold(addresses.listen((everywhere, port)))
    except OSError as error:
        raise ClusterError(f"cannot listen on {address}: {error}") from error


def await_parties(
    roster: Roster,
    agreement: Agreement,
    attendance: Attendance,
    timeout: float,
    hopeless: Callable[[], bool],
) -> None:
    """Raises at once for a site that cannot take part, and after `timeout` if too few have come."""
    plan, seats = agreement.plan, attendance.seats
    notice, enough_since = clock.now() + _NOTICE_SECONDS, None

    def missing() -> list[str]:
        return [*(str(seat) for seat in seats if not seat.ready), *roster.missing_workers()]

    def enough() -> bool:
        workers = len(roster.having(Status.CONNECTED)) >= plan.threshold + plan.adversaries
        return workers and sum(seat.ready for seat in seats) >= agreement.fewest_sites(LOSS)

    def settled() -> bool:
        nonlocal notice, enough_since
        given_up = hopeless()
        too_many = sum(bool(seat.trouble) for seat in seats) > agreement.absent
        for seat in seats:
            if reason := seat.member.refusal or seat.refusal or seat.trouble * too_many:
                raise SiteError(f"site {seat.name} cannot take part: {reason}")
        now = clock.now()
        if now > notice:
            notice = math.inf
            log.warning(
                "the coordinator listens on %s, and waits: %s", roster.address, "; ".join(missing())
            )
        enough_since = (enough_since or now) if enough() else None
        everyone = all(s.ready or s.trouble for s in seats) and not roster.having(Status.ABSENT)
        return given_up or (
            enough_since is not None and (everyone or now - enough_since > _GRACE_SECONDS)
        )

    attendance.wait(settled, Deadline.after(timeout))
    if not enough():
        raise ClusterError(
            f"too few parties joined at {roster.address} within timeout={timeout:g} s: "
            f"{'; '.join(missing())}. Check their terminals, or raise timeout."
        )
    fit.require_alike(seats)
    if absent := missing():
        log.warning("the study starts although %s", "; ".join(absent))
