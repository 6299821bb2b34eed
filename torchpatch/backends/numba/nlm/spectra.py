"""WDM between patches, from each patch's spectrum, and its adjoint.

The DFT is linear, so spectra are taken once a pixel and subtracted. They are stored row by row, with one line for each
real or imaginary part, so that comparing two rows reads two compact runs of memory.
"""

from functools import cache
from typing import Any

from numpy import ndarray

from torchpatch.backends.numba.nlm.elementary import by_pointer, inlined, load, splat
from torchpatch.backends.numba.nlm.layout import BLOCK, LANES, Layout
from torchpatch.backends.numba.nlm.slopes import slopes_of_row
from torchpatch.backends.numba.runtime import kernel
from torchpatch.backends.numba.simd import REGISTER_WIDTH, opaque, prefetch, splat_and_load, store

_TRIOS = 4 if REGISTER_WIDTH == 16 else 2  # as many as the registers hold
_splat_register, _load_register = splat_and_load(REGISTER_WIDTH)


@inlined
def _row(spectra: ndarray, layout: Layout, y: int) -> int:
    """Spectra have as many rows above the tile as planes have."""
    return layout.margin + (y + layout.origin // layout.stride) * spectra.shape[1]


@kernel
def transform(guide: ndarray, waves: ndarray, steps: ndarray, spectra: ndarray, layout: Layout) -> None:
    """Fill `spectra`. `waves[f, n]` is the cosine and sine of frequency f at the pixels `steps[n]` and `-steps[n]`."""
    for y in range(layout.gap - layout.search_radius, layout.gap + layout.height + layout.search_radius):
        for channel in range(len(guide)):
            at = channel * layout.area + layout.origin + y * layout.stride
            for frequency in range(len(waves)):
                line = _row(spectra, layout, y) + 2 * (channel * len(waves) + frequency) * layout.stride
                for x in range(layout.start, layout.stop, LANES):
                    real = imaginary = splat(0, guide)
                    for n in range(len(steps)):
                        after, before = load(guide, at + x + steps[n]), load(guide, at + x - steps[n])
                        real += waves[frequency, n, 0] * (after + before)
                        imaginary += waves[frequency, n, 1] * (after - before)
                    store(spectra, line + x, real)
                    store(spectra, line + layout.stride + x, imaginary)


@kernel
def transform_adjoint(gradient: ndarray, waves: ndarray, steps: ndarray, spectra: ndarray, layout: Layout) -> None:
    """Add to the guide's `gradient` what `spectra`, the gradient of its spectra, gives it."""
    for y in range(layout.gap - layout.search_radius, layout.gap + layout.height + layout.search_radius):
        for channel in range(len(gradient)):
            at = channel * layout.area + layout.origin + y * layout.stride
            first = _row(spectra, layout, y) + 2 * channel * len(waves) * layout.stride
            for n in range(len(steps)):
                for x in range(layout.start, layout.stop, LANES):
                    even = odd = splat(0, gradient)
                    for frequency in range(len(waves)):
                        line = first + 2 * frequency * layout.stride + x
                        even += waves[frequency, n, 0] * load(spectra, line)
                        odd += waves[frequency, n, 1] * load(spectra, line + layout.stride)
                    after, before = at + x + steps[n], at + x - steps[n]
                    store(gradient, after, load(gradient, after) + even + odd)
                    store(gradient, before, load(gradient, before) + even - odd)


@inlined
def _load_complex(array: ndarray, at: int, stride: int) -> Any:
    return _load_register(array, at), _load_register(array, at + stride)


@inlined
def _add_term(total: Any, own: Any, other: Any) -> Any:
    real, imaginary = own[0] - other[0], own[1] - other[1]
    power = real * real + imaginary * imaginary
    return total + power * power


@inlined
def _add_trio(totals: Any, own: Any, other: Any) -> Any:
    return _add_term(totals[0], own[0], other), _add_term(totals[1], own[1], other), _add_term(totals[2], own[2], other)


@inlined
def _store_trio(distances: ndarray, slot: int, stride: int, totals: Any, wanted: int) -> None:
    for step in range(3):
        if step < wanted:
            store(distances, slot + step * (stride - 1), totals[step])


def _measure(
    spectra: ndarray, _sums: ndarray, distances: ndarray, layout: Layout, top: int, down: int, first: int
) -> None:
    """Fill the same lines as `square_distances`.

    Unaligned loads cost more than the arithmetic, so both ends of a pair share theirs. A trio compares the pixels at
    x, x - 1 and x - 2 with one neighbour, which gives three lines. The next trio's neighbour lies three further on.
    """
    side, stride = 2 * layout.search_radius + 1, layout.stride
    for row in range(max(-top - down, 0), min(layout.height - top, BLOCK)):
        here, there = _row(spectra, layout, top + row), _row(spectra, layout, top + row + down) - layout.search_radius
        for x in range(layout.start, layout.stop, REGISTER_WIDTH):
            for k in range(first, side, 3 * _TRIOS):
                zero, wanted = _splat_register(0, spectra), min(side - k, 3 * _TRIOS)
                a = b = c = d = zero, zero, zero
                for line in range(x, x + spectra.shape[1], 2 * stride):
                    at, other = opaque(here + line), opaque(there + line + k)
                    ahead = (at if k == first else other) + 2 * LANES
                    prefetch(spectra, ahead)
                    prefetch(spectra, ahead + stride)
                    own = (
                        _load_complex(spectra, at, stride),
                        _load_complex(spectra, at - 1, stride),
                        _load_complex(spectra, at - 2, stride),
                    )
                    a = _add_trio(a, own, _load_complex(spectra, other, stride))
                    if wanted > 3:
                        b = _add_trio(b, own, _load_complex(spectra, other + 3, stride))
                    if wanted > 6:
                        c = _add_trio(c, own, _load_complex(spectra, other + 6, stride))
                    if wanted > 9:
                        d = _add_trio(d, own, _load_complex(spectra, other + 9, stride))
                slot = layout.margin + (row * side + k) * stride + x
                _store_trio(distances, slot, stride, a, wanted)
                _store_trio(distances, slot + 3 * stride, stride, b, wanted - 3)
                _store_trio(distances, slot + 6 * stride, stride, c, wanted - 6)
                _store_trio(distances, slot + 9 * stride, stride, d, wanted - 9)


@inlined
def _add_complex(array: ndarray, at: int, stride: int, value: Any) -> None:
    store(array, at, _load_register(array, at) + value[0])
    store(array, at + stride, _load_register(array, at + stride) + value[1])


@inlined
def _add_share(total: Any, own: Any, other: Any, slope: Any) -> Any:
    real, imaginary = own[0] - other[0], own[1] - other[1]
    factor = slope * (real * real + imaginary * imaginary)
    return total[0] + factor * real, total[1] + factor * imaginary


def _spread(
    spectra: ndarray,
    slopes: ndarray,
    _sums: ndarray,
    _coefficients: ndarray,
    gradient: ndarray,
    layout: Layout,
    top: int,
    down: int,
    first: int,
) -> None:
    """The adjoint of `_measure`, over 4. Each end of a pair gathers its own share, which is quicker than scattering."""
    stride, radius = layout.stride, layout.search_radius
    below = down * spectra.shape[1]
    for row in range(max(-top - down, 0), min(layout.height - top, BLOCK)):
        own, first_slot = _row(spectra, layout, top + row), slopes_of_row(slopes, layout, top + row)
        first_slot += layout.margin + first * stride
        for line in range(own, own + spectra.shape[1], 2 * stride):
            for x in range(layout.start, layout.stop, REGISTER_WIDTH):
                at = line + x
                upper, lower = _load_complex(spectra, at, stride), _load_complex(spectra, at + below, stride)
                by_upper = by_lower = _splat_register(0, spectra), _splat_register(0, spectra)
                slot = first_slot + x
                for shift in range(first - radius, radius + 1):
                    ahead = _load_complex(spectra, at + below + shift, stride)
                    by_upper = _add_share(by_upper, upper, ahead, _load_register(slopes, slot))
                    behind = _load_complex(spectra, at - shift, stride)
                    by_lower = _add_share(by_lower, lower, behind, _load_register(slopes, slot - shift))
                    slot += stride
                _add_complex(gradient, at, stride, by_upper)
                _add_complex(gradient, at + below, stride, by_lower)


@cache
def whiteness_distances(dtype: Any) -> Any:
    return by_pointer(_measure, dtype, 3)


@cache
def spread_whiteness(dtype: Any) -> Any:
    return by_pointer(_spread, dtype, 5)
