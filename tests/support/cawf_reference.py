"""CAWF as the paper writes it: loops over pixels, and the dense KM×KM system. For small grey images."""

import itertools
import math

import numpy as np


def spatial_correlations(rho, psf, side):
    """R, P and C(rho), straight from f(x) = sum over u of h(u) d(x - u)."""
    psf = np.asarray(psf, float) / np.asarray(psf).sum()
    taps = [(np.subtract(at, np.array(psf.shape) // 2), psf[at]) for at in np.ndindex(psf.shape)]
    places = np.array(list(np.ndindex(side, side)))
    lags = places[:, None] - places

    def sharp(lag):
        return rho ** np.linalg.norm(lag, axis=-1)

    cross = sum(h * sharp(lags - u) for u, h in taps)
    within = sum(h * g * sharp(lags - u + v) for (u, h), (v, g) in itertools.product(taps, taps))
    return within, cross, within[0, 0]


def patch_distance(difference, name):
    """About 1 for unit white noise. Missing pixels, which are NaN, are left out."""
    if name == "wdm":
        side = len(difference)
        lags = [np.sum(difference * np.roll(difference, lag, (0, 1))) for lag in np.ndindex(side, side)]
        return (np.sum(np.square(lags)) / (2 * side**4 + side**2)) ** 0.25
    power, moment = {"l1": (1, math.sqrt(2 / math.pi)), "l2": (2, 1), "l10": (10, 945)}[name]
    return (np.nanmean(np.abs(difference) ** power) / moment) ** (1 / power)


def dense_cawf(
    image,
    sigma,
    *,
    patch_size=5,
    search_size=11,
    num_patches=10,
    rho=0.7,
    alpha=1.4,
    distance_offset=0.5,
    distance="l2",
    psf=((1,),),
    aggregate=True,
):
    """Return the estimate, and the single-pixel error map. NaN pixels are dropped from the observation vector."""
    half, radius, area = patch_size // 2, search_size // 2, patch_size**2
    padded = np.pad(image, half + radius, mode="reflect")
    within, cross, blur_factor = spatial_correlations(rho, psf, patch_size)
    total, count, error = np.zeros_like(padded), np.zeros_like(padded), np.zeros_like(image)

    def window(corner):
        return np.s_[corner[0] : corner[0] + patch_size, corner[1] : corner[1] + patch_size]

    def apart(first, second):
        return patch_distance((padded[window(first)] - padded[window(second)]) / (sigma * math.sqrt(2)), distance)

    for row, column in np.ndindex(image.shape):
        reference = (row + radius, column + radius)
        others = [(row + y, column + x) for y, x in np.ndindex(search_size, search_size) if (y, x) != (radius, radius)]
        group = [reference, *sorted(others, key=lambda other: np.float32(apart(reference, other)))][:num_patches]
        observed = np.concatenate([padded[window(corner)].ravel() for corner in group])
        seen = ~np.isnan(observed)
        distances = np.array([[max(apart(a, b) - distance_offset, 0) for a in group] for b in group])
        values, vectors = np.linalg.eigh(np.exp(-distances / alpha))
        between = vectors * values.clip(0) @ vectors.T
        signal = max(observed[seen].var(ddof=1) - sigma**2, 0.05 * sigma**2) / blur_factor
        covariance = (signal * np.kron(between, within) + sigma**2 * np.eye(len(observed)))[seen][:, seen]
        target = signal * np.kron(between, cross)[seen]
        weights = np.linalg.solve(covariance, target)
        weights /= weights.sum(0)
        estimates = (observed[seen] @ weights).reshape(-1, patch_size, patch_size)
        centre = weights[:, area // 2]
        error[row, column] = signal * between[0, 0] - 2 * centre @ target[:, area // 2] + centre @ covariance @ centre
        if aggregate:
            for corner, estimate in zip(group, estimates, strict=True):
                total[window(corner)] += estimate
                count[window(corner)] += 1
        else:
            at = reference[0] + half, reference[1] + half
            total[at], count[at] = estimates[0, half, half], 1
    inside = tuple(slice(half + radius, half + radius + size) for size in image.shape)
    return total[inside] / count[inside], error
