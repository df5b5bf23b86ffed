"""The private interfaces of `torch.distributed` that launching uses.

Torch promises nothing about these, so check this file against each new release.
"""

import datetime
from typing import Any

import torch.distributed as dist


def default_store() -> "dist.Store":
    """The store of the initialised process group."""
    return dist.distributed_c10d._get_default_store()


def default_store_host() -> str | None:
    """The host of that store, if it is reached over TCP."""
    store = default_store()
    while isinstance(store, dist.PrefixStore):
        store = store.underlying_store
    return store.host if isinstance(store, dist.TCPStore) else None


def gloo_pair(store: "dist.Store", rank: int, host: str, timeout: datetime.timedelta) -> Any:
    """A two-rank gloo group that listens on `host`; no public constructor takes one."""
    gloo: Any = dist.ProcessGroupGloo
    options = gloo._Options()
    options._devices = [gloo.create_device(hostname=host)]
    options._timeout = timeout
    options._threads = 1
    return gloo(store, rank, 2, options)
