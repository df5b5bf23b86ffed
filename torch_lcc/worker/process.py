"""What one worker's process is given, and how it then serves."""

import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch

from torch_lcc import machine
from torch_lcc.launch import gloo
from torch_lcc.launch.keys import Identity
from torch_lcc.net.dialer import Destination, Dialer, to_terminal
from torch_lcc.net.endpoint import Endpoint
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.text import parse_address
from torch_lcc.worker.aggregator import Aggregator
from torch_lcc.worker.responder import JobState, conduct_for
from torch_lcc.worker.server import Server


@dataclass(frozen=True)
class Assignment:
    """A worker's key and settings, as plain data. See `Destination` for how long it dials.

    Only a simulation gives `faults`, since a study's worker takes none from the network.
    """

    identity: Identity | Membership
    address: str
    transport: str
    threads: int
    local_rank: int = 0
    wait: float = 0
    started_by: Literal["owner", "torchrun", "hand"] = "hand"
    stay: bool = False
    direct: bool = False
    faults: Sequence[Any] = ()


def work(assignment: Assignment, stopping: Callable[[], bool]) -> int:
    """Serve until the job ends or `stopping()` holds. Returns the exit status."""
    torch.set_num_threads(assignment.threads)
    machine.keep_freed()
    job = JobState(conduct=conduct_for(assignment.faults, assignment.identity.rank))
    return dialer_for(assignment, job, stopping).run()


def dialer_for(
    assignment: Assignment,
    job: JobState,
    stopping: Callable[[], bool],
    tell: Callable[[str], object] = to_terminal,
) -> Dialer:
    """A dialler that serves a study or an owner, as the assignment's key says."""
    identity, address = assignment.identity, assignment.address

    def connect(sock: socket.socket) -> Endpoint:
        if assignment.transport == "gloo":
            sock.close()
            sock = gloo.dial(parse_address(address))
        if isinstance(identity, Membership):
            return Aggregator(sock, identity, job)
        return Server(sock, identity, assignment.local_rank, job)

    listener: Any = "owner" if isinstance(identity, Identity) else identity.agreement.role(0)
    patience = assignment.wait, assignment.started_by, assignment.stay
    direct = assignment.direct or assignment.started_by == "owner" or assignment.transport == "gloo"
    destination = Destination(identity.title, listener, address, *patience, direct)
    return Dialer(destination, connect, stopping, tell, job.forget)
