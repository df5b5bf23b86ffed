"""A job's workers as the rest of the library sees them, and the plans that are safe on them."""

import itertools
import math
import os
import threading
import warnings
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NoReturn, Protocol

from torch_lcc import clock
from torch_lcc.cluster.opening import OpenCluster, Settings
from torch_lcc.coding.plan import Plan
from torch_lcc.errors import ClusterError, PlanError, WorkerMemoryError
from torch_lcc.launch import spinning
from torch_lcc.net.hub import Hub
from torch_lcc.storage.sharings import Storage

_PAUSE_SECONDS = 600


class Cache(Protocol):
    """Shares that workers keep only to save traffic."""

    def clear(self) -> None: ...


class Caches:
    """A cluster's caches, which are emptied for a while when workers run out of memory."""

    def __init__(self) -> None:
        self.members: weakref.WeakSet[Cache] = weakref.WeakSet()
        self._full = -math.inf

    @property
    def allowed(self) -> bool:
        return clock.now() - self._full > _PAUSE_SECONDS

    @contextmanager
    def giving_way(self) -> Iterator[None]:
        """If workers lack the memory for the block, a second attempt will find no cache there."""
        try:
            yield
        except WorkerMemoryError:
            for cache in list(self.members):
                self._full = clock.now()
                cache.clear()
            raise


class WorkerPool:
    """The object behind `Cluster`.

    It outlasts each `opening`, so that a model wrapped once can follow a cluster that reopens.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        # Rounds take turns, because a worker drops a request when a newer one comes.
        self.turn = threading.RLock()
        self._open(None)

    @property
    def hub(self) -> Hub:
        return self.opening.hub

    @property
    def storage(self) -> Storage:
        return self.opening.storage

    @property
    def workers(self) -> int:
        return len(self.hub.roster.members)

    def close(self) -> None:
        self._finalizer()

    def reopen(self) -> None:
        """Start new workers, if it was closed."""
        if not self._finalizer.alive:
            self._open(self.hub.roster.host_limit)  # Models wrapped earlier still rely on it.

    def require_open(self) -> None:
        if not self.hub.running:
            raise ClusterError("the cluster is closed; use it inside its `with` block")
        if os.getpid() != self.opening.pid:
            raise ClusterError(
                "a cluster serves only the process that opened it, and this one was forked from "
                "that. Call the model in the parent, or model.module here."
            )

    def begin_step(self) -> None:
        """Count a step; `Crash(after=...)` goes by this count."""
        self.require_open()
        self.step += 1

    def yield_cores(self) -> None:
        """Before coded work: keep torch's idle threads off the cores that local workers need."""
        if any(member.local for member in self.hub.roster.members.values()):
            spinning.discourage()

    def admit(self, plan: Plan) -> None:
        """Check that a plan is safe on these hosts, and keep it so when workers join."""
        self.require_open()
        named, colocated = self.opening.domains, self.settings.allow_colocated
        with self.hub.roster.limiting_hosts(None if colocated else plan.privacy) as hosts:
            seen = {host: ranks for host, ranks in hosts.items() if ranks not in named.values()}
            check_hosts(plan, named, colocated)
            check_hosts(plan, seen, colocated)
        if self.settings.transport == "gloo" and plan.adversaries:
            warnings.warn(
                "with transport='gloo' a hostile worker can stop the job, though not corrupt it. "
                "Use transport='tls' against adversaries.",
                stacklevel=2,
            )

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a Cluster cannot be pickled, and only copy.deepcopy takes it. Save "
            "model.state_dict() or model.module instead."
        )

    def _open(self, host_limit: int | None) -> None:
        self.opening = OpenCluster(self.settings, host_limit)
        self._finalizer = weakref.finalize(self, self.opening.close)
        self.step, self.caches, self.serials = 0, Caches(), itertools.count()


def check_hosts(plan: Plan, hosts: Mapping[str, Sequence[int]], allow_colocated: bool) -> None:
    """Refuse a remote host that could decode by itself; warn of one that could stop the job."""
    for host, ranks in hosts.items():
        if 0 < plan.privacy < len(ranks) and not allow_colocated:
            raise PlanError(
                f"host {host} holds workers {list(ranks)}, more than privacy={plan.privacy}, so it "
                f"could learn the data by itself. Use privacy={len(ranks)}, spread the workers "
                "over more hosts, or pass Cluster(allow_colocated=True) if you trust that host."
            )
        for name, budget in (("stragglers", plan.stragglers), ("adversaries", plan.adversaries)):
            if 0 < budget < len(ranks):
                warnings.warn(
                    f"host {host} holds workers {list(ranks)}, more than {name}={budget}: "
                    "that one machine can exceed the budget.",
                    stacklevel=2,
                )
