"""The one clock by which the library decides that something is late. Tests replace `now`."""

import time
from collections.abc import Callable

# Seconds from some fixed moment. Call it as `clock.now()`, so that a replacement takes effect.
now: Callable[[], float] = time.monotonic  # noqa: TID251
_NAP_SECONDS = 0.05


def sleep_until(moment: float, interrupted: Callable[[], bool] = lambda: False) -> None:
    """Return once the clock has reached `moment`, or `interrupted()` holds."""
    while (left := moment - now()) > 0 and not interrupted():
        time.sleep(min(left, _NAP_SECONDS))
