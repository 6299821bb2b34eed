"""The most noise that the quiet patches vouch for, under a sensor's law: variance is linear in the signal."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchpatch.noise.candidate import KNOTS, Candidate
from torchpatch.noise.clipping import variance_kept
from torchpatch.noise.evidence import SIDE, Level, Patches, shows_only_noise

_RISES = np.array([0.0, *np.geomspace(0.3, 3000, 40)])  # of the variance over the bins, in units of the darkest's
_RISE_COST = 3.0  # the evidence, in nats, that a rise needs
_MODEL_ERROR = 0.06  # in the log variance
_MOST_CLIPPED_SHARE = 0.85
_FREE_CLIMB, _CLIMB_SCALE = 0.1, 0.25
_FREE_TILT, _TILT_SCALE = 0.1, 0.6
_PLAIN_SCENE = 2
_LEAST_TELLING_SHARE = 0.45
_LEAST_SURE_SHARE = 0.01
_MOST_GAUSSIAN_RISE = 4
_LEAST_BEND = 1.3
_MOST_EMPTY_SHARE = 0.75


@dataclass(frozen=True)
class Law:
    """`variance = darkest + gain * (value - start)`, and what single bins add to that under a tone curve."""

    start: float
    darkest: float
    gain: float
    bin_values: np.ndarray
    bin_variances: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        line = self.darkest + self.gain * (values - self.start).clip(0)
        return np.maximum(line, np.interp(values, self.bin_values, self.bin_variances))

    def scaled(self, factor: float) -> "Law":
        return Law(self.start, factor * self.darkest, factor * self.gain, self.bin_values, factor * self.bin_variances)


def fit_white_noise(patches: Patches, brightest: float) -> Candidate:
    """Fit white Poisson-Gaussian noise, perhaps clipped, up to the image's `brightest` value."""
    if math.isfinite(patches.limits[0]) and not _is_clipped_at_black(patches.by_brightness()):
        patches = patches.unclipped_at_black()
    law = vouched_law(patches, is_white=True)
    if law.darkest == 0:
        return Candidate.constant(0, 0)
    values = np.quantile(patches.brightness, np.linspace(0, 1, KNOTS)).clip(law.start)
    values[-1] = brightest
    # The Anscombe transform adds 3/8 of a photon, which steadies it. A gain that few patches show may be false, though.
    shows_gain = law(np.quantile(patches.brightness, [_MOST_EMPTY_SHARE])) > _MOST_GAUSSIAN_RISE * law.darkest
    candidate = Candidate(values, law(values) + 3 / 8 * min(law.gain**2, math.inf if shows_gain else law.darkest))
    if law.gain == 0 and candidate.variances.max() < _LEAST_BEND * law.darkest:
        candidate = Candidate.constant(float(np.median(patches.brightness)), math.sqrt(law.darkest))
    # Noise that grows much with the light is that of few photons. It is skewed, so its shift at a limit is unknown.
    is_gaussian = law(values[-2:-1]) < _MOST_GAUSSIAN_RISE * law.darkest
    return replace(candidate, limits=patches.limits) if is_gaussian else candidate


def vouched_law(patches: Patches, *, is_white: bool) -> Law:
    """Fit the law's shape bin by bin, and then its level to all the quiet patches together."""
    bins = patches.by_brightness()
    kept = _kept(bins.clipped)
    # A tilt that every bin has is the fault of the spectrum, which fits real noise only roughly.
    free_tilt = 0 if is_white else max(0, _tilt(bins).min())
    lower, upper = (bound / kept for bound in _bounds(bins, is_white, free_tilt))
    is_telling = lower > _LEAST_TELLING_SHARE * upper
    lower = np.where(is_telling, lower, 1e-6 * upper.min())
    error = np.where(bins.clipped.sum(1) > _MOST_CLIPPED_SHARE, 10, np.hypot(bins.error, _MODEL_ERROR))
    start, span = bins.brightness[0], np.ptp(bins.brightness) or 1
    darkest, rise = _least_line((bins.brightness - start) / span, np.log(lower), np.log(upper), error)
    bends = np.where(shows_only_noise(bins.bands), lower * np.exp(-3 * error), 0)
    law = Law(start, darkest, darkest * rise / span, bins.brightness, bends)
    expected = law(patches.brightness) * np.interp(patches.brightness, bins.brightness, kept)
    lit = _lit_patches(law, patches)
    sure, most = _bounds(patches.quietest(lit, expected[lit]), is_white, 0 if is_white else math.inf)
    return law.scaled(float(sure) if sure > _LEAST_SURE_SHARE * most else 0.0)


