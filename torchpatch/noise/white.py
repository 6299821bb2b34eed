"""The level of white Gaussian noise, from the eigenvalues of the patch covariance."""

import math

import torch
from torch import Tensor

from torchpatch.checks import as_batch, full_precision

_PATCH_SIZES = (2, 4, 7)
_MOST_PATCHES = 32_000
_LEAST_PATCHES_PER_DIMENSION = 16
_LEAST_WHOLE_SHARE = 0.02
_FLATTEST_SHARE = 0.03
_MOST_TEXTURE = 0.9  # in units of the noise's variance


def estimate_sigma(noisy: Tensor) -> Tensor:
    """Estimate the standard deviation of white Gaussian noise in each image.

    Noise adds σ² to every eigenvalue of the covariance of 7×7 patches, while a picture fills only a few. So σ² is
    the mean of the longest run of smallest eigenvalues whose mean is not above its median (Chen, Zhu and Heng, ICCV
    2015). Here the smoother half of each patch's DCT picks the patches with least texture, and the eigenvalues come
    from the other half. White noise is independent between the halves, so the choice adds no bias.

    Patches that touch a NaN or a constant area are skipped, and a large image is sampled. Channels are measured one
    by one and their variances averaged. For the noise of a real camera or microscope, see `NoiseModel`.

    Args:
        noisy: `(B, C, H, W)` or `(C, H, W)`, floating point, in any units.

    Returns:
        `(B,)`, or `(1,)` for one image, in the units of `noisy` and with no gradient. It is 0 where no noise can
        be seen, as in a constant image or one of fewer than four pixels.

    Example:
        >>> import torch, torchpatch as tp
        >>> noisy = torch.linspace(0, 1, 128) + 0.1 * torch.randn(1, 1, 128, 128)
        >>> round(tp.estimate_sigma(noisy).item(), 2)
        0.1
    """
    batch = as_batch(noisy.detach() if isinstance(noisy, Tensor) else noisy)
    if len(batch) == 0 or batch.shape[-2] * batch.shape[-1] < 4:
        return batch.new_zeros(len(batch))
    with full_precision(batch):
        levels = torch.stack([_channel_sigmas(image) for image in batch])
    # A channel with no noise, such as an opaque alpha, is left out of the mean.
    unit = levels.amax(1, keepdim=True).clamp_min(torch.finfo(levels.dtype).tiny)
    return unit[:, 0] * ((levels / unit).square().sum(1) / (levels > 0).sum(1).clamp_min(1)).sqrt()


def dct_matrix(size: int, like: Tensor) -> Tensor:
    """Return the orthonormal DCT-II, one frequency a row, with the dtype and device of `like`."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    return torch.nn.functional.normalize(torch.cos(math.pi / size * index[:, None] * (index + 0.5)))


def _channel_sigmas(image: Tensor) -> Tensor:
    """Use the largest patches that missing pixels leave enough of."""
    samples = [_sample_patches(image, size) for size in _PATCH_SIZES]
    whole = [patches.sum((2, 3)).isfinite().to(image.dtype).mean(1) for patches in samples]
    sigmas = _patch_sigmas(samples[0])
    for patches, share in zip(samples[1:], whole[1:], strict=True):
        sigmas = torch.where(share >= _LEAST_WHOLE_SHARE * whole[0], _patch_sigmas(patches), sigmas)
    return sigmas


def _patch_sigmas(patches: Tensor) -> Tensor:
    usable = holds_noise(patches)
    # Differences in a typical patch's units keep float32 accurate and in range.
    centred = torch.where(usable[..., None], (patches - patches[..., :1, :1]).flatten(2), 0)
    unit = (centred.abs().mean(2).sum(1) / usable.sum(1).clamp_min(1)).clamp_min(torch.finfo(patches.dtype).tiny)
    coefficients = (centred / unit[:, None, None]) @ _smooth_to_rough(patches.shape[-2], patches.shape[-1], patches).T
    half = coefficients.shape[-1] // 2
    smooth, rough = coefficients[..., :half], coefficients[..., half:]

    texture = torch.where(usable, smooth.square().sum(-1) / max(half, 1), torch.inf)
    least = _LEAST_PATCHES_PER_DIMENSION * coefficients.shape[-1]
    rank = (_FLATTEST_SHARE * usable.sum(1, keepdim=True)).long().clamp_min(least).clamp_max(usable.shape[1] - 1)
    flattest = texture.sort().values.gather(1, rank)
    first = _noise_variance(rough, usable & (texture <= flattest))
    # Then every patch that is about as flat as pure noise is used.
    limit = torch.maximum(flattest, _MOST_TEXTURE * first[:, None])
    return unit * _noise_variance(rough, usable & (texture <= limit)).sqrt()


def _sample_patches(image: Tensor, largest: int) -> Tensor:
    """Return `(C, N, rows, columns)`. Patches shrink until a small image has enough of them."""
    channels, height, width = image.shape
    for size in range(largest, 1, -1):
        rows, columns = min(size, height), min(size, width)
        down, across = height - rows + 1, width - columns + 1
        if down * across >= _LEAST_PATCHES_PER_DIMENSION * rows * columns:
            break
    step = math.ceil(math.sqrt(down * across / _MOST_PATCHES))
    return image.unfold(1, rows, step).unfold(2, columns, step).reshape(channels, -1, rows, columns)


def holds_noise(patches: Tensor) -> Tensor:
    """Whether each patch is finite and has no constant side, as one that overlaps a mask would."""
    usable = patches.flatten(2).sum(-1).isfinite()
    for side in (patches[..., 0, :], patches[..., -1, :], patches[..., 0], patches[..., -1]):
        if side.shape[-1] > 1:
            usable = usable & (side != side[..., :1]).any(-1)
    return usable


def _smooth_to_rough(rows: int, columns: int, like: Tensor) -> Tensor:
    """Return the 2-D DCT without its constant, by rising frequency."""
    frequencies = [((i // columns / rows) ** 2 + (i % columns / columns) ** 2, i) for i in range(1, rows * columns)]
    basis = torch.kron(dct_matrix(rows, like), dct_matrix(columns, like))
    return basis[[index for _, index in sorted(frequencies)]]


def _noise_variance(coefficients: Tensor, chosen: Tensor) -> Tensor:
    """Apply Chen, Zhu and Heng's rule to the chosen rows of `(C, N, D)`."""
    samples = torch.where(chosen[..., None], coefficients, 0)
    covariance = samples.mT @ samples / chosen.sum(1).clamp_min(1)[:, None, None]
    eigenvalues = torch.linalg.eigvalsh(covariance.nan_to_num(0, 0, 0)).clamp_min(0)
    index = torch.arange(eigenvalues.shape[-1], device=eigenvalues.device)
    means = eigenvalues.cumsum(-1) / (index + 1)
    return torch.where(means <= eigenvalues[:, (index + 1) // 2], means, 0).amax(-1)
