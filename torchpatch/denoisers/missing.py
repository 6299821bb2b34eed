"""Missing pixels: checking a mask, and a first guess at what it hides."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from torchpatch.backends.operators import custom_op
from torchpatch.checks import is_inspectable, to_device
from torchpatch.denoisers.psf import moved_like
from torchpatch.noise.white import estimate_sigma
from torchpatch.ops.grid import binomial_blur

_FALLBACK_WEIGHT = 0.01


def as_mask(mask: Tensor, batch: Tensor) -> Tensor:
    """Return booleans of the batch's shape, true where a pixel is valid."""
    valid = (mask if isinstance(mask, Tensor) else torch.as_tensor(mask, device="cpu")) != 0
    sizes = zip(reversed(valid.shape), reversed(batch.shape), strict=False)
    if not 2 <= valid.ndim <= batch.ndim or any(size != 1 and size != full for size, full in sizes):
        raise ValueError(f"mask has shape {tuple(valid.shape)}, which does not broadcast to {tuple(batch.shape)}")
    valid = valid.expand(batch.shape)
    if is_inspectable(valid) and not valid.flatten(2).any(2).all():
        raise ValueError(
            "mask has no valid pixel in at least one image or channel: it must be true where pixels are valid"
        )
    return to_device(valid, batch.device)


def interpolate_missing(image: Tensor, valid: Tensor) -> Tensor:
    """Fill each gap with a mean of the nearest valid pixels, taken from coarser scales inside larger holes."""
    return torch.where(valid, image, _weighted_blur(torch.where(valid, image, 0.0), valid.to(image.dtype)))


def _weighted_blur(total: Tensor, weight: Tensor) -> Tensor:
    if total.shape[-2:] == (1, 1):
        return total / weight.clamp_min(torch.finfo(weight.dtype).tiny)
    fallback = _enlarged(_weighted_blur(_halved(total), _halved(weight)), total.shape[-2:])
    return (binomial_blur(total) + _FALLBACK_WEIGHT * fallback) / (binomial_blur(weight) + _FALLBACK_WEIGHT)


def _halved(image: Tensor) -> Tensor:
    """Resizing by area, which Apple's GPUs lack for odd sides. Along an odd side, neighbouring areas overlap."""
    down, across = (length % 2 for length in image.shape[-2:])
    return avg_pool2d(image, (2 + down, 2 + across), 2, (down, across), count_include_pad=False)


def _enlarged(image: Tensor, size: torch.Size) -> Tensor:
    """Bilinear resizing, with a backward pass that CUDA can run deterministically."""
    for axis in (-1, -2):
        length = image.shape[axis]
        centres = torch.arange(size[axis], dtype=image.dtype, device=image.device) + 0.5
        places = (centres * (length / size[axis]) - 0.5).clamp_min(0)
        before, after = (image.index_select(axis, (places.long() + step).clamp_max(length - 1)) for step in (0, 1))
        image = before.lerp(after, places.frac() if axis == -1 else places.frac()[:, None])
    return image


def estimate_sigma_with_gaps(batch: Tensor, valid: Tensor) -> Tensor:
    """Scattered gaps would leave no whole patch to measure, so they are filled first.

    That smooths the noise, by as much as it smooths a sample of unit noise with the same gaps.
    """
    near_valid = max_pool2d(valid.to(batch.dtype), 3, 1, 1) > 0
    unit_noise = moved_like(_unit_noise(batch.shape[1:]), batch).expand_as(batch)
    measured, kept = (
        estimate_sigma(torch.where(near_valid, interpolate_missing(image, valid), torch.nan))
        for image in (batch.detach(), unit_noise)
    )
    return measured / kept.clamp_min(0.1)


@custom_op("unit_noise")
def _unit_noise(shape: Sequence[int]) -> Tensor:
    """Always the same sample. As an op it is a constant to `vmap` and `torch.compile`, which refuse a generator."""
    return torch.randn(shape, generator=torch.Generator("cpu").manual_seed(0), dtype=torch.float32, device="cpu")


_unit_noise.register_fake(lambda shape: torch.empty(shape, dtype=torch.float32, device="cpu"))
