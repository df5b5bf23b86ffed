"""Where a pickle from release 0.2.0 looks for the faults."""

from torch_lcc.faults import Crash, Garble, Lie, Slow

__all__ = ["Crash", "Garble", "Lie", "Slow"]
