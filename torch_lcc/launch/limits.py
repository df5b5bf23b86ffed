"""How much of its machine a process may use: cores, threads, and a container's control groups."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    """How many processors this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_for(workers: int) -> int:
    """For each of so many workers: its part of the cores or the quota, up to `OMP_NUM_THREADS`."""
    usable = cores()
    for folder in control_groups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / x).read_text() for x in files).split())
                usable = min(usable, math.ceil(quota / period)) if quota > 0 else usable
    asked = os.getenv("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return max(1, min(usable // max(1, workers), (asked.isdecimal() and int(asked)) or usable))


def control_groups(controller: str) -> Iterator[Path]:
    """The folders of the groups that may limit this process, in version 1 or 2.

    Any group above its own may set a limit, and a container sees its own as the root.
    """
    with contextlib.suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                for folder in (Path(group), *Path(group).parents):
                    yield _CGROUPS / (controllers and controller) / folder.relative_to("/")
