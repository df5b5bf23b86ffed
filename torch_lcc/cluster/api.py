"""`Cluster`: the workers of one owner, as users hold them."""

import os
from typing import NoReturn

from torch_lcc import faults as faults_module
from torch_lcc.cluster.opening import Settings
from torch_lcc.cluster.pool import WorkerPool
from torch_lcc.errors import check_count, check_timeout
from torch_lcc.protocol.agreement import MAX_WORKERS
from torch_lcc.protocol.text import parse_address


class Cluster:
    """The workers of one job, seen from the owner.

    Under plain Python this starts `workers` local processes. Under `torchrun` the owner goes on
    into the `with` block, while every other rank serves and then exits with status 0.

    Args:
        workers: How many. Optional under `torchrun` or with `keys`.
        faults: Maps ranks to one or several faults from `torch_lcc.faults`.
        timeout: Seconds for which a round waits for enough replies, and the cluster for workers
            that are started by hand.
        keys: This node's folder from `torch-lcc keys`; by default `$TORCH_LCC_KEYS`, if set.
        transport: `"tls"`, or `"gloo"` for the same TLS stream over `torch.distributed` groups.
        device: `"cpu"` or `"cuda"`, where workers keep shares and compute.
        address: `"HOST:PORT"` for the owner to listen on; by default `$TORCH_LCC_ADDRESS`, or else
            a free port, on loopback unless the job spans hosts.
        allow_colocated: Accept a remote host that holds more than `privacy` workers.
    """

    def __init__(
        self,
        workers: int | None = None,
        *,
        faults: faults_module.Faults | None = None,
        timeout: float = 60,
        keys: str | os.PathLike[str] | None = None,
        transport: str = "tls",
        device: str = "cpu",
        address: str | None = None,
        allow_colocated: bool = False,
    ) -> None:
        if workers is not None:
            workers = check_count("workers", workers, 1, MAX_WORKERS)
        check_timeout(timeout)
        if transport not in ("tls", "gloo"):
            raise ValueError(f"transport must be 'tls' or 'gloo', got {transport!r}")
        if str(device) not in ("cpu", "cuda"):
            raise ValueError(f"device must be 'cpu' or 'cuda', got {device!r}")
        address = address or os.getenv("TORCH_LCC_ADDRESS")
        keys = keys if keys is not None else os.getenv("TORCH_LCC_KEYS")
        parsed = parse_address(address) if address else None
        self._pool = WorkerPool(
            Settings(
                workers, faults, timeout, keys, transport, str(device), parsed, allow_colocated
            )
        )

    @property
    def workers(self) -> int:
        return self._pool.workers

    @property
    def timeout(self) -> float:
        """As the argument. A new value holds from the next round on."""
        return self._pool.settings.timeout

    @timeout.setter
    def timeout(self, seconds: float) -> None:
        self._pool.settings.timeout = check_timeout(seconds)

    @property
    def address(self) -> str:
        """Where a replacement worker dials: `python -m torch_lcc.worker --owner ADDRESS`."""
        return self._pool.opening.address

    @property
    def pids(self) -> dict[int, int]:
        """The process id of each worker on this machine, by rank."""
        return self._pool.hub.roster.pids

    def restart(self, rank: int) -> None:
        """Start a new process for a local worker, and wait until it has its shares back."""
        self._pool.require_open()
        self._pool.opening.restart(rank)

    def close(self) -> None:
        """End the workers and free the port. Models keep their weights; shares are lost."""
        self._pool.close()

    def __enter__(self) -> "Cluster":
        self._pool.reopen()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __deepcopy__(self, _: object) -> "Cluster":
        """A copy of whatever holds a cluster uses the same workers."""
        return self

    def __reduce__(self) -> NoReturn:
        self._pool.__reduce__()


def pool_of(cluster: Cluster) -> WorkerPool:
    """The internal object behind a user's `Cluster`."""
    if not isinstance(cluster, Cluster):
        raise TypeError(f"cluster must be a Cluster, got {type(cluster).__name__}")
    return cluster._pool  # noqa: SLF001 - the one way behind the API
