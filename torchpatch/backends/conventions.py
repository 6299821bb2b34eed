"""What the torch definitions and the kernels must agree on."""

import math

import numpy as np
import torch
from torch import Tensor

# A pixel that resembles no other keeps its value: its own weight never falls below this.
LEAST_SELF_WEIGHT = 1e-24
# Distances this many rounding steps apart are tied. Mirrored patches tie exactly, but sum in different orders.
TIE_STEPS = 16
# The other pages of a volume have been moved into line with a pixel's own, so a small window serves there.
SEARCH_SIZE_ON_OTHER_PAGES = 5
# The ops of a convolution take their channels in multiples of this.
CHANNELS_AT_ONCE = 16
# The functions of a noise curve.
CURVE_SIGMA, CURVE_TRANSFORM, CURVE_INVERSE = range(3)


def spectrum_basis(patch_size: int, like: Tensor) -> Tensor:
    """Return `(s² + 1, s²)`: the cosine and the sine of one frequency in each conjugate pair, for an odd side s.

    They are scaled so that a patch difference with coefficients (a, b) has `d_w² = Σ (a² + b²)²`.
    """
    area = patch_size**2
    index = torch.arange(area, device=like.device)
    place = torch.stack([index // patch_size, index % patch_size]) - patch_size // 2
    frequency = place[:, area // 2 :]  # zero, then the half-plane after it
    phase = (frequency[:, :, None] * place[:, None]).sum(0).remainder(patch_size).to(like.dtype) / patch_size
    copies = (1 + index[: area // 2 + 1, None, None].clamp_max(1)).to(like.dtype)
    waves = torch.stack([torch.cos(2 * math.pi * phase), torch.sin(2 * math.pi * phase)], 1)
    return (waves * (copies / area) ** 0.25).flatten(0, 1)


def centred_waves(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return waves centred on a patch as `(cosine or sine, frequency, position)`, and each frequency's share.

    The frequencies run from 0 to `size // 2`. The share is `1 / size` for each sign that the frequency stands for.
    """
    frequency = np.arange(size // 2 + 1)
    angle = frequency[:, None] * (2 * np.arange(size) + 1 - size) % (2 * size) * (np.pi / size)
    is_own_negative = 2 * frequency % size == 0
    return np.stack([np.cos(angle), np.sin(angle)]), (2 - is_own_negative) / size
