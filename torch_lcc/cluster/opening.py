"""Opening a cluster: find this process's role and keys, listen, and start or await the workers."""

import contextlib
import math
import os
import socket
import tempfile
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from torch_lcc import clock, faults
from torch_lcc.errors import ClusterError, check_count
from torch_lcc.faults import Faults
from torch_lcc.field import native
from torch_lcc.launch import keys
from torch_lcc.launch.gloo import Relay
from torch_lcc.launch.keys import OWNER, Identity
from torch_lcc.launch.limits import threads_for
from torch_lcc.launch.rendezvous import LOCAL_DOMAIN, Launch
from torch_lcc.net import sockets, tls
from torch_lcc.net.hub import Hub, close_from_anywhere
from torch_lcc.net.roster import Roster, Status, log
from torch_lcc.net.sockets import LOOPBACK
from torch_lcc.net.spares import Spares
from torch_lcc.protocol.text import Address, format_address
from torch_lcc.storage.sharings import Storage
from torch_lcc.worker.process import Assignment
from torch_lcc.worker.spawner import Spawner, serve_and_exit


@dataclass
class Settings:
    """The arguments of `Cluster`, checked. Only `timeout` may change."""

    workers: int | None
    faults: Faults | None
    timeout: float
    keys: str | os.PathLike[str] | None
    transport: str
    device: str
    address: Address | None
    allow_colocated: bool


# The first worker gets at least this long, since it may still be importing torch.
_FIRST_SECONDS = 30
# Once some workers are in, the rest get at least this long after the latest.
_GRACE_SECONDS = 10
# After this long the log says who is awaited.
_NOTICE_SECONDS = 5


@dataclass(frozen=True)
class _Gate:
    """Admits every worker that has a key of this cluster."""

    owner: keys.Identity
    device: str
    faults: Mapping[int, object]
    relay: Relay | None

    def context(self) -> tls.Context:
        return self.owner.context()

    def rank_of(self, certificate: bytes) -> int:
        return keys.rank_of(certificate)

    def refusal(self, rank: int, hello: Mapping[str, object]) -> None:
        """A key of this cluster is all that it takes."""

    def welcome(self, rank: int, first: bool) -> dict[str, object]:
        return {"device": self.device, "faults": self.faults.get(rank, []) if first else []}

    def passable(self) -> bool:
        return self.relay is None or self.relay.running


class OpenCluster:
    """A cluster from when it is opened until it is closed: its hub, storage and local workers.

    `domains` lists the remote workers of each host that the keys name.
    """

    def __init__(self, settings: Settings, host_limit: int | None) -> None:
        self._settings, self.pid = settings, os.getpid()
        # It is kept, because it may host the store that late workers still read.
        self._launch = launch = Launch.current(keyed=settings.keys is not None)
        held = _find_keys(settings, launch)
        workers = len(held.owner.domains)
        self._faults = faults.describe(settings.faults, workers)
        here = held.local or (launch and launch.one_host)
        if settings.device == "cuda" and here and (obstacle := native.cuda_obstacle()):
            raise ClusterError(f"device='cuda' is unavailable: {obstacle}")
        self.domains: dict[str, list[int]] = {}
        for rank, domain in enumerate(held.owner.domains if settings.keys else [], 1):
            if all(identity.rank != rank for identity in held.local):
                self.domains.setdefault(domain, []).append(rank)
        with contextlib.ExitStack() as stack:
            self._spawner = (
                stack.enter_context(contextlib.closing(Spawner())) if held.local else None
            )
            listener, announced, nearby = self._listen(stack)
            self._start_hub(stack, listener, held.owner, host_limit)
            self._start_local(held.local, nearby)
            begun, first = clock.now(), max(settings.timeout, _FIRST_SECONDS)
            if launch is not None:
                folder = stack.enter_context(_lend(held)) if held.lent else None
                first = first if self._announce(launch, announced, folder) else 0
            # A launcher starts all its ranks together. People do not.
            by_hand = launch is None and len(held.local) < workers
            self._await_workers(begun + first, begun + by_hand * settings.timeout)
            self.close = partial(close_from_anywhere, stack.pop_all(), self.pid)

    def restart(self, rank: int) -> None:
        roster, timeout = self.hub.roster, self._settings.timeout
        member = roster.members[check_count("rank", rank, 1, len(roster.members))]
        if rank not in self._assignments or self._spawner is None:
            raise ClusterError(
                f"worker {rank} was not started by this process. On its host, run "
                f"`python -m torch_lcc.worker --owner {self.address} --keys ITS_KEY`."
            )
        if member.status is Status.LIAR:
            raise ClusterError(f"worker {rank} {member}, so its key is refused from now on")
        joins = member.joins
        roster.started(rank, None)
        roster.started(rank, self._spawner.start(self._assignments[rank]))
        deadline = clock.now() + timeout
        while not (member.joins > joins and member.link and self.storage.repairer.restored(rank)):
            if clock.now() > deadline or not self.hub.running:
                raise ClusterError(f"worker {rank} was not restored within timeout={timeout:g} s")
            time.sleep(0.02)

    def _listen(self, stack: contextlib.ExitStack) -> tuple[socket.socket, str, str]:
        """Sets `address`. Returns the socket, and what ranks and local workers are to dial."""
        interface, towards_ranks = self._launch.owner_host() if self._launch else (LOOPBACK,) * 2
        given, port = self._settings.address or (interface, 0)
        try:
            listener = stack.enter_context(sockets.withhold(sockets.listen((given, port))))
        except OSError as error:
            raise ClusterError(
                f"cannot listen on {format_address((given, port))}: {error}"
            ) from error
        bound, port = listener.getsockname()[:2]
        public = announced = given
        if sockets.is_wildcard(given):
            public = announced = towards_ranks
            if sockets.is_loopback(public):
                public = sockets.outward_host(listener.family == socket.AF_INET6)
        self.address = format_address((public, port))
        nearby = LOOPBACK if sockets.is_wildcard(bound) else bound
        log.info("the owner listens on %s", self.address)
        return listener, format_address((announced, port)), format_address((nearby, port))

    def _start_hub(
        self,
        stack: contextlib.ExitStack,
        listener: socket.socket,
        owner: keys.Identity,
        host_limit: int | None,
    ) -> None:
        settings, relay = self._settings, None
        if settings.transport == "gloo":
            relay = stack.enter_context(contextlib.closing(Relay(listener)))
            listener = stack.enter_context(sockets.withhold(sockets.listen((LOOPBACK, 0))))
            relay.start(listener.getsockname())
        roster = Roster(len(owner.domains), host_limit, self.address, self._launch is not None)
        gate = _Gate(owner, settings.device, self._faults, relay)
        self.hub = Hub(listener, gate, roster, Spares())
        self.storage = Storage(self.hub, lambda: settings.timeout)
        stack.callback(self.storage.repairer.join)
        stack.callback(self.hub.close)

    def _start_local(self, local: list[keys.Identity], address: str) -> None:
        threads = threads_for(len(local))
        self._assignments = {
            key.rank: Assignment(
                key, address, self._settings.transport, threads, index, started_by="owner"
            )
            for index, key in enumerate(local)
        }
        for rank, assignment in self._assignments.items():
            assert self._spawner is not None
            self.hub.roster.started(rank, self._spawner.start(assignment))

    def _announce(self, launch: Launch, address: str, folder: Path | None) -> bool:
        try:
            launch.publish(address, self._settings.transport, folder, self._settings.timeout)
        except ClusterError as error:
            # Workers that were told a fixed address need no store.
            if not self.hub.roster.having(Status.CONNECTED):
                raise
            log.warning("%s", error)
            return False
        return True

    def _await_workers(self, for_first: float, for_all: float) -> None:
        """Both are deadlines."""
        roster, deadline = self.hub.roster, for_first
        notice, missing = clock.now() + _NOTICE_SECONDS, len(roster.members)
        while absent := sorted(roster.having(Status.ABSENT)):
            now = clock.now()
            if len(absent) < missing:
                missing, deadline = len(absent), max(now + _GRACE_SECONDS, for_all)
            if now > deadline:
                break
            if now > notice:
                notice = math.inf
                log.warning(
                    "waiting up to %.0f s more for worker %s; the owner listens on %s",
                    deadline - now,
                    ", ".join(map(str, absent)),
                    self.address,
                )
            time.sleep(0.005)
        if not roster.having(Status.CONNECTED, Status.CUT_OFF):
            states = "; ".join(f"worker {rank} {m}" for rank, m in roster.members.items())
            raise ClusterError(
                f"no worker joined at {self.address}: {states}. Check their output, their keys "
                "and that they can reach that address, or raise timeout."
            )
        for rank in absent:
            log.warning(
                "worker %d never connected, and counts as a straggler until it dials %s",
                rank,
                self.address,
            )


