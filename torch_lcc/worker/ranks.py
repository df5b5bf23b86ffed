"""A worker as a rank of a distributed job."""

import contextlib
import time
from collections.abc import Collection
from typing import NoReturn

from torch_lcc.launch.keys import Identity
from torch_lcc.launch.rendezvous import Launch, lent_identity
from torch_lcc.machine import cores
from torch_lcc.net.dialer import NO_OWNER
from torch_lcc.worker import spawner
from torch_lcc.worker.process import Assignment

# The owner listens before it announces itself, so this covers only a link that drops meanwhile.
_WAIT = 10


def assignment(launch: Launch, identity: Identity | None) -> Assignment:
    """Wait for the owner, and describe this rank's worker."""
    owner = launch.await_owner()
    identity = identity or lent_identity(owner.keys, launch.rank)
    threads = max(1, cores() // launch.neighbours)
    return Assignment(
        identity,
        owner.address,
        owner.transport,
        threads,
        launch.local_rank,
        _WAIT,
        "torchrun" if launch.by_torchrun else "hand",
    )


def exit_status(launch: Launch, statuses: Collection[int]) -> int:
    """The status with which a worker's rank ends.

    A launcher may end every rank when one fails, so only a job without an owner has failed.
    """
    return int(NO_OWNER in statuses and not launch.by_torchrun)


def serve_and_exit(launch: Launch, identity: Identity | None) -> NoReturn:
    """What `Cluster(...)` does on every rank but the owner's."""
    # The worker is a child process, because torchrun ends every rank when one is killed.
    with contextlib.closing(spawner.Spawner()) as parent:
        task = assignment(launch, identity)
        parent.start(task)
        while (status := parent.status(task.identity.rank)) is None:
            time.sleep(0.1)
    raise SystemExit(exit_status(launch, [status]))
