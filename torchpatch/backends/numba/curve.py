"""The three functions of `noise.curve.NoiseCurve`, fused with the search for each pixel's piece."""

import math

import numpy as np

from torchpatch.backends.conventions import CURVE_INVERSE, CURVE_SIGMA
from torchpatch.backends.numba.runtime import kernel
from torchpatch.backends.numba.simd import splat_and_load, store, where
from torchpatch.backends.threads import run_tasks

_LANES = 16
_PIXELS_AT_ONCE = 1 << 16
_splat, _load = splat_and_load(_LANES)


@kernel
def _evaluate(
    pixels: np.ndarray, knots: np.ndarray, tables: np.ndarray, function: int, span: tuple[int, int], out: np.ndarray
) -> None:
    for step in range(span[0], span[1], _LANES):
        at = min(step, span[1] - _LANES)
        value = _load(pixels, at)
        start, sigma = _splat(tables[0, 0], value), _splat(tables[1, 0], value)
        gain, stable = _splat(tables[2, 0], value), _splat(tables[3, 0], value)
        for piece in range(1, len(knots) + 1):
            is_past = knots[piece - 1] <= value
            start, sigma = where(is_past, tables[0, piece], start), where(is_past, tables[1, piece], sigma)
            gain, stable = where(is_past, tables[2, piece], gain), where(is_past, tables[3, piece], stable)
        if function == CURVE_INVERSE:
            rise = value - stable
            store(out, at, start + sigma * rise * (1 + gain * rise / 4))
            continue
        rise = (value - start) / sigma
        variance = 1 + gain * rise
        if function == CURVE_SIGMA:
            store(out, at, sigma * math.sqrt(variance))
        else:
            store(out, at, stable + 2 * rise / (1 + math.sqrt(where(variance < 1e-12, 1e-12, variance))))


def evaluate(planes: np.ndarray, knots: np.ndarray, tables: np.ndarray, function: int) -> np.ndarray:
    """`planes` is `(N, pixels)`, `knots` is `(N, K)` and `tables` is `(N, 4, K + 1)`."""
    count, length = planes.shape
    planes = np.pad(planes, [(0, 0), (0, _LANES)]) if length < _LANES else planes
    out, cuts = (
        np.empty_like(planes),
        np.linspace(0, planes.shape[1], 2 + length // _PIXELS_AT_ONCE, dtype=int).tolist(),
    )

    def run(task: tuple[int, int]) -> None:
        plane, part = task
        _evaluate(planes[plane], knots[plane], tables[plane], function, (cuts[part], cuts[part + 1]), out[plane])

    run_tasks(run, [*np.ndindex(count, len(cuts) - 1)])
    return out[:, :length]
