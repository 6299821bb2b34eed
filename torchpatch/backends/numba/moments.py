"""The second and fourth moments of every patch's spectrum.

Neighbouring patches of one row fill the SIMD lanes. Each pixel row under them is transformed once, into `rows`,
`(frequency, pixel row, cosine or sine, lane)`, for all the patches that share it. Waves are centred on the patch, so
cosines are even and sines odd, and the column transform needs half of its taps. All of it is in float64, where the
fourth power of any float32 fits.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from torchpatch.backends.numba.runtime import kernel
from torchpatch.backends.numba.simd import WIDTH, lane, load, splat, store
from torchpatch.backends.threads import run_tasks

_TILE_ROWS, _TILE_COLUMNS = 96, 128


class _Tile(NamedTuple):
    patches: tuple[int, slice, slice, slice]
    pixels: tuple[int, slice, slice]
    tops: np.ndarray
    lefts: np.ndarray


def forward(
    planes: np.ndarray, tops: np.ndarray, lefts: np.ndarray, waves: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """Return `(planes, rows, 2, columns)`, in float64: the means of |F|² and |F|⁴ over each patch's DFT."""
    moments = np.empty((len(planes), len(tops), 2, len(lefts)))

    def work(tile: _Tile) -> None:
        moments[tile.patches] = _forward(_float64(planes[tile.pixels]), tile.tops, tile.lefts, waves, shares)

    run_tasks(work, list(_tiles(len(planes), tops, lefts, waves.shape[2])))
    return moments


