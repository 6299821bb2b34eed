"""The non-local average of one tile, forward and backward.

Only the lower half of the window is visited. Each distance then serves both pixels of its pair: the first looks
ahead to the second, and the second looks back. A pass holds one pixel's sums in registers while it walks along a row
of the window, and reads lines that the pass before it left in cache. Nothing is kept for the backward sweep, which
computes the weights again.
"""

import math
from typing import Any, NamedTuple

from numpy import ndarray

from torchpatch.kernels.lanes import WIDTH, load, splat, store, where
from torchpatch.kernels.nlm.elementary import exp2, inlined, inner, smaller
from torchpatch.kernels.nlm.layout import ADAPTIVE, BLOCK, PAIR, UNIFORM, WDM, Layout
from torchpatch.kernels.nlm.spectra import spread_whiteness, whiteness_distances
from torchpatch.kernels.nlm.squares import box_offset, spread_squares, square_distances
from torchpatch.kernels.runtime import kernel

# The planes of `terms`. If they are the same at every pixel, each is one vector long.
RATE, THRESHOLD, USES_BOX, BELOW, UP_TO, LAST = range(6)
_LOG2_E = math.log2(math.e)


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
def _varies(terms: ndarray) -> bool:
    return terms.shape[1] > WIDTH


@inlined
def _term(terms: ndarray, which: int, at: int) -> Any:
    return load(terms, which * terms.shape[1] + at * _varies(terms))


@inlined
def _first_step(layout: Layout, down: int) -> int:
    return 0 if down else layout.search_radius + 1


@inner
def _walk(terms: ndarray, layout: Layout, top: int, row: int, down: int, back: int) -> Walk:
    """Weights lie under the pixel that uses them; if both pixels share them, under the first, as distances do."""
    radius, stride, sign = layout.search_radius, layout.stride, 1 - 2 * back
    side, own = 2 * radius + 1, layout.origin + (top + row + back * down) * stride
    slip = 0 if _varies(terms) else back
    return Walk(
        own,
        own + sign * (down * stride - radius),
        sign,
        side * side // 2 + sign * (down * side - radius),
        layout.margin + row * side * stride + back * radius,
        stride - back,
        layout.margin + slip * radius,
        stride - slip,
        _first_step(layout, down),
        side,
    )


@inlined
def _weight(distance: Any, rate: Any, threshold: Any) -> Any:
    return exp2(smaller(splat(0, distance), (threshold - distance) * rate))


@inner
def _weigh(distances: ndarray, terms: ndarray, weights: ndarray, layout: Layout, walk: Walk, again: bool) -> None:
    """Fill `weights`, unless they are shared and the pair's first pixel has just done so."""
    if not _varies(terms):
        rate, threshold = _term(terms, RATE, 0) * _LOG2_E, _term(terms, THRESHOLD, 0)
        slip = (layout.stride - walk.weight_step) * layout.search_radius
        for k in range(walk.stop if again else walk.first, walk.stop):
            source, target = walk.distance - slip + k * layout.stride, layout.margin + k * layout.stride
            for x in range(layout.start, layout.stop, WIDTH):
                store(weights, target + x, _weight(load(distances, source + x), rate, threshold))
        return
    behind = box_offset(layout)
    for x in range(0, layout.width, WIDTH):
        at = walk.own + x
        rate, threshold = _term(terms, RATE, at) * _LOG2_E, _term(terms, THRESHOLD, at)
        if layout.measure != ADAPTIVE:
            for k in range(walk.first, walk.stop):
                distance = load(distances, walk.distance + k * walk.distance_step + x)
                store(weights, walk.weight + k * walk.weight_step + x, _weight(distance, rate, threshold))
            continue
        uses_box, below, up_to = _term(terms, USES_BOX, at) > 0, _term(terms, BELOW, at), _term(terms, UP_TO, at)
        places_left, step = _term(terms, LAST, at) - (walk.place + walk.sign * walk.first), splat(walk.sign, terms)
        for k in range(walk.first, walk.stop):
            slot = walk.distance + k * walk.distance_step + x
            uniform = load(distances, slot)
            belongs = (uniform < below) | ((uniform <= up_to) & (places_left > -1))
            weight = _weight(where(uses_box, load(distances, slot + behind), uniform), rate, threshold)
            store(weights, walk.weight + k * walk.weight_step + x, where(belongs, weight, 0))
            places_left -= step


