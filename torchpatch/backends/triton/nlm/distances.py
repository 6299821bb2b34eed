"""The distances between the patches of each pair, and their adjoints. `pairs` describes the layout.

Loads that run off a plane give values that are never used. They have no mask, since `pairs` leaves room around each
buffer, so a thread's pixels share one address.
"""

import triton
import triton.language as tl

from torchpatch.backends.triton.runtime import add_to, kernel, split_program

LANES = tl.constexpr(32)


@triton.jit
def step_of(offset: tl.tensor, width: tl.tensor, SEARCH: tl.constexpr) -> tl.tensor:
    """From a pixel to its neighbour, for offsets that count on from the window's centre in raster order."""
    place = offset + 1 + SEARCH // 2
    return place // SEARCH * width + place % SEARCH - SEARCH // 2


@kernel
def patch_means(
    source: tl.tensor,
    result: tl.tensor,
    channels: tl.tensor,
    width: tl.tensor,
    area: tl.tensor,
    span: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    SEARCH: tl.constexpr,
    SIDE: tl.constexpr,
    LEAST_SIDE: tl.constexpr,
    SQUARES: tl.constexpr,
    ROWS: tl.constexpr,
    OFFSETS: tl.constexpr,
) -> None:
    """Average the means over the squares of side `LEAST_SIDE` to `SIDE`, of a guide's squared differences or of pairs.

    A warp takes a few offsets. Each lane holds a column of the tile in registers, and sums across by shuffles.
    """
    HALF: tl.constexpr = SIDE // 2
    blocks, across = tl.cdiv(count, OFFSETS), tl.cdiv(width, LANES - 2 * HALF)
    image, place = split_program(blocks * across * tl.cdiv(span, ROWS * width))
    offset = tl.minimum(place % blocks * OFFSETS + tl.arange(0, OFFSETS), count - 1)[:, None]
    lane = tl.arange(0, LANES)[None, :]
    column = place // blocks % across * (LANES - 2 * HALF) + lane - HALF
    top = (place // blocks // across * ROWS - HALF) * width + column
    pairs = (image * count + offset) * span

    lines = ()
    for row in tl.static_range(ROWS + 2 * HALF):
        if SQUARES:
            lines += (tl.zeros((OFFSETS, LANES), result.dtype.element_ty),)
        else:
            pixel = top + row * width
            lines += (tl.load(source + pairs + pixel, (pixel >= 0) & (pixel < span), other=0),)
    if SQUARES:
        step = step_of(first + offset, width, SEARCH)
        for channel in range(channels):
            own, added = source + (image * channels + channel) * area, ()
            for row in tl.static_range(ROWS + 2 * HALF):
                difference = tl.load(own + row * width + top) - tl.load(own + row * width + (top + step))
                added += (lines[row] + difference * difference,)
            lines = added

    is_own = (lane >= HALF) & (lane < LANES - HALF) & (column < width)
    for row in tl.static_range(ROWS):
        mean = tl.zeros_like(lines[0])
        for half in tl.static_range(LEAST_SIDE // 2, HALF + 1):
            down = lines[row + HALF]
            for shift in tl.static_range(1, half + 1):
                down += lines[row + HALF - shift] + lines[row + HALF + shift]
            total = down
            for shift in tl.static_range(1, half + 1):
                total += tl.gather(down, tl.broadcast_to((lane - shift) & (LANES - 1), down.shape), 1)
                total += tl.gather(down, tl.broadcast_to((lane + shift) & (LANES - 1), down.shape), 1)
            mean += total * (1 / ((2 * half + 1) * (2 * half + 1) * (HALF - LEAST_SIDE // 2 + 1)))
        pixel = top + (row + HALF) * width
        tl.store(result + pairs + pixel, mean, is_own & (pixel < span))


@kernel
def correlate(
    source: tl.tensor,
    filters: tl.tensor,
    result: tl.tensor,
    inputs: tl.tensor,
    outputs: tl.tensor,
    width: tl.tensor,
    area: tl.tensor,
    SIDE: tl.constexpr,
    OUTPUTS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """Take patches to their spectra, or the spectra's gradients back to pixels."""
    blocks = tl.cdiv(outputs, OUTPUTS)
    channel, place = split_program(blocks * tl.cdiv(area, PIXELS))
    output = tl.minimum(place % blocks * OUTPUTS + tl.arange(0, OUTPUTS), outputs - 1)[:, None]
    pixel = (place // blocks * PIXELS + tl.arange(0, PIXELS))[None, :]
    total = tl.zeros((OUTPUTS, PIXELS), result.dtype.element_ty)
    for line in range(inputs * SIDE):
        pixels = source + (channel * inputs + line // SIDE) * area + (line % SIDE - SIDE // 2) * width + pixel
        for across in tl.static_range(SIDE):
            tap = tl.load(filters + (output * inputs * SIDE + line) * SIDE + across)
            total += tap * tl.load(pixels + (across - SIDE // 2))
    tl.store(result + (channel * outputs + output) * area + pixel, total, pixel < area)


@kernel
def whiteness(
    spectra: tl.tensor,
    result: tl.tensor,
    frequencies: tl.tensor,
    width: tl.tensor,
    area: tl.tensor,
    span: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    SEARCH: tl.constexpr,
    OFFSETS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """d_w², from a cosine's plane and a sine's for each frequency. A thread has one pixel and several offsets."""
    blocks = tl.cdiv(count, OFFSETS)
    image, place = split_program(blocks * tl.cdiv(span, PIXELS))
    offset = tl.minimum(place % blocks * OFFSETS + tl.arange(0, OFFSETS), count - 1)[:, None]
    pixel = (place // blocks * PIXELS + tl.arange(0, PIXELS))[None, :]
    step = step_of(first + offset, width, SEARCH)
    total = tl.zeros((OFFSETS, PIXELS), result.dtype.element_ty)
    for frequency in range(frequencies):
        cosines = spectra + (image * frequencies + frequency) * 2 * area
        real = tl.load(cosines + pixel) - tl.load(cosines + step + pixel)
        imaginary = tl.load(cosines + area + pixel) - tl.load(cosines + area + step + pixel)
        power = real * real + imaginary * imaginary
        total += power * power
    tl.store(result + (image * count + offset) * span + pixel, total, pixel < span)


@kernel
def pull(
    slopes: tl.tensor,
    features: tl.tensor,
    result: tl.tensor,
    feature_count: tl.tensor,
    width: tl.tensor,
    area: tl.tensor,
    span: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    SEARCH: tl.constexpr,
    SPECTRA: tl.constexpr,
    FEATURES: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """Add the gradient of `Σ slope Δ²`, or for spectra of `Σ slope |Δ|⁴`. A pixel collects both ends of its pairs."""
    blocks = tl.cdiv(feature_count, FEATURES)
    image, place = split_program(blocks * tl.cdiv(area, PIXELS))
    feature = (place % blocks * FEATURES + tl.arange(0, FEATURES))[:, None]
    pixel = (place // blocks * PIXELS + tl.arange(0, PIXELS))[None, :]
    planes = (image * feature_count + tl.minimum(feature, feature_count - 1)) * (2 if SPECTRA else 1) * area
    cosines = features + planes
    own_real = tl.load(cosines + pixel)
    own_imaginary = tl.load(cosines + area + pixel) if SPECTRA else own_real
    by_real, by_imaginary = tl.zeros_like(own_real), tl.zeros_like(own_real)
    for offset in range(count):
        step = step_of(first + offset, width, SEARCH)
        for end in tl.static_range(2):
            pairs, others = slopes + (image * count + offset) * span - end * step, cosines + (1 - 2 * end) * step
            slope = tl.load(pairs + pixel, (pixel >= end * step) & (pixel < span + end * step), other=0)
            real = own_real - tl.load(others + pixel)
            if SPECTRA:
                imaginary = own_imaginary - tl.load(others + area + pixel)
                factor = slope * (real * real + imaginary * imaginary)
                by_real += factor * real
                by_imaginary += factor * imaginary
            else:
                by_real += slope * real
    target, is_own = result + planes + pixel, (feature < feature_count) & (pixel < area)
    add_to(target, (4 if SPECTRA else 2) * by_real, is_own)
    if SPECTRA:
        add_to(target + area, 4 * by_imaginary, is_own)