def backward(
    pulls: np.ndarray, planes: np.ndarray, tops: np.ndarray, lefts: np.ndarray, waves: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """Return the gradient in the pixels. `pulls` holds the gradients in each patch's second and fourth moment."""
    tiles = list(_tiles(len(planes), tops, lefts, waves.shape[2]))
    parts: dict[int, np.ndarray] = {}

    def work(index: int) -> None:
        tile = tiles[index]
        pixels, pull = _float64(planes[tile.pixels]), _float64(pulls[tile.patches])
        parts[index] = _backward(pixels, tile.tops, tile.lefts, waves, shares, pull).astype(planes.dtype)

    run_tasks(work, range(len(tiles)))
    total = np.zeros_like(planes)
    with np.errstate(invalid="ignore"):
        for index, tile in enumerate(tiles):  # tiles overlap, so they are added here, in a fixed order
            total[tile.pixels] += parts[index]
    return total


def _float64(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.float64)


def _tiles(count: int, tops: np.ndarray, lefts: np.ndarray, side: int) -> Iterator[_Tile]:
    for plane, row, column in product(
        range(count), range(0, len(tops), _TILE_ROWS), range(0, len(lefts), _TILE_COLUMNS)
    ):
        rows, columns = slice(row, row + _TILE_ROWS), slice(column, column + _TILE_COLUMNS)
        top, left = tops[rows], lefts[columns]
        pixels = plane, slice(top[0], top[-1] + side), slice(left[0], left[-1] + side)
        yield _Tile((plane, rows, slice(None), columns), pixels, top - top[0], left - left[0])


@kernel
def _transform_rows(pixels: np.ndarray, lefts: np.ndarray, first: int, waves: np.ndarray, rows: np.ndarray) -> None:
    """Fill `rows` for the patches from `lefts[first]` on. Spare lanes repeat the last patch."""
    _, frequencies, side = waves.shape
    line = np.empty((side, WIDTH))
    for y in range(len(pixels)):
        for slot in range(WIDTH):
            left = lefts[min(first + slot, len(lefts) - 1)]
            for x in range(side):
                line[x, slot] = pixels[y, left + x]
        for v in range(frequencies):
            cos = sin = splat(0.0, rows)
            for x in range(side):
                cos += waves[0, v, x] * load(line, x * WIDTH)
                sin += waves[1, v, x] * load(line, x * WIDTH)
            store(rows, (v * len(pixels) + y) * 2 * WIDTH, cos)
            store(rows, ((v * len(pixels) + y) * 2 + 1) * WIDTH, sin)


@kernel
def _fold(rows: np.ndarray, start: int, side: int, folded: np.ndarray) -> None:
    """Add and subtract the mirrored rows of the patch whose first is row `start` of the flattened `rows`."""
    for y in range((side + 1) // 2):
        share = 0.5 if 2 * y + 1 == side else 1.0
        for kind in range(2):
            near = load(rows, ((start + y) * 2 + kind) * WIDTH)
            far = load(rows, ((start + side - 1 - y) * 2 + kind) * WIDTH)
            store(folded, (4 * y + kind) * WIDTH, share * (near + far))
            store(folded, (4 * y + 2 + kind) * WIDTH, near - far)


@kernel
def _project(waves: np.ndarray, row: int, count: int, source: np.ndarray) -> tuple[Any, Any, Any, Any]:
    """Sum `source`, `(count, 4, lane)`: two of its four against a row of cosines, and two against one of sines."""
    cos_cos = cos_sin = sin_cos = sin_sin = splat(0.0, source)
    for k in range(count):
        cos, sin = waves[0, row, k], waves[1, row, k]
        cos_cos += cos * load(source, 4 * k * WIDTH)
        cos_sin += cos * load(source, (4 * k + 1) * WIDTH)
        sin_cos += sin * load(source, (4 * k + 2) * WIDTH)
        sin_sin += sin * load(source, (4 * k + 3) * WIDTH)
    return cos_cos, cos_sin, sin_cos, sin_sin


@kernel
def _forward(
    pixels: np.ndarray, tops: np.ndarray, lefts: np.ndarray, waves: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    _, frequencies, side = waves.shape
    rows, folded = np.empty((frequencies, len(pixels), 2, WIDTH)), np.empty((frequencies, 4, WIDTH))
    moments = np.empty((len(tops), 2, len(lefts)))
    for first in range(0, len(lefts), WIDTH):
        _transform_rows(pixels, lefts, first, waves, rows)
        for row in range(len(tops)):
            second = fourth = splat(0.0, rows)
            for v in range(frequencies):
                _fold(rows, v * len(pixels) + tops[row], side, folded)
                for u in range(frequencies):
                    cc, cs, sc, ss = _project(waves, u, (side + 1) // 2, folded)
                    even, odd = cc * cc + cs * cs + sc * sc + ss * ss, 2.0 * (cs * sc - cc * ss)
                    second += shares[u] * shares[v] * even
                    fourth += shares[u] * shares[v] * (even * even + odd * odd)
            for slot in range(min(WIDTH, len(lefts) - first)):
                moments[row, 0, first + slot], moments[row, 1, first + slot] = lane(second, slot), lane(fourth, slot)
    return moments


@kernel
def _backward(
    pixels: np.ndarray, tops: np.ndarray, lefts: np.ndarray, waves: np.ndarray, shares: np.ndarray, pulls: np.ndarray
) -> np.ndarray:
    _, frequencies, side = waves.shape
    rows, folded = np.empty((frequencies, len(pixels), 2, WIDTH)), np.empty((frequencies, 4, WIDTH))
    d_spectrum, pull = np.empty((frequencies, 4, WIDTH)), np.zeros((2, WIDTH))
    transposed, total = np.empty((2, side, frequencies)), np.zeros(pixels.shape)
    for x in range(side):
        for u in range(frequencies):
            transposed[0, x, u], transposed[1, x, u] = waves[0, u, x], waves[1, u, x]
    for first in range(0, len(lefts), WIDTH):
        _transform_rows(pixels, lefts, first, waves, rows)
        d_rows, used = np.zeros(rows.shape), min(WIDTH, len(lefts) - first)
        for row in range(len(tops)):
            for slot in range(used):
                pull[0, slot], pull[1, slot] = pulls[row, 0, first + slot], pulls[row, 1, first + slot]
            d_second, d_fourth = load(pull, 0), load(pull, WIDTH)
            for v in range(frequencies):
                start = v * len(pixels) + tops[row]
                _fold(rows, start, side, folded)
                for u in range(frequencies):
                    cc, cs, sc, ss = _project(waves, u, (side + 1) // 2, folded)
                    share = 2.0 * shares[u] * shares[v]
                    d_even = share * (d_second + 2.0 * d_fourth * (cc * cc + cs * cs + sc * sc + ss * ss))
                    d_odd = 4.0 * share * d_fourth * (cs * sc - cc * ss)
                    store(d_spectrum, 4 * u * WIDTH, d_even * cc - d_odd * ss)
                    store(d_spectrum, (4 * u + 1) * WIDTH, d_even * cs + d_odd * sc)
                    store(d_spectrum, (4 * u + 2) * WIDTH, d_even * sc + d_odd * cs)
                    store(d_spectrum, (4 * u + 3) * WIDTH, d_even * ss - d_odd * cc)
                for y in range((side + 1) // 2):
                    cc, cs, sc, ss = _project(transposed, y, frequencies, d_spectrum)
                    _add_pair(d_rows, start + y, cc + sc, cs + ss)
                    if 2 * y + 1 < side:
                        _add_pair(d_rows, start + side - 1 - y, cc - sc, cs - ss)
        for y in range(len(pixels)):
            for x in range(side):
                line = splat(0.0, rows)
                for v in range(frequencies):
                    at = (v * len(pixels) + y) * 2 * WIDTH
                    line += waves[0, v, x] * load(d_rows, at) + waves[1, v, x] * load(d_rows, at + WIDTH)
                for slot in range(used):
                    total[y, lefts[first + slot] + x] += lane(line, slot)
    return total


@kernel
def _add_pair(rows: np.ndarray, row: int, cos: Any, sin: Any) -> None:
    store(rows, 2 * row * WIDTH, load(rows, 2 * row * WIDTH) + cos)
    store(rows, (2 * row + 1) * WIDTH, load(rows, (2 * row + 1) * WIDTH) + sin)