@inner
def _gather(source: ndarray, weights: ndarray, sums: ndarray, walk: Walk, start: int, stop: int) -> None:
    """Add each plane of `source`, weighted, to `sums`, and the weights themselves to the plane after those."""
    area = source.shape[1]
    for channel in range(len(source)):
        for x in range(start, stop, PAIR):
            at, other = channel * area + walk.own + x, channel * area + walk.other + x
            one, two = load(sums, at), load(sums, at + WIDTH)
            total = next_total = splat(0, sums)
            for k in range(walk.first, walk.stop):
                slot, neighbour = walk.weight + k * walk.weight_step + x, other + k * walk.sign
                weight, next_weight = load(weights, slot), load(weights, slot + WIDTH)
                one, two = one + weight * load(source, neighbour), two + next_weight * load(source, neighbour + WIDTH)
                total, next_total = total + weight, next_total + next_weight
            store(sums, at, one)
            store(sums, at + WIDTH, two)
            if channel == 0:
                store(sums, source.size + at, load(sums, source.size + at) + total)
                store(sums, source.size + at + WIDTH, load(sums, source.size + at + WIDTH) + next_total)


@inner
def _track_best(weights: ndarray, best: ndarray, layout: Layout, walk: Walk) -> None:
    """Keep each pixel's largest weight in the first plane of `best`, and its place in the second."""
    for x in range(0, layout.width, WIDTH):
        largest, winner = load(best, walk.own + x), load(best, layout.area + walk.own + x)
        place, step = splat(walk.place + walk.sign * walk.first, best), splat(walk.sign, best)
        for k in range(walk.first, walk.stop):
            weight = load(weights, walk.weight + k * walk.weight_step + x)
            winner, largest = where(weight > largest, place, winner), where(weight > largest, weight, largest)
            place += step
        store(best, walk.own + x, largest)
        store(best, layout.area + walk.own + x, winner)


@inlined
def _measure(guide: ndarray, scratch: Any, layout: Layout, top: int, down: int) -> None:
    if layout.measure == WDM:
        whiteness_distances(guide, scratch[1], layout, top, down, _first_step(layout, down))
    else:
        square_distances(guide, scratch[0], scratch[1], layout, top, down, _first_step(layout, down))


@kernel
def sweep(
    values: ndarray, guide: ndarray, terms: ndarray, sums: ndarray, best: ndarray, scratch: Any, layout: Layout
) -> None:
    """Sum every pixel's neighbours and their weights into `sums`, and fill `best` if it has any planes.

    With WDM, `guide` holds the spectra. `scratch` is the lines for column sums, distances and weights.
    """
    _, distances, weights = scratch
    for top in range(-layout.search_radius, layout.height if layout.search_radius else 0, BLOCK):
        for down in range(max(-top - BLOCK + 1, 0), layout.search_radius + 1):
            _measure(guide, scratch, layout, top, down)
            for row in range(BLOCK):
                again = False
                for back in range(2):
                    if 0 <= top + row + back * down < layout.height:
                        walk = _walk(terms, layout, top, row, down, back)
                        _weigh(distances, terms, weights, layout, walk, again)
                        _gather(values, weights, sums, walk, 0, layout.width)
                        if len(best):
                            _track_best(weights, best, layout, walk)
                        again = True


@inner
def _differentiate(
    values: ndarray, terms: ndarray, upstream: Any, lines: Any, term_gradients: ndarray, layout: Layout, walk: Walk
) -> None:
    """Add to the gradients of the rate and threshold, and write each distance's gradient under its pixel."""
    (pulls, extras), (distances, weights, slopes, line) = upstream, lines
    area, behind = layout.area, box_offset(layout)
    for x in range(0, layout.width, WIDTH):
        at = walk.own + x
        descent, threshold = -_term(terms, RATE, at), _term(terms, THRESHOLD, at)
        pull, base, bonus = load(pulls, at), load(extras, at), load(extras, area + at)
        to_winner, step = load(extras, 2 * area + at) - (walk.place + walk.sign * walk.first), splat(walk.sign, terms)
        uses_box = _term(terms, USES_BOX, at) > 0
        by_rate = by_threshold = splat(0, terms)
        for k in range(walk.first, walk.stop):
            slot, other = walk.distance + k * walk.distance_step + x, walk.other + k * walk.sign + x
            distance, weight = load(distances, slot), load(weights, walk.weight + k * walk.weight_step + x)
            if behind:
                distance = where(uses_box, load(distances, slot + behind), distance)
            by_weight = pull * load(values, other) + where(to_winner == 0, bonus, base)
            for channel in range(1, len(values)):
                by_weight += load(pulls, channel * area + at) * load(values, channel * area + other)
            by_exponent = where(distance > threshold, weight * by_weight, 0)
            by_rate += by_exponent * smaller(splat(1e38, terms), distance - threshold)  # zero times infinity is NaN
            by_threshold += by_exponent
            store(slopes, line + k * layout.stride + x, descent * by_exponent)
            to_winner -= step
        store(term_gradients, at, load(term_gradients, at) - by_rate)
        store(term_gradients, area + at, load(term_gradients, area + at) - descent * by_threshold)


