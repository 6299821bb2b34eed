"""Recognising frames that count single photons. So few of them leave no patch that looks like Gaussian noise."""

import math

import numpy as np

from torchpatch.noise.estimate.channel import KNOTS, Estimate

_LEAST_EMPTY_SHARE = 0.02
_LEAST_EVENTS = 8
_LEAST_SPECKS = 0.08
_TOTALS = ((2, 3), (4, 8), (9, 20))  # of a cell. One photon passes any test
_TOLERANCE, _MOST_SLOPE = 0.1, 0.1


def fit_counts(planes: np.ndarray) -> Estimate | None:
    """Return Poisson's law for `(N, H, W)`, if they are counts."""
    planes = np.where(np.isfinite(planes), planes.astype(float), np.nan)
    size = _photon_size(planes)
    if size is None:
        return None
    black = float(np.nanmin(planes))
    light = (float(np.nanmax(planes)) - black) * np.linspace(0, 1, KNOTS) ** 4
    # With the last term, stabilising by this curve is the Anscombe transform.
    return Estimate(black + light, np.sqrt(size * light + 3 / 8 * size**2), (_TOLERANCE, _TOLERANCE), counted=True)


def _photon_size(planes: np.ndarray) -> float | None:
    """Return what one photon adds to a pixel, if `(N, H, W)` are Poisson counts that start at their least value.

    Given the total of a 2×2 cell, each photon falls on either diagonal with equal odds, almost whatever the scene. So
    the squared difference between the diagonals equals the total, on average. Text and drawings fail that test.
    """
    values = planes[np.isfinite(planes)]
    if not len(values) or not _LEAST_EMPTY_SHARE < np.mean(values == values.min()) < 1:
        return None
    levels, tallies = np.unique(values, return_counts=True)
    size = float(levels[1] - levels[0])
    steps = (levels[:8] - levels[0]) / size
    if tallies[1] < _LEAST_EVENTS or np.abs(steps - steps.round()).max() > 0.02 or (len(levels) == 2 and size != 1):
        return None
    counts = ((planes - levels[0]) / size).round()
    if not _is_speckled(counts):
        return None
    a, b, c, d = counts[:, :-1, :-1], counts[:, :-1, 1:], counts[:, 1:, :-1], counts[:, 1:, 1:]
    total = a + b + c + d
    if not (total > 0).any() or np.quantile(total[total > 0], 0.3) > _TOTALS[-1][1]:
        return None
    contrasts = (a - b - c + d, a - b + c - d, a + b - c - d)
    for least, most in _TOTALS:
        cells = (least <= total) & (total <= most)
        if not cells.any():
            continue
        diagonal, across, down = (np.mean(contrast[cells] ** 2 / total[cells]) for contrast in contrasts)
        slack = _TOLERANCE + 3 * math.sqrt(2 / cells.sum())
        # A scene adds to each contrast, and most of all in bright cells. So only the faintest have upper bounds.
        is_rough = diagonal > 1 + slack or (across + down) / 2 > diagonal + _MOST_SLOPE + slack
        if diagonal < 1 - slack or (least == 2 and is_rough):
            return None
    return size


def _is_speckled(counts: np.ndarray) -> bool:
    """Whether lit pixels stand alone in the dark, or dark ones in the light. Smooth spots have neither."""
    lit = counts > 0
    lit_neighbours = np.sum([lit[:, :-2, 1:-1], lit[:, 2:, 1:-1], lit[:, 1:-1, :-2], lit[:, 1:-1, 2:]], 0)
    specks = np.count_nonzero(lit_neighbours == np.where(lit[:, 1:-1, 1:-1], 0, 4))
    return bool(specks >= max(_LEAST_EVENTS / 2, _LEAST_SPECKS * min(np.sum(counts == 0), np.sum(counts == 1))))
