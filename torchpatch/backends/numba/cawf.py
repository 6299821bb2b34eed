"""The filter of `denoisers.cawf.model`, fused with its gather and aggregate. One group a lane.

A group's patches are the rows of a matrix, with the channels side by side. In the eigenbases of the two correlation
matrices the filter is elementwise. The same filter runs on a group of ones, which gives the sums of the weights, so
most matrices here hold the patches in their upper half and the ones in their lower half.
"""

import math
from typing import Any

import numpy as np

from torchpatch.backends.numba.algebra import multiply, row_dot
from torchpatch.backends.numba.bands import add_at, count_steps, deal, gather, lane_scratch, pick, scatter
from torchpatch.backends.numba.eigen import decompose
from torchpatch.backends.numba.matrices import GROUPS, as_matrix, block, load, splat, transposed, zeros
from torchpatch.backends.numba.runtime import kernel, routine
from torchpatch.backends.numba.simd import LANE_NUMBERS, where


@routine
def _correlate(patches: Any, variance: Any, alpha: Any, offset: Any, distances: Any, correlation: Any) -> None:
    scale = 1 / (variance * (2 * patches.columns))
    for i in range(patches.rows):
        for j in range(0, i, 3):
            j1, j2 = min(j + 1, i - 1), min(j + 2, i - 1)
            s0 = s1 = s2 = splat(0, patches)
            for k in range(patches.columns):
                d0, d1, d2 = (
                    patches[i, k] - patches[j, k],
                    patches[i, k] - patches[j1, k],
                    patches[i, k] - patches[j2, k],
                )
                s0, s1, s2 = s0 + d0 * d0, s1 + d1 * d1, s2 + d2 * d2
            distances[i, j], distances[i, j1], distances[i, j2] = s0, s1, s2
    decay = -1 / alpha
    for i in range(patches.rows):
        correlation[i, i] = 1
        for j in range(i):
            distances[i, j] = distance = math.sqrt(distances[i, j] * scale)
            correlation[i, j] = correlation[j, i] = math.exp(where(distance > offset, (distance - offset) * decay, 0))


@routine
def _centre(patches: Any) -> Any:
    """Subtract the mean of all the pixels. Return it and their sample variance."""
    size = patches.rows * patches.columns
    mean = energy = splat(0, patches)
    for i in range(patches.rows):
        total = splat(0, patches)
        for k in range(patches.columns):
            total += patches[i, k]
        mean += total
    mean *= 1 / size
    for i in range(patches.rows):
        total = splat(0, patches)
        for k in range(patches.columns):
            patches[i, k] = centred = patches[i, k] - mean
            total += centred * centred
        energy += total
    return mean, energy * (1 / max(size - 1, 1))


@routine
def _noise_ratio(observed: Any, variance: Any, limits: tuple[float, float, float]) -> Any:
    """Return the noise's variance over the signal's, and where no limit holds it."""
    least, most, _ = limits
    ratio = where(observed > variance * (1 + 1 / most), variance / (observed - variance), most)
    return where(ratio > least, ratio, least), (ratio > least) & (ratio < most)


@routine
def _filter(
    patches: Any, vectors: Any, band: Any, ratio: Any, spatial: Any, work: Any, spectra: Any, estimates: Any
) -> None:
    """Leave the filtered spectra in `spectra`, and the estimates, before division by their sums, in `estimates`.

    The upper half of `work` keeps the spectra as they were before filtering.
    """
    values, basis, ones, readout = spatial[:4]
    count, area, rows = patches.rows, patches.columns, estimates.rows // 2
    multiply(block(spectra, 0, 0, count, area), transposed(vectors), patches)
    multiply(block(work, 0, 0, count, area), block(spectra, 0, 0, count, area), basis)
    for i in range(count):
        value, total = where(band[0, i] > 0, band[0, i], 0), splat(0, patches)
        for j in range(count):
            total += vectors[j, i]
        for k in range(area):
            gain = value / (value * values[k] + ratio)
            spectra[i, k] = gain * work[i, k]
            spectra[count + i, k] = gain * total * ones[k] if k < len(ones) else splat(0, patches)
    for half, used in enumerate((area, len(ones))):
        mixed = block(work, count, 0, rows, used)
        multiply(mixed, block(vectors, 0, 0, rows, count), block(spectra, half * count, 0, count, used))
        multiply(block(estimates, half * rows, 0, rows, estimates.columns), mixed, readout)


