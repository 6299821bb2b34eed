"""The non-local average of one tile, forward and backward.

Only the lower half of the window is visited, a row of it at a time, for `BLOCK` rows of pixels at a time. Nothing is
kept for the backward sweep, which computes the weights again. A window on another page is visited whole: it lies below
the tile, so none of its pixels looks back.
"""

from typing import Any

from numpy import ndarray

from torchpatch.backends.numba.denormals import flush_denormals, restore_mode
from torchpatch.backends.numba.nlm.layout import BLOCK, LANES, Layout
from torchpatch.backends.numba.nlm.slopes import clear, differentiate, differentiate_pairs, join, slopes_of_row
from torchpatch.backends.numba.nlm.weights import first_step, first_top, gather, reverse, start_walk, track_best, weigh
from torchpatch.backends.numba.runtime import kernel


@kernel
def sweep(measure: Any, inputs: Any, sums: ndarray, best: ndarray, scratch: Any, layout: Layout) -> None:
    """Sum every pixel's neighbours and their weights into `sums`, and fill `best` if it has any planes."""
    (values, guide, terms), (column_sums, distances, weights) = inputs, scratch
    mode = flush_denormals()
    for top in range(first_top(layout), layout.height * (layout.search_radius > 0), BLOCK):
        nearest = max(-top - BLOCK + 1, 0, layout.gap - layout.search_radius)
        for down in range(nearest, layout.gap + layout.search_radius + 1):
            measure(guide, column_sums, distances, layout, top, down, first_step(layout, down))
            for turn in range(2 * BLOCK):
                row, back = turn >> 1, turn & 1
                if not 0 <= top + row + back * down < layout.height:
                    continue
                walk = start_walk(terms, layout, top, row, down, back)
                weigh(distances, terms, weights, layout, walk, (back == 1) & (top + row >= 0))
                gather(values, weights, sums, walk, (0, layout.width))
                if len(best):
                    track_best(weights, best, layout, walk)
    restore_mode(mode)


@kernel
def sweep_backward(
    measure: Any, spread: Any, inputs: Any, upstream: Any, gradients: Any, scratch: Any, layout: Layout
) -> None:
    """Add to the `gradients` of the values, the guide and the terms; the first two are skipped if they are empty."""
    (values, guide, terms), (column_sums, distances, weights, own_slopes, slopes, slope_sums, lines) = inputs, scratch
    (pulls, extras), (by_values, by_guide, by_terms) = upstream, gradients
    arrays = values, terms, pulls, extras, distances, weights, by_terms
    in_pairs, length = (terms.shape[1] == LANES) & (len(extras) == 1), (2 * layout.search_radius + 1) * layout.stride
    mode, bottom = flush_denormals(), (layout.height + 2 * layout.patch_radius) * (layout.search_radius > 0)
    # A row of the window goes down the whole tile, so that `spread` finds the slopes of the rows above in their ring.
    for down in range(max(0, layout.gap - layout.search_radius), layout.gap + layout.search_radius + 1):
        clear(slopes, 0, slopes.size - layout.stride)  # the last line is spare
        for top in range(first_top(layout), bottom, BLOCK):
            if top + BLOCK + down <= 0:
                continue
            if top < layout.height:
                measure(guide, column_sums, distances, layout, top, down, first_step(layout, down))
            shift = slopes_of_row(slopes, layout, top)
            for turn in range(2 * BLOCK):
                row, back = turn >> 1, turn & 1
                walk = start_walk(terms, layout, top, row, down, back)
                if 0 <= top + row + back * down < layout.height:
                    weigh(distances, terms, weights, layout, walk, (back == 1) & (top + row >= 0))
                    if not in_pairs:
                        differentiate(arrays, own_slopes, layout.margin + back * length, layout, walk)
                    if len(by_values):
                        gather(pulls, weights, by_values, reverse(walk, layout), (layout.start, layout.stop))
                elif not in_pairs:
                    clear(own_slopes, back * length, length)
                if back:
                    ahead, y = start_walk(terms, layout, top, row, down, back - 1), top + row
                    if not (0 <= y < layout.height or 0 <= y + down < layout.height):
                        clear(slopes, shift + row * length, length)
                        clear(slopes, shift + row * length + layout.box_offset, length)
                    elif in_pairs:
                        differentiate_pairs(arrays, slopes, shift, layout, ahead)
                    elif len(by_guide):
                        join(own_slopes, terms, slopes, shift, layout, ahead)
            if len(by_guide):
                spread(guide, slopes, slope_sums, lines, by_guide, layout, top, down, first_step(layout, down))
    restore_mode(mode)
