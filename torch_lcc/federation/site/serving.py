"""A site's life in one study: check what it brings, then dial and answer."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable

from torch_lcc.errors import ClusterError, SiteError
from torch_lcc.federation.ledger import Ledger
from torch_lcc.federation.site.audit import Audit
from torch_lcc.federation.site.contributor import Contributor, Resources
from torch_lcc.federation.site.data import Unfit
from torch_lcc.federation.site.link import SiteLink
from torch_lcc.federation.site.private import PrivateContributor
from torch_lcc.federation.site.session import SiteSession
from torch_lcc.net.dialer import Destination, Dialer
from torch_lcc.protocol.membership import Membership

Terminal = Callable[[str], object]
_REPORTING_SECONDS = 10


def serve(
    resources: Resources,
    member: Membership,
    *,
    inform: Terminal,
    warn: Terminal,
    wait: float = math.inf,
    stay: bool = False,
    stopping: Callable[[], bool] = bool,
    ledger: Ledger | None = None,
    audit: Audit | None = None,
) -> None:
    """Return when the study is over or `stopping()` holds."""

    def tell(what: str, error: Exception | None = None) -> None:
        cause = f":\n{''.join(traceback.format_exception(error)).rstrip()}" if error else ""
        warn(f"{member.title} {what}{cause}")

    session: SiteSession | str
    try:
        kind = Contributor if member.agreement.dp is None else PrivateContributor
        contributor = kind(resources, member.agreement, tell)
        session = SiteSession(member, contributor, tell, ledger or Ledger(), audit)
    except Unfit as problem:
        # It dials all the same, so that a coordinator which is waiting learns why.
        session, wait, stay = str(problem), min(wait, _REPORTING_SECONDS), False
        inform(f"{member.title} cannot take part, and tells the coordinator why: {session}")
    dialer = Dialer(
        Destination(member.title, "coordinator", member.agreement.address, wait, stay=stay),
        lambda sock: SiteLink(sock, member, session, lambda line: inform(f"{member.title} {line}")),
        stopping,
        (lambda _: None) if isinstance(session, str) else inform,
    )
    status = dialer.run()
    if isinstance(session, str):
        raise SiteError(f"{member.title} cannot take part: {session}")
    if status:
        raise ClusterError(f"{member.title} {dialer.said}")
