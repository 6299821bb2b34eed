"""Gaussian noise that is cut off at black or at white, which narrows it and shifts its mean."""

import math

import torch
from torch import Tensor

_NEWTON_STEPS = 3
_FAR = 8.0  # in sigmas


def unclip(mean: Tensor, sigma: Tensor, limits: Tensor) -> Tensor:
    """Return the signal whose clipped noisy values have this mean (Foi, 2009). `limits` is `(B, C, 2)`, or infinite."""
    signal = mean
    for limit, inwards in zip(limits[..., None, None].unbind(2), (1, -1), strict=True):
        observed = (inwards * (mean - limit.nan_to_num(0, 0, 0)) / sigma).clamp(-_FAR, _FAR)
        height = observed.clamp_min(0)
        for _ in range(_NEWTON_STEPS):
            above, density = _above_and_density(height)
            height = ((observed - density) / above).clamp_min(0)
        signal = signal + torch.where(limit.isfinite(), inwards * sigma * (height - observed), 0)
    return signal


def _above_and_density(height: Tensor) -> tuple[Tensor, Tensor]:
    """For a signal `height` sigmas inside a limit: the share of values that are not clipped, and the density there."""
    return (1 + torch.erf(height / math.sqrt(2))) / 2, torch.exp(-(height**2) / 2) / math.sqrt(2 * math.pi)
