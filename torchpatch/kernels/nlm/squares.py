"""Mean squared differences between patches, and their adjoint.

A call covers `BLOCK` rows of pixels, from row `top`, and one row of the window, `down` rows below. Line
`row * search_size + k` of `distances` compares pixel (top + row, x) with (top + row + down, x + k - search_radius).
Every sum is direct: a running sum would carry a NaN, or a bright pixel's rounding error, along the image.
"""

from typing import Any

from numpy import ndarray

from torchpatch.kernels.lanes import WIDTH, load, splat, store
from torchpatch.kernels.nlm.elementary import inlined, inner
from torchpatch.kernels.nlm.layout import ADAPTIVE, BLOCK, UNIFORM, Layout


@inlined
def box_offset(layout: Layout) -> int:
    """How far the Box distances lie behind the uniform ones, when both are needed and they differ."""
    both = (layout.measure == ADAPTIVE) & (layout.patch_radius > 1)
    return both * BLOCK * (2 * layout.search_radius + 1) * layout.stride


@inlined
def _square(guide: ndarray, at: int, shift: int) -> Any:
    difference = load(guide, at) - load(guide, at + shift)
    return difference * difference


@inlined
def _column_sums(guide: ndarray, at: int, shift: int, stride: int, radius: int) -> Any:
    """Sum squared differences down four overlapping columns of `2 * radius + 1` pixels; `at` is the first one's top."""
    first, second, third = (
        _square(guide, at, shift),
        _square(guide, at + stride, shift),
        _square(guide, at + 2 * stride, shift),
    )
    if radius == 0:
        return first, second, third, _square(guide, at + 3 * stride, shift)
    below = at + (2 * radius + 1) * stride
    shared = _square(guide, below, shift)
    if radius == 1:
        upper, lower = second + third, shared + _square(guide, below + stride, shift)
        return upper + first, upper + shared, lower + third, lower + _square(guide, below + 2 * stride, shift)
    core = _square(guide, at + 3 * stride, shift)
    for row in range(4, 2 * radius + 1):
        core += _square(guide, at + row * stride, shift)
    upper, lower = core + third + second, core + shared + _square(guide, below + stride, shift)
    return upper + first, upper + shared, lower + third, lower + _square(guide, below + 2 * stride, shift)


@inlined
def _row_sum(lines: ndarray, at: int, radius: int) -> Any:
    total = load(lines, at)
    for step in range(1, radius + 1):
        total += load(lines, at - step) + load(lines, at + step)
    return total


@inlined
def _square_sums(
    guide: ndarray, sums: ndarray, out: ndarray, layout: Layout, places: Any, gains: Any, radius: int
) -> None:
    """Set `out[target] = gain * (sum over the square) + keep * out[source]`, for one offset."""
    (at, shift, target, source), (gain, keep), stride = places, gains, layout.stride
    for channel in range(len(guide)):
        top = at + channel * layout.area - radius * stride
        for x in range(layout.start, layout.stop, WIDTH):
            a, b, c, d = _column_sums(guide, top + x, shift, stride, radius)
            line = layout.margin + x
            if channel:
                a, b = a + load(sums, line), b + load(sums, line + stride)
                c, d = c + load(sums, line + 2 * stride), d + load(sums, line + 3 * stride)
            store(sums, line, a)
            store(sums, line + stride, b)
            store(sums, line + 2 * stride, c)
            store(sums, line + 3 * stride, d)
    gain_lanes, keep_lanes = splat(gain, out), splat(keep, out)
    for row in range(BLOCK):
        line, skip = layout.margin + row * stride, row * (2 * layout.search_radius + 1) * stride
        for x in range(layout.start, layout.stop, WIDTH):
            mean = gain_lanes * _row_sum(sums, line + x, radius)
            store(out, target + skip + x, mean + keep_lanes * load(out, source + skip + x) if keep else mean)


@inner
def square_distances(
    guide: ndarray, sums: ndarray, distances: ndarray, layout: Layout, top: int, down: int, first: int
) -> None:
    """Fill the lines from `k = first`. The Box kernel is built up from the largest square to the smallest."""
    largest = layout.patch_radius
    for k in range(first, 2 * layout.search_radius + 1):
        at, shift = layout.origin + top * layout.stride, down * layout.stride + k - layout.search_radius
        source = target = layout.margin + k * layout.stride
        share, keep = 1.0, 0.0
        for radius in range(largest, largest - 1 if layout.measure == UNIFORM else 0, -1):
            places, gains = (at, shift, target, source), (share / (2 * radius + 1) ** 2, keep)
            # A radius that the compiler knows unrolls the sums.
            if radius == 1:
                _square_sums(guide, sums, distances, layout, places, gains, 1)
            elif radius == 2:
                _square_sums(guide, sums, distances, layout, places, gains, 2)
            elif radius == 3:
                _square_sums(guide, sums, distances, layout, places, gains, 3)
            else:
                _square_sums(guide, sums, distances, layout, places, gains, radius)
            share, keep = 1 / largest, 1 / largest if radius == largest else 1.0
            source, target = target, target + box_offset(layout) * (radius == largest)


@inlined
def _push(guide: ndarray, gradient: ndarray, at: int, shift: int, apart: int, factor: Any) -> None:
    pull = factor * (load(guide, at) - load(guide, at + shift))
    store(gradient, at, load(gradient, at) + pull)
    store(gradient, at + apart, load(gradient, at + apart) - pull)


@inlined
def _spread_square(guide: ndarray, sums: ndarray, gradient: ndarray, layout: Layout, places: Any, radius: int) -> None:
    (at, shift), stride = places, layout.stride
    apart = guide.size + shift
    for x in range(layout.start, layout.stop, WIDTH):
        line = layout.margin + x
        a, b = _row_sum(sums, line, radius), _row_sum(sums, line + stride, radius)
        c, d = _row_sum(sums, line + 2 * stride, radius), _row_sum(sums, line + 3 * stride, radius)
        upper, lower = (a + b, c + d) if radius else (b, c)
        for channel in range(len(guide)):
            top = at + channel * layout.area - radius * stride + x
            bottom = top + (2 * radius + 3) * stride
            _push(guide, gradient, top, shift, apart, a)
            _push(guide, gradient, top + stride, shift, apart, upper)
            if radius:
                _push(guide, gradient, top + 2 * stride, shift, apart, upper + c)
                for row in range(3, 2 * radius + 1):
                    _push(guide, gradient, top + row * stride, shift, apart, upper + lower)
                _push(guide, gradient, bottom - 2 * stride, shift, apart, b + lower)
            _push(guide, gradient, bottom - stride, shift, apart, lower)
            _push(guide, gradient, bottom, shift, apart, d)


@inner
def spread_squares(
    guide: ndarray, sums: ndarray, gradient: ndarray, layout: Layout, at: int, shift: int, radius: int
) -> None:
    """The adjoint of one square's sums at one offset: `sums` holds `BLOCK` lines of 2 * d(loss) / d(sum).

    `gradient` has the guide's planes twice, for the first and the second pixel of each pair: loading a vector that
    overlaps a recent store in part would stall.
    """
    if radius == 2:
        _spread_square(guide, sums, gradient, layout, (at, shift), 2)
    elif radius == 3:
        _spread_square(guide, sums, gradient, layout, (at, shift), 3)
    else:
        _spread_square(guide, sums, gradient, layout, (at, shift), radius)
