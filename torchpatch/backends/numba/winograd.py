"""3×3 convolutions by Winograd's F(4×4, 3×3), after Lavin and Gray (2016). It takes a quarter of the multiplications.

Features are `(B, H, W, C)`, with the channels in the lanes. Each 6×6 tile of the input becomes 36 *modes*, in which
the convolution is one matrix product a mode. A few tiles at a time go through all three steps, in the cache.
"""

import math
import threading
from typing import Any

import numpy as np

from torchpatch.backends.numba.products import LINE, ROWS, aligned, block_columns, multiply_block, product
from torchpatch.backends.numba.runtime import kernel, routine
from torchpatch.backends.numba.simd import REGISTER_WIDTH, splat_and_load, store, where
from torchpatch.backends.threads import run_tasks

MODES = 36
PLAIN, PLUS_OTHER, ACTIVATED = range(3)

# The polynomials are evaluated at 0, ±A, ±B and infinity. These points round far less than the usual 1 and 2.
_A, _B = math.sqrt(0.5), math.sqrt(2)
_TILES_AT_ONCE = 24
_TASKS_A_THREAD = 12  # so that a thread that starts late or is held up leaves its share to the others
_splat, _load = splat_and_load(REGISTER_WIDTH)


def _filter_transform() -> np.ndarray:
    points = (0, _A, -_A, _B, -_B)
    rows = [np.array([1, at, at**2]) / math.prod(at - other for other in points if other != at) for at in points]
    line = np.stack([*rows, [0, 0, 1]])
    return np.kron(line, line).astype(np.float32)


_FILTER_TO_MODES = _filter_transform()  # (36, 9)


@routine
def _line_to_modes(source: np.ndarray, at: int, step: int, out: np.ndarray, to: int, out_step: int) -> None:
    d0, d1, d2 = _load(source, at), _load(source, at + step), _load(source, at + 2 * step)
    d3, d4, d5 = _load(source, at + 3 * step), _load(source, at + 4 * step), _load(source, at + 5 * step)
    store(out, to, d0 - 2.5 * d2 + d4)
    even, odd = d4 - 2 * d2, d3 - 2 * d1
    store(out, to + out_step, even + _A * odd)
    store(out, to + 2 * out_step, even - _A * odd)
    even, odd = d4 - 0.5 * d2, d3 - 0.5 * d1
    store(out, to + 3 * out_step, even + _B * odd)
    store(out, to + 4 * out_step, even - _B * odd)
    store(out, to + 5 * out_step, d1 - 2.5 * d3 + d5)


@routine
def _line_from_modes(modes: np.ndarray, at: int, step: int) -> tuple[Any, Any, Any, Any]:
    m1, m2 = _load(modes, at + step), _load(modes, at + 2 * step)
    m3, m4 = _load(modes, at + 3 * step), _load(modes, at + 4 * step)
    return (
        _load(modes, at) + (m1 + m2) + (m3 + m4),
        _A * (m1 - m2) + _B * (m3 - m4),
        0.5 * (m1 + m2) + 2 * (m3 + m4),
        _A / 2 * (m1 - m2) + 2 * _B * (m3 - m4) + _load(modes, at + 5 * step),
    )


@routine
def _line_from_modes_adjoint(source: np.ndarray, at: int, step: int, out: np.ndarray, to: int, out_step: int) -> None:
    g0, g1 = _load(source, at), _load(source, at + step)
    g2, g3 = _load(source, at + 2 * step), _load(source, at + 3 * step)
    store(out, to, g0)
    even, odd = g0 + 0.5 * g2, _A * (g1 + 0.5 * g3)
    store(out, to + out_step, even + odd)
    store(out, to + 2 * out_step, even - odd)
    even, odd = g0 + 2 * g2, _B * (g1 + 2 * g3)
    store(out, to + 3 * out_step, even + odd)
    store(out, to + 4 * out_step, even - odd)
    store(out, to + 5 * out_step, g3)


@routine
def _place(features: np.ndarray, tile: int) -> tuple[int, int, int]:
    """A tile's image, and the first row and column of its 4×4 outputs."""
    rows, columns = (features.shape[1] + 3) // 4, (features.shape[2] + 3) // 4
    return tile // (rows * columns), tile // columns % rows * 4, tile % columns * 4


