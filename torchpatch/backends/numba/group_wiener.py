"""The group Wiener filter of `ops.group_wiener`, fused with its gather and aggregate. One group a lane."""

from typing import Any

import numpy as np

from torchpatch.backends.numba.algebra import centre_rows, gram, invert_shifted, multiply, row_dot
from torchpatch.backends.numba.bands import add_at, count_steps, deal, gather, lane_scratch, pick, scatter
from torchpatch.backends.numba.matrices import splat, transposed, zeros
from torchpatch.backends.numba.runtime import kernel, routine


@routine
def _design(
    pilot: Any, ridge: Any, gain: Any, jitter: float, products: Any, noise_share: Any, wiener: Any, work: Any
) -> Any:
    """Fill in a centred pilot's Gram matrix, the noise's share and the filter. Return the ridge with its jitter."""
    count = pilot.rows
    gram(products, pilot, False)
    for i in range(count):
        ridge += jitter * products[i, i]
    invert_shifted(noise_share, products, 1 / ridge, work)
    for i in range(count):
        for j in range(count):
            wiener[i, j] = gain * (1 / count - noise_share[i, j])
        wiener[i, i] += 1
    return ridge


@kernel
def forward(
    corners: np.ndarray,
    width: int,
    side: int,
    image: np.ndarray,
    pilot: np.ndarray,
    total: np.ndarray,
    weights: np.ndarray,
    ridges: np.ndarray,
    gains: np.ndarray,
    window: np.ndarray,
    jitter: float,
) -> None:
    count, area = corners.shape[1], side * side
    patches, filtered, mean = zeros(count, area, image), zeros(count, area, image), zeros(1, area, image)
    products, noise_share = zeros(count, count, image), zeros(count, count, image)
    wiener, work = zeros(count, count, image), zeros(count, count, image)
    groups, starts, scratch = lane_scratch(count, image)
    for channel in range(len(image)):
        for step in range(count_steps(corners)):
            live = deal(corners, step, groups, starts)
            gather(patches, pilot[channel], starts, width, side)
            centre_rows(patches, mean)
            ridge, gain = pick(ridges[:, channel], groups, scratch), pick(gains[:, channel], groups, scratch)
            _design(patches, ridge, gain, jitter, products, noise_share, wiener, work)
            gather(patches, image[channel], starts, width, side)
            centre_rows(patches, mean)
            multiply(filtered, wiener, patches)
            for i in range(count):
                weight = 1 / row_dot(wiener, wiener, i)
                add_at(weights[channel], starts[i], weight, live)
                for j in range(area):
                    filtered[i, j] = (filtered[i, j] + mean[0, j]) * weight * window[j]
            scatter(total[channel], filtered, starts, width, side, live)


@kernel
def backward(
    corners: np.ndarray,
    width: int,
    side: int,
    image: np.ndarray,
    pilot: np.ndarray,
    d_total: np.ndarray,
    d_weights: np.ndarray,
    d_image: np.ndarray,
    d_pilot: np.ndarray,
    ridges: np.ndarray,
    gains: np.ndarray,
    d_ridges: np.ndarray,
    d_gains: np.ndarray,
    window: np.ndarray,
    jitter: float,
) -> None:
    count, area = corners.shape[1], side * side
    guides, patches, d_filtered = zeros(count, area, image), zeros(count, area, image), zeros(count, area, image)
    products, noise_share = zeros(count, count, image), zeros(count, count, image)
    wiener, d_wiener, work = zeros(count, count, image), zeros(count, count, image), zeros(count, count, image)
    d_products, mean = zeros(count, count, image), zeros(1, area, image)
    groups, starts, scratch = lane_scratch(count, image)
    for channel in range(len(image)):
        for step in range(count_steps(corners)):
            live = deal(corners, step, groups, starts)
            gather(guides, pilot[channel], starts, width, side)
            centre_rows(guides, mean)
            ridge, gain = pick(ridges[:, channel], groups, scratch), pick(gains[:, channel], groups, scratch)
            ridge = _design(guides, ridge, gain, jitter, products, noise_share, wiener, work)
            gather(patches, image[channel], starts, width, side)
            centre_rows(patches, mean)
            gather(d_filtered, d_total[channel], starts, width, side)
            for i in range(count):
                for j in range(area):
                    d_filtered[i, j] *= window[j]

            # To the filter, through the filtered patches and through their weights.
            multiply(d_wiener, d_filtered, transposed(patches))
            d_gain = splat(0, image)
            for i in range(count):
                weight = 1 / row_dot(wiener, wiener, i)
                d_weight = pick(d_weights[channel], starts[i], scratch) + row_dot(wiener, d_wiener, i)
                for j in range(area):
                    d_weight += d_filtered[i, j] * mean[0, j]
                    d_filtered[i, j] *= weight
                for j in range(count):
                    d_wiener[i, j] = weight * (d_wiener[i, j] - 2 * weight * d_weight * wiener[i, j])
                    d_gain += d_wiener[i, j] * (1 / count - noise_share[i, j])
            add_at(d_gains[:, channel], groups, d_gain, live)
            multiply(patches, wiener, d_filtered)
            scatter(d_image[channel], patches, starts, width, side, live)

            # Through the inverse, to the Gram matrix and the ridge. `d_products` holds twice its gradient.
            for i in range(count):
                for j in range(count):
                    wiener[i, j] = (d_wiener[i, j] + d_wiener[j, i]) * (gain / ridge)
            multiply(d_wiener, noise_share, wiener)
            multiply(d_products, d_wiener, noise_share)
            d_ridge = splat(0, image)
            for i in range(count):
                d_ridge -= row_dot(d_products, products, i) * (0.5 / ridge)
            add_at(d_ridges[:, channel], groups, d_ridge, live)
            for i in range(count):
                d_products[i, i] += 2 * jitter * d_ridge
            multiply(patches, d_products, guides)
            centre_rows(patches, mean)
            scatter(d_pilot[channel], patches, starts, width, side, live)
