"""Moves groups of patches between an image and lane matrices, a band of rows at a time.

Each task sums into its own copy of the rows that its groups touch, and the copies are added in a fixed order, so the
result does not depend on the threads. A patch's row is one vector; a transpose turns `WIDTH` of them into lanes.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchpatch.backends.numba.matrices import GROUPS, some_groups
from torchpatch.backends.numba.matrices import load as load_groups
from torchpatch.backends.numba.runtime import allocator, routine
from torchpatch.backends.numba.simd import WIDTH, lane, load, splat, store, transpose
from torchpatch.backends.threads import run_tasks

_TASKS_PER_IMAGE = 16
_LEAST_GROUPS_PER_TASK = 512
_RUNS = GROUPS // WIDTH  # the transposes that fill all of the lanes


def run_on_bands(
    work: Callable[..., Any],
    corners: np.ndarray,
    side: int,
    reads: Sequence[np.ndarray],
    sums: Sequence[np.ndarray],
    per_group: Sequence[np.ndarray],
    *shared: Any,
) -> list[Any]:
    """Call `work(corners, width, side, *reads, *sums, *per_group, *shared)` on every band, and return its results.

    `reads` and `sums` are `(B, C, H, W)` and reach `work` as `(C, pixels)`. `per_group` are `(B, N, ...)`.
    """
    images, groups, _ = corners.shape
    width = reads[0].shape[-1]
    step = max(_LEAST_GROUPS_PER_TASK, -(-groups // _TASKS_PER_IMAGE))
    tasks = [(image, slice(at, at + step)) for image in range(images) for at in range(0, groups, step)]
    done: dict[int, Any] = {}

    def run(number: int) -> None:
        image, own = tasks[number]
        top, bottom = corners[image, own].min() // width, corners[image, own].max() // width + side
        size = (bottom - top) * width
        bands = [np.zeros((array.shape[1], size + WIDTH), array.dtype) for array in (*reads, *sums)]
        for band, array in zip(bands, reads, strict=False):
            band[:, :size] = array[image, :, top:bottom].reshape(-1, size)
        values = (array[image, own] for array in per_group)
        result = work(corners[image, own] - np.int32(top * width), width, side, *bands, *values, *shared)
        done[number] = result, (image, slice(None), slice(top, bottom)), bands[len(reads) :]

    run_tasks(run, range(len(tasks)))
    for number in range(len(tasks)):
        _, rows, bands = done[number]
        for array, band in zip(sums, bands, strict=True):
            array[rows] += band[:, :-WIDTH].reshape(len(band), -1, width)
    return [done[number][0] for number in range(len(tasks))]


@allocator
def lane_scratch(count: int, like: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `groups` and `starts` of `deal`, and the `scratch` of `pick`."""
    return np.empty(GROUPS, np.intp), np.empty((count, GROUPS), np.intp), np.zeros(GROUPS, like.dtype)


@routine
def count_steps(corners: np.ndarray) -> int:
    return (len(corners) + GROUPS - 1) // GROUPS


@routine
def deal(corners: np.ndarray, step: int, groups: np.ndarray, starts: np.ndarray) -> int:
    """Give each lane its group for this step and that group's corners. Return how many lanes have their own.

    The lanes' groups lie far apart, since overlapping stores in quick succession stall. Spare lanes repeat a group.
    """
    steps = count_steps(corners)
    for index in range(GROUPS):
        groups[index] = min(index * steps + step, len(corners) - 1)
        for patch in range(corners.shape[1]):
            starts[patch, index] = corners[groups[index], patch]
    return (len(corners) - 1 - step) // steps + 1


@routine
def pick(values: np.ndarray, indices: np.ndarray, scratch: np.ndarray) -> Any:
    """`values[indices]` as lanes."""
    for index in range(GROUPS):
        scratch[index] = values[indices[index]]
    return load_groups(scratch, 0)


@routine
def add_at(values: np.ndarray, indices: np.ndarray, lanes: Any, live: int) -> None:
    """`values[indices] += lanes`, for the first `live` lanes."""
    for index in range(live):
        values[indices[index]] += lane(lanes, index)


@routine
def gather(out: Any, pixels: np.ndarray, starts: np.ndarray, width: int, side: int) -> None:
    """Fill each row of `out` with a patch. It overruns a row by up to `WIDTH` elements."""
    for run in range(out.rows * _RUNS):
        patch, first = run // _RUNS, run % _RUNS * WIDTH
        some, own = some_groups(out, first), starts[patch]
        a, b, c, d = own[first], own[first + 1], own[first + 2], own[first + 3]
        e, f, g, h = own[first + 4], own[first + 5], own[first + 6], own[first + 7]
        for y in range(side):
            for x in range(0, side, WIDTH):
                at, to = y * width + x, y * side + x
                upper = load(pixels, a + at), load(pixels, b + at), load(pixels, c + at), load(pixels, d + at)
                lower = load(pixels, e + at), load(pixels, f + at), load(pixels, g + at), load(pixels, h + at)
                columns = transpose(upper + lower)
                for step in range(WIDTH):
                    some[patch, to + step] = columns[step]


@routine
def scatter(pixels: np.ndarray, patches: Any, starts: np.ndarray, width: int, side: int, live: int) -> None:
    """The adjoint of `gather`, for the first `live` lanes."""
    zero = splat(0, pixels)
    for run in range(patches.rows * _RUNS):
        patch, first = run // _RUNS, run % _RUNS * WIDTH
        some = some_groups(patches, first)
        for y in range(side):
            for x in range(0, side, WIDTH):
                at, left = y * side + x, side - x
                rows = transpose(
                    (
                        some[patch, at],
                        some[patch, at + 1] if left > 1 else zero,
                        some[patch, at + 2] if left > 2 else zero,
                        some[patch, at + 3] if left > 3 else zero,
                        some[patch, at + 4] if left > 4 else zero,
                        some[patch, at + 5] if left > 5 else zero,
                        some[patch, at + 6] if left > 6 else zero,
                        some[patch, at + 7] if left > 7 else zero,
                    )
                )
                for index in range(WIDTH):
                    if first + index < live:
                        to = starts[patch, first + index] + y * width + x
                        store(pixels, to, load(pixels, to) + rows[index])
