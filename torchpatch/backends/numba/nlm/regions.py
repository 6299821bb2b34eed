"""Adaptive search regions. Each lane holds one pixel, whose distances are sorted and then scanned."""

from typing import Any

import numpy as np
from numpy import ndarray

from torchpatch.backends.numba.nlm.elementary import inner, smaller
from torchpatch.backends.numba.nlm.layout import BLOCK, UNIFORM, Canvas, Layout, Tile, aligned_zeros, strips, tiles
from torchpatch.backends.numba.nlm.sorting import block_network, sort
from torchpatch.backends.numba.nlm.squares import square_distances
from torchpatch.backends.numba.runtime import kernel
from torchpatch.backends.numba.simd import WIDTH, bits, load, splat, store, where
from torchpatch.backends.threads import run_tasks

_WIDEST_TILE = 128  # every distance of a block of rows is held at once


@inner
def _collect(distances: ndarray, lines: ndarray, at: int, huge: Any, column: ndarray) -> None:
    """Copy one vector of pixels' distances into `column`, in raster order. NaN and infinity become `huge`."""
    for index in range(len(lines)):
        store(column, index * WIDTH, smaller(load(distances, lines[index] + at), huge))


@inner
def _grow(ordered: ndarray, tests: ndarray, scale: Any) -> Any:
    """Return how many of the sorted distances join the region. Row n - 1 of `tests` is 1/n and the largest scatter."""
    nearest, one = load(ordered, 0), splat(1, ordered)
    size = total = squares = splat(0, ordered)
    growing = size == 0
    for index in range(len(tests)):
        size += where(growing, one, 0)
        excess = (load(ordered, index * WIDTH) - nearest) * scale
        total, squares = total + excess, squares + excess * excess
        growing &= squares - total * total * tests[index, 0] <= tests[index, 1]
        if not bits(growing):
            break
    return size


@inner
def _last_place(column: ndarray, size: Any, below: Any, up_to: Any) -> Any:
    """Return the place before the first tied distance that does not fit. `column` lacks the window's centre."""
    one, left, fitting = splat(1, size), size, splat(0, size)
    for at in range(0, column.size, WIDTH):
        left -= where(load(column, at) < below, one, 0)
    for at in range(0, column.size, WIDTH):
        distance = load(column, at)
        left -= where((below <= distance) & (distance <= up_to), one, 0)
        fitting += where(left > -1, one, 0)
    return fitting - where(fitting < len(column) // 2, one, 0)


@kernel
def _search(measure: Any, inputs: Any, rule: Any, scratch: Any, fields: ndarray, layout: Layout) -> None:
    (guide, unit), (tests, network, tie, largest), (sums, distances, lines, column, ends) = inputs, rule, scratch
    side, huge, area = 2 * layout.search_radius + 1, splat(largest, unit), layout.area
    for top in range(0, layout.height, BLOCK):
        for row in range(side):
            measure(guide, sums, distances[row * BLOCK * side :], layout, top, row - layout.search_radius, 0)
        for row in range(min(BLOCK, layout.height - top)):
            for x in range(0, layout.width, WIDTH):
                at, slot = layout.origin + (top + row) * layout.stride + x, row * side * layout.stride + x
                _collect(distances, lines, slot, huge, column)
                sort(column, network)
                size = _grow(column, tests, 1 / load(unit, at))
                store(fields, at, size)
                for lane in range(WIDTH):  # the farthest distance inside, and the nearest one outside
                    count = int(fields[0, at + lane])
                    ends[0, lane] = column[count - 1, lane]
                    ends[1, lane] = column[count, lane] if count < len(column) else np.nan
                below, up_to, last = load(ends, 0) * (1 - tie), load(ends, 0) * (1 + tie), splat(len(column), unit)
                if bits(load(ends, WIDTH) <= up_to):
                    _collect(distances, lines, slot, huge, column)
                    last = _last_place(column, size, below, up_to)
                store(fields, area + at, below)
                store(fields, 2 * area + at, up_to)
                store(fields, 3 * area + at, last)


def search_regions(
    guide: ndarray, unit: ndarray, limits: ndarray, patch_size: int, search_size: int, tie: float
) -> ndarray:
    """Return the fields of each pixel's region, `(B, 4, H, W)`. `guide` is padded by the reach."""
    (count, _, height, width), dtype = unit.shape, guide.dtype
    fields, sizes = np.empty((count, 4, height, width), dtype), np.arange(1, len(limits) + 1)
    tests = np.stack([1 / sizes, limits * np.maximum(sizes - 1, 1)], 1).astype(dtype)
    rule = tests, block_network(len(limits)), tie, float(np.finfo(dtype).max)
    measure = square_distances(patch_size // 2, dtype, False)
    rows, columns = np.divmod(np.delete(np.arange(search_size**2), search_size**2 // 2), search_size)

    def run(tile: Tile) -> None:
        canvas = Canvas(tile, UNIFORM, patch_size, search_size, dtype)
        lines = canvas.layout.margin + (rows * BLOCK * search_size + columns) * canvas.layout.stride
        column, ends, found = aligned_zeros(len(limits), WIDTH, dtype), aligned_zeros(2, WIDTH, dtype), canvas.planes(4)
        scratch = canvas.lines(BLOCK), canvas.lines(BLOCK * search_size**2), lines, column, ends
        _search(measure, (canvas.copy(guide, canvas.reach), canvas.copy(unit)), rule, scratch, found, canvas.layout)
        canvas.cut(fields)[:] = canvas.view(found)

    run_tasks(run, [tile for strip in strips(count, height, 0) for tile in tiles(strip, width, _WIDEST_TILE)])
    return fields
