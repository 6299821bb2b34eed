"""The command owns its process, so it may tell the C library how to treat freed memory."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the names of two of glibc's settings
_MOST_KEPT, _LARGEST_KEPT_BLOCK = 1 << 30, 32 << 20


def keep_freed_memory() -> None:
    """Let each tile reuse the last one's memory. Getting it back from the system takes a fifth of the time."""
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT_BLOCK)
        library.mallopt(_TRIM_THRESHOLD, _MOST_KEPT)
