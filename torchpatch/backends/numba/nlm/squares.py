"""Mean squared differences between patches, and their adjoint.

A pass covers `BLOCK` rows of pixels, from row `top`, and one row of the window, `down` rows below. Line
`row * search_size + k` of `distances` compares pixel (top + row, x) with (top + row + down, x + k - search_radius).
Every sum is direct: a running sum would carry a NaN, or a bright pixel's rounding error, along the image. Passes are
compiled for one patch radius, so that those sums unroll.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy import ndarray

from torchpatch.backends.numba.nlm.elementary import by_pointer, inlined, load, slide, splat
from torchpatch.backends.numba.nlm.layout import BLOCK, LANES, Layout
from torchpatch.backends.numba.nlm.slopes import slopes_of_row
from torchpatch.backends.numba.nlm.weights import Walk, gather, paired_columns, reverse
from torchpatch.backends.numba.simd import opaque, store


@inlined
def _next_square(guide: ndarray, above: int, shift: int, stride: int) -> Any:
    at = opaque(above + stride)
    difference = load(guide, at) - load(guide, at + shift)
    return difference * difference, at


@inlined
def _column_sums(guide: ndarray, above: int, shift: int, stride: int, radius: int) -> Any:
    """Sum squared differences down four overlapping columns of `2 * radius + 1` pixels, from the row after `above`."""
    first, at = _next_square(guide, above, shift, stride)
    second, at = _next_square(guide, at, shift, stride)
    third, at = _next_square(guide, at, shift, stride)
    fourth, at = _next_square(guide, at, shift, stride)
    if radius == 0:
        return first, second, third, fourth
    upper, lower, shared = third, fourth, fourth
    if radius > 1:
        core = fourth
        for _ in range(4, 2 * radius + 1):
            square, at = _next_square(guide, at, shift, stride)
            core += square
        shared, at = _next_square(guide, at, shift, stride)
        upper, lower = core + third, core + shared
    next_to_last, at = _next_square(guide, at, shift, stride)
    upper, lower = upper + second, lower + next_to_last
    return upper + first, upper + shared, lower + third, lower + _next_square(guide, at, shift, stride)[0]


@inlined
def _sum_columns(guide: ndarray, sums: ndarray, layout: Layout, top: int, shift: int, radius: int) -> None:
    stride = layout.stride
    for plane in range(0, guide.size, layout.area):
        above = plane + layout.origin + (top - radius - 1) * stride
        for x in range(layout.start, layout.stop, LANES):
            a, b, c, d = _column_sums(guide, above + x, shift, stride, radius)
            line = layout.margin + x
            if plane:
                a, b = a + load(sums, line), b + load(sums, line + stride)
                c, d = c + load(sums, line + 2 * stride), d + load(sums, line + 3 * stride)
            store(sums, line, a)
            store(sums, line + stride, b)
            store(sums, line + 2 * stride, c)
            store(sums, line + 3 * stride, d)


@inlined
def _every_other(lines: ndarray, at: int, radius: int) -> Any:
    total = load(lines, at + radius)
    for step in range(1, radius):
        total += load(lines, at + radius - 2 * step)
    return total


@inlined
def _row_sum(lines: ndarray, at: int, radius: int, before: Any) -> Any:
    """Sum along a line. Half the terms are the other half, one lane on; `before` is that half from the last vector."""
    if radius == 0:
        return load(lines, at), before
    half = _every_other(lines, at, radius)
    return half + slide(before, half) + load(lines, at - radius), half


@inlined
def _sum_rows(sums: ndarray, out: ndarray, layout: Layout, k: int, finish: Any, radius: int) -> None:
    """Store `share * mean + keep * source` at `target`; these two are offsets from each row's line."""
    (target, source, share, keep), (start, stop) = finish, paired_columns(layout, k)
    gain = splat(share / (2 * radius + 1) ** 2, out)
    for row in range(BLOCK):
        line = layout.margin + row * layout.stride
        slot = layout.margin + (row * (2 * layout.search_radius + 1) + k) * layout.stride
        before = _every_other(sums, line + start - LANES, radius)
        for x in range(start, stop, LANES):
            total, before = _row_sum(sums, line + x, radius, before)
            store(out, slot + target + x, gain * total + keep * load(out, slot + source + x) if keep else gain * total)