def _lit_patches(law: Law, patches: Patches) -> slice:
    """Leave out the patches that expect less than one photon. Their noise is rare events, and as uneven as a scene."""
    empty = np.count_nonzero(SIDE**2 * law(patches.brightness) < law.gain**2)
    return slice(empty if empty < _MOST_EMPTY_SHARE * len(patches) else 0, None)


def _tilt(level: Level) -> np.ndarray:
    return np.log(level.bands[..., 1] / level.bands[..., 2])


def _bounds(level: Level, is_white: bool, free_tilt: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """The variance that is surely noise, and the most that could be."""
    first, middle, last = np.moveaxis(level.bands, -1, 0)
    # Chance may explain a small sample's signs of a scene, unless the scene plainly shows in it.
    chance = level.error * np.where(first < _PLAIN_SCENE * last * np.exp(2 * level.error), 0.6, -1.3)
    doubt = (np.maximum(level.climb - _FREE_CLIMB - chance, 0) / _CLIMB_SCALE) ** 2
    # Sorting the directions by their energy makes the last third a little weaker than noise is.
    upper = np.minimum((middle + last) / 2, last * np.exp(level.error))
    if not is_white:  # real noise has valleys in its spectrum, where the last third lies
        upper = np.maximum(upper, shows_only_noise(level.bands) * last * np.exp(np.minimum(_tilt(level), free_tilt)))
    tilt = np.maximum(_tilt(level) - free_tilt - _FREE_TILT - 2 * chance, 0) / _TILT_SCALE
    doubt = doubt + tilt + tilt**4
    return upper * np.exp(-doubt.clip(max=12)), upper


def _least_line(places: np.ndarray, lower: np.ndarray, upper: np.ndarray, error: np.ndarray) -> tuple[float, float]:
    """Return the darkest variance and the rise of the lowest line that passes between the bins' log bounds."""
    shapes = np.log1p(_RISES[:, None, None] * places)
    levels = np.concatenate([lower - shapes, upper - shapes, (lower + upper) / 2 - shapes], 2).swapaxes(1, 2)
    lines = levels + shapes
    above, below = ((lines - upper) / error).clip(0), ((lower - lines) / error).clip(0)
    # Claiming more than a bin holds is the graver fault. Neither cost grows fast, so that no one bin decides.
    costs = (4 * np.log1p(above**2 / 8) + np.log1p(below**2 / 2) + 0.02 * (lines - upper)).sum(2)
    rise, level = np.unravel_index((costs + _RISE_COST * (_RISES > 0)[:, None]).argmin(), costs.shape)
    return math.exp(levels[rise, level, 0]), _RISES[rise]


def _kept(clipped: np.ndarray) -> np.ndarray:
    return variance_kept(torch.from_numpy(clipped.clip(max=_MOST_CLIPPED_SHARE))).prod(-1).numpy()


def _is_clipped_at_black(bins: Level) -> bool:
    """Whether the dark bins are the bright bins' noise, cut off. A few photons also leave many pixels at black."""
    share, variance = bins.clipped[:, 0], _bounds(bins, True)[1] / _kept(bins.clipped)
    dark, bright = share > 0.05, (share < 0.02) & (bins.clipped[:, 1] < _MOST_CLIPPED_SHARE)
    if not dark.any() or not bright.any():
        return False
    return bool(np.median(share[dark]) < 0.6 and np.median(variance[bright]) < 1.5 * np.median(variance[dark]))