@routine
def _square(features: np.ndarray, tile: int, margin: int, padded: np.ndarray) -> tuple[np.ndarray, int, int]:
    """Return the array that holds a tile with its margin, where it starts, and the step between its rows."""
    _, height, width, channels = features.shape
    image, top, left = _place(features, tile)
    top, left, side = top - margin, left - margin, 4 + 2 * margin
    start = ((image * height + top) * width + left) * channels
    if top >= 0 and left >= 0 and top + side <= height and left + side <= width:
        return features, start, width * channels
    for y in range(side):
        for x in range(side):
            is_inside = 0 <= top + y < height and 0 <= left + x < width
            at, to = start + (y * width + x) * channels, (y * side + x) * channels
            for channel in range(0, channels, REGISTER_WIDTH):
                store(padded, to + channel, _load(features, at + channel) if is_inside else _splat(0, padded))
    return padded, 0, side * channels


@routine
def _to_modes(
    features: np.ndarray, first: int, count: int, modes: np.ndarray, indent: int, padded: np.ndarray, work: Any
) -> None:
    channels = features.shape[3]
    for tile in range(count):
        source, start, step = _square(features, first + tile, 1, padded)
        for x in range(0, 6 * channels, REGISTER_WIDTH):
            _line_to_modes(source, start + x, step, work, x, 6 * channels)
        for y in range(0, MODES * channels, 6 * channels):
            for at in range(y, y + channels, REGISTER_WIDTH):
                _line_to_modes(work, at, channels, modes, indent + tile * modes.shape[1] + at, channels)


@routine
def _from_modes_adjoint(
    gradient: np.ndarray, first: int, count: int, modes: np.ndarray, padded: np.ndarray, work: Any
) -> None:
    channels = gradient.shape[3]
    for tile in range(count):
        source, start, step = _square(gradient, first + tile, 0, padded)
        for x in range(0, 4 * channels, REGISTER_WIDTH):
            _line_from_modes_adjoint(source, start + x, step, work, x, 6 * channels)
        for y in range(0, MODES * channels, 6 * channels):
            for at in range(y, y + channels, REGISTER_WIDTH):
                _line_from_modes_adjoint(work, at, channels, modes, tile * modes.shape[1] + at, channels)


@routine
def _from_modes(
    modes: np.ndarray, first: int, count: int, out: np.ndarray, other: np.ndarray, ending: int, work: Any
) -> None:
    _, height, width, channels = out.shape
    for tile in range(count):
        image, top, left = _place(out, first + tile)
        for x in range(0, 6 * channels, REGISTER_WIDTH):
            line = _line_from_modes(modes, tile * modes.shape[1] + x, 6 * channels)
            for y in range(4):
                store(work, y * 6 * channels + x, line[y])
        for y in range(min(4, height - top)):
            row = MODES * channels
            for channel in range(0, channels, REGISTER_WIDTH):
                line = _line_from_modes(work, y * 6 * channels + channel, channels)
                for x in range(4):
                    store(work, row + x * channels + channel, line[x])
            start = ((image * height + top + y) * width + left) * channels
            _finish(work, row, min(4, width - left) * channels, out, other, start, ending)


@routine
def _finish(work: Any, row: int, length: int, out: np.ndarray, other: np.ndarray, start: int, ending: int) -> None:
    if ending == PLAIN:
        for at in range(0, length, REGISTER_WIDTH):
            store(out, start + at, _load(work, row + at))
    elif ending == PLUS_OTHER:
        for at in range(0, length, REGISTER_WIDTH):
            store(out, start + at, _load(work, row + at) + _load(other, start + at))
    else:
        for at in range(0, length, REGISTER_WIDTH):
            value = _load(work, row + at)
            small = math.exp(-abs(value))
            sigmoid = where(value < 0, small, 1) / (1 + small)
            store(out, start + at, value * sigmoid)
            if other.size:
                store(other, start + at, sigmoid * (1 + value * (1 - sigmoid)))


