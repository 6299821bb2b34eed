"""The command owns its process, so it may tell the C library how to treat freed memory."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the names of two of glibc's settings
_MOST_KEPT = 1 << 30
_LARGEST_KEPT_BLOCKS = (32 << 20, 64 << 20)  # an older glibc refuses the second, and keeps the first
TILES_BETWEEN_RELEASES = 6

_keeper: ctypes.CDLL | None = None


def keep_freed_memory() -> None:
    """Let each tile reuse the last one's memory. Getting it back from the system takes a fifth of the time."""
    global _keeper
    if platform.libc_ver()[0] == "glibc":
        _keeper = ctypes.CDLL(None)
        for size in _LARGEST_KEPT_BLOCKS:
            _keeper.mallopt(_MMAP_THRESHOLD, size)
        _keeper.mallopt(_TRIM_THRESHOLD, _MOST_KEPT)


def release_holes() -> None:
    """A heap that is kept fills with holes, which the next tensors do not quite fit. Give their pages back."""
    if _keeper is not None:
        _keeper.malloc_trim(0)
