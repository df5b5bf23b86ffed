"""Peers under `torchrun`, over the real protocol: each rank is a site, and rank 0 has the relay."""

import contextlib
import json
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch_lcc import faults as faults_module
from torch_lcc.errors import ClusterError, check_count
from torch_lcc.local.resources import Resources
from torch_lcc.net import gate
from torch_lcc.peer.joining import Joining
from torch_lcc.peer.launching import Meeting, require_no_group
from torch_lcc.protocol import drafting, parties
from torch_lcc.protocol.agreement import BITS, Agreement
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.parties import Party
from torch_lcc.protocol.text import format_address, quote
from torch_lcc.relay.switchboard import open_relay
from torch_lcc.rounds.monitor import Monitor
from torch_lcc.simulation.keys import RepeatableKeys
from torch_lcc.site.api import open_audit
from torch_lcc.worker.process import Assignment
from torch_lcc.worker.spawner import Spawner


def simulate(
    workers: int | None,
    privacy: int | None,
    terms: Mapping[str, Any],
    faults: faults_module.Faults | None,
    resources: Resources | None,
    timeout: float,
    monitor: Monitor | None,
    audit: str | os.PathLike[str] | None,
) -> Joining:
    """Make throwaway keys and an agreement with these `terms`. No private key leaves its rank."""
    require_no_group(1)
    if (meeting := Meeting.open()) is None:
        raise ClusterError(
            "Peer.local makes a site of each rank, and needs two or more. Run the script with "
            "`torchrun --nproc-per-node 3 SCRIPT`."
        )
    meeting.keep_apart()
    _require_alike(meeting, {"workers": workers, "privacy": privacy, **terms})
    described, hosted = faults_module.describe(faults, workers or meeting.size), workers is None
    site, key = parties.generate(f"rank-{meeting.rank}")
    with contextlib.ExitStack() as stack:
        announced = ""
        if meeting.rank == 0:
            names = ["relay", *(str(rank) for rank in range(1, (workers or 0) + 1))]
            made, keys = zip(*map(parties.generate, names), strict=True)
            interface, host = meeting.hosts
            listener = stack.enter_context(gate.listen(format_address((interface, 0)), own=True))
            address = format_address((host, listener.getsockname()[1]))
            announced = json.dumps([address, [[x.name, x.identity] for x in made]])
        address, (relay, *others) = json.loads(meeting.gather("relay", announced)[0])
        identities = meeting.gather("identity", site.identity)
        usual = drafting.usual_privacy(meeting.size, hosted)
        agreement = Agreement(
            address=address,
            relay=Party(*relay),
            sites=tuple(Party(f"rank-{rank}", x) for rank, x in enumerate(identities)),
            workers=tuple(Party(name, identity, name) for name, identity in others),
            privacy=usual if privacy is None else check_count("privacy", privacy, 1),
            absent=0,
            columns=None,
            min_bits=min(BITS),
            **terms,
        )
        member = Membership(drafting.dump(agreement), key)
        if meeting.rank == 0:
            spawner = stack.enter_context(contextlib.closing(Spawner())) if others else None
            hub = open_relay(Membership(member.terms, keys[0]), listener)
            stack.callback(hub.close)  # First, or it would log the workers' end as deaths.
            for rank, own in enumerate(keys[1:], 1):
                assert spawner is not None
                task = Assignment(
                    Membership(member.terms, own), address, "tls", 1, started_by="owner"
                )
                spawner.start(replace(task, faults=described.get(rank, ())))
        return Joining(
            member,
            RepeatableKeys(site.name.encode()),
            resources,
            timeout,
            monitor,
            audit=open_audit(member, audit),
            stack=stack.pop_all(),
            started_by="torchrun",
            faults=described.get(meeting.rank + 1, ()) if hosted else (),
        )


def _require_alike(meeting: Meeting, arguments: Mapping[str, Any]) -> None:
    own = {name: repr(value) for name, value in arguments.items()}
    for rank, text in enumerate(meeting.gather("arguments", json.dumps(own))):
        for name, value in json.loads(text).items():
            if value != own[name]:
                raise ValueError(
                    f"every rank must give Peer.local the same terms, but {name} is {own[name]} at "
                    f"rank {meeting.rank} and {quote(value)} at rank {rank}"
                )
