"""Shares that workers keep only to save traffic, and that give way when memory runs out."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from torch_lcc import clock
from torch_lcc.errors import WorkerMemoryError

_PAUSE_SECONDS = 600


class Cache(Protocol):
    def clear(self) -> None: ...


class Caches:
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
