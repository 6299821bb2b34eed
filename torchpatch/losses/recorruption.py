"""Recorrupted-to-recorrupted (Pang, Zheng, Quan and Ji, CVPR 2021), with both signs of the added noise."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma, check_choice
from torchpatch.losses.probing import Probed, replayed_chance
from torchpatch.losses.promotion import promoted
from torchpatch.noise.model import NoiseModel
from torchpatch.whiteness import REDUCTIONS, as_pair, reduce_images


class RecorruptionLoss(nn.Module):
    """Trains any network on noisy images alone. Its mean is the MSE against the clean images, which it never sees.

    Args:
        added_noise: a, as a share of the images' noise.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"` for one value an image.
    """

    def __init__(self, *, added_noise: float = 0.3, reduction: str = "mean") -> None:
        super().__init__()
        check_choice("reduction", reduction, REDUCTIONS)
        if not 0 < added_noise < math.inf:
            raise ValueError(f"added_noise must be finite and above 0, got {added_noise!r}")
        self.added_noise, self.reduction = added_noise, reduction

    def forward(
        self,
        denoiser: Callable[..., Tensor],
        noisy: Tensor,
        sigma: Sigma | NoiseModel = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Estimate the MSE of `denoiser` on `noisy`."""
        probed, louder = Probed.of(denoiser, noisy, sigma), math.hypot(1, self.added_noise)
        batch, noise = probed.batch, probed.sigma * probed.unit_noise(generator)

        def denoise(images: Tensor) -> Tensor:
            result = probed.denoise(images, louder)
            return as_pair(result, images, ("the denoiser's result", "noisy"))[0].reshape(images.shape)

        with promoted(denoiser, noisy):
            with replayed_chance(batch.device):
                above = denoise(batch + self.added_noise * noise)
            below = denoise(batch - self.added_noise * noise)
        energy, divergence = recorruption_terms(above - batch, below - batch, noise, self.added_noise)
        errors = energy + 2 * divergence - probed.sigma.square() + 0 * batch.detach()
        return reduce_images(errors.flatten(1).mean(1), self.reduction, like=noisy)


def recorruption_terms(above: Tensor, below: Tensor, noise: Tensor, added_noise: float) -> tuple[Tensor, Tensor]:
    """Return each pixel's removed energy, and the covariance of its estimate with its noise.

    `above` and `below` are `f(y ± added_noise * noise) - y`. The energy plus twice the covariance has the mean of the
    squared error plus the noise's variance.
    """
    return (above.square() + below.square()) / 2, noise * (above - below) / (2 * added_noise)
