"""Peers as threads of one process, over the real protocol and with throwaway keys."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from torch_lcc.net import gate
from torch_lcc.net.sockets import LOOPBACK
from torch_lcc.peer.api import Peer, joined
from torch_lcc.peer.joining import Joining
from torch_lcc.relay.switchboard import open_relay
from torch_lcc.simulation.keys import RepeatableKeys
from torch_lcc.simulation.parties import throwaway_parties
from torch_lcc.worker.process import Assignment, dialer_for
from torch_lcc.worker.responder import JobState

T = TypeVar("T")
_TERMS = {
    "privacy": 1,
    "stragglers": 0,
    "adversaries": 0,
    "rate": 1.0,
    "absent": 0,
    "columns": None,
}


def run_peers(scripts: Sequence[Callable[[Peer], T]], timeout: float) -> T:
    """Run each script as a site, and return what the first does.

    There are two workers, since one at each site would cost the square of their number.
    """
    names = [str(number) for number, _ in enumerate(scripts, 1)]
    results: dict[int, T] = {}
    errors: list[Exception] = []

    def play(index: int) -> None:
        member, noise = sites[index], RepeatableKeys(str(index).encode())
        try:
            with joined(Joining(member, noise, None, timeout, None, started_by="torchrun")) as peer:
                try:
                    results[index] = scripts[index](peer)
                except Exception as error:
                    errors.append(error)  # Before the others hear that this site has stopped.
                    raise
        except Exception as error:
            errors.append(error)

    with gate.listen(f"{LOOPBACK}:0", own=True) as listener:
        relay, adders, sites = throwaway_parties("relay", listener, 2, names, **_TERMS)
        hub, address = open_relay(relay, listener), relay.agreement.address
        tasks = (Assignment(member, address, "tls", 1, started_by="owner") for member in adders)
        workers = [
            _start(dialer_for(task, JobState(), lambda: not hub.running).run) for task in tasks
        ]
        try:
            for site in [_start(partial(play, index)) for index in range(len(scripts))]:
                site.join()
        finally:
            hub.close()
            for worker in workers:
                worker.join()
    if errors:
        raise errors[0]
    return results[0]


def _start(work: Callable[[], object]) -> threading.Thread:
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    return thread
