"""Adaptive search regions. A sorting network orders the distances of neighbouring pixels at once, one in each lane."""

from functools import cache
from typing import Any

import numpy as np
from numpy import ndarray

from torchpatch.kernels.lanes import WIDTH, bits, load, splat, store, where
from torchpatch.kernels.nlm.elementary import inner, larger, smaller
from torchpatch.kernels.nlm.layout import BLOCK, UNIFORM, Canvas, Layout, Tile, aligned_zeros, strips, tiles
from torchpatch.kernels.nlm.squares import square_distances
from torchpatch.kernels.runtime import kernel, run_tasks

_WIDEST_TILE = 128  # every distance of a block of rows is held at once


@cache
def sorting_network(count: int) -> ndarray:
    """Return the pairs to compare and exchange, `(N, 2)`, in Batcher's merge exchange sort (Knuth, 5.2.2 M)."""
    pairs = []
    top = part = 1 << (count - 1).bit_length() >> 1
    while part:
        merged, residue, gap = top, 0, part
        while gap:
            pairs += [(low, low + gap) for low in range(count - gap) if low & part == residue]
            merged, residue, gap = merged >> 1, part, merged - part
        part >>= 1
    return np.array(pairs, np.int32)


@inner
def _grow(ordered: ndarray, limits: ndarray, scale: Any) -> Any:
    """Return how many of the sorted distances join the region, and the farthest of them."""
    nearest = farthest = load(ordered, 0)
    size = total = squares = splat(0, ordered)
    growing = size == 0
    for index in range(len(limits)):
        distance = load(ordered, index * WIDTH)
        size, farthest = size + where(growing, splat(1, size), 0), where(growing, distance, farthest)
        excess = (distance - nearest) * scale
        total, squares = total + excess, squares + excess * excess
        growing &= squares - total * total * (1 / (index + 1)) <= limits[index] * max(index, 1)
        if not bits(growing):
            break
    return size, farthest


@inner
def _last_place(distances: ndarray, size: Any, below: Any, up_to: Any) -> Any:
    """Return the place of the last tied distance that fits in the region. `distances` lacks the window's centre."""
    one, left = splat(1, size), size
    last = splat(0, size)
    for index in range(len(distances)):
        left -= where(load(distances, index * WIDTH) < below, one, 0)
    for index in range(len(distances)):
        distance = load(distances, index * WIDTH)
        left -= where((below <= distance) & (distance <= up_to), one, 0)
        last += where(left > 0, one, 0)
    return last + where(last < len(distances) // 2, 0, one)


@kernel
def _search(
    guide: ndarray, unit: ndarray, rule: Any, network: ndarray, scratch: Any, fields: ndarray, layout: Layout
) -> None:
    (limits, tie, huge), (sums, distances, unsorted, ordered) = rule, scratch
    side = 2 * layout.search_radius + 1
    for top in range(0, layout.height, BLOCK):
        for row in range(side):
            lines = distances[row * BLOCK * side :]
            square_distances(guide, sums, lines, layout, top, row - layout.search_radius, np.intp(0))
        for row in range(min(BLOCK, layout.height - top)):
            for x in range(0, layout.width, WIDTH):
                slot = 0
                for down in range(side):
                    for right in range(side):
                        line = (down * BLOCK + row) * side + right
                        distance = smaller(load(distances, layout.margin + line * layout.stride + x), splat(huge, unit))
                        if down != layout.search_radius or right != down:
                            store(unsorted, slot, distance)
                            store(ordered, slot, distance)
                            slot += WIDTH
                for pair in range(len(network)):
                    low, high = network[pair, 0], network[pair, 1]
                    a, b = load(ordered, low), load(ordered, high)
                    store(ordered, low, smaller(a, b))
                    store(ordered, high, larger(a, b))
                at = layout.origin + (top + row) * layout.stride + x
                size, farthest = _grow(ordered, limits, 1 / load(unit, at))
                below, up_to = farthest * (1 - tie), farthest * (1 + tie)
                for index, field in enumerate((size, below, up_to, _last_place(unsorted, size, below, up_to))):
                    store(fields, index * layout.area + at, field)


def search_regions(
    guide: ndarray, unit: ndarray, limits: ndarray, patch_size: int, search_size: int, tie: float
) -> ndarray:
    """Return the fields of each pixel's region, `(B, 4, H, W)`. `guide` is padded by the reach."""
    count, _, height, width = unit.shape
    fields = np.empty((count, 4, height, width), guide.dtype)
    rule, network = (limits, tie, float(np.finfo(guide.dtype).max)), sorting_network(len(limits)) * WIDTH

    def run(tile: Tile) -> None:
        canvas = Canvas(tile, UNIFORM, patch_size, search_size, guide.dtype)
        columns = (aligned_zeros(len(limits), WIDTH, guide.dtype) for _ in range(2))
        scratch, found = (canvas.lines(BLOCK), canvas.lines(BLOCK * search_size**2), *columns), canvas.planes(4)
        _search(canvas.copy(guide, canvas.reach), canvas.copy(unit), rule, network, scratch, found, canvas.layout)
        canvas.cut(fields)[:] = canvas.view(found)

    run_tasks(run, [tile for strip in strips(count, height, 0) for tile in tiles(strip, width, _WIDEST_TILE)])
    return fields
