"""The command owns its process, so it may tell the C library how to treat freed memory."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # the names of three of glibc's settings
_MOST_KEPT, _LARGEST_KEPT_BLOCK = 512 << 20, 32 << 20


def keep_freed_memory() -> None:
    """Let each tile reuse the last one's memory. Getting it back from the system takes a fifth of the time."""
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT_BLOCK)
        library.mallopt(_TRIM_THRESHOLD, _MOST_KEPT)
        library.mallopt(_ARENA_MAX, 1)  # or each thread keeps a store of its own
