"""Room on disk for the pages of a long stack, so that memory does not grow with their number.

A stowed array maps a nameless temporary file. It works like any other, and the system reads it back as needed.
"""

import mmap
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import IO

import numpy as np

_ARRAYS_IN_MEMORY, _BYTES_IN_MEMORY = 8, 16 << 20  # the disk is used once both are passed
_BYTES_BETWEEN_RELEASES = 8 << 20
_ALIGNMENT = 64


class _Scratch:
    def __init__(self, files: ExitStack) -> None:
        self.files, self.arrays, self.bytes = files, 0, 0
        self.maps: list[mmap.mmap] = []
        self.file: IO[bytes] | None = None
        self.end = self.touched = 0

    def take(self, array: np.ndarray) -> np.ndarray:
        self.arrays, self.bytes = self.arrays + 1, self.bytes + array.nbytes
        if self.arrays > _ARRAYS_IN_MEMORY and self.bytes > _BYTES_IN_MEMORY:
            with suppress(OSError):  # with no room on the disk, memory will have to do
                return self._on_disk(array)
        return array

    def note_use(self, size: int) -> None:
        self.touched += size
        if self.touched >= _BYTES_BETWEEN_RELEASES:
            self.touched = 0
            for mapping in self.maps:
                mapping.madvise(mmap.MADV_DONTNEED)

    def _on_disk(self, array: np.ndarray) -> np.ndarray:
        if self.file is None or self.end + array.nbytes > len(self.maps[-1]):
            file = self.files.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115 (the stack closes it)
            file.truncate(self.bytes)  # each file doubles the room, so there are few
            self.maps.append(mmap.mmap(file.fileno(), self.bytes))
            self.file, self.end = file, 0
        # Through the mapping, a full disk would kill the process.
        if os.pwrite(self.file.fileno(), array.tobytes(), self.end) < array.nbytes:
            return array
        stowed = np.ndarray(array.shape, array.dtype, self.maps[-1], self.end)
        self.end += array.nbytes + -array.nbytes % _ALIGNMENT
        return stowed


_current: ContextVar[_Scratch | None] = ContextVar("scratch", default=None)


@contextmanager
def long_stacks_on_disk() -> Iterator[None]:
    """Let `stow` use the disk, on the systems that can take a mapping's memory back. Windows is not one."""
    with ExitStack() as cleanup:
        if hasattr(mmap, "MADV_DONTNEED"):
            cleanup.callback(_current.reset, _current.set(_Scratch(cleanup)))
        yield


def stow(array: np.ndarray) -> np.ndarray:
    """Return the array, or a copy of it on disk if many have come before it."""
    note_use(array.nbytes)
    return array if (scratch := _current.get()) is None else scratch.take(array)


def note_use(size: int) -> None:
    """Report the bytes of a page that is being used. Now and then, the stowed arrays give their memory back."""
    if (scratch := _current.get()) is not None:
        scratch.note_use(size)
