"""A process's memory: running out of it, and what the C library does with what is freed."""

import ctypes
from functools import cache

# Only glibc takes the hints below; with another C library they do nothing.
_libc = ctypes.CDLL(None)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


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
