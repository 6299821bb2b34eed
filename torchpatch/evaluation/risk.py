"""The squared error of a denoiser's result, estimated from the noisy image alone.

Stein's estimate is unbiased, but it is a small difference of large terms, so a noise model that is off by a few percent
upsets a ranking. It is therefore taken relative to a pilot p, the default denoiser's result. For a result z,

    |z - x|² = |p - x|² + |z - p|² + 2 (z - p)·(p - x)

The last term is 0 on average if nothing beats the pilot, and Stein's lemma measures it. The two are combined by their
uncertainties, so the measurement decides wherever the noise is known well enough.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from torchpatch.evaluation.quality import mean_square
from torchpatch.losses.probing import replayed_chance
from torchpatch.losses.recorruption import recorruption_terms
from torchpatch.noise.model import NoiseModel

Call = Callable[[Tensor, float], Tensor]
"""Denoises a version of an image whose noise is so many times louder."""

_BLOCKS = 8  # along each side. The scatter between them gives a measurement's standard error
# Standard deviations, from training pairs of phone, simulated camera and photon noise.
_CORRELATION = 0.3  # of z - p with the pilot's error
_PILOT_SPREAD = 0.5  # of the pilot's error, as a share of its covariance with the noise
_GIVEN_LEVEL, _ESTIMATED_LEVEL = 0.02, 0.15  # of the noise's variance, as shares of it
_UNMODELLED = 0.05  # of the last term, as a share of the variance of a camera's clipped and correlated noise
_LEAST_SHARE_OF_PILOT, _LEAST_SHARE_OF_NOISE = 0.1, 1e-3


class Trial(NamedTuple):
    """A denoiser's result, and each pixel's estimate of how that covaries with the noise."""

    result: Tensor
    covariance: Tensor
    seconds: float

    @classmethod
    def of(cls, call: Call, noisy: Tensor, probe: Tensor, added: float) -> "Trial":
        """`added` scales the probe. The plain call comes last, when the kernels are compiled and it can be timed."""
        with replayed_chance(noisy.device):
            above = call(noisy + added * probe, math.hypot(1, added))
        copy, start = noisy.clone(), _clock(noisy)  # the denoiser may work in place
        result = call(copy, 1.0)
        seconds = _clock(noisy) - start
        return cls(result, recorruption_terms(above, result, probe, added / 2)[1], seconds)


@dataclass(frozen=True)
class Risk:
    """Estimates the mean squared errors of results for one image, `(1, C, H, W)`."""

    noisy: Tensor
    pilot: Trial
    pilot_error: float
    pilot_doubt: float
    """The standard error of `pilot_error`."""
    level_doubt: float
    """The relative uncertainty of the noise's variance."""
    unmodelled: float
    """The uncertainty of the last term that remains however large the image is."""

    @classmethod
    def of(cls, noisy: Tensor, pilot: Trial, variance: float, model: NoiseModel | None) -> Self:
        """`model` is `None` if the noise is white and its level was given."""
        doubt = _GIVEN_LEVEL if model is None else _ESTIMATED_LEVEL
        # The error of the best possible denoiser equals that covariance (Tweedie's formula).
        covariance = max(_mean(pilot.covariance), _LEAST_SHARE_OF_NOISE * variance)
        stein = mean_square(pilot.result - noisy) + 2 * covariance - variance
        stein_doubt = variance * math.hypot(doubt, math.sqrt(2 / noisy.numel()))
        trust = _trust(_PILOT_SPREAD * covariance, stein_doubt)
        error = max(covariance + trust * (stein - covariance), _PILOT_SPREAD * covariance)
        unmodelled = _UNMODELLED * variance * _departure_from_white(model)
        return cls(noisy, pilot, error, stein_doubt * math.sqrt(trust), doubt, unmodelled)

    def __call__(self, trial: Trial) -> float:
        apart, kept_noise = trial.result - self.pilot.result, trial.covariance - self.pilot.covariance
        distance, terms = mean_square(apart), apart * (self.pilot.result - self.noisy) + kept_noise
        expected, measured = self.pilot_error + distance, _mean(terms)
        doubt = math.hypot(_standard_error(terms), self.unmodelled, self.level_doubt * _mean(kept_noise))
        # A method that knows the image already hides its dependence on the noise, and may seem to beat perfection.
        if not trial.covariance.any() or expected + 2 * (measured + doubt + self.pilot_doubt) < 0:
            return expected
        trust = _trust(_CORRELATION * math.sqrt(distance * self.pilot_error), doubt)
        return max(expected + 2 * trust * measured, _LEAST_SHARE_OF_PILOT * self.pilot_error)


def _clock(image: Tensor) -> float:
    if not image.is_cpu:
        torch.accelerator.synchronize(image.device)
    return time.perf_counter()


def _trust(spread: float, doubt: float) -> float:
    """The weight of a measurement with the standard error `doubt`, against a Gaussian prior of width `spread`."""
    return (spread / math.hypot(spread, doubt)) ** 2 if spread else 0.0


def _departure_from_white(model: NoiseModel | None) -> float:
    """From 0 for a flat spectrum to 1 for a camera's."""
    if model is None:
        return 0.0
    return 1.0 if model.linked.item() else min(2 * model.spectrum.log().std().item(), 1.0)


def _mean(values: Tensor) -> float:
    return values.mean().item()


def _standard_error(terms: Tensor) -> float:
    return adaptive_avg_pool2d(terms.mean(1).cpu().double(), _BLOCKS).std().item() / _BLOCKS
