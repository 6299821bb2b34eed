"""Room on disk for the pages of a long stack, so that memory does not grow with their number.

A stowed array maps a nameless temporary file. It works like any other, and the system reads it back as needed.
"""

import io
import itertools
import mmap
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import IO, TypeAlias

import numpy as np

_ARRAYS_IN_MEMORY, _BYTES_IN_MEMORY = 8, 16 << 20  # the disk is used once both are passed
_BYTES_BETWEEN_RELEASES = 8 << 20
_ALIGNMENT = 64
STEP = 1 << 20

Bytes: TypeAlias = bytes | bytearray | memoryview


class _NoRoomError(Exception):
    """The disk is full or cannot be written, so memory will have to do."""


class _Scratch:
    def __init__(self, files: ExitStack) -> None:
        self.files, self.arrays, self.bytes = files, 0, 0
        self.maps: list[mmap.mmap] = []
        self.file: IO[bytes] | None = None
        self.end = self.touched = 0

    def take(self, array: np.ndarray) -> np.ndarray:
        self.arrays, self.bytes = self.arrays + 1, self.bytes + array.nbytes
        if self.arrays > _ARRAYS_IN_MEMORY and self.bytes > _BYTES_IN_MEMORY:
            with suppress(_NoRoomError):
                start = self._reserve(array.nbytes)
                _write(self.file, array.tobytes(), start)
                return np.ndarray(array.shape, array.dtype, self.maps[-1], start)
        return array

    def join(self, parts: Iterator[Bytes], size: int) -> Bytes:
        self.bytes += size
        written, unwritten = memoryview(b""), []
        if self.bytes > _BYTES_IN_MEMORY and size:
            with suppress(_NoRoomError):
                start = end = self._reserve(size)
                file, mapping = self.file, memoryview(self.maps[-1])
                for part in parts:
                    unwritten = [part]
                    _write(file, part, end)
                    end += len(part)
                    written = mapping[start:end]
                    self.note_use(len(part))
                return written
        return _in_memory(itertools.chain([written], unwritten, parts))

    def note_use(self, size: int) -> None:
        self.touched += size
        if self.touched >= _BYTES_BETWEEN_RELEASES:
            self.touched = 0
            for mapping in self.maps:
                mapping.madvise(mmap.MADV_DONTNEED)

    def _reserve(self, size: int) -> int:
        """Return where there is room in the last file."""
        if self.file is None or self.end + size > len(self.maps[-1]):
            try:
                file = self.files.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115 (the stack closes it)
                file.truncate(self.bytes)  # each file doubles the room, so there are few
                self.maps.append(mmap.mmap(file.fileno(), self.bytes))
            except OSError as error:
                raise _NoRoomError from error
            self.file, self.end = file, 0
        start, self.end = self.end, self.end + size + -size % _ALIGNMENT
        return start


def _write(file: IO[bytes] | None, data: Bytes, start: int) -> None:
    """Through the mapping, a full disk would kill the process."""
    with suppress(OSError):
        if file is not None and os.pwrite(file.fileno(), data, start) == len(data):
            return
    raise _NoRoomError


def _in_memory(parts: Iterable[Bytes]) -> bytearray:
    joined = bytearray()
    for part in parts:
        joined += part
    return joined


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


def join(parts: Iterable[Bytes], size: int) -> Bytes:
    """Put together parts that have `size` bytes in all. Go through the result with `steps`."""
    return _in_memory(parts) if (scratch := _current.get()) is None else scratch.join(iter(parts), size)


def steps(data: Bytes) -> Iterator[memoryview]:
    """Yield the parts of a long run of bytes, so that those on disk give their memory back."""
    for start in range(0, len(data), STEP):
        yield (part := memoryview(data)[start : start + STEP])
        note_use(len(part))


@contextmanager
def as_file(*runs: Bytes) -> Iterator[IO[bytes]]:
    """Yield runs of bytes as one file, for a library that reads it by parts."""
    with ExitStack() as cleanup:
        file = None
        if _current.get() is not None and sum(map(len, runs)) > _BYTES_IN_MEMORY:
            with suppress(OSError):
                draft = cleanup.enter_context(tempfile.TemporaryFile(buffering=0))
                with open(draft.fileno(), "wb", closefd=False) as writer:
                    writer.writelines(part for run in runs for part in steps(run))
                draft.seek(0)
                file = cleanup.enter_context(open(draft.fileno(), "rb", closefd=False))
        yield file or io.BytesIO(b"".join(runs))


def note_use(size: int) -> None:
    """Report the bytes of a page that is being used. Now and then, the stowed arrays give their memory back."""
    if (scratch := _current.get()) is not None:
        scratch.note_use(size)
