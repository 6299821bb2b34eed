"""WDM between patches, from each patch's spectrum, and its adjoint.

The DFT is linear, so spectra are taken once a pixel and subtracted. They are stored row by row, with one line for each
real or imaginary part, so that comparing two rows reads two compact runs of memory.
"""

from typing import Any

from numpy import ndarray

from torchpatch.kernels.lanes import WIDTH, load, splat, store
from torchpatch.kernels.nlm.elementary import inlined, inner
from torchpatch.kernels.nlm.layout import BLOCK, PAIR, Layout
from torchpatch.kernels.runtime import kernel


@inlined
def _row(spectra: ndarray, layout: Layout, y: int) -> int:
    return layout.margin + (y + layout.search_radius) * spectra.shape[1]


@kernel
def transform(guide: ndarray, waves: ndarray, steps: ndarray, spectra: ndarray, layout: Layout) -> None:
    """Fill `spectra`. `waves[f, n]` is the cosine and sine of frequency f at the pixels `steps[n]` and `-steps[n]`."""
    for y in range(-layout.search_radius, layout.height + layout.search_radius):
        for channel in range(len(guide)):
            at = channel * layout.area + layout.origin + y * layout.stride
            for frequency in range(len(waves)):
                line = _row(spectra, layout, y) + 2 * (channel * len(waves) + frequency) * layout.stride
                for x in range(layout.start, layout.stop, PAIR):
                    real = imaginary = next_real = next_imaginary = splat(0, guide)
                    for n in range(len(steps)):
                        cosine, sine = splat(waves[frequency, n, 0], guide), splat(waves[frequency, n, 1], guide)
                        after, before = at + x + steps[n], at + x - steps[n]
                        a, b = load(guide, after), load(guide, before)
                        c, d = load(guide, after + WIDTH), load(guide, before + WIDTH)
                        real, imaginary = real + cosine * (a + b), imaginary + sine * (a - b)
                        next_real, next_imaginary = next_real + cosine * (c + d), next_imaginary + sine * (c - d)
                    store(spectra, line + x, real)
                    store(spectra, line + x + WIDTH, next_real)
                    store(spectra, line + layout.stride + x, imaginary)
                    store(spectra, line + layout.stride + x + WIDTH, next_imaginary)


@kernel
def transform_adjoint(gradient: ndarray, waves: ndarray, steps: ndarray, spectra: ndarray, layout: Layout) -> None:
    """Add to the guide's `gradient` what `spectra`, the gradient of its spectra, gives it."""
    for y in range(-layout.search_radius, layout.height + layout.search_radius):
        for channel in range(len(gradient)):
            at = channel * layout.area + layout.origin + y * layout.stride
            first = _row(spectra, layout, y) + 2 * channel * len(waves) * layout.stride
            for n in range(len(steps)):
                for x in range(layout.start, layout.stop, WIDTH):
                    even = odd = splat(0, gradient)
                    for frequency in range(len(waves)):
                        line = first + 2 * frequency * layout.stride + x
                        even += waves[frequency, n, 0] * load(spectra, line)
                        odd += waves[frequency, n, 1] * load(spectra, line + layout.stride)
                    after, before = at + x + steps[n], at + x - steps[n]
                    store(gradient, after, load(gradient, after) + even + odd)
                    store(gradient, before, load(gradient, before) + even - odd)


@inlined
def _add_term(total: Any, real: Any, imaginary: Any, spectra: ndarray, other: int, stride: int) -> Any:
    real, imaginary = real - load(spectra, other), imaginary - load(spectra, other + stride)
    power = real * real + imaginary * imaginary
    return total + power * power


@inner
def whiteness_distances(spectra: ndarray, distances: ndarray, layout: Layout, top: int, down: int, first: int) -> None:
    """Fill the same lines as `square_distances`, three at a time so that they share their loads.

    The last three start further back if they must, which a window of at least three columns allows.
    """
    side, stride = 2 * layout.search_radius + 1, layout.stride
    for row in range(max(-top - down, 0), min(layout.height - top, BLOCK)):
        own, other = _row(spectra, layout, top + row), _row(spectra, layout, top + row + down) - layout.search_radius
        for x in range(layout.start, layout.stop, WIDTH):
            for group in range(first, side, 3):
                k = min(group, side - 3)
                a = b = c = splat(0, spectra)
                for line in range(x, x + spectra.shape[1], 2 * stride):
                    real, imaginary = load(spectra, own + line), load(spectra, own + line + stride)
                    a = _add_term(a, real, imaginary, spectra, other + line + k, stride)
                    b = _add_term(b, real, imaginary, spectra, other + line + k + 1, stride)
                    c = _add_term(c, real, imaginary, spectra, other + line + k + 2, stride)
                slot = layout.margin + (row * side + k) * stride + x
                store(distances, slot, a)
                store(distances, slot + stride, b)
                store(distances, slot + 2 * stride, c)


@inlined
def _add_slope(totals: Any, own: Any, spectra: ndarray, other: int, stride: int, factor: Any) -> Any:
    real, imaginary = own[0] - load(spectra, other), own[1] - load(spectra, other + stride)
    slope = factor * (real * real + imaginary * imaginary)
    return totals[0] + slope * real, totals[1] + slope * imaginary


@inner
def spread_whiteness(
    spectra: ndarray, factors: ndarray, gradient: ndarray, layout: Layout, y: int, down: int, first: int
) -> None:
    """The adjoint of one row's distances: line k of `factors` holds 4 * d(loss) / d(distance).

    Each end of a pair gathers its own share, which is quicker than scattering to the other.
    """
    stride, radius = layout.stride, layout.search_radius
    for back in range(2):
        own = _row(spectra, layout, y + back * down)
        to_other, sign = _row(spectra, layout, y + down - back * down) - own, 1 - 2 * back
        for line in range(own, own + spectra.shape[1], 2 * stride):
            for x in range(layout.start, layout.stop, PAIR):
                at, later = line + x, line + x + WIDTH
                one = load(spectra, at), load(spectra, at + stride)
                two = load(spectra, later), load(spectra, later + stride)
                a = load(gradient, at), load(gradient, at + stride)
                b = load(gradient, later), load(gradient, later + stride)
                for k in range(first, 2 * radius + 1):
                    other = at + to_other + sign * (k - radius)
                    slot = layout.margin + k * stride + x - back * (k - radius)
                    a = _add_slope(a, one, spectra, other, stride, load(factors, slot))
                    b = _add_slope(b, two, spectra, other + WIDTH, stride, load(factors, slot + WIDTH))
                store(gradient, at, a[0])
                store(gradient, at + stride, a[1])
                store(gradient, later, b[0])
                store(gradient, later + stride, b[1])