@inner
def _join(slopes: ndarray, terms: ndarray, joined: ndarray, layout: Layout, places: Any, gains: Any) -> None:
    """Add up what the two pixels of each pair ask of its distance, with a gain for each one's kernel."""
    (line, top, row, down, k), (uniform, box) = places, gains
    side, right = 2 * layout.search_radius + 1, k - layout.search_radius
    ahead, own = layout.margin + (row * side + k) * layout.stride, layout.origin + (top + row) * layout.stride
    back, other = ahead + BLOCK * side * layout.stride + right, own + down * layout.stride + right
    target, uniform_gain, box_gain = layout.margin + line * layout.stride, splat(uniform, terms), splat(box, terms)
    if layout.measure == ADAPTIVE:
        for x in range(layout.start, layout.stop, WIDTH):
            first = where(_term(terms, USES_BOX, own + x) > 0, box_gain, uniform_gain) * load(slopes, ahead + x)
            second = where(_term(terms, USES_BOX, other + x) > 0, box_gain, uniform_gain) * load(slopes, back + x)
            store(joined, target + x, first + second)
    else:
        for x in range(layout.start, layout.stop, WIDTH):
            store(joined, target + x, box_gain * (load(slopes, ahead + x) + load(slopes, back + x)))


@inner
def _spread(guide: ndarray, terms: ndarray, lines: Any, gradient: ndarray, layout: Layout, top: int, down: int) -> None:
    """Carry a block's distance gradients on to the guide."""
    (slopes, joined), largest = lines, layout.patch_radius
    first, stop = _first_step(layout, down), 2 * layout.search_radius + 1
    if layout.measure == WDM:
        for row in range(max(-top - down, 0), min(layout.height - top, BLOCK)):
            for k in range(first, stop):
                _join(slopes, terms, joined, layout, (k, top, row, down, k), (4.0, 4.0))
            spread_whiteness(guide, joined, gradient, layout, top + row, down, first)
        return
    for k in range(first, stop):
        at, shift = layout.origin + top * layout.stride, down * layout.stride + k - layout.search_radius
        for radius in range(largest, largest - 1 if layout.measure == UNIFORM else 0, -1):
            gain = 2 / (2 * radius + 1) ** 2
            gains = gain * (radius == largest), gain if layout.measure == UNIFORM else gain / largest
            for row in range(BLOCK):
                _join(slopes, terms, joined, layout, (row, top, row, down, k), gains)
            spread_squares(guide, joined, gradient, layout, at, shift, radius)


@inlined
def _reverse(walk: Walk, layout: Layout) -> Walk:
    """The same pairs and weights, seen from the neighbours' row."""
    slip = walk.sign * layout.search_radius
    own, other, weight, weight_step = (
        walk.other + slip,
        walk.own + slip,
        walk.weight + slip,
        walk.weight_step - walk.sign,
    )
    return Walk(own, other, -walk.sign, 0, 0, 0, weight, weight_step, walk.first, walk.stop)


@kernel
def sweep_backward(
    values: ndarray, guide: ndarray, terms: ndarray, upstream: Any, gradients: Any, scratch: Any, layout: Layout
) -> None:
    """Add to the `gradients` of the values, the guide and the terms; the first two are skipped if they are empty.

    With g the result's gradient over the total weight, `upstream` is g and three planes: d(loss) / d(weight) is
    `g · neighbour` plus the first, or plus the second for the best neighbour, whose place is the third.
    """
    _, distances, weights, slopes, joined = scratch
    value_gradient, guide_gradient, term_gradients = gradients
    side = 2 * layout.search_radius + 1
    for top in range(-layout.search_radius, layout.height if layout.search_radius else 0, BLOCK):
        for down in range(max(-top - BLOCK + 1, 0), layout.search_radius + 1):
            _measure(guide, scratch, layout, top, down)
            for row in range(BLOCK):
                again = False
                for back in range(2):
                    line = layout.margin + (back * BLOCK + row) * side * layout.stride * (len(guide_gradient) > 0)
                    if not 0 <= top + row + back * down < layout.height:
                        for at in range(line - layout.margin, line - layout.margin + side * layout.stride, WIDTH):
                            store(slopes, at, splat(0, slopes))
                        continue
                    walk = _walk(terms, layout, top, row, down, back)
                    _weigh(distances, terms, weights, layout, walk, again)
                    lines = distances, weights, slopes, line
                    _differentiate(values, terms, upstream, lines, term_gradients, layout, walk)
                    if len(value_gradient):
                        _gather(upstream[0], weights, value_gradient, _reverse(walk, layout), layout.start, layout.stop)
                    again = True
            if len(guide_gradient):
                _spread(guide, terms, (slopes, joined), guide_gradient, layout, top, down)
