"""Block matching by squared distance.

A cell is `WIDTH` neighbouring candidates of one row of the window, one in each lane, so every load is contiguous.
The best are then chosen with no data-dependent sort: a cheap bound discards nearly all, and the rest are ranked by
counting.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from torchpatch.backends.numba.runtime import kernel, routine
from torchpatch.backends.numba.simd import LANE_NUMBERS, bits, lane, splat_and_load, store, where
from torchpatch.backends.numba.simd import REGISTER_WIDTH as WIDTH
from torchpatch.backends.threads import run_tasks

splat, load = splat_and_load(WIDTH)
_LARGEST = float(np.finfo(np.float32).max)
_TASKS_PER_IMAGE = 16


@routine
def _measure(
    pixels: np.ndarray, offsets: np.ndarray, reference: int, cells: np.ndarray, count: int, out: np.ndarray
) -> None:
    """Eight cells at a time hide the latency of the multiply-adds."""
    for cell in range(0, count, 8):
        c0, c1, c2, c3 = cells[cell], cells[cell + 1], cells[cell + 2], cells[cell + 3]
        c4, c5, c6, c7 = cells[cell + 4], cells[cell + 5], cells[cell + 6], cells[cell + 7]
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0, pixels)
        for index in range(len(offsets)):
            at = offsets[index]
            value = lane(load(pixels, reference + at), 0)
            d0, d1 = value - load(pixels, c0 + at), value - load(pixels, c1 + at)
            d2, d3 = value - load(pixels, c2 + at), value - load(pixels, c3 + at)
            s0, s1, s2, s3 = s0 + d0 * d0, s1 + d1 * d1, s2 + d2 * d2, s3 + d3 * d3
            d0, d1 = value - load(pixels, c4 + at), value - load(pixels, c5 + at)
            d2, d3 = value - load(pixels, c6 + at), value - load(pixels, c7 + at)
            s4, s5, s6, s7 = s4 + d0 * d0, s5 + d1 * d1, s6 + d2 * d2, s7 + d3 * d3
        sums = s0, s1, s2, s3, s4, s5, s6, s7
        for step in range(8):
            store(out, (cell + step) * WIDTH, where(sums[step] < _LARGEST, sums[step], _LARGEST))  # NaN goes last


@routine
def _bound(distances: np.ndarray, count: int, wanted: int, minima: np.ndarray) -> Any:
    """A distance that at least `wanted` candidates reach: the `wanted`-th smallest minimum of disjoint subsets."""
    vectors = len(minima) // WIDTH
    for vector in range(vectors):
        least = splat(np.inf, distances)
        for cell in range(vector, count, vectors):
            candidates = load(distances, cell * WIDTH)
            least = where(candidates < least, candidates, least)
        store(minima, vector * WIDTH, least)
    bound = splat(np.inf, distances)
    for vector in range(vectors):
        own, reached = load(minima, vector * WIDTH), splat(0, distances)
        for index in range(len(minima)):
            reached += where(minima[index] <= own, splat(1, own), 0)
        bound = where((wanted <= reached) & (own < bound), own, bound)
    result = lane(bound, 0)
    for index in range(1, WIDTH):
        result = min(result, lane(bound, index))
    return result


@routine
def _select(
    distances: np.ndarray,
    cells: np.ndarray,
    count: int,
    bound: float,
    out: np.ndarray,
    kept: np.ndarray,
    corners: np.ndarray,
) -> None:
    """Write the corners of the closest candidates to `out`, in order. Ties keep raster order."""
    size = ties = 0
    for first in range(0, count, 4):
        found = 0
        for step in range(4):
            found |= bits(load(distances, (first + step) * WIDTH) <= bound) << (step * WIDTH)
        while found:
            index = first * WIDTH + trailing_zeros(found)
            found &= found - 1
            kept[size], corners[size] = distances[index], cells[index // WIDTH] + index % WIDTH
            is_tie = distances[index] == bound
            ties += is_tie
            size += 1 - (is_tie & (ties > len(out)))  # a flat image ties everywhere
    for first in range(0, size, WIDTH):
        own, rank, numbers = load(kept, first), splat(0, kept), load(LANE_NUMBERS, 0)
        one = splat(1, kept)
        for other in range(first):
            rank += where(kept[other] <= own, one, 0)
        for other in range(first, min(first + WIDTH, size)):
            rank += where((kept[other] < own) | ((kept[other] == own) & (other - first < numbers)), one, 0)
        for other in range(first + WIDTH, size):
            rank += where(kept[other] < own, one, 0)
        for step in range(min(WIDTH, size - first)):
            place = int(lane(rank, step))
            if place < len(out):
                out[place] = corners[first + step]


@kernel
def _match(
    pixels: np.ndarray,
    shape: tuple[int, int],
    offsets: np.ndarray,
    side: int,
    radius: int,
    references: np.ndarray,
    out: np.ndarray,
) -> None:
    height, width = shape
    most = (2 * radius + 1) * (2 * radius // WIDTH + 1) + 8
    cells, corners = np.zeros(most, np.intp), np.empty(most * WIDTH, np.intp)
    distances, kept = np.empty(most * WIDTH, np.float32), np.empty(most * WIDTH, np.float32)
    minima = np.empty((2 * out.shape[1] // WIDTH + 1) * WIDTH, np.float32)
    for group in range(len(references)):
        reference = references[group]
        row, column = divmod(reference, width)
        top, bottom = max(row - radius, 0), min(row + radius, height - side) + 1
        left, right = max(column - radius, 0), min(column + radius, width - side) + 1
        per_row, count = (right - left - 1) // WIDTH + 1, (bottom - top) * ((right - left - 1) // WIDTH + 1)
        for y in range(bottom - top):
            for x in range(per_row):
                cells[y * per_row + x] = (top + y) * width + left + x * WIDTH
        _measure(pixels, offsets, reference, cells, count, distances)
        inside = load(LANE_NUMBERS, 0) < right - left - (per_row - 1) * WIDTH
        for cell in range(per_row - 1, count, per_row):
            store(distances, cell * WIDTH, where(inside, load(distances, cell * WIDTH), np.inf))
        for cell in range(count, count + 4):
            store(distances, cell * WIDTH, splat(np.inf, distances))
        distances[(row - top) * per_row * WIDTH + column - left] = -1
        bound = min(_bound(distances, count, out.shape[1], minima), np.float32(_LARGEST))
        _select(distances, cells, count, bound, out[group], kept, corners)


@kernel
def _track(
    pixels: np.ndarray,
    shape: tuple[int, int],
    offsets: np.ndarray,
    side: int,
    pages: int,
    frames: int,
    radius: int,
    still: float,
    groups: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each row of `groups` and of `out` is a group and then its course.

    The members are the first cells, with one lane each. The windows on the other pages follow.
    """
    height, montage_width = shape
    width, size = montage_width // pages, groups.shape[1] - frames
    most = size + frames * (2 * radius + 1) * (2 * radius // WIDTH + 1) + 8
    cells, corners = np.zeros(most, np.intp), np.empty(most * WIDTH, np.intp)
    distances, kept = np.empty(most * WIDTH, np.float32), np.empty(most * WIDTH, np.float32)
    minima, numbers = np.empty((2 * size // WIDTH + 1) * WIDTH, np.float32), load(LANE_NUMBERS, 0)
    for group in range(len(groups)):
        reference: Any = np.intp(groups[group, 0])
        page = reference % montage_width // width
        first = min(max(page - frames // 2, 0), pages - frames)
        for cell in range(size):
            cells[cell] = groups[group, cell]
        _measure(pixels, offsets, reference, cells, size, distances)
        worst, count = np.float32(0), size
        for cell in range(size):
            worst = max(worst, distances[cell * WIDTH])
            store(distances, cell * WIDTH, where(numbers < 1, load(distances, cell * WIDTH), np.inf))
        distances[0] = -1
        course, path = groups[group, size:], out[group, size:]
        path[page - first] = reference
        for direction in (1, -1):
            centre = reference
            for other in range(page + direction, first + frames if direction > 0 else first - 1, direction):
                expected, before = course[other - first], course[other - first - direction]
                row = centre // montage_width + expected // montage_width - before // montage_width
                column = centre % width + expected % width - before % width
                row, column = min(max(row, 0), height - side), min(max(column, 0), width - side)
                top, bottom = max(row - radius, 0), min(row + radius, height - side) + 1
                left, right = max(column - radius, 0), min(column + radius, width - side) + 1
                per_row, start = (right - left - 1) // WIDTH + 1, count
                for y in range(top, bottom):
                    for x in range(left, right, WIDTH):
                        cells[count] = y * montage_width + other * width + x
                        count += 1
                _measure(pixels, offsets, reference, cells[start:], count - start, distances[start * WIDTH :])
                inside = numbers < right - left - (per_row - 1) * WIDTH
                for cell in range(start + per_row - 1, count, per_row):
                    store(distances, cell * WIDTH, where(inside, load(distances, cell * WIDTH), np.inf))
                row, column = expected // montage_width, expected % width
                if top <= row < bottom and left <= column < right:
                    distances[(start + (row - top) * per_row) * WIDTH + column - left] *= np.float32(still)
                best = _first_least(distances, start, count)
                centre = cells[best // WIDTH] + best % WIDTH
                path[other - first] = centre
        for cell in range(count, count + 4):
            store(distances, cell * WIDTH, splat(np.inf, distances))
        bound = min(_bound(distances, count, size, minima), worst)
        _select(distances, cells, count, bound, out[group, :size], kept, corners)


@routine
def _first_least(distances: np.ndarray, start: int, stop: int) -> int:
    """The index of the least distance in a run of cells."""
    minima = splat(np.inf, distances)
    for cell in range(start, stop):
        candidates = load(distances, cell * WIDTH)
        minima = where(candidates < minima, candidates, minima)
    least = lane(minima, 0)
    for index in range(1, WIDTH):
        least = min(least, lane(minima, index))
    for cell in range(start, stop):
        found = bits(load(distances, cell * WIDTH) <= least)
        if found:
            return cell * WIDTH + int(trailing_zeros(found))
    return start * WIDTH


def match(guide: np.ndarray, references: np.ndarray, side: int, radius: int, count: int) -> np.ndarray:
    return _search(_match, guide, [references] * len(guide), (len(references), count), side, radius)


def track(guide: np.ndarray, groups: np.ndarray, side: int, *options: float) -> np.ndarray:
    return _search(_track, guide, groups, groups.shape[1:], side, *options)


def _search(
    work: Any, guide: np.ndarray, starts: Any, shape: tuple[int, ...], side: int, *options: float
) -> np.ndarray:
    """Run a kernel on runs of each image's `starts`, and return the groups that it finds, `(B, *shape)`."""
    images, channels, height, width = guide.shape
    pixels = np.concatenate([guide.ravel(), np.zeros(WIDTH, guide.dtype)])  # the last cell reads past the end
    within_patch = (np.arange(side)[:, None] * width + np.arange(side)).ravel()
    offsets = (np.arange(channels)[:, None] * height * width + within_patch).ravel()
    corners = np.empty((images, *shape), np.int32)
    step = max(256, -(-shape[0] // _TASKS_PER_IMAGE))

    def run(task: tuple[int, slice]) -> None:
        image, groups = task
        own = pixels[image * guide[0].size :]
        work(own, (height, width), offsets, side, *options, starts[image][groups], corners[image, groups])

    run_tasks(run, [(image, slice(at, at + step)) for image in range(images) for at in range(0, shape[0], step)])
    return corners