@cache
def square_distances(radius: int, dtype: Any, with_box: bool) -> Any:
    """Return the pass that fills the lines from `first`. Box is built up from the largest square to the smallest."""

    def measure(guide: ndarray, sums: ndarray, out: ndarray, layout: Layout, top: int, down: int, first: int) -> None:
        for k in range(first, 2 * layout.search_radius + 1):
            shift = down * layout.stride + k - layout.search_radius
            _sum_columns(guide, sums, layout, top, shift, radius)
            _sum_rows(sums, out, layout, k, (0, 0, 1.0, 0.0), radius)
            if with_box:
                source, keep = 0, 1 / radius
                for smaller in range(radius - 1, 0, -1):
                    _sum_columns(guide, sums, layout, top, shift, smaller)
                    _sum_rows(sums, out, layout, k, (layout.box_offset, source, 1 / radius, keep), smaller)
                    source, keep = layout.box_offset, 1.0

    measure.__qualname__ += f"_{radius}_{with_box}"  # cached closures must not share a symbol
    return by_pointer(measure, dtype, 3)


@inlined
def _two_column_sums(slopes: ndarray, rows: ndarray, first: int, at: int, radius: int) -> Any:
    """Rows are added in twos, and the next call's twos are the same ones, which the compiler then shares."""
    shared = splat(-0.0, slopes)
    for row in range(first + 1, first + 2 * radius, 2):
        shared += load(slopes, rows[row] + at) + load(slopes, rows[row + 1] + at)
    return shared + load(slopes, rows[first] + at), shared + load(slopes, rows[first + 2 * radius + 1] + at)


@inlined
def _sum_slopes(arrays: Any, layout: Layout, k: int, source: Any, radius: int, adds: bool) -> None:
    """Give each pixel at step k the sum of the slopes of the squares that hold it. `rows[first]` is the top one's."""
    (slopes, rows, sums, coefficients), (first, offset, gain), stride = arrays, source, layout.stride
    for x in range(layout.margin + layout.start, layout.margin + layout.stop, LANES):
        at = opaque(offset + k * stride + x)
        columns = _two_column_sums(slopes, rows, first, at, radius) + _two_column_sums(
            slopes, rows, first + 2, at, radius
        )
        for row in range(BLOCK):
            store(sums, row * stride + x, columns[row])
    scale = splat(2 * gain / (2 * radius + 1) ** 2, slopes)
    for row in range(BLOCK):
        line, before = (row * (2 * layout.search_radius + 1) + k) * stride, splat(0, slopes)
        for x in range(layout.margin + layout.start, layout.margin + layout.stop, LANES):
            total, before = _row_sum(sums, row * stride + x, radius, before)
            store(coefficients, line + x, scale * total + load(coefficients, line + x) if adds else scale * total)


@cache
def spread_squares(radius: int, dtype: Any, with_box: bool) -> Any:
    """Return the adjoint of `square_distances`, which takes the gradients of the distances, `slopes`.

    A pixel's gradient is `Σ c (pixel - neighbour)`: `gradient` gathers `Σ c neighbour`, and `Σ c` in its last plane.
    It lags `radius` rows behind the slopes, so that each c is complete. With adaptive kernels, the slopes of the
    largest square come first in a block, and those of the smaller ones lie behind them.
    """

    def spread(
        guide: ndarray,
        slopes: ndarray,
        sums: ndarray,
        coefficients: ndarray,
        gradient: ndarray,
        layout: Layout,
        top: int,
        down: int,
        first: int,
    ) -> None:
        stride, side, rows = layout.stride, 2 * layout.search_radius + 1, np.empty(2 * radius + BLOCK, np.intp)
        for row in range(len(rows)):
            rows[row] = slopes_of_row(slopes, layout, top - 2 * radius + row)
        arrays, gain = (slopes, rows, sums, coefficients), 1 / radius if with_box and not layout.box_offset else 1.0
        for k in range(first, side):
            _sum_slopes(arrays, layout, k, (0, 0, gain), radius, False)
            if with_box:
                for smaller in range(radius - 1, 0, -1):
                    _sum_slopes(arrays, layout, k, (radius - smaller, layout.box_offset, gain), smaller, True)
        for row in range(max(-top - down, 0), BLOCK):
            own = layout.origin + (top - radius + row) * stride
            other = own + down * stride - layout.search_radius
            walk = Walk(own, other, 1, 0, 0, 0, layout.margin + row * side * stride, stride, first, side)
            for _ in range(2):
                gather(guide, coefficients, gradient, walk, (layout.start, layout.stop))
                walk = reverse(walk, layout)

    spread.__qualname__ += f"_{radius}_{with_box}"
    return by_pointer(spread, dtype, 5)