@kernel
def _convolve(
    features: np.ndarray,
    filters: np.ndarray,
    out: np.ndarray,
    other: np.ndarray,
    ending: int,
    tiles: tuple[int, int],
    columns: int,
    modes: np.ndarray,
    padded: np.ndarray,
    work: np.ndarray,
) -> None:
    """A tile's modes lie at the end of its row. Its products overwrite those already used, which spares the cache."""
    inputs, outputs, step = features.shape[3], out.shape[3], modes.shape[1]
    indent = step - MODES * inputs
    for first in range(tiles[0], tiles[1], _TILES_AT_ONCE):
        count = min(_TILES_AT_ONCE, tiles[1] - first)
        _to_modes(features, first, count, modes, indent, padded, work)
        for mode in range(MODES):
            for tile in range(0, count, ROWS):
                for column in range(0, outputs, columns):
                    to, at = tile * step + mode * outputs + column, indent + tile * step + mode * inputs
                    start = (mode * outputs + column) * inputs
                    multiply_block(columns, modes, to, step, modes, at, step, 1, filters, start, columns, inputs, False)
        _from_modes(modes, first, count, out, other, ending, work)


@kernel
def _correlate(
    features: np.ndarray,
    gradient: np.ndarray,
    sums: np.ndarray,
    tiles: tuple[int, int],
    columns: int,
    modes: np.ndarray,
    d_products: np.ndarray,
    padded: np.ndarray,
    work: np.ndarray,
) -> None:
    inputs, outputs, step, d_step = features.shape[3], gradient.shape[3], modes.shape[1], d_products.shape[1]
    for first in range(tiles[0], tiles[1], _TILES_AT_ONCE):
        count = min(_TILES_AT_ONCE, tiles[1] - first)
        _to_modes(features, first, count, modes, 0, padded, work)
        _from_modes_adjoint(gradient, first, count, d_products, padded, work)
        for mode in range(MODES):
            for row in range(0, inputs, ROWS):
                for column in range(0, outputs, columns):
                    to, at = (mode * sums.shape[1] + row) * outputs + column, mode * inputs + row
                    start = mode * outputs + column
                    multiply_block(
                        columns, sums, to, outputs, modes, at, 1, step, d_products, start, d_step, count, True
                    )


def _scratch(channels: int, sets_of_modes: int) -> list[np.ndarray]:
    """A tile's row has a spare mode, and a spare cache line that keeps the rows out of each other's cache sets."""
    modes = [aligned(_TILES_AT_ONCE, (MODES + 1) * channels + LINE) for _ in range(sets_of_modes)]
    return [*modes, aligned(1, 6, 6, channels), aligned((MODES + 4) * channels)]


def _share_out(features: np.ndarray, tasks: int) -> list[tuple[int, int]]:
    images, height, width, _ = features.shape
    count = images * -(-height // 4) * -(-width // 4)
    step = max(1, -(-count // (tasks * _TILES_AT_ONCE))) * _TILES_AT_ONCE
    return [(first, min(first + step, count)) for first in range(0, count, step)]


def convolve(
    features: np.ndarray, weight: np.ndarray, out: np.ndarray, other: np.ndarray, ending: int, threads: int
) -> None:
    """`weight` is `(outputs, inputs, 3, 3)`. If `ACTIVATED`, `other` gets SiLU's slope."""
    columns = block_columns(len(weight))
    taps = weight.reshape(-1, columns, weight.shape[1], 9).transpose(3, 0, 2, 1)
    filters = product(_FILTER_TO_MODES, np.ascontiguousarray(taps).reshape(9, -1), 1)
    spare: dict[int, list[np.ndarray]] = {}

    def run(tiles: tuple[int, int]) -> None:
        if (thread := threading.get_ident()) not in spare:
            spare[thread] = _scratch(max(weight.shape[:2]), 1)
        _convolve(features, filters, out, other, ending, tiles, columns, *spare[thread])

    run_tasks(run, _share_out(features, 1 if threads == 1 else _TASKS_A_THREAD * threads))


def correlate(features: np.ndarray, gradient: np.ndarray, tasks: int) -> np.ndarray:
    """Return the gradient of the weight."""
    inputs, outputs = features.shape[3], gradient.shape[3]
    shares = {tiles: aligned(MODES, inputs + ROWS, outputs) for tiles in _share_out(features, tasks)}

    def run(tiles: tuple[int, int]) -> None:
        scratch = _scratch(max(inputs, outputs), 2)
        _correlate(features, gradient, shares[tiles], tiles, block_columns(outputs), *scratch)

    run_tasks(run, [*shares])
    d_taps = np.zeros((9, inputs + ROWS, outputs), np.float32)
    for sums in shares.values():
        d_taps += product(_FILTER_TO_MODES.T, sums.reshape(MODES, -1), 1).reshape(d_taps.shape)
    return np.ascontiguousarray(d_taps[:, :inputs].T).reshape(outputs, inputs, 3, 3)
