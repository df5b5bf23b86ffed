"""Finding one's role, and the owner, under `torchrun` or an initialised process group.

Any rank can write to the rendezvous store, so it carries only hints: where to dial, and on one
host where the keys are. Roles and evaluation points come from the keys.
"""

import datetime
import json
import os
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch.distributed as dist

from torch_lcc.errors import ClusterError
from torch_lcc.launch import keys
from torch_lcc.launch.keys import Identity
from torch_lcc.launch.torch_internals import default_store, default_store_host
from torch_lcc.net.sockets import LOOPBACK, is_loopback, local_host_towards, outward_host

LOCAL_DOMAIN = "local"
# The owner may load data for a long time before it opens its cluster.
_OWNER_WAIT = datetime.timedelta(hours=1)
_STORE_WAIT = datetime.timedelta(minutes=5)


class Announcement(NamedTuple):
    """Where to dial the owner and, if it made the keys, the folder in which it left them."""

    address: str
    transport: str
    keys: str | None


@dataclass
class Launch:
    """This process's place in a distributed job. Only torchrun is sure to give `local_size`."""

    rank: int
    world_size: int
    local_rank: int
    local_size: int | None
    one_host: bool

    @classmethod
    def current(cls, keyed: bool = True) -> "Launch | None":
        """The job that this process belongs to, if it has other ranks. `keyed`: it has keys."""
        if dist.is_available() and dist.is_initialized():
            rank, size = dist.get_rank(), dist.get_world_size()
        elif all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR")):
            rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
        else:
            return None
        if size < 2:
            return None
        local_rank = int(os.getenv("LOCAL_RANK") or os.getenv("SLURM_LOCALID") or rank)
        if given := os.getenv("LOCAL_WORLD_SIZE"):
            return cls(rank, size, local_rank, int(given), int(given) == size)
        # As under srun or in a Kubernetes job. Without keys, only one host can work.
        return cls(rank, size, local_rank, None, not keyed or is_loopback(_master() or ""))

    @property
    def neighbours(self) -> int:
        """The processes on this node, as far as that is known."""
        return self.local_size or (self.world_size if self.one_host else 1)

    @property
    def by_torchrun(self) -> bool:
        return "TORCHELASTIC_RUN_ID" in os.environ

    def require_no_restarts(self) -> None:
        if not self.one_host and (restarts := int(os.getenv("TORCHELASTIC_MAX_RESTARTS", "0"))):
            raise ClusterError(
                f"torchrun --max-restarts {restarts} cannot recover a job on several nodes: their "
                "agents do not restart together. Pass --max-restarts 0. To outlive the owner, "
                "start the workers with `python -m torch_lcc.worker --owner HOST:PORT --stay` and "
                "run the owner's script again."
            )

    def identity(self, path: str | os.PathLike[str] | None) -> Identity | None:
        """This process's key among its node's. None means that rank 0 makes keys on the fly."""
        if path is None:
            if not self.one_host:
                raise ClusterError(
                    "a job on several hosts needs keys. Run `torch-lcc keys keys --workers "
                    f"{self.world_size - 1}`, copy each subfolder to its host, and pass it there "
                    "as Cluster(keys=...), --keys or TORCH_LCC_KEYS."
                )
            return None
        identities = keys.load(path)
        if self.local_size not in (None, len(identities)):
            raise ClusterError(
                f"{path} holds {len(identities)} keys but this node runs {self.local_size} "
                "processes. Give a node only its own keys, and start one process for each."
            )
        if len(identities) == 1:
            return identities[0]
        if self.local_rank >= len(identities):
            raise ClusterError(
                f"{path} holds {len(identities)} keys, and nothing says which is this process's. "
                f"Set LOCAL_RANK to a number below {len(identities)}, or give it one key file."
            )
        return identities[self.local_rank]

    def owner_host(self) -> tuple[str, str]:
        """The interface for the owner to listen on, and the host for workers to dial."""
        master = _master()
        if self.one_host or master == "localhost":
            return LOOPBACK, LOOPBACK
        try:
            host = master and local_host_towards(master)
        except OSError:  # A node that has died may have taken its name with it.
            host = None
        if not master or not host:
            return "0.0.0.0", outward_host(ipv6=False)
        if is_loopback(host) and not is_loopback(master):
            # This machine's own name, which only here resolves to loopback.
            return "0.0.0.0", master
        return host, host

    def publish(
        self, address: str, transport: str, folder: Path | None, timeout: float = 60
    ) -> None:
        hint = {"address": address, "transport": transport, "keys": folder and str(folder)}
        errors: list[Exception | None] = []

        def write() -> None:
            try:
                self.open_store(datetime.timedelta(seconds=timeout)).set("owner", json.dumps(hint))
                errors.append(None)
            except (RuntimeError, ValueError, OSError) as error:
                errors.append(error)

        # The store's own timeout lets retries overrun it, and never ends a call to a frozen host.
        writer = threading.Thread(target=write, name="rendezvous", daemon=True)
        writer.start()
        writer.join(timeout)
        if errors != [None]:
            raise ClusterError(
                f"the rendezvous store at {_master()}:{os.getenv('MASTER_PORT', '?')} did not "
                f"answer within timeout={timeout:g} s, so ranks cannot learn that the owner is at "
                f"{address}. The node of rank 0 hosts it, and under c10d rendezvous that may be a "
                "worker's. Launch again, or start the workers with --owner."
            ) from next(iter(errors), None)

    def await_owner(self) -> Announcement:
        try:
            store = self.open_store(_STORE_WAIT)
            store.wait(["owner"], _OWNER_WAIT)
            hint = json.loads(store.get("owner"))
            folder = hint["keys"] and str(hint["keys"])
            return Announcement(str(hint["address"]), str(hint["transport"]), folder)
        except (RuntimeError, ValueError, TypeError, KeyError) as error:
            raise ClusterError(
                f"no owner announced itself ({error}). One node must run the training script "
                "with the owner's key."
            ) from error

    def open_store(self, timeout: datetime.timedelta) -> "dist.Store":
        """The launcher's store, under a prefix for this start of the job."""
        if dist.is_initialized():
            store = default_store()
        else:
            agent_hosts = os.getenv("TORCHELASTIC_USE_AGENT_STORE") == "True"
            store = dist.TCPStore(
                os.environ["MASTER_ADDR"],
                int(os.environ["MASTER_PORT"]),
                is_master=self.rank == 0 and not agent_hosts,
                timeout=timeout,
                wait_for_workers=False,
                multi_tenant=True,
            )
        restarts = os.getenv("TORCHELASTIC_RESTART_COUNT", "0")
        # It is kept, because this process may host it for ranks that come later.
        self._store = dist.PrefixStore(f"torch_lcc/{restarts}", store)
        return self._store


def _master() -> str | None:
    if master := os.getenv("MASTER_ADDR"):
        return master
    return default_store_host() if dist.is_initialized() else None


def lent_identity(folder: str | None, rank: int) -> Identity:
    """A key that rank 0 left in a folder which no other user could have made or read."""
    status = os.lstat(folder) if folder and os.path.isdir(folder) else None
    if status is None or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise ClusterError(
            "this rank has no key and the owner left none on this host. Run `torch-lcc keys keys "
            "--workers N` and give every node its subfolder as keys=..., --keys or TORCH_LCC_KEYS."
        )
    return keys.load(Path(str(folder), LOCAL_DOMAIN, f"worker-{rank}.key"))[0]
