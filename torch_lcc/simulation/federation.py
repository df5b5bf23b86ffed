"""A study on one machine, over the real protocol: sites are threads and workers are processes."""

import contextlib
import logging
import threading
from collections.abc import Mapping
from typing import Any

from torch_lcc import clock, errors
from torch_lcc import faults as faults_module
from torch_lcc.coordinator.study import Study
from torch_lcc.errors import LCCError
from torch_lcc.local.data import is_pair
from torch_lcc.local.frames import column_names
from torch_lcc.local.resources import Resources
from torch_lcc.net import gate
from torch_lcc.net.roster import Status
from torch_lcc.net.sockets import LOOPBACK
from torch_lcc.peer.asking import generators_apart
from torch_lcc.protocol import document
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.text import quote
from torch_lcc.rounds.monitor import Monitor
from torch_lcc.simulation.keys import RepeatableKeys, Turns
from torch_lcc.simulation.parties import throwaway_parties
from torch_lcc.site import link
from torch_lcc.site.api import Site, resources_of
from torch_lcc.worker.process import Assignment
from torch_lcc.worker.spawner import Spawner

log = logging.getLogger("torch_lcc.site")
# Sites check their data before they join, however short `timeout` is.
_JOIN_SECONDS = 600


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
    # What the sites try when they start must not move the program's random numbers.
    with generators_apart(secret=False), contextlib.ExitStack() as undo:
        listener = undo.enter_context(gate.listen(f"{LOOPBACK}:0", own=True))
        terms = {**terms, "columns": terms["columns"] or _first_columns(sites)}
        coordinator, adders, members = throwaway_parties(
            "coordinator", listener, workers, sites, **terms
        )
        agreement = coordinator.agreement
        study = Study(coordinator, listener, timeout, monitor)
        undo.callback(study.close, True)
        spawner, stop = study.stack.enter_context(contextlib.closing(Spawner())), threading.Event()
        threads: list[threading.Thread] = []
        turns = Turns()
        study.stack.callback(_stop, stop, threads)
        study.stack.callback(study.hub.close)  # First, or it would log the workers' end as deaths.
        for member, resources in zip(members, sites.values(), strict=True):
            threads.append(
                threading.Thread(target=_serve, args=(resources, member, stop, turns), daemon=True)
            )
            threads[-1].start()
        for member in adders:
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
    found = {name: column_names(x.data[0]) or () for name, x in sites.items() if is_pair(x.data)}
    first, names = next(((site, own) for site, own in found.items() if own), ("", None))
    for site, own in found.items():
        if extra := [name for name in own if name not in (names or ())]:
            errors.warn(
                f"site {first} lacks site {site}'s columns {', '.join(map(quote, extra[:10]))}, so "
                "they are left out. Give every site the same columns, with each level of a "
                "category, or name those to use in columns=."
            )
    return document.check_columns(names and dict.fromkeys(names).keys())


def _serve(resources: Resources, member: Membership, stop: threading.Event, turns: Turns) -> None:
    with contextlib.suppress(LCCError):  # The coordinator raises for the same cause.
        keys = RepeatableKeys(member.party.name.encode(), turns)
        link.serve(
            resources,
            member,
            keys,
            inform=log.info,
            warn=log.warning,
            direct=True,
            stopping=stop.is_set,
        )
