"""Corrections to a denoised `Whitened` image, which keep the scene, its light and its masks."""

import torch
from torch import Tensor

from torchpatch.noise.clipping import unclip
from torchpatch.noise.transform import COUNTS_REACH, Whitened, may_hold, nonzero
from torchpatch.ops.grid import binomial_blur
from torchpatch.ops.neighbourhoods import local_maximum, local_mean, local_minimum

_LINKED_SLACK = 1.7  # linked colours share one curve, though white balance can make one twice as noisy as another
_RESIDUAL_REACH, _BIAS_REACH, _MASK_REACH = 2, 4, 4
_BLURRED_VARIANCE = (70 / 256) ** 2  # of unit white noise
# In units of the noise's variance. Gaussian noise passes each limit at about one pixel in ten thousand.
_MOST_ENERGY, _MOST_SMOOTH_ENERGY = 2.5, 6.0
_APERTURE, _SKY_REACH = 5, 8
_LEAST_SOURCE = 6  # in sigmas. From twice this height, a source's flux is wholly kept
_LEAST_LIGHT = 1e-4  # in photons a pixel


def limit_residual(whitened: Whitened, denoised: Tensor, strength: float) -> tuple[Tensor, Tensor]:
    """Put back what was removed but is stronger or smoother than the noise.

    Return that result, and the share of each image's pixels that it concerns.
    """
    slack = torch.ones_like(whitened.sigma).masked_fill(whitened.model.linked, _LINKED_SLACK)
    unit = nonzero(max(strength, 1) * slack * whitened.peak).view(-1, 1, 1, 1)
    unit = unit if whitened.unevenness is None else unit * whitened.unevenness
    residual = (whitened.image - denoised) / unit
    smooth = binomial_blur(residual)
    smooth_share = _share_of_noise(smooth.square() / _BLURRED_VARIANCE, _MOST_SMOOTH_ENERGY)
    residual = torch.addcmul(residual, smooth, smooth_share - 1)
    share = _share_of_noise(residual.square(), _MOST_ENERGY)
    limited = (torch.minimum(share, smooth_share) < 1) & whitened.known
    return whitened.image - unit * (residual * share), limited.to(residual.dtype).mean((1, 2, 3))


def restore(whitened: Whitened, denoised: Tensor) -> Tensor:
    """Return a denoised `whitened.image` in the original units, with no bias from the transform or from clipping."""
    removed, model, original = whitened.removed(denoised), whitened.model, whitened.original
    if whitened.linear:
        return original - torch.where(whitened.known, removed * model._curve.middle[1], 0)
    estimate = model._curve.invert(whitened.stable - removed)
    level = model._curve.sigma(estimate)
    # The inverse is curved, so it is biased. The bias is the local mean of its departure from its tangent.
    departure = torch.where(whitened.known, original - estimate - removed * level, 0)
    estimate = _with_light_kept(whitened, estimate + local_mean(departure, _BIAS_REACH))
    if model.limits is not None and may_hold(model.limits.isfinite()):
        estimate = unclip(estimate, level if whitened.unevenness is None else level * whitened.unevenness, model.limits)
    return torch.where(whitened.known & ~_is_masked(whitened), estimate, original)


def restore_variance(whitened: Whitened, variance: Tensor, estimate: Tensor) -> Tensor:
    """Turn the expected squared error of the denoised `whitened.image` into that of the restored `estimate`."""
    curve = whitened.model._curve
    level = curve.middle[1] if whitened.linear else curve.sigma(estimate)
    return torch.where(whitened.known, variance * (level / nonzero(whitened.sigma).view(-1, 1, 1, 1)).square(), 0)


def _share_of_noise(energy: Tensor, limit: float) -> Tensor:
    """1 up to the limit. Past it, this falls quickly to the share of the energy that noise can account for."""
    allowed = limit / local_mean(energy, _RESIDUAL_REACH).clamp_min(limit)
    return torch.maximum(allowed**3, allowed / limit)


def _with_light_kept(whitened: Whitened, estimate: Tensor) -> Tensor:
    """Keep the light that a measurement depends on: a source's flux, and the total of a frame of few photons."""
    observed = torch.where(whitened.known, whitened.original, estimate)
    is_measured = ~whitened.model.linked.view(-1, 1, 1, 1)  # a camera's processed colours are no measure of light
    if may_hold(is_measured):
        height = whitened.stable - local_mean(whitened.stable, _SKY_REACH)
        height = height if whitened.unevenness is None else height / whitened.unevenness
        near_source = local_maximum((height / _LEAST_SOURCE - 1).clamp(0, 1), _APERTURE)
        estimate = estimate + is_measured * near_source * binomial_blur(binomial_blur(observed - estimate))
    if may_hold(whitened.is_counted):
        black, photon = whitened.black_and_photon
        kept = _with_light_of((observed - black) / photon, (estimate - black) / photon)
        estimate = torch.where(whitened.is_counted, black + photon * kept, estimate)
    return estimate


def _with_light_of(counts: Tensor, estimate: Tensor) -> Tensor:
    """Scale an estimate smoothly until it has the total of `counts`. Both are in photons, roughly.

    Filters drop lone photons as outliers. This is one step of Richardson and Lucy's iteration, which keeps the total.
    """
    estimate = estimate.clamp_min(_LEAST_LIGHT)
    observed, expected = local_mean(torch.cat([counts, estimate], 1), COUNTS_REACH).chunk(2, 1)
    return estimate * local_mean(observed / expected, COUNTS_REACH)


def _is_masked(whitened: Whitened) -> Tensor:
    """Whether a pixel lies in a constant square. Borders, masks and blown highlights do, and hold no noise."""
    image = whitened.original.detach()
    is_constant = local_minimum(image, _MASK_REACH) == local_maximum(image, _MASK_REACH)
    if not may_hold(is_constant):
        return is_constant
    may_be_empty = whitened.is_counted & (image <= whitened.black_and_photon[0])
    return local_maximum(is_constant.to(torch.uint8), _MASK_REACH).bool() & ~may_be_empty
