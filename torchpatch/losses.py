"""Losses for denoisers. Each reduces every image first and the batch second, and computes in float32 or float64."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma, as_batch, check_choice, full_precision
from torchpatch.noise.level import resolve_sigma
from torchpatch.whiteness import REDUCTIONS, check_patches, mean_wdm_root, reduce_images, residual_of, w_score


class WhitenessLoss(nn.Module):
    """A loss that needs no clean image: what a denoiser removes should be white, and as strong as the noise.

    `W-score(residual) + energy_weight * (mean(residual² / sigma²) - 1)²`, where the mean leaves out pixels whose sigma
    is 0. It finds a filter's bandwidth on its own. A network can cheat it, so there it needs another loss beside it.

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

    def forward(self, denoised: Tensor, noisy: Tensor, sigma: Sigma = None) -> Tensor:
        """Compare two `(B, C, H, W)` or `(C, H, W)` images. `sigma` takes the forms that the denoisers take."""
        residual = residual_of(denoised, noisy)
        score = w_score(residual, self.patch_size, self.stride)
        excess = excess_energy(residual, resolve_sigma(sigma, as_batch(noisy)))
        return reduce_images(score + self.energy_weight * excess.square(), self.reduction, like=noisy)


class WDMLoss(nn.Module):
    """A loss against a clean image that weighs structured errors above white ones of the same energy.

    The mean over patches of `sqrt(d_w²) / s²`, with d_w² the WDM and s the patch size. It has the units of the MSE,
    so the two can be added: a patch costs its MSE for one wrong pixel, about √2 times that for white errors, and s
    times that for a constant offset.

    Args:
        patch_size: s. Images must be at least this large.
        stride: The step between patches.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"` for one value an image.

    Example:
        >>> import torch, torchpatch as tp
        >>> tp.WDMLoss()(torch.full((1, 16, 16), 0.5), torch.zeros(1, 16, 16))  # the MSE is 0.25
        tensor(2.)
    """

    def __init__(self, *, patch_size: int = 8, stride: int = 1, reduction: str = "mean") -> None:
        super().__init__()
        check_patches(patch_size, stride)
        check_choice("reduction", reduction, REDUCTIONS)
        self.patch_size, self.stride, self.reduction = patch_size, stride, reduction

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Compare two `(B, C, H, W)` or `(C, H, W)` images."""
        error = residual_of(prediction, target, ("prediction", "target"))
        values = mean_wdm_root(error, self.patch_size, self.stride) / self.patch_size**2
        return reduce_images(values, self.reduction, like=target)


class SURELoss(nn.Module):
    """Stein's unbiased estimate of a denoiser's MSE under white Gaussian noise, from the noisy image alone.

    `mean((f(y) - y)² - sigma² + 2 sigma b (f(y + step sigma b) - f(y)) / step)`, where the probe b is a random ±1 at
    each pixel. It calls the denoiser twice, in float32 or float64 and with autocast off, because half precision
    would round the difference away. Every image gets the same probe, so its value does not depend on its batch.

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
        denoiser: Callable[[Tensor, Tensor], Tensor],
        noisy: Tensor,
        sigma: Sigma = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Estimate the MSE of `denoiser` on `noisy`.

        Args:
            denoiser: Called as `denoiser(images, sigma)`, with two 4-D tensors.
            noisy: `(B, C, H, W)` or `(C, H, W)`.
            sigma: Any form that the denoisers take.
            generator: The source of the probe. By default, torch's global one.
        """
        batch = as_batch(noisy)
        level = resolve_sigma(sigma, batch)
        device = batch.device if generator is None else generator.device
        probe = (2 * torch.randint(2, batch.shape[1:], generator=generator, device=device) - 1).to(batch)
        with full_precision(batch):
            errors = stein_errors(lambda images: denoiser(images, level), batch, level, probe, self.step)
        return reduce_images(errors.mean((1, 2, 3)), self.reduction, like=noisy)


def excess_energy(residual: Tensor, sigma: Tensor) -> Tensor:
    """Return each image's `mean(residual² / sigma²) - 1` over the pixels that have noise, or 0 if none has."""
    has_noise = (sigma > 0).expand_as(residual)
    excess = torch.where(has_noise, (residual / torch.where(sigma > 0, sigma, 1.0)).square() - 1, 0.0)
    return excess.sum((1, 2, 3)) / has_noise.sum((1, 2, 3)).clamp_min(1)


def stein_errors(
    denoise: Callable[[Tensor], Tensor], noisy: Tensor, sigma: Tensor, probe: Tensor, step: float
) -> Tensor:
    """Return SURE's term for each pixel, whose expectation is that pixel's squared error."""
    names = ("the denoiser's result", "noisy")
    nudged = noisy + step * sigma * probe
    residual = residual_of(denoise(noisy), noisy, names)
    # Differencing residuals, not results, cancels the rounding of the nudge in images that are far from zero.
    response = residual_of(denoise(nudged), nudged, names) - residual
    errors = residual.square() + sigma.square() + 2 / step * sigma * probe * response
    return errors + 0 * noisy.detach()  # an infinite pixel gives NaN, whatever the denoiser makes of it
