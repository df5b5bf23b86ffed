"""The machine under a process: its cores, its memory and its other processes."""

import contextlib
import ctypes
import hashlib
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import psutil

# Only glibc takes the hints below; with another C library they do nothing.
_libc = ctypes.CDLL(None)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def cores() -> int:
    """How many processors this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error means that. Torch reports it as a `RuntimeError`."""
    words = ("can't allocate memory", "out of memory", "bad_alloc")
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and any(word in str(error) for word in words)
    )


@cache
def keep_freed() -> None:
    """Have glibc keep freed memory, which the kernel would zero again for each round."""
    if hasattr(_libc, "mallopt"):
        _libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        _libc.mallopt(_M_TRIM_THRESHOLD, 128 << 20)


def return_freed() -> None:
    """Give freed memory back. Small lasting objects between large buffers would keep it."""
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)


def same_bytes(first: int, second: int, size: int) -> bool:
    """Whether two addresses hold the same bytes: faster than `torch.equal`, and in one thread."""
    return not _libc.memcmp(ctypes.c_void_p(first), ctypes.c_void_p(second), ctypes.c_size_t(size))


@contextlib.contextmanager
def unless_out_of_memory() -> Iterator[None]:
    """Leave the block quietly if memory runs out in it."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
