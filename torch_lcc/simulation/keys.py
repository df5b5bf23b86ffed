"""The randomness of simulated sites: their keys, and the generator that their threads share."""

import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

import torch

from torch_lcc.local.model import NoiseKeys
from torch_lcc.protocol.request import QueryCall


class Turns:
    """Lets sites compute at once, unless their model saves torch's generator to draw again from it.

    Checkpointing does that, and another site's draws in between would change its dropout. Taking
    turns for every model would let one slow site hold up the others.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._together, self._alone = 0, False
        # By call, whether a site must compute it alone.
        self._replays: dict[str, bool] = {}

    def run(self, call: QueryCall, work: Callable[[], Any]) -> Any:
        key = repr(call)
        while True:
            with self._changed:
                self._changed.wait_for(
                    lambda: not self._alone and not (self._replays.get(key) and self._together)
                )
                alone, known = self._replays.get(key, False), key in self._replays
                self._together, self._alone = self._together + 1, alone
            try:
                if known:
                    return work()
                result, replays = _watched(work)
                self._replays[key] = replays or self._replays.get(key, False)
                if not replays:
                    return result
            finally:
                with self._changed:
                    self._together, self._alone = self._together - 1, False
                    self._changed.notify_all()


def _watched(work: Callable[[], Any]) -> tuple[Any, bool]:
    """Its result, and whether it read the generator's state."""
    read, earlier = [], sys.getprofile()

    def watch(frame: FrameType, event: str, _: object) -> None:
        if frame.f_code is torch.get_rng_state.__code__:
            read.append(event)

    sys.setprofile(watch)
    try:
        return work(), bool(read)
    finally:
        sys.setprofile(earlier)


class RepeatableKeys(NoiseKeys):
    """Makes a simulation repeat bit for bit, although each makes new keys for its parties.

    It has no secret from itself, and its sites share torch's generator with the user's program.
    Those that are threads of one process have the same `turns`.
    """

    def __init__(self, secret: bytes, turns: Turns | None = None) -> None:
        super().__init__(secret)
        self._turns = turns

    def computing(self, call: QueryCall, work: Callable[[], Any]) -> Any:
        return self._turns.run(call, work) if self._turns else work()

    def generator_state(self) -> bytes:
        return b""
