"""The memory into which an owner or a coordinator reads replies."""

import weakref

import numpy as np
import torch
from torch import Tensor

from torch_lcc import clock
from torch_lcc.net.hub import Memory
from torch_lcc.protocol import frames

_LEAST_BYTES = 16 << 20
_IDLE_SECONDS = 20


class Spares(Memory):
    """Buffers for large replies, used again since clearing new pages costs more than decrypting.

    It never holds more than were in use at once. Only the hub's thread calls it.
    """

    def __init__(self) -> None:
        self._free: list[np.ndarray] = []
        self._used = 0.0

    def allocate(self, size: int) -> Tensor:
        if size < _LEAST_BYTES:
            return frames.allocate(size)
        self._used, free = clock.now(), self._free
        fitting = [(x.nbytes, index) for index, x in enumerate(free) if x.nbytes >= size]
        if fitting:
            buffer = free.pop(min(fitting)[1])
        else:
            free.clear()
            buffer = frames.allocate(size).numpy()
        part = buffer[: size // 2]
        # The tensor's memory keeps `part` alive, and any thread may be the one to drop it.
        weakref.finalize(part, free.append, buffer)
        return torch.from_numpy(part)

    def review(self) -> None:
        if clock.now() - self._used > _IDLE_SECONDS:
            self.clear()

    def clear(self) -> None:
        self._free = []