@contextlib.contextmanager
def _lend(held: "ClusterKeys") -> Iterator[Path]:
    """Leave workers' keys where only this user can read them, never in the store."""
    with tempfile.TemporaryDirectory(prefix="torch_lcc-") as folder:
        keys.save([held.owner, *held.lent], Path(folder))[keys.OWNER].unlink()
        yield Path(folder)


# Whether this process has opened a cluster under torchrun.
_launched = False


class ClusterKeys(NamedTuple):
    """The owner's key, those of workers for it to start, and those to lend to other ranks."""

    owner: Identity
    local: list[Identity]
    lent: list[Identity]


def _find_keys(settings: Settings, launch: Launch | None) -> ClusterKeys:
    """On a worker's rank this serves, and never returns."""
    found = _alone(settings) if launch is None else _among_ranks(settings, launch)
    workers = len(found.owner.domains)
    if settings.workers not in (None, workers):
        source = "the keys are for" if settings.keys else "torchrun's other ranks make"
        raise ClusterError(
            f"workers={settings.workers}, but {source} {workers} workers. Omit workers, "
            f"or launch {settings.workers + 1} processes: the owner and the workers."
        )
    return found


def _alone(settings: Settings) -> ClusterKeys:
    if settings.keys is not None:
        owner, *local = keys.load(settings.keys)
        if owner.rank != OWNER:
            raise ClusterError(
                f"{settings.keys} lacks the owner's key. On a worker's host, run "
                "`python -m torch_lcc.worker`."
            )
    elif settings.workers is None:
        raise ValueError("Cluster needs workers=N, unless it runs under torchrun or has keys")
    else:
        owner, *local = keys.generate([LOCAL_DOMAIN] * settings.workers)
    return ClusterKeys(owner, local, [])


def _among_ranks(settings: Settings, launch: Launch) -> ClusterKeys:
    global _launched
    if _launched:
        raise ClusterError(
            "a second Cluster under torchrun has no workers: the other ranks exit when the "
            "first one closes. Keep one cluster open for the whole script."
        )
    launch.require_no_restarts()
    _launched = True
    identity = launch.identity(settings.keys)
    if identity is None and launch.rank == 0:
        owner, *lent = keys.generate([LOCAL_DOMAIN] * (launch.world_size - 1))
        return ClusterKeys(owner, [], lent)
    if identity is not None and identity.rank == OWNER:
        return ClusterKeys(identity, [], [])
    serve_and_exit(launch, identity)