@kernel
def forward(
    corners: np.ndarray,
    width: int,
    side: int,
    image: np.ndarray,
    total: np.ndarray,
    counts: np.ndarray,
    settings: np.ndarray,
    spatial: Any,
    rows: int,
    block_side: int,
    limits: tuple[float, float, float],
) -> None:
    count, area, pixels = corners.shape[1], side * side, block_side * block_side
    inset = (side - block_side) // 2 * (width + 1)
    patches, estimates = zeros(count, len(image) * area, image), zeros(2 * rows, pixels, image)
    distances, correlation, vectors = zeros(count, count, image), zeros(count, count, image), zeros(count, count, image)
    band, work, spectra = zeros(2, count, image), zeros(2 * count, area, image), zeros(2 * count, area, image)
    groups, starts, scratch = lane_scratch(count, image)
    for step in range(count_steps(corners)):
        live = deal(corners, step, groups, starts)
        variance = pick(settings[:, 0], groups, scratch)
        alpha, offset = pick(settings[:, 1], groups, scratch), pick(settings[:, 2], groups, scratch)
        for channel in range(len(image)):
            gather(block(patches, 0, channel * area, count, area), image[channel], starts, width, side)
        _correlate(patches, variance, alpha, offset, distances, correlation)
        decompose(correlation, vectors, band, limits[2])
        for channel in range(len(image)):
            own = block(patches, 0, channel * area, count, area)
            mean, observed = _centre(own)
            _filter(own, vectors, band, _noise_ratio(observed, variance, limits)[0], spatial, work, spectra, estimates)
            for i in range(rows):
                for k in range(pixels):
                    estimates[i, k] = mean + estimates[i, k] / estimates[rows + i, k]
            scatter(total[channel, inset:], block(estimates, 0, 0, rows, pixels), starts, width, block_side, live)
        for i in range(rows):
            add_at(counts[0, inset:], starts[i], splat(1, image), live)


@routine
def _accumulate(total: Any, left: Any, right: Any, work: Any) -> None:
    """`total += left @ right`."""
    multiply(block(work, 0, 0, total.rows, total.columns), left, right)
    for i in range(total.rows):
        for j in range(total.columns):
            total[i, j] += work[i, j]


@routine
def _correlate_backward(
    d_rotated: Any, vectors: Any, band: Any, distances: Any, settings: Any, size: int, work: Any
) -> Any:
    """From the gradient of E₊ in its eigenbasis to that of the three settings.

    `d_rotated` becomes the matrix whose product with the patches is their gradient.
    """
    variance, alpha, offset = settings
    count = vectors.rows
    for i in range(count):
        for j in range(i + 1):
            extent = abs(band[0, i]) + abs(band[0, j])
            slope = where(extent > 0, 0.5 + 0.5 * (band[0, i] + band[0, j]) / extent, 0)  # a divided difference
            d_rotated[i, j] = d_rotated[j, i] = (d_rotated[i, j] + d_rotated[j, i]) * slope
    multiply(block(work, 0, 0, count, count), vectors, d_rotated)
    multiply(d_rotated, block(work, 0, 0, count, count), transposed(vectors))
    d_variance = d_alpha = d_offset = splat(0, vectors)
    for i in range(count):
        d_rotated[i, i] = 0
        for j in range(i):
            distance = distances[i, j]
            excess = where(distance > offset, (distance - offset) / alpha, 0)
            d_distance = where(distance > offset, -d_rotated[i, j] * math.exp(-excess) / alpha, 0)
            d_variance -= d_distance * distance / (2 * variance)
            d_alpha, d_offset = d_alpha - d_distance * excess, d_offset - d_distance
            pull = where(distance > offset, d_distance / (distance * variance * (2 * size)), 0)
            d_rotated[i, j] = d_rotated[j, i] = -pull
            d_rotated[i, i] += pull
            d_rotated[j, j] += pull
    return d_variance, d_alpha, d_offset


