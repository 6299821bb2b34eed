"""Deblurring by half-quadratic splitting, with a denoiser as the prior."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchpatch import limits
from torchpatch.checks import Sigma, as_batch, check_size, full_precision, is_volume
from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.deblur.canvas import Canvas
from torchpatch.denoisers.deblur.floor import block_side, find_floor, with_flux_kept
from torchpatch.denoisers.deblur.holder import HoldsPSF, warn_of_faults
from torchpatch.denoisers.deblur.levels import (
    Noise,
    find_centre,
    find_scales,
    least_sigma,
    lost_contrast,
    measure_sigma,
)
from torchpatch.denoisers.deblur.schedule import LEGAL_FACTORS, plan_steps, pull_spectrum
from torchpatch.denoisers.deblur.solver import Problem
from torchpatch.denoisers.deblur.views import denoise_turned
from torchpatch.denoisers.missing import as_mask, interpolate_missing
from torchpatch.denoisers.psf import as_psf, lay_out, normalised
from torchpatch.denoisers.tunable import tunable
from torchpatch.denoisers.wiener_net.denoiser import WienerNet
from torchpatch.denoisers.wrapped import as_denoiser, check_denoiser
from torchpatch.noise.level import sigma_of_parts
from torchpatch.noise.transform import Whitened, may_hold

_FINAL_STEPS = 2  # the others make do with a denoiser's `draft`
_PRIOR_MARGINS = {2: 12, 3: 4}  # by the axes. Further from the frame, the denoiser is not worth its time


class Deblur(HoldsPSF, Denoiser):
    """Undo a known blur, with any denoiser as the prior. It suits camera shake, defocus and microscope volumes.

    Each step finds the image nearest to the last estimate that explains the blurred pixels, and denoises it. The
    denoiser's sigma falls from the image's contrast to its noise. Light may enter from beyond the frame, each pixel
    counts by the inverse of its noise's variance, and around sources on a background the result stays above that
    background. A volume is denoised in slices, across another axis at each step. With no PSF, it only denoises.

    Args:
        denoiser: Any denoiser of white noise, called as `(noisy, sigma)`. By default it is `WienerNet()`. One that is
            not a `Denoiser` sees the image in its own units.
        psf: The blur to undo, centred on `size // 2` and normalised to sum to 1. It broadcasts as a sigma does:
            `(h, w)`, `(C, h, w)` or `(B, 1 or C, h, w)`, and for volumes `(d, h, w)`, `(C, d, h, w)` or
            `(B, 1 or C, d, h, w)`. Pass an `nn.Parameter` to learn it.
        steps: How often the denoiser runs.

    Attributes:
        levels: Each step's factor on the denoiser's sigma. Tunable.
        weights: How strongly each step is pulled to the last estimate. Higher is smoother. Tunable.

    Example:
        >>> import torch, torchpatch as tp
        >>> sharp = (torch.arange(48) % 16 < 8).float().expand(1, 1, 48, 48)
        >>> deblur = tp.Deblur(psf=tp.motion_psf(7))
        >>> blurred = deblur.blur(sharp) + 0.01 * torch.randn(1, 1, 48, 48)
        >>> bool((deblur(blurred, 0.01) - sharp).std() < (blurred - sharp).std() / 5)
        True

    References:
        K. Zhang and others, "Plug-and-play image restoration with deep denoiser prior".
    """

    tuning_loss = "sure"
    fits_blurred_data = True
    takes_mask = takes_blur = takes_volumes = pretrained = True

    levels = tunable(above=LEGAL_FACTORS[0], below=LEGAL_FACTORS[1])
    weights = tunable(above=LEGAL_FACTORS[0], below=LEGAL_FACTORS[1])

    def __init__(
        self, denoiser: nn.Module | Callable[..., Tensor] | None = None, *, psf: Tensor | None = None, steps: int = 8
    ) -> None:
        super().__init__()
        check_size("steps", steps, most=limits.DEBLUR_STEPS)
        self.denoiser = WienerNet() if denoiser is None else denoiser
        check_denoiser(self.denoiser)
        if not self._inner.takes_sigma or self._inner.deblurs:
            raise ValueError("denoiser must take a sigma and have no psf: for real noise, put Blind around Deblur")
        self.steps, self._plan = steps, plan_steps(steps)
        self.levels, self.weights = [step.level for step in self._plan], [step.weight for step in self._plan]
        self.hold_psf(psf, self.levels)

    def forward(
        self,
        noisy: Tensor,
        sigma: Sigma = None,
        *,
        psf: Tensor | None = None,
        mask: Tensor | None = None,
        floor: float | None = None,
        saturation: float | None = None,
        scales: Tensor | None = None,
        **options: Any,
    ) -> Tensor:
        """Deblur a batch.

        Args:
            noisy: The blurred images, `(B, C, H, W)` or `(C, H, W)`, or volumes, `(B, C, D, H, W)`, in any units.
            sigma: As for every denoiser. An estimated one is raised to allow for an inexact PSF and for JPEG.
            psf: Replaces the Module's for this call. Gradients reach it.
            mask: Broadcasts to the batch, and is false where pixels are missing. NaN and infinity are missing too.
            floor: A value that the sharp image is known never to fall under, such as 0 for photon counts.
            saturation: The value at which the sensor clips. A pixel that reaches it is only a lower bound.
            scales: What `image_statistics` hands to the tiles of an image. Leave it out.
            **options: Passed to the denoiser.
        """
        kernel = self.psf if psf is None else warn_of_faults(as_psf(psf))
        batch = _as_images_or_volumes(noisy)
        if not batch.shape[0]:
            return noisy.clone()
        with full_precision(batch):
            valid = batch.isfinite() if mask is None else batch.isfinite() & as_mask(mask, batch)
            holed = torch.where(valid, batch, torch.nan)
            if sigma is None:
                sigma = measure_sigma(holed, has_gaps=mask is not None, deblurs=kernel is not None)
            if kernel is None and mask is None:
                return self.denoiser(noisy, sigma, **options)
            kernel = lay_out(batch.new_ones(1, 1) if kernel is None else kernel, batch.shape)
            is_flat = kernel.shape[2] == 1  # nothing then says that a volume's pages are related
            level = sigma_of_parts(sigma, batch)
            contrast, typical = (find_scales(holed, level) if scales is None else scales).split(1, 1)
            centre, contrast = find_centre(holed), contrast * lost_contrast(normalised(kernel, batch, batch.ndim - 2))
            image = torch.where(valid, batch - centre, 0)
            if may_hold(~valid):
                image = interpolate_missing(image.flatten(1, -3), valid.flatten(1, -3)).view_as(image)
            bound = find_floor(image, level, max(kernel.shape[-2:]))
            margin = min(_PRIOR_MARGINS[batch.ndim - 2], max(*kernel.shape[2:], 8) // 2)
            canvas = Canvas.around(batch.shape[2:], kernel.shape[2:], margin, self._inner.period)
            problem = Problem(
                canvas,
                canvas.transfer(kernel, image),
                canvas.extend(image),
                canvas.extend(bound if floor is None else bound.maximum(floor - centre)),
                None if saturation is None else canvas.embed(batch >= saturation),
            )
            noise = Noise.of(problem, valid, level, typical)
            estimate = centre + canvas.crop(self._alternate(problem, noise, contrast, centre, options, is_flat))
            return estimate.reshape(noisy.shape).to(noisy.dtype)

    def _alternate(
        self, problem: Problem, noise: Noise, contrast: Tensor, centre: Tensor, options: dict[str, Any], is_flat: bool
    ) -> Tensor:
        canvas, state, sigma = problem.canvas, problem.start(), noise.typical
        levels, weights = self.levels.to(sigma), self.weights.to(sigma)
        estimate = previous = problem.blurred
        for index, step in enumerate(self._plan):
            left = self.steps - 1 - index
            level = levels[index] * sigma * (contrast / sigma) ** (1 - step.progress)
            pull = weights[index] * (sigma / level).square()
            target = estimate + step.momentum * (estimate - previous) if index > 1 else estimate
            trust, unevenness = noise.at(step.progress, canvas)
            state = problem.solve(state, target, trust, pull * pull_spectrum(step, problem, level / sigma), pull)

            denoise = self.denoiser if left < _FINAL_STEPS else getattr(self.denoiser, "draft", self.denoiser)
            fitted = canvas.near_frame(state.sharp)
            denoised = (
                denoise_turned(partial(denoise, **options), fitted + centre, level * unevenness, left, is_flat) - centre
            )
            denoised = denoised + step.overshoot * (denoised - fitted)
            previous, estimate = estimate, canvas.with_near_frame(state.blurred, denoised)
        estimate = (estimate + self._plan[-1].extrapolation * (estimate - previous)).maximum(problem.floor)
        return with_flux_kept(estimate, problem, noise.weights > 0, sigma)

    def blur(self, sharp: Tensor) -> Tensor:
        """Apply the PSF, if there is one, with mirrored borders."""
        if self.psf is None:
            return sharp
        batch = _as_images_or_volumes(sharp, "sharp")
        kernel = lay_out(self.psf, batch.shape)
        canvas = Canvas.around(batch.shape[2:], kernel.shape[2:])
        spectrum = canvas.transfer(kernel, batch) * canvas.spectrum(canvas.extend(batch, mirrored=True))
        return canvas.crop(canvas.image(spectrum)).reshape(sharp.shape).to(sharp.dtype)

    def image_statistics(self, batch: Tensor, sigma: Sigma = None) -> dict[str, Any]:
        if self.psf is None:
            return self._inner.image_statistics(batch, sigma)
        level = sigma_of_parts(measure_sigma(batch) if sigma is None else sigma, batch)
        return {"scales": find_scales(batch, level), **self._inner.image_statistics(batch.flatten(2, -2))}

    def sigma_for(self, whitened: Whitened) -> Tensor:
        level = super().sigma_for(whitened)
        return level if self.psf is None else level.maximum(least_sigma(whitened.image.detach()))

    def extra_repr(self) -> str:
        return f"psf={None if self.psf is None else tuple(self.psf.shape)}, steps={self.steps}"

    @property
    def reach(self) -> int:
        """The inverse of a blur has no end, but beyond twice the PSF's side it is lost in the noise."""
        return self._inner.reach + 2 * self._psf_side

    @property
    def period(self) -> int:
        return math.lcm(self._inner.period, block_side(self._psf_side))

    @property
    def _psf_side(self) -> int:
        return 1 if self.psf is None else max(self.psf.shape[-2:])

    @property
    def _inner(self) -> Denoiser:
        return as_denoiser(self.denoiser)


def _as_images_or_volumes(image: Tensor, name: str = "noisy") -> Tensor:
    """`as_batch`, which also takes `(B, C, D, H, W)`."""
    return as_batch(image.flatten(2, 3), name).view(image.shape) if is_volume(image) else as_batch(image, name)
