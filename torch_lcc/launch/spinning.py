"""Keeping torch's idle threads off the cores that workers on this machine need.

OpenMP's threads spin for milliseconds after each operation, unless the process has more of them
than there are cores. So a few more are started, which sleep, and end when rounds stop. Fewer
threads for torch would change how its sums round, and ending them each round costs what it saves.
"""

import contextlib
import threading

import torch

from torch_lcc import clock
from torch_lcc.launch.limits import cores
from torch_lcc.torch_internals import start_openmp_team

LINGER_SECONDS = 0.2


class _Crowd:
    def __init__(self) -> None:
        self._thread: threading.Thread | None = None
        self._until = 0.0

    def call(self) -> None:
        """Until `LINGER_SECONDS` after the last call, idle threads sleep at once."""
        self._until = clock.now() + LINGER_SECONDS
        threads, present = torch.get_num_threads(), self._thread and self._thread.is_alive()
        if threads > 1 and not present:
            size = max(2, cores() - threads + 2)
            self._thread = threading.Thread(
                target=self._stay, args=(size,), name="torch_lcc crowd", daemon=True
            )
            with contextlib.suppress(RuntimeError):  # There is no room for a thread.
                self._thread.start()

    def _stay(self, size: int) -> None:
        start_openmp_team(size)
        while clock.now() < self._until:
            clock.sleep_until(self._until)


discourage = _Crowd().call
