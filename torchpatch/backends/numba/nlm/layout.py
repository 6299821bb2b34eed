"""Tiles, and where their pixels lie in memory.

A tile is copied, with its margins, into a canvas whose planes all have the same flat layout: one index serves every
plane, a neighbour is a constant step away, and each row's first pixel is aligned. Margins are wide enough, and zero
beyond the image's own, that loops run over whole vectors with no remainder. Scratch buffers are stacks of lines that
are laid out like those rows. The same tile of any other pages lies below, so their pixels are a constant step away too.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from torchpatch.backends.conventions import SEARCH_SIZE_ON_OTHER_PAGES
from torchpatch.backends.numba.simd import WIDTH

BLOCK = 4  # rows whose distances are found together, sharing their squared differences
LANES = 2 * WIDTH  # two registers at a time hide the latency of each sum
UNIFORM, BOX, ADAPTIVE, WDM = range(4)
_CACHE_LINE = 64
_TALLEST_STRIP = 128


class Layout(NamedTuple):
    measure: int
    patch_radius: int
    search_radius: int
    height: int
    width: int
    """Rounded up to whole `LANES`."""
    start: int
    stop: int
    """The columns from `start` (negative) to `stop` hold every pixel that the tile's own pixels depend on."""
    stride: int
    margin: int
    """Where column 0 lies in a row or a line."""
    origin: int
    """Where pixel (0, 0) lies in a plane."""
    area: int
    box_offset: int
    """How far the lines of Box distances lie behind the uniform ones, if both are needed and they differ."""
    gap: int = 0
    """How many rows below the tile's own pixels the centres of their windows lie: 0, or else on another page."""
    first_place: int = 0
    """Where the numbers of this window's places start, so that no two pages share one."""


class Tile(NamedTuple):
    image: int
    rows: slice
    columns: slice


def _round_up(value: int, step: int) -> int:
    return -(-value // step) * step


def aligned_zeros(rows: int, length: int, dtype: Any) -> np.ndarray:
    size = np.dtype(dtype).itemsize
    memory = np.zeros(rows * length + _CACHE_LINE // size, dtype)
    skip = -memory.__array_interface__["data"][0] % _CACHE_LINE // size
    return memory[skip : skip + rows * length].reshape(rows, length)


class Canvas:
    """Moves one tile's planes between images, `(B, K, rows, columns)` with or without padding, and the flat layout.

    Images may also be `(B, K, pages, rows, columns)`, where the first page is the tile's own.
    """

    def __init__(self, tile: Tile, measure: int, patch_size: int, search_size: int, dtype: Any, pages: int = 1) -> None:
        self.tile, self.dtype, self.reach, self.pages = tile, dtype, patch_size // 2 + search_size // 2, pages
        self.size = tile.rows.stop - tile.rows.start, tile.columns.stop - tile.columns.start
        height, width = self.size[0], _round_up(self.size[1], LANES)
        start = -_round_up(max(self.reach, 1), WIDTH)
        stop = start + _round_up(width + self.reach - start, LANES)
        stride = stop - 2 * start
        self.page_rows = height + 2 * self.reach + BLOCK
        origin, area = self.reach * stride - 2 * start, pages * self.page_rows * stride
        box_offset = BLOCK * search_size * stride if measure == ADAPTIVE and patch_size > 3 else 0
        extent = height, width, start, stop
        self.layout = Layout(
            measure, patch_size // 2, search_size // 2, *extent, stride, -2 * start, origin, area, box_offset
        )

    def windows(self) -> list[Layout]:
        """The layout for a sweep of each page."""
        side = 2 * self.layout.search_radius + 1
        other = self.layout._replace(search_radius=min(side, SEARCH_SIZE_ON_OTHER_PAGES) // 2, first_place=side**2)
        return [self.layout, *(other._replace(gap=page * self.page_rows) for page in range(1, self.pages))]

    def planes(self, count: int) -> np.ndarray:
        return aligned_zeros(count, self.layout.area, self.dtype)

    def lines(self, count: int) -> np.ndarray:
        """With spare lines before and after, as sums along a line read past its ends."""
        return aligned_zeros(count + 2, self.layout.stride, self.dtype)[1:]

    def view(self, planes: np.ndarray, margin: int = 0) -> np.ndarray:
        """Return the tile's pixels and a margin around them, `(K, rows, columns)`."""
        return self.view_pages(planes, margin)[:, 0]

    def view_pages(self, planes: np.ndarray, margin: int = 0) -> np.ndarray:
        top, left = self.reach - margin, self.layout.margin - margin
        grid = planes.reshape(len(planes), self.pages, -1, self.layout.stride)
        return grid[..., top : top + self.size[0] + 2 * margin, left : left + self.size[1] + 2 * margin]

    def cut(self, images: np.ndarray, margin: int = 0) -> np.ndarray:
        """Return the same part of images that are padded by `margin`."""
        image, rows, columns = self.tile
        return images[image, ..., rows.start : rows.stop + 2 * margin, columns.start : columns.stop + 2 * margin]

    def copy(self, images: np.ndarray, margin: int = 0) -> np.ndarray:
        planes = self.planes(images.shape[1])
        (self.view if images.ndim == 4 else self.view_pages)(planes, margin)[:] = self.cut(images, margin)
        return planes


def strips(count: int, height: int, reach: int) -> list[tuple[int, slice]]:
    """Cut images into strips that share out evenly among the threads.

    Strips start on multiples of `BLOCK`, so that the cuts do not change the order of a pixel's sums, and are tall
    enough that no row lies within reach of three of them.
    """
    threads = torch.get_num_threads()
    cuts = -(-_round_up(count * -(-height // _TALLEST_STRIP), threads) // max(count, 1))
    step = _round_up(max(-(-height // cuts), 2 * reach, 4 * BLOCK), BLOCK)
    return [(image, slice(top, min(top + step, height))) for image in range(count) for top in range(0, height, step)]


def tiles(strip: tuple[int, slice], width: int, widest: int) -> Iterator[Tile]:
    step = _round_up(-(-width // -(-width // widest)), LANES)
    return (Tile(*strip, slice(left, min(left + step, width))) for left in range(0, width, step))
