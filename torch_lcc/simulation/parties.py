"""Throwaway keys and an agreement, for a study whose parties are all on this machine."""

import socket
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from torch_lcc.protocol import drafting, parties
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.text import format_address


def throwaway_parties(
    role: str, listener: socket.socket, workers: int, sites: Iterable[str], **terms: Any
) -> tuple[Membership, list[Membership], list[Membership]]:
    """The coordinator or the relay, as `role` says, and then the workers and the sites."""
    names = [role, *(f"worker {rank}" for rank in range(1, workers + 1)), *sites]
    (first, *others), keys = zip(*map(parties.generate, names), strict=True)
    agreement = Agreement(
        address=format_address(listener.getsockname()),
        workers=tuple(replace(party, run_by=party.name) for party in others[:workers]),
        sites=tuple(others[workers:]),
        **{role: first},
        **terms,
    )
    text = drafting.dump(agreement)
    listening, *members = (Membership(text, key) for key in keys)
    return listening, members[:workers], members[workers:]
