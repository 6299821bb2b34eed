"""Non-local means and its adaptive form as plain loops, written from the papers. Images are `(C, H, W)` arrays."""

import numpy as np


def uniform_kernel(side, patch_size):
    return np.pad(np.full((side, side), 1 / side**2), (patch_size - side) // 2)


def box_kernel(patch_size):
    return np.mean([uniform_kernel(side, patch_size) for side in range(3, patch_size + 1, 2)], axis=0)


def whiteness_dissimilarity(difference):
    """Equations 1 and 2 of Riot et al., summed over the channels."""
    side = difference.shape[-1]
    lags = [(down, right) for down in range(side) for right in range(side)]
    return sum(((difference * np.roll(difference, lag, (1, 2))).sum((1, 2)) ** 2).sum() for lag in lags)


def windows(image, guide, patch_size, search_size):
    """Yield each pixel, its neighbours' values and their patches minus its own, in raster order without the centre."""
    half, reach = patch_size // 2, search_size // 2
    margins = ((0, 0), (half + reach,) * 2, (half + reach,) * 2)
    padded, padded_guide = np.pad(image, margins, "reflect"), np.pad(guide, margins, "reflect")
    steps = range(-reach, reach + 1)

    def patch(row, column):
        return padded_guide[:, row + reach : row + reach + patch_size, column + reach : column + reach + patch_size]

    for row, column in np.ndindex(image.shape[1:]):
        others = [(row + down, column + right) for down in steps for right in steps if down or right]
        values = np.array([padded[:, y + half + reach, x + half + reach] for y, x in others])
        yield (row, column), values, np.array([patch(y, x) - patch(row, column) for y, x in others])


def nlm(image, sigma, bandwidth, *, patch_size, search_size, guide=None, **options):
    guide = image if guide is None else guide
    sigma, bandwidth = np.broadcast_to(sigma, image.shape[1:]), np.broadcast_to(bandwidth, image.shape[1:])
    kernel = box_kernel(patch_size) if options.get("patch_kernel") == "box" else uniform_kernel(patch_size, patch_size)
    result = np.empty_like(image)
    for pixel, values, differences in windows(image, guide, patch_size, search_size):
        variance, area = 2 * sigma[pixel] ** 2, patch_size**2
        if options.get("distance") == "wdm":
            # E[r(0)²] = n² + 2n at unit variance, and each of the other n - 1 lags adds n.
            expected = variance**2 * (area**2 + 2 * area + (area - 1) * area)
            distances = np.array([whiteness_dissimilarity(difference) for difference in differences])
        else:
            expected, distances = variance, (kernel * differences**2).sum((1, 2, 3))
        excess = distances / (len(guide) * expected) - options.get("subtract_noise", True)
        weights = np.exp(-np.maximum(excess, 0) / bandwidth[pixel])
        own = weights.max() if options.get("self_weight") == "max" else 1
        result[:, *pixel] = (own * image[:, *pixel] + weights @ values) / (own + weights.sum())
    return result


def two_means_threshold(sizes):
    """The largest size in the lower cluster of the split with the least sum of squares."""

    def cost(threshold):
        return sum(part.var() * part.size for part in (sizes[sizes <= threshold], sizes[sizes > threshold]))

    return min(np.unique(sizes)[:-1], key=cost, default=0)


def adaptive_nlm(image, sigma, bandwidth, *, patch_size, search_size, correlated, min_region_size):
    """Sections III and V of Berkovich et al. Returns the estimate, the region sizes and where Box is used."""
    freedom = len(image) * patch_size**2
    pixels, sizes = [], np.empty(image.shape[1:], int)
    for pixel, values, differences in windows(image, image, patch_size, search_size):
        normalised = (differences**2).mean((1, 2, 3)) / (2 * sigma**2)
        order = np.argsort(normalised.round(11), kind="stable")
        for count in range(2, len(order) + 1):
            limit = 1.5 / freedom + 2 * np.sqrt(4.5 / freedom**2 / (count - 1)) if correlated else 2 / freedom
            if normalised[order[:count]].var(ddof=1) > limit and count + 1 >= min_region_size:
                break
        pixels.append((pixel, values[order[:count]], differences[order[:count]]))
        sizes[pixel] = count + 1
    uses_box = sizes <= two_means_threshold(sizes)
    result = np.empty_like(image)
    for pixel, values, differences in pixels:
        kernel = box_kernel(patch_size) if uses_box[pixel] else uniform_kernel(patch_size, patch_size)
        weights = np.exp(-(kernel * differences**2).sum((2, 3)).mean(1) / (2 * sigma**2 * bandwidth))
        result[:, *pixel] = (weights.max() * image[:, *pixel] + weights @ values) / (weights.max() + weights.sum())
    return result, sizes, uses_box
