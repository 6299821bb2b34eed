"""From the pairs' distances to the weighted sums, and back. A thread has one pixel, and only it writes there.

The backward pass reads what it needs of each estimated pixel from one padded stack of planes, its `state`: the rate,
the threshold, the result's gradient over the total weight, the average, and for a "max" self-weight the largest
log-weight and what each neighbour that has it gets through the pixel's own weight. In the margin all of them are 0.
"""

import triton
import triton.language as tl

from torchpatch.backends.triton.nlm.distances import step_of
from torchpatch.backends.triton.runtime import add_to, kernel, split_program


@triton.jit
def _excess(distance: tl.tensor, threshold: tl.tensor) -> tl.tensor:
    """It keeps a NaN, and is finite, so that an overflow does not turn a gradient of 0 into NaN."""
    LARGEST: tl.constexpr = 1.7e308 if distance.dtype.is_fp64() else 3.4e38
    return tl.minimum(tl.maximum(distance - threshold, 0, tl.PropagateNan.ALL), LARGEST, tl.PropagateNan.ALL)


@triton.jit
def _exp(exponent: tl.tensor) -> tl.tensor:
    return tl.exp2(exponent * 1.4426950408889634)  # `tl.exp` spends three more instructions on subnormal results


@kernel
def add_neighbours(
    distances: tl.tensor,
    values: tl.tensor,
    terms: tl.tensor,
    changes: tl.tensor,
    totals: tl.tensor,
    channels: tl.tensor,
    width: tl.tensor,
    area: tl.tensor,
    span: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    SEARCH: tl.constexpr,
    REACH: tl.constexpr,
    BY_MAX: tl.constexpr,
    CHANNELS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """Add up the weights, and the weighted differences from the neighbours. Terms and results have no margin."""
    columns = width - 2 * REACH
    size, blocks = (area // width - 2 * REACH) * columns, tl.cdiv(channels, CHANNELS)
    image, place = split_program(blocks * tl.cdiv(size, PIXELS))
    channel = (place % blocks * CHANNELS + tl.arange(0, CHANNELS))[:, None]
    index = (place // blocks * PIXELS + tl.arange(0, PIXELS))[None, :]
    inner = tl.minimum(index, size - 1)
    pixel = (inner // columns + REACH) * width + inner % columns + REACH
    rate, threshold = tl.load(terms + image * 2 * size + inner), tl.load(terms + (image * 2 + 1) * size + inner)
    planes = values + (image * channels + tl.minimum(channel, channels - 1)) * area
    own = tl.load(planes + pixel)
    change, total = tl.zeros_like(own), tl.zeros_like(rate)
    summary, sums_up = totals + image * (3 if BY_MAX else 1) * size + index, (index < size) & (place % blocks == 0)
    if BY_MAX:
        largest, ties = tl.load(summary + size, sums_up), tl.load(summary + 2 * size, sums_up)
    for offset in range(count):
        step = step_of(first + offset, width, SEARCH)
        for end in tl.static_range(2):
            distance = tl.load(distances + ((image * count + offset) * span - end * step) + pixel)
            log_weight = -rate * _excess(distance, threshold)
            weight = _exp(log_weight)
            change += weight * (tl.load(planes + (pixel + (1 - 2 * end) * step)) - own)
            total += weight
            if BY_MAX:
                ties = tl.where(log_weight > largest, 1, ties + (log_weight == largest))
                largest = tl.maximum(largest, log_weight)
    add_to(changes + (image * channels + channel) * size + index, change, (channel < channels) & (index < size))
    add_to(summary, total, sums_up)
    if BY_MAX:
        tl.store(summary + size, largest, sums_up)
        tl.store(summary + 2 * size, ties, sums_up)


@triton.jit
def _planes(first: tl.tensor, pixel: tl.tensor, area: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    loaded = ()
    for plane in tl.static_range(COUNT):
        loaded += (tl.load(first + plane * area + pixel),)
    return loaded


@triton.jit
def _through_weight(distance: tl.tensor, state: tl.tuple, neighbour: tl.tuple, BY_MAX: tl.constexpr) -> tl.tuple:
    """Return the weight that a pixel gives a neighbour, and through it the gradients of their distance and the rate."""
    CHANNELS: tl.constexpr = len(neighbour)
    rate, threshold = state[0], state[1]
    excess = _excess(distance, threshold)
    log_weight, by_weight = -rate * excess, tl.zeros_like(distance)
    for channel in tl.static_range(CHANNELS):
        by_weight += state[2 + channel] * (neighbour[channel] - state[2 + CHANNELS + channel])
    if BY_MAX:
        by_weight += tl.where(log_weight == state[2 + 2 * CHANNELS], state[3 + 2 * CHANNELS], 0)
    weight, is_idle = _exp(log_weight), (rate == 0) | (excess == 0)
    by_product = -weight * by_weight
    return (
        tl.where(rate == 0, 0, weight),
        tl.where(is_idle, 0, by_product * rate),
        tl.where(is_idle, 0, by_product * excess),
    )


@kernel
def find_slopes(
    distances: tl.tensor,
    values: tl.tensor,
    state: tl.tensor,
    slopes: tl.tensor,
    d_values: tl.tensor,
    d_terms: tl.tensor,
    channels: tl.tensor,
    first_channel: tl.tensor,
    width: tl.tensor,
    area: tl.tensor,
    span: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    SEARCH: tl.constexpr,
    BY_MAX: tl.constexpr,
    CHANNELS: tl.constexpr,
    ADDS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """For a few channels, find each distance's gradient through both ends, and add the values' and the terms'."""
    PLANES: tl.constexpr = 2 + 2 * CHANNELS + (2 if BY_MAX else 0)
    image, place = split_program(tl.cdiv(area, PIXELS))
    pixel, planes = place * PIXELS + tl.arange(0, PIXELS), (image * channels + first_channel) * area
    values += planes
    state += image * PLANES * area
    own_values, own_state = _planes(values, pixel, area, CHANNELS), _planes(state, pixel, area, PLANES)
    by_rate, by_threshold, by_values = tl.zeros_like(own_state[0]), tl.zeros_like(own_state[0]), ()
    for _channel in tl.static_range(CHANNELS):
        by_values += (tl.zeros_like(by_rate),)
    for offset in range(count):
        step, pairs = step_of(first + offset, width, SEARCH), (image * count + offset) * span
        for end in tl.static_range(2):
            distance, other = tl.load(distances + (pairs - end * step) + pixel), (1 - 2 * end) * step
            other_values, other_state = (
                _planes(values + other, pixel, area, CHANNELS),
                _planes(state + other, pixel, area, PLANES),
            )
            given, taken = (
                _through_weight(distance, own_state, other_values, BY_MAX),
                _through_weight(distance, other_state, own_values, BY_MAX),
            )
            by_rate, by_threshold, added = by_rate + given[2], by_threshold - given[1], ()
            for channel in tl.static_range(CHANNELS):
                added += (by_values[channel] + taken[0] * other_state[2 + channel],)
            by_values = added
            if end == 0:
                slope = given[1] + taken[1]
                if ADDS:
                    slope += tl.load(slopes + pairs + pixel)
                tl.store(slopes + pairs + pixel, slope, pixel < span)
    for channel in tl.static_range(CHANNELS):
        add_to(d_values + planes + channel * area + pixel, by_values[channel], pixel < area)
    add_to(d_terms + image * 2 * area + pixel, by_rate, pixel < area)
    add_to(d_terms + (image * 2 + 1) * area + pixel, by_threshold, pixel < area)
