"""The passes from a row's distances to its weighted sums.

Each distance serves both pixels of its pair: the first looks ahead to the second, and the second looks back. A pass
holds a pixel's sums in registers while it walks along one row of the window, and reads lines that the pass before it
left in cache.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchpatch.backends.numba.nlm.elementary import exp2, inlined, inner, larger, load, smaller, splat
from torchpatch.backends.numba.nlm.layout import ADAPTIVE, LANES, Layout
from torchpatch.backends.numba.simd import WIDTH, store, where

# The planes of `terms`. If they are the same at every pixel, each is one vector long.
# As NumPy integers they are not literals, for each of which Numba would compile `term` again.
RATE, THRESHOLD, USES_BOX, BELOW, UP_TO, LAST = np.arange(6)
_LOG2_E = math.log2(math.e)
_ALMOST_ZERO = 1e-30  # x86 takes a minimum in one instruction, but LLVM spends two on a minimum with zero


class Walk(NamedTuple):
    """One row of pixels going along one row of its windows. Step k is at `start + k * step`, plus the column."""

    own: int
    other: int
    sign: int
    """The step of `other` and of `place`: 1 looking ahead, -1 looking back."""
    place: int
    """In the window's raster order."""
    distance: int
    distance_step: int
    weight: int
    weight_step: int
    first: int
    stop: int


@inlined
def term(terms: ndarray, which: int, at: int) -> Any:
    return load(terms, which * terms.shape[1] + at * (terms.shape[1] > LANES))


@inlined
def first_top(layout: Layout) -> int:
    """On the tile's own page, the rows above it look ahead into it."""
    return -layout.search_radius * (layout.gap == 0)


@inlined
def first_step(layout: Layout, down: int) -> int:
    """In the window's middle row, only the pixels to the right lie ahead."""
    return (down == 0) * (layout.search_radius + 1)


@inlined
def start_walk(terms: ndarray, layout: Layout, top: int, row: int, down: int, back: int) -> Walk:
    """Weights lie under the pixel that uses them; if both pixels share them, under the first, as distances do."""
    radius, stride, sign = layout.search_radius, layout.stride, 1 - 2 * back
    side, own = 2 * radius + 1, layout.origin + (top + row + back * down) * stride
    slip = back * (terms.shape[1] == LANES)
    return Walk(
        own,
        own + sign * (down * stride - radius),
        sign,
        layout.first_place + side * side // 2 + sign * (down * side - radius),
        layout.margin + row * side * stride + back * radius,
        stride - back,
        layout.margin + slip * radius,
        stride - slip,
        first_step(layout, down),
        side,
    )


@inlined
def reverse(walk: Walk, layout: Layout) -> Walk:
    """The same pairs and weights, seen from the neighbours' row."""
    slip = walk.sign * layout.search_radius
    weight, weight_step = walk.weight + slip, walk.weight_step - walk.sign
    return Walk(walk.other + slip, walk.own + slip, -walk.sign, 0, 0, 0, weight, weight_step, walk.first, walk.stop)


@inlined
def paired_columns(layout: Layout, k: int) -> tuple[int, int]:
    """The columns of the pairs at step k that have a pixel in the tile."""
    right = k - layout.search_radius
    return -max(right, 0) & -WIDTH, layout.width + max(-right, 0)


@inlined
def _weight(distance: Any, slope: Any, intercept: Any) -> Any:
    return exp2(smaller(splat(_ALMOST_ZERO, distance), distance * slope + intercept))


@inner
def weigh(distances: ndarray, terms: ndarray, weights: ndarray, layout: Layout, walk: Walk, again: bool) -> None:
    """Fill `weights`, unless they are shared and the pair's first pixel has just done so."""
    if terms.shape[1] == LANES:
        rate, ahead = terms[RATE, 0] * _LOG2_E, walk.distance - walk.weight
        slope, intercept = splat(-rate, terms), splat(rate * terms[THRESHOLD, 0], terms)
        for k in range(walk.stop if again else walk.first, walk.stop):
            line, (start, stop) = layout.margin + k * layout.stride, paired_columns(layout, k)
            for at in range(line + start, line + stop, LANES):
                store(weights, at, _weight(load(distances, ahead + at), slope, intercept))
        return
    for x in range(0, layout.width, LANES):
        at = walk.own + x
        slope = term(terms, RATE, at) * -_LOG2_E
        intercept = -slope * term(terms, THRESHOLD, at)
        if layout.measure != ADAPTIVE:
            for k in range(walk.first, walk.stop):
                distance = load(distances, walk.distance + k * walk.distance_step + x)
                store(weights, walk.weight + k * walk.weight_step + x, _weight(distance, slope, intercept))
            continue
        uses_box, below, up_to = term(terms, USES_BOX, at), term(terms, BELOW, at), term(terms, UP_TO, at)
        last = term(terms, LAST, at)
        for k in range(walk.first, walk.stop):
            slot = walk.distance + k * walk.distance_step + x
            uniform = load(distances, slot)
            belongs = (uniform < below) | ((uniform <= up_to) & (last > walk.place + k * walk.sign - 1))
            chosen = where(uses_box > 0, load(distances, slot + layout.box_offset), uniform)
            store(weights, walk.weight + k * walk.weight_step + x, where(belongs, _weight(chosen, slope, intercept), 0))


@inner
def gather(source: ndarray, weights: ndarray, sums: ndarray, walk: Walk, columns: tuple[int, int]) -> None:
    """Add each plane of `source`, weighted, to `sums`, and the weights themselves to the plane after those."""
    for plane in range(0, source.size, source.shape[1]):
        for x in range(columns[0], columns[1], LANES):
            at = plane + walk.own + x
            weighted, total = load(sums, at), splat(0, sums)
            slot, other = (
                walk.weight + walk.first * walk.weight_step + x,
                plane + walk.other + walk.first * walk.sign + x,
            )
            for _ in range(walk.first, walk.stop):
                share = load(weights, slot)
                weighted, total = weighted + share * load(source, other), total + share
                slot, other = slot + walk.weight_step, other + walk.sign
            store(sums, at, weighted)
            if plane == 0:
                store(sums, source.size + at, load(sums, source.size + at) + total)


@inner
def track_best(weights: ndarray, best: ndarray, layout: Layout, walk: Walk) -> None:
    """Keep each pixel's largest weight in the first plane of `best`, and its place in the second."""
    for x in range(0, layout.width, LANES):
        largest, winner = load(best, walk.own + x), load(best, layout.area + walk.own + x)
        place, step = splat(walk.place + walk.sign * walk.first, best), splat(walk.sign, best)
        for k in range(walk.first, walk.stop):
            share = load(weights, walk.weight + k * walk.weight_step + x)
            winner, largest = where(share > largest, place, winner), larger(share, largest)
            place += step
        store(best, walk.own + x, largest)
        store(best, layout.area + walk.own + x, winner)
