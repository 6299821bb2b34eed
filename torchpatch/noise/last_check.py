"""What a denoiser removed should be white, and no stronger than the noise. Where it is not, it is put back."""

import torch
from torch import Tensor

from torchpatch.ops.grid import binomial_blur
from torchpatch.ops.neighbourhoods import local_mean

_REACH = 2
_BLURRED_VARIANCE = (70 / 256) ** 2  # of unit white noise
# In units of the noise's variance. Gaussian noise passes each limit at about one pixel in ten thousand.
_MOST_ENERGY, _MOST_SMOOTH_ENERGY = 2.5, 6.0


def keep_only_noise(residual: Tensor) -> tuple[Tensor, Tensor]:
    """Take a residual in units of its white noise. Return the part that passes for noise, and where some did not."""
    smooth = binomial_blur(residual)
    smooth_share = _believed_share(smooth.square() / _BLURRED_VARIANCE, _MOST_SMOOTH_ENERGY)
    residual = torch.addcmul(residual, smooth, smooth_share - 1)
    share = _believed_share(residual.square(), _MOST_ENERGY)
    return residual * share, torch.minimum(share, smooth_share) < 1


def _believed_share(energy: Tensor, limit: float) -> Tensor:
    """1 up to the limit. Past it, this falls quickly to the share of the energy that noise can account for."""
    allowed = (local_mean(energy, _REACH) / limit).clamp_min(1).reciprocal()
    return torch.maximum(allowed**3, allowed / limit)
