"""Joining a study as a peer: its threads, its files, and the first sum."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch_lcc import machine
from torch_lcc.local.model import NoiseKeys
from torch_lcc.local.resources import Resources
from torch_lcc.net.dialer import to_terminal
from torch_lcc.peer.asking import Asking, host_site
from torch_lcc.peer.hosting import host_worker
from torch_lcc.peer.line import Line, StartedBy
from torch_lcc.peer.ranks import Ranks, RankSession
from torch_lcc.peer.reduction import Reductions
from torch_lcc.peer.session import PeerSession
from torch_lcc.peer.sums import Sums
from torch_lcc.peer.synchronizer import Models
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.protocol.membership import Membership
from torch_lcc.rounds.monitor import Monitor
from torch_lcc.site.audit import Audit
from torch_lcc.site.link import teller


@dataclass(frozen=True)
class Joining:
    """All that a peer starts from. What is on `stack` ends with it.

    Only a simulation is `started_by` torchrun, or gives `faults` to the hosted worker.
    """

    member: Membership
    keys: NoiseKeys
    resources: Resources | None
    timeout: float
    monitor: Monitor | None
    ledger: Ledger = field(default_factory=Ledger)
    audit: Audit | None = None
    stack: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    started_by: StartedBy = "hand"
    faults: Sequence[Any] = ()
    ranks: Ranks | None = None


class Joined(NamedTuple):
    """A peer that has met the others, with what serves each of its calls."""

    sums: Sums
    reductions: Reductions
    models: Models
    asking: Asking | None


def join(start: Joining) -> Joined:
    """Check what the site brings, dial the relay, and wait for the other sites."""
    member, tell = start.member, teller(start.member, to_terminal)
    with start.stack as stack:
        site = None
        if resources := start.resources:
            resources = replace(resources, sums={}, offerings=())  # Only a coordinator asks those.
            site = host_site(member, resources, tell, start.keys, start.ledger)
        machine.keep_freed()
        ranks, line, own = start.ranks, None, None
        if ranks is None or ranks.leads:
            line = Line(member, start.started_by, to_terminal)
            if member.agreement.hosted:
                stack.callback(host_worker(line, start.started_by, start.faults).close)
            stack.callback(line.dialling.close)
            own = PeerSession(line, start.timeout, start.audit, tell)
        session = RankSession(ranks, own) if ranks else own
        assert session is not None
        parts = start.keys, start.ledger, start.monitor, tell
        sums = Sums(member, session, ranks, stack.pop_all(), *parts)
    try:
        sums.in_turn(sums.meet)
        asking = Asking(sums, line, site, start.audit) if site and line else None
        return Joined(sums, Reductions(sums), Models(sums), asking)
    except BaseException:
        sums.close(failed=True)
        raise