@kernel
def backward(
    corners: np.ndarray,
    width: int,
    side: int,
    image: np.ndarray,
    d_total: np.ndarray,
    d_image: np.ndarray,
    settings: np.ndarray,
    d_settings: np.ndarray,
    spatial: Any,
    rows: int,
    block_side: int,
    limits: tuple[float, float, float],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients of the two spatial matrices in the eigenbasis, with one share in each lane."""
    values, _, ones, _, basis_transposed, readout_transposed = spatial
    count, area, pixels = corners.shape[1], side * side, block_side * block_side
    inset = (side - block_side) // 2 * (width + 1)
    patches, d_patches = zeros(count, len(image) * area, image), zeros(count, len(image) * area, image)
    estimates, d_estimates = zeros(2 * rows, pixels, image), zeros(rows, pixels, image)
    distances, d_rotated, vectors = zeros(count, count, image), zeros(count, count, image), zeros(count, count, image)
    band, work, spectra = zeros(2, count, image), zeros(2 * count, area, image), zeros(2 * count, area, image)
    d_read_out, adjoint = zeros(2 * count, pixels, image), zeros(2 * count, area, image)
    left, right = zeros(count, 2 * area, image), zeros(count, 2 * area, image)
    product = zeros(max(area, count), max(len(image) * area, count), image)
    d_within, d_readout = np.zeros((area, area, GROUPS), image.dtype), np.zeros((area, pixels, GROUPS), image.dtype)
    groups, starts, scratch = lane_scratch(count, image)
    for step in range(count_steps(corners)):
        live = deal(corners, step, groups, starts)
        is_live = load(LANE_NUMBERS, 0) < live
        variance = pick(settings[:, 0], groups, scratch)
        alpha, offset = pick(settings[:, 1], groups, scratch), pick(settings[:, 2], groups, scratch)
        for channel in range(len(image)):
            gather(block(patches, 0, channel * area, count, area), image[channel], starts, width, side)
        _correlate(patches, variance, alpha, offset, distances, d_rotated)
        decompose(d_rotated, vectors, band, limits[2])
        for i in range(count):
            for j in range(count):
                d_rotated[i, j] = 0
        for channel in range(len(image)):
            own, d_own = (
                block(patches, 0, channel * area, count, area),
                block(d_patches, 0, channel * area, count, area),
            )
            observed = _centre(own)[1]
            ratio, is_free = _noise_ratio(observed, variance, limits)
            _filter(own, vectors, band, ratio, spatial, work, spectra, estimates)

            gather(d_estimates, d_total[channel, inset:], starts, width, block_side)
            for i in range(rows):
                for k in range(pixels):
                    reciprocal = 1 / estimates[rows + i, k]
                    d_estimate = where(is_live, d_estimates[i, k] * reciprocal, 0)
                    estimates[i, k], estimates[rows + i, k] = d_estimate, -d_estimate * estimates[i, k] * reciprocal
            for half in range(2):
                d_half = block(estimates, half * rows, 0, rows, pixels)
                multiply(
                    block(d_read_out, half * count, 0, count, pixels),
                    transposed(block(vectors, 0, 0, rows, count)),
                    d_half,
                )
            _accumulate(as_matrix(d_readout), transposed(spectra), d_read_out, product)

            # The adjoint of the solve is the same solve.
            multiply(adjoint, d_read_out, readout_transposed)
            d_ratio = splat(0, image)
            for i in range(count):
                value, total = where(band[0, i] > 0, band[0, i], 0), splat(0, image)
                for j in range(count):
                    total += vectors[j, i]
                for k in range(area):
                    inverse = 1 / (value * values[k] + ratio)
                    right[i, k] = inverse * work[i, k]
                    if k < len(ones):
                        right[i, area + k] = inverse * total * ones[k]
                    upper, lower = inverse * adjoint[i, k], inverse * adjoint[count + i, k]
                    left[i, k], left[i, area + k] = ratio * upper, ratio * lower
                    adjoint[i, k], adjoint[count + i, k] = -value * upper, -value * lower
                d_ratio -= row_dot(left, right, i) * value / ratio
            _accumulate(d_rotated, left, transposed(right), product)
            _accumulate(as_matrix(d_within), transposed(spectra), adjoint, product)
            multiply(block(work, 0, 0, count, area), block(adjoint, 0, 0, count, area), basis_transposed)
            multiply(d_own, vectors, block(work, 0, 0, count, area))

            d_observed = where(is_free, -d_ratio * ratio * ratio / variance, 0)
            add_at(d_settings[:, 0], groups, -d_observed * observed / variance, live)
            d_observed *= 2 / max(count * area - 1, 1)
            for i in range(count):
                for k in range(area):
                    d_own[i, k] = d_observed * own[i, k] - d_own[i, k]
        gradients = _correlate_backward(
            d_rotated, vectors, band, distances, (variance, alpha, offset), patches.columns, product
        )
        for index in range(3):
            add_at(d_settings[:, index], groups, gradients[index], live)
        _accumulate(d_patches, d_rotated, patches, product)
        for channel in range(len(image)):
            scatter(d_image[channel], block(d_patches, 0, channel * area, count, area), starts, width, side, live)
    return d_within, d_readout
