"""The command owns its process, so it may tell the C library how to treat freed memory."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the names of two of glibc's settings
_MOST_KEPT = 1 << 30
_LARGEST_KEPT_BLOCKS = (32 << 20, 64 << 20)  # an older glibc refuses the second, and keeps the first


def keep_freed_memory() -> None:
    """Let each tile reuse the last one's memory. Getting it back from the system takes a fifth of the time."""
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        for size in _LARGEST_KEPT_BLOCKS:
            library.mallopt(_MMAP_THRESHOLD, size)
        library.mallopt(_TRIM_THRESHOLD, _MOST_KEPT)
