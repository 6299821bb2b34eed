"""The whiteness of what a denoiser removes, as a loss."""

import math

import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma, check_choice
from torchpatch.noise.level import sigma_of_planes
from torchpatch.noise.model import NoiseModel
from torchpatch.ops.moments import energy_and_ratio
from torchpatch.whiteness import REDUCTIONS, check_patches, reduce_images, residual_of, w_score, whitened_planes

_TRUSTED_ENERGY = 0.25  # as a share of the noise's
_TERM_PATCH, _TERM_STRIDE = 15, 5


class WhitenessLoss(nn.Module):
    """A loss that needs no clean image: what a denoiser removes should be white, and as strong as the noise.

    `W-score(residual) + energy_weight * (mean(residual² / sigma²) - 1)²`, where the mean leaves out pixels whose sigma
    is 0. While the residual has under a quarter of the noise's energy, the W-score fades to 1, so that a filter which
    removes too little is led to remove more. The loss finds a filter's bandwidth on its own. It cannot teach a network,
    which cheats it: for that, use `RecorruptionLoss`.

    Args:
        patch_size: The side of the W-score's patches. Images must be at least this large.
        energy_weight: The weight of the second term. At 0, not denoising at all is best.
        stride: The step between patches. The time falls with its square.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"` for one value an image.

    Example:
        >>> import torch, torchpatch as tp
        >>> clean = torch.rand(1, 1, 128, 128)
        >>> noisy = clean + 0.1 * torch.randn_like(clean)
        >>> [round(tp.WhitenessLoss()(result, noisy, 0.1).item(), 1) for result in (clean, noisy)]
        [1.0, 2.0]
    """

    def __init__(
        self, *, patch_size: int = 15, energy_weight: float = 1.0, stride: int = 1, reduction: str = "mean"
    ) -> None:
        super().__init__()
        check_patches(patch_size, stride)
        check_choice("reduction", reduction, REDUCTIONS)
        if not 0 <= energy_weight < math.inf:
            raise ValueError(f"energy_weight must be finite and at least 0, got {energy_weight!r}")
        self.patch_size, self.energy_weight, self.stride, self.reduction = patch_size, energy_weight, stride, reduction

    def forward(self, denoised: Tensor, noisy: Tensor, sigma: Sigma | NoiseModel = None) -> Tensor:
        """Compare two `(B, C, H, W)` or `(C, H, W)` images, or two `(B, C, D, H, W)` volumes.

        `sigma` takes the forms that the denoisers take. For real noise, pass a `NoiseModel` in its place.
        """
        if isinstance(sigma, NoiseModel):
            residual, level = whitened_planes(denoised, noisy, sigma)
        else:
            residual, level = residual_of(denoised, noisy), sigma_of_planes(sigma, noisy)
        score, excess = w_score(residual, self.patch_size, self.stride), excess_energy(residual, level)
        return reduce_images(whiteness_and_energy(score, excess, self.energy_weight), self.reduction, like=noisy)


def whiteness_and_energy(score: Tensor, excess: Tensor, energy_weight: float) -> Tensor:
    """Add the two terms. A few stray pixels score better than white noise, so a faint residual's score is faded out."""
    if energy_weight == 0:
        return score
    strength = ((1 + excess) / _TRUSTED_ENERGY).clamp(0, 1)
    trust = strength.square() * (3 - 2 * strength)
    return 1 + trust * (score - 1) + energy_weight * excess.square()


def faded_whiteness(residual: Tensor) -> Tensor:
    """Return each image's excess W-score, in a form that is safe to train a network on. `residual` is in sigmas.

    The score ignores scale, so its gradient grows without limit as a patch's residual fades, and a new network removes
    next to nothing. Each patch is therefore weighed by `2 E² / (1 + E²)`, with E its mean square, which cancels that
    growth. A logarithm keeps a few patches with strong structure from outweighing the rest.
    """
    check_patches(_TERM_PATCH, _TERM_STRIDE, residual)
    pixels = _TERM_PATCH**2
    energy, ratio = energy_and_ratio(residual, _TERM_PATCH, _TERM_STRIDE)
    score, strength = (ratio - 1) * (pixels / (pixels - 1)), (energy / pixels).square()
    return (4 * strength / (1 + strength) * ((1 + score) / 2).log()).mean((1, 2, 3))


def excess_energy(residual: Tensor, sigma: Tensor) -> Tensor:
    """Return each image's `mean(residual² / sigma²) - 1` over the pixels that have noise, or 0 if none has."""
    has_noise = (sigma > 0).expand_as(residual)
    excess = torch.where(has_noise, (residual / torch.where(sigma > 0, sigma, 1.0)).square() - 1, 0.0)
    return excess.sum((1, 2, 3)) / has_noise.sum((1, 2, 3)).clamp_min(1)
