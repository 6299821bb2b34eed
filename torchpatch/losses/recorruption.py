"""Recorrupted-to-recorrupted (Pang, Zheng, Quan and Ji, CVPR 2021), with both signs of the added noise."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma, as_planes, check_choice, full_precision
from torchpatch.losses.probing import Probed, is_flat, replayed_chance
from torchpatch.losses.promotion import promoted
from torchpatch.losses.whiteness import faded_whiteness
from torchpatch.noise.model import NoiseModel
from torchpatch.whiteness import REDUCTIONS, as_pair, reduce_images

_DOUBT_PATCH = 8
# Chosen on held-out training images: a phone's, in colour and made grey, and simulated sensors'.
_DOUBT_IF_LINKED, _DOUBT_PER_RIPPLE, _MOST_DOUBT_UNLINKED = 1.25, 0.5, 0.35


class RecorruptionLoss(nn.Module):
    """Trains any network on noisy images alone. It estimates the MSE against the clean images, which it never sees.

    It draws noise n like the images' own, denoises `y + a n` and `y - a n`, and compares the results with `y - n / a`
    and `y + n / a`, whose noise is independent of theirs. Less a constant, that is the MSE on images whose noise is
    `sqrt(1 + a²)` times as strong. It takes white, Poisson-Gaussian and correlated noise, and works under autocast.
    From photon counts it drops photons instead. Both calls drop the same units, if the network has dropout. Flat areas,
    such as borders, count as free of noise.

    Args:
        added_noise: a. Less trains nearer to the images' own noise level, with a less steady gradient.
        doubt: The share by which the noise's variance may be wrong in any one patch. The loss adds the most that such
            an error could hide: `2 doubt sigma |J n|` for each 8×8 patch, where `J n` is the added noise that gets
            through. More smooths more. By default it is 0, except for an estimated `NoiseModel` of correlated
            noise: there it is up to 0.35, or 1.25 for a colour camera. Set it to 0 to estimate the MSE alone.
        whiteness_weight: The weight of a term that lowers the W-score of what is removed, in units of the noise's
            variance. From 0.01 to 0.1 it costs next to no PSNR. It needs images of at least 15×15.
        relative: Whether each image's value is divided by its noise's variance. Faint and strong noise then count
            alike, and the loss has no units.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"` for one value an image.

    Example:
        >>> import torch, torchpatch as tp
        >>> noisy = 3 * torch.randn(8, 1, 256, 256)
        >>> network = torch.nn.AvgPool2d(3, stride=1, padding=1)  # it leaves a ninth of the noise's variance
        >>> round(tp.RecorruptionLoss()(network, noisy, 3.0).item())
        1
    """

    def __init__(
        self,
        *,
        added_noise: float = 0.4,
        doubt: float | None = None,
        whiteness_weight: float = 0.0,
        relative: bool = False,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        check_choice("reduction", reduction, REDUCTIONS)
        if not 0 < added_noise < math.inf:
            raise ValueError(f"added_noise must be finite and above 0, got {added_noise!r}")
        for name, value in (("doubt", doubt or 0), ("whiteness_weight", whiteness_weight)):
            if not 0 <= value < math.inf:
                raise ValueError(f"{name} must be finite and at least 0, got {value!r}")
        self.added_noise, self.doubt, self.whiteness_weight = added_noise, doubt, whiteness_weight
        self.relative, self.reduction = relative, reduction

    def forward(
        self,
        denoiser: Callable[..., Tensor],
        noisy: Tensor,
        sigma: Sigma | NoiseModel = None,
        *,
        whitened_by: NoiseModel | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Estimate the MSE of `denoiser` on `noisy`.

        Args:
            denoiser: Called as `denoiser(images)` if it takes one argument, and otherwise with the images' sigma, which
                has as many axes as they have. Under a `NoiseModel` that is `sigma_map(images)`. A `Blind` gets a model.
            noisy: `(B, C, H, W)`, `(C, H, W)` or `(B, C, D, H, W)`.
            sigma: Any form that the denoisers take, or a `NoiseModel`. One model serves every page of a volume. By
                default the noise is taken to be white, and its level is estimated. For a `Blind`, it is modelled.
            whitened_by: The model that made the noise white, if one did. It sets the default `doubt`.
            generator: The source of the added noise. By default, torch's global one.
        """
        probed, louder = Probed.of(denoiser, noisy, sigma), math.hypot(1, self.added_noise)
        batch, level = probed.batch, probed.sigma
        level = torch.where(is_flat(batch, level), 0, level)
        noise = level * probed.unit_noise(generator)
        first, second = self.added_noise * noise, -self.added_noise * noise
        if (thinnings := probed.thinnings(self.added_noise, generator)) is not None:
            is_counted = thinnings[0] & (level > 0)
            first, second = torch.where(is_counted, thinnings[1], first), torch.where(is_counted, thinnings[2], second)
            noise = torch.where(is_counted, (first - second) / self.added_noise, noise)  # the two are independent

        def change(images: Tensor) -> Tensor:
            result = as_pair(probed.denoise(images, louder), images, ("the denoiser's result", "noisy"))[0]
            return result.reshape(batch.shape) - batch

        with promoted(denoiser, noisy):
            with replayed_chance(batch.device):
                above = change(batch + first)
            below = change(batch + second)
        with full_precision(batch):
            energy, covariance = recorruption_terms(above, below, noise, self.added_noise)
            variance = _image_means(level.square())
            values = _image_means(energy + 2 * covariance) - variance
            model = sigma if isinstance(sigma, NoiseModel) else probed.blind_to if sigma is None else None
            if (doubt := self._doubt(model if whitened_by is None else whitened_by, batch)) is not None:
                let_through = (above - below) / (2 * self.added_noise)
                values = values + 2 * doubt * _image_means(_patch_norms(level) * _patch_norms(let_through))
            if self.whiteness_weight:
                removed = torch.cat([probed.whiten(first - above), probed.whiten(second - below)], 1) / louder
                values = values + self.whiteness_weight * variance * faded_whiteness(as_planes(removed))
        if self.relative:
            values = values * (variance > 0) / torch.where(variance > 0, variance, 1)
        return reduce_images(values, self.reduction, like=noisy)

    def _doubt(self, model: NoiseModel | None, batch: Tensor) -> Tensor | float | None:
        if self.doubt is not None or model is None or model.upper is None:
            return self.doubt or None
        # Processing that correlates noise also makes it uneven. Linked colours share a curve that fits none of them.
        ripple = model.spectrum.log().flatten(1).std(1)
        unlinked = (_DOUBT_PER_RIPPLE * ripple).clamp_max(_MOST_DOUBT_UNLINKED)
        return torch.where(model.linked, _DOUBT_IF_LINKED, unlinked).to(batch)

    def extra_repr(self) -> str:
        names = ("added_noise", "doubt", "whiteness_weight", "relative", "reduction")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)


def recorruption_terms(above: Tensor, below: Tensor, noise: Tensor, added_noise: float) -> tuple[Tensor, Tensor]:
    """Return each pixel's removed energy, and the covariance of its estimate with its noise.

    `above` and `below` are `f(y ± added_noise * noise) - y`. The energy plus twice the covariance has the mean of the
    squared error plus the noise's variance.
    """
    return (above.square() + below.square()) / 2, noise * (above - below) / (2 * added_noise)


def _image_means(values: Tensor) -> Tensor:
    return values.flatten(1).mean(1)


def _patch_norms(batch: Tensor) -> Tensor:
    """The root mean square over the channels of each patch, with a finite gradient at zero."""
    size = [min(side, _DOUBT_PATCH) for side in batch.shape[-2:]]
    squares = nn.functional.avg_pool2d(as_planes(batch.square().mean(1, keepdim=True)), size, ceil_mode=True)
    return (squares > 0) * torch.where(squares > 0, squares, 1).sqrt()
