"""Waking a thread, in a way that an interrupt cannot break."""

import contextlib
import threading


class Bell:
    """Wakes the one thread that waits for it, now or at its next `wait`.

    A `KeyboardInterrupt` inside `threading.Event` can leave that locked, and the hub's thread would
    then hang when it next sets it.
    """

    def __init__(self) -> None:
        self._silent = threading.Lock()
        self._silent.acquire()

    def ring(self) -> None:
        with contextlib.suppress(RuntimeError):  # It has been rung already.
            self._silent.release()

    def wait(self, seconds: float) -> bool:
        """Returns whether it rang."""
        return self._silent.acquire(timeout=max(0, seconds))
