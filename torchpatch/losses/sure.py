"""Stein's unbiased risk estimate."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma, check_choice, full_precision
from torchpatch.losses.probing import Probed, replayed_chance
from torchpatch.losses.promotion import promoted
from torchpatch.noise.model import NoiseModel
from torchpatch.whiteness import REDUCTIONS, reduce_images, residual_of


class SURELoss(nn.Module):
    """Stein's unbiased estimate of a denoiser's MSE under Gaussian noise, from the noisy image alone.

    `mean((f(y) - y)² - sigma² + 2 sigma b (f(y + step sigma b) - f(y)) / step)`, where the probe b is a random ±1 at
    each pixel. It calls the denoiser twice, in float32 or float64 and with autocast off, because half precision
    would round the difference away. A half-precision network's weights are converted as they are used. Every image
    gets the same probe, so its value does not depend on its batch. Under a `NoiseModel`, each image's probe is drawn
    from its model instead. It suits fitting a few values: `RecorruptionLoss` trains a network better.

    Args:
        step: The probe's size, as a share of sigma. A larger one is steadier for methods that make discrete choices,
            and more biased.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"` for one value an image.

    Example:
        >>> import torch, torchpatch as tp
        >>> noisy = 2 * torch.randn(1, 1, 64, 64)
        >>> round(tp.SURELoss()(lambda image, sigma: image, noisy, 2.0).item(), 2)  # doing nothing leaves sigma²
        4.0
    """

    def __init__(self, *, step: float = 0.03, reduction: str = "mean") -> None:
        super().__init__()
        check_choice("reduction", reduction, REDUCTIONS)
        if not 0 < step < math.inf:
            raise ValueError(f"step must be finite and above 0, got {step!r}")
        self.step, self.reduction = step, reduction

    def forward(
        self,
        denoiser: Callable[..., Tensor],
        noisy: Tensor,
        sigma: Sigma | NoiseModel = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Estimate the MSE of `denoiser` on `noisy`.

        Args:
            denoiser: Called as `RecorruptionLoss` calls it.
            noisy: `(B, C, H, W)`, `(C, H, W)` or `(B, C, D, H, W)`.
            sigma: Any form that the denoisers take, or a `NoiseModel`.
            generator: The source of the probe. By default, torch's global one.
        """
        probed = Probed.of(denoiser, noisy, sigma)
        batch = probed.batch
        if isinstance(probed.noise, NoiseModel):
            probe = probed.unit_noise(generator)
        else:
            device = batch.device if generator is None else generator.device
            probe = (2 * torch.randint(2, batch.shape[1:], generator=generator, device=device) - 1).to(batch)
        with full_precision(batch), promoted(denoiser, noisy):
            errors = stein_errors(probed.denoise, batch, probed.sigma, probe, self.step)
        return reduce_images(errors.flatten(1).mean(1), self.reduction, like=noisy)


def stein_errors(
    denoise: Callable[[Tensor], Tensor], noisy: Tensor, sigma: Tensor, probe: Tensor, step: float
) -> Tensor:
    """Return SURE's term for each pixel, whose expectation is that pixel's squared error."""
    names = ("the denoiser's result", "noisy")
    nudged = noisy + step * sigma * probe
    with replayed_chance(noisy.device):
        residual = residual_of(denoise(noisy), noisy, names).reshape(noisy.shape)
    # Differencing residuals, not results, cancels the rounding of the nudge in images that are far from zero.
    response = residual_of(denoise(nudged), nudged, names).reshape(noisy.shape) - residual
    errors = residual.square() + sigma.square() * (2 * probe.square() - 1) + 2 / step * sigma * probe * response
    return errors + 0 * noisy.detach()  # an infinite pixel gives NaN, whatever the denoiser makes of it
