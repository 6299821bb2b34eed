"""Reading no more than the limit allows, whatever a header claims or a compressed file expands to."""

import math
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from torchpatch.io import scratch
from torchpatch.io.errors import RefusalError, check_pixel_count

_STEP = 1 << 24
_BYTES_OF_HEADERS = 1 << 24


class Allowance:
    """Counts a file's pixels against the limit before they are read. Its other bytes have a limit of the same size."""

    def __init__(self, max_pixels: int) -> None:
        self.max_pixels, self.pixels, self.other_bytes = max_pixels, 0, 0

    def claim_pixels(self, count: int) -> None:
        self.pixels += count
        check_pixel_count(self.pixels, self.max_pixels)

    def claim_bytes(self, count: int) -> None:
        self.other_bytes += count
        if self.other_bytes > (limit := self.max_pixels + _BYTES_OF_HEADERS):
            raise RefusalError(f"it holds over {limit:,} bytes that are not pixels (--max-pixels raises the limit)")

    def read_rest(self, file: BinaryIO) -> bytes:
        parts = []
        while part := file.read(_STEP):
            self.claim_bytes(len(part))
            parts.append(part)
        return b"".join(parts)


def read_exactly(file: BinaryIO, size: int) -> bytearray:
    """Read in steps, so that a header's false claim takes no memory."""
    data = bytearray()
    while len(data) < size:
        if not (part := file.read(min(_STEP, size - len(data)))):
            raise EOFError("it ends before its data does")
        data += part
    return data


def read_in_steps(file: BinaryIO, size: int) -> Iterator[bytearray]:
    for start in range(0, size, scratch.STEP):
        yield read_exactly(file, min(scratch.STEP, size - start))


def read_array(file: BinaryIO, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    return np.frombuffer(read_exactly(file, math.prod(shape) * dtype.itemsize), dtype).reshape(shape)
