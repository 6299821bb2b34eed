"""The passes from the result's gradient to the gradients of a row's terms and distances (its slopes).

`pulls` is the result's gradient over the total weight. A weight's gradient is `pulls · neighbour` plus the first plane
of `extras`. If `extras` has three planes, the neighbour whose place is in the third also adds the second.
"""

from typing import Any

from numpy import ndarray

from torchpatch.backends.numba.nlm.elementary import inlined, inner, load, smaller, splat
from torchpatch.backends.numba.nlm.layout import BLOCK, LANES, Layout
from torchpatch.backends.numba.nlm.weights import RATE, THRESHOLD, USES_BOX, Walk, first_top, term
from torchpatch.backends.numba.simd import store, where


@inlined
def slopes_of_row(slopes: ndarray, layout: Layout, y: int) -> int:
    """Where a row's lines start in `slopes`, a ring of blocks that are laid out as the distances are."""
    length = (2 * layout.search_radius + 1) * layout.stride
    block, row = divmod(y - first_top(layout), BLOCK)
    size = BLOCK * length + layout.box_offset
    return block % (slopes.size // size) * size + row * length


@inlined
def _add_slope(sums: Any, distance: Any, threshold: Any, by_exponent: Any) -> Any:
    excess = smaller(splat(1e38, distance), distance - threshold)  # a weight of zero times infinity would be NaN
    active = where(excess > 0, by_exponent, 0)
    return active, (sums[0] + active * excess, sums[1] + active)


@inlined
def _add_term_gradients(by_terms: ndarray, at: int, sums: Any, descent: Any) -> None:
    store(by_terms, at, load(by_terms, at) - sums[0])
    store(by_terms, by_terms.shape[1] + at, load(by_terms, by_terms.shape[1] + at) - descent * sums[1])


@inner
def differentiate_pairs(arrays: Any, slopes: ndarray, shift: int, layout: Layout, walk: Walk) -> None:
    """Do both pixels of each pair at once, looking ahead. They must share their weights, and weigh themselves by 1."""
    values, terms, pulls, extras, distances, weights, by_terms = arrays
    descent, threshold = splat(-terms[RATE, 0], terms), splat(terms[THRESHOLD, 0], terms)
    for x in range(layout.start, layout.stop, LANES):
        at, sums = walk.own + x, (splat(0, terms), splat(0, terms))
        value, pull, base = load(values, at), load(pulls, at), load(extras, at)
        slot = walk.distance + walk.first * layout.stride + x
        for other in range(walk.other + walk.first + x, walk.other + walk.stop + x):
            by_weight = pull * load(values, other) + (value * load(pulls, other) + (base + load(extras, other)))
            if len(values) > 1:
                for plane in range(layout.area, values.size, layout.area):
                    by_weight += load(pulls, plane + at) * load(values, plane + other)
                    by_weight += load(values, plane + at) * load(pulls, plane + other)
            by_exponent = load(weights, slot - walk.distance + walk.weight) * by_weight
            active, sums = _add_slope(sums, load(distances, slot), threshold, by_exponent)
            store(slopes, shift + slot, descent * active)
            slot += layout.stride
        _add_term_gradients(by_terms, at, sums, descent)


@inner
def differentiate(arrays: Any, own_slopes: ndarray, line: int, layout: Layout, walk: Walk) -> None:
    """Do one pixel of each pair, and write each slope under that pixel, in the lines from `line`."""
    values, terms, pulls, extras, distances, weights, by_terms = arrays
    area, takes_best = layout.area, len(extras) > 1
    for x in range(0, layout.width, LANES):
        at, sums = walk.own + x, (splat(0, terms), splat(0, terms))
        descent, threshold = -term(terms, RATE, at), term(terms, THRESHOLD, at)
        for k in range(walk.first, walk.stop):
            slot, other = walk.distance + k * walk.distance_step + x, walk.other + k * walk.sign + x
            distance, by_weight = load(distances, slot), load(pulls, at) * load(values, other) + load(extras, at)
            if len(values) > 1:
                for plane in range(area, values.size, area):
                    by_weight += load(pulls, plane + at) * load(values, plane + other)
            if takes_best:
                is_best = load(extras, 2 * area + at) == walk.place + k * walk.sign
                by_weight += where(is_best, load(extras, area + at), 0)
            if layout.box_offset:
                uses_box = load(terms, USES_BOX * area + at) > 0
                distance = where(uses_box, load(distances, slot + layout.box_offset), distance)
            by_exponent = load(weights, walk.weight + k * walk.weight_step + x) * by_weight
            active, sums = _add_slope(sums, distance, threshold, by_exponent)
            store(own_slopes, line + k * layout.stride + x, descent * active)
        _add_term_gradients(by_terms, at, sums, descent)


@inner
def join(own_slopes: ndarray, terms: ndarray, slopes: ndarray, shift: int, layout: Layout, walk: Walk) -> None:
    """Add the slopes that look back to those that look ahead. With adaptive kernels, share them among the squares."""
    share = splat(1 / max(layout.patch_radius, 1), terms)
    for k in range(walk.first, walk.stop):
        ahead, slot = layout.margin + k * layout.stride, shift + walk.distance + k * layout.stride
        back = ahead + walk.stop * layout.stride + k - layout.search_radius
        for x in range(layout.start, layout.stop, LANES):
            first, second = load(own_slopes, ahead + x), load(own_slopes, back + x)
            total = first + second
            if layout.box_offset:
                box = term(terms, USES_BOX, walk.own + x) * first + term(terms, USES_BOX, walk.other + k + x) * second
                store(slopes, slot + layout.box_offset + x, share * box)
                total += share * box - box
            store(slopes, slot + x, total)


@inner
def clear(lines: ndarray, start: int, length: int) -> None:
    for at in range(start, start + length, LANES):
        store(lines, at, splat(0, lines))
