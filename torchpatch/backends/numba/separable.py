"""Separable filters in one pass over an image: each row is combined down into a line, and that line across."""

from typing import Any

import numpy as np

from torchpatch.backends.numba.runtime import kernel, routine
from torchpatch.backends.numba.simd import splat_and_load, store, where
from torchpatch.backends.threads import run_tasks

_LANES = 32
_ROWS_AT_ONCE = 128
_, _load = splat_and_load(_LANES)


@routine
def _combine(source: Any, starts: Any, taps: Any, takes_largest: bool, out: Any, to: int, width: int) -> None:
    for step in range(0, width, _LANES):
        x = min(step, width - _LANES)
        total = taps[0] * _load(source, starts[0] + x)
        for tap in range(1, len(taps)):
            value = taps[tap] * _load(source, starts[tap] + x)
            if takes_largest:
                total = where(total == total, where(total > value, total, value), total)  # a NaN wins, as in torch
            else:
                total += value
        store(out, to + x, total * taps[0] if takes_largest else total)


@kernel
def _filter_rows(
    plane: np.ndarray, taps: np.ndarray, steps: np.ndarray, takes_largest: bool, rows: Any, out: np.ndarray, work: Any
) -> None:
    (height, width), (line, starts), reach = out.shape, work, steps[-1] // 2
    flat = out.reshape(-1)  # one type of array, so that `_combine` compiles once
    for y in range(rows[0], rows[1]):
        for tap in range(len(taps)):
            starts[tap] = (height - 1 - abs(height - 1 - abs(y + steps[tap] - reach))) * width
        _combine(plane, starts, taps, takes_largest, line, reach, width)
        for x in range(1, reach + 1):
            line[reach - x], line[reach + width - 1 + x] = line[reach + x], line[reach + width - 1 - x]
        _combine(line, steps, taps, takes_largest, flat, y * width, width)


def filter_planes(planes: np.ndarray, taps: list[float], spacing: int, takes_largest: bool) -> np.ndarray:
    """Sum `(N, H, W)` under `outer(taps, taps)`, with mirrored borders. Each side must exceed the taps' span and 32.

    `takes_largest` gives the maximum instead if every tap is 1, and the minimum if every tap is -1.
    """
    out, (count, height, width) = np.empty_like(planes), planes.shape
    weights, steps = np.array(taps, planes.dtype), spacing * np.arange(len(taps))

    def run(task: tuple[int, int]) -> None:
        plane, top = task
        work = np.empty(width + steps[-1], planes.dtype), np.empty_like(steps)
        rows = top, min(top + _ROWS_AT_ONCE, height)
        _filter_rows(planes[plane].ravel(), weights, steps, takes_largest, rows, out[plane], work)

    run_tasks(run, [(plane, top) for plane in range(count) for top in range(0, height, _ROWS_AT_ONCE)])
    return out
