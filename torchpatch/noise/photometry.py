"""Keeping the light that a measurement depends on: a source's flux, and the total of a frame of few photons."""

import torch
from torch import Tensor

from torchpatch.ops.grid import binomial_blur
from torchpatch.ops.neighbourhoods import local_maximum, local_mean

_APERTURE, _SKY_REACH = 5, 8
_LEAST_SOURCE = 6  # in sigmas. From twice this height, a source's flux is wholly kept
_COUNTS_REACH = 7
_LEAST_LIGHT = 1e-4  # in photons a pixel
_DENSE_LIGHT, _LEAST_LEVEL = 0.4, 0.5  # in photons a pixel, and as a share. Chosen on simulated specimens


def flux_of_sources(residual: Tensor, stable: Tensor) -> Tensor:
    """Return the smooth part of a residual around the bright sources of `stable`, an image in units of its noise."""
    height = stable - local_mean(stable, _SKY_REACH)
    near_source = local_maximum((height / _LEAST_SOURCE - 1).clamp(0, 1), _APERTURE)
    return near_source * binomial_blur(binomial_blur(residual))


def with_light_of(counts: Tensor, estimate: Tensor) -> Tensor:
    """Scale an estimate smoothly until it has the total of `counts`. Both are in photons, roughly.

    Filters drop lone photons as outliers. This is one step of Richardson and Lucy's iteration, which keeps the total.
    """
    estimate = estimate.clamp_min(_LEAST_LIGHT)
    observed, expected = local_mean(torch.cat([counts, estimate], 1), _COUNTS_REACH).chunk(2, 1)
    return estimate * local_mean(observed / expected, _COUNTS_REACH)


def stable_level_of(counts: Tensor) -> Tensor:
    """The noise of stabilised counts, as a share of its level in good light. No transform evens out the sparsest."""
    return (local_mean(counts, _COUNTS_REACH) / _DENSE_LIGHT).clamp(_LEAST_LEVEL**2, 1).sqrt()
