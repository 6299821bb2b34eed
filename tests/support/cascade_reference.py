"""The cascade with plain loops, for small grey images."""

import itertools

import numpy as np
from scipy.ndimage import convolve


def window(corner, side):
    return np.s_[..., corner[0] : corner[0] + side, corner[1] : corner[1] + side]


def literal_match(guide, side, stride, search_size, count):
    """Each reference's group, as (row, column) pairs. `sorted` is stable, so ties keep raster order."""
    lasts = [length - side for length in guide.shape[-2:]]
    groups = []
    for reference in itertools.product(*(sorted({*range(0, last, stride), last}) for last in lasts)):
        spans = (
            range(max(at - search_size // 2, 0), min(at + search_size // 2, last) + 1)
            for at, last in zip(reference, lasts, strict=True)
        )
        distances = {
            other: np.float32(np.square(guide[window(other, side)] - guide[window(reference, side)]).sum())
            for other in itertools.product(*spans)
            if other != reference
        }
        groups.append([reference, *sorted(distances, key=distances.get)][:count])
    return groups


def literal_group_wiener(image, pilot, groups, side, ridge, gain):
    line = np.cos(np.pi / 2 * (np.arange(side) - (side - 1) / 2) / side)
    total, weights = np.zeros_like(image), np.zeros_like(image)
    for group in groups:
        z, x = (np.array([source[window(corner, side)].ravel() for corner in group]) for source in (image, pilot))
        identity = np.eye(len(group))
        centring = identity - 1 / len(group)
        gram = centring @ x @ x.T @ centring
        damping = ridge + 2e-6 * np.trace(gram)
        wiener = identity - gain * damping * np.linalg.inv(gram + damping * identity) @ centring
        for corner, row in zip(group, wiener, strict=True):
            weight = np.outer(line, line) / (row @ row)
            total[window(corner, side)] += weight * (row @ z).reshape(side, side)
            weights[window(corner, side)] += weight
    return total / weights


def literal_cascade(noisy, sigma, stages, *, ridge, gain, keep, step, smoothing, residual):
    taps = np.array([1, 4, 6, 4, 1]) / 16
    estimate = guide = (1 - smoothing) * noisy + smoothing * convolve(noisy, np.outer(taps, taps), mode="mirror")
    current = noisy
    for index, (side, stride, count, search_size) in enumerate(stages):
        if index:
            current, guide = estimate + keep * (current - estimate), 0.7 * estimate + 0.3 * noisy
        if search_size:
            groups = literal_match(guide, side, stride, search_size, count)
        filtered = literal_group_wiener(current, estimate, groups, side, (side * ridge * sigma) ** 2, gain)
        estimate = estimate + step * (filtered - estimate) if index else filtered
    return estimate + residual * (current - estimate)
