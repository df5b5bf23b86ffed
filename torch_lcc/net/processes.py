"""Whether another party's process is on this machine, and still runs."""

import hashlib
import os
import re
from functools import cache
from pathlib import Path

import psutil

from torch_lcc.net.sockets import LOOPBACK, is_loopback


@cache
def process_space() -> str:
    """A name that two processes share only if a process id means the same in both."""
    try:
        space = Path("/proc/sys/kernel/random/boot_id").read_text()
        space += os.readlink("/proc/self/ns/pid")
    except OSError:
        space = os.uname().nodename
    return hashlib.sha256(space.encode()).hexdigest()[:16]


def alive(pid: int) -> bool:
    """Whether that process exists and has not ended."""
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def behind(proxy: str, space: object) -> str:
    """The host of a worker that dials through a proxy, by its word on its `process_space`."""
    if space == process_space():
        return LOOPBACK
    known = isinstance(space, str) and re.fullmatch("[0-9a-f]{16}", space)
    return f"{space} behind the proxy {proxy}" if known and not is_loopback(proxy) else proxy
