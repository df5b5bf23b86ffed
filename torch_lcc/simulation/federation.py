"""A study on one machine, over the real protocol: sites are threads and workers are processes."""

import contextlib
import logging
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch_lcc import clock
from torch_lcc import faults as faults_module
from torch_lcc.coordinator import admission
from torch_lcc.coordinator.study import Study
from torch_lcc.errors import LCCError
from torch_lcc.local.data import column_names, is_pair
from torch_lcc.local.model import NoiseKeys
from torch_lcc.local.resources import Resources
from torch_lcc.net.roster import Status
from torch_lcc.net.sockets import LOOPBACK
from torch_lcc.protocol import document, parties
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.text import format_address
from torch_lcc.rounds.monitor import Monitor
from torch_lcc.site import link
from torch_lcc.site.api import Site, resources_of
from torch_lcc.worker.process import Assignment
from torch_lcc.worker.spawner import Spawner

log = logging.getLogger("torch_lcc.site")
# Sites check their data before they join, however short `timeout` is.
_JOIN_SECONDS = 600


class _RepeatableKeys(NoiseKeys):
    """Makes a simulation repeat bit for bit, although each makes new keys for its parties.

    It has no secret from itself, and its sites share torch's generator with the user's program.
    """

    def generator_state(self) -> bytes:
        return b""


def simulate(
    given: Mapping[str, Site],
    workers: int,
    terms: Mapping[str, Any],
    faults: faults_module.Faults | None,
    timeout: float,
    monitor: Monitor | None,
) -> Study:
    """Start a study with throwaway keys. `terms` are the agreement's, but for its parties."""
    sites = {name: resources_of(site) for name, site in given.items()}
    described = faults_module.describe(faults, workers)
    names = ["coordinator", *(f"worker {rank}" for rank in range(1, workers + 1)), *sites]
    made, keys = zip(*map(parties.generate, names), strict=True)
    with contextlib.ExitStack() as undo:
        listener = undo.enter_context(admission.listen(f"{LOOPBACK}:0", own=True))
        agreement = Agreement(
            address=format_address(listener.getsockname()),
            coordinator=made[0],
            workers=tuple(replace(party, run_by=party.name) for party in made[1 : workers + 1]),
            sites=made[workers + 1 :],
            **{**terms, "columns": terms["columns"] or _first_columns(sites)},
        )
        text = document.dump(agreement)
        coordinator, *members = (Membership(text, key) for key in keys)
        study = Study(coordinator, listener, timeout, monitor)
        undo.callback(study.close, True)
        spawner, stop = study.stack.enter_context(contextlib.closing(Spawner())), threading.Event()
        threads: list[threading.Thread] = []
        study.stack.callback(_stop, stop, threads)
        study.stack.callback(study.hub.close)  # First, or it would log the workers' end as deaths.
        for member, resources in zip(members[workers:], sites.values(), strict=True):
            threads.append(
                threading.Thread(target=_serve, args=(resources, member, stop), daemon=True)
            )
            threads[-1].start()
        for member in members[:workers]:
            assignment = Assignment(
                member,
                agreement.address,
                "tls",
                1,
                started_by="owner",
                faults=described.get(member.rank, ()),
            )
            study.hub.roster.started(member.rank, spawner.start(assignment))
        roster = study.hub.roster

        def hopeless() -> bool:
            ended = len(roster.having(Status.DEAD)) > agreement.stragglers + agreement.adversaries
            return ended or not all(thread.is_alive() for thread in threads)

        study.await_parties(max(timeout, _JOIN_SECONDS), hopeless)
        undo.pop_all()
    return study


def _stop(stop: threading.Event, threads: list[threading.Thread]) -> None:
    """A site that is still computing is left to finish."""
    stop.set()
    deadline = clock.now() + 1
    for thread in threads:
        if thread is not threading.current_thread():
            thread.join(max(0, deadline - clock.now()))


def _first_columns(sites: Mapping[str, Resources]) -> tuple[str, ...] | None:
    """The first DataFrame gives the order, where no columns are named."""
    found = (column_names(site.data[0]) for site in sites.values() if is_pair(site.data))
    names = next(filter(None, found), None)
    return document.check_columns(names and dict.fromkeys(names).keys())


def _serve(resources: Resources, member: Membership, stop: threading.Event) -> None:
    with contextlib.suppress(LCCError):  # The coordinator raises for the same cause.
        keys = _RepeatableKeys(member.party.name.encode())
        link.serve(resources, member, keys, inform=log.info, warn=log.warning, stopping=stop.is_set)
