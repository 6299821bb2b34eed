"""The level of white Gaussian noise, from the eigenvalues of the patch covariance."""

import math

import torch
from torch import Tensor

from torchpatch.checks import as_batch, full_precision

_PATCH_SIZE = 7
_MOST_PATCHES = 40_000
_LEAST_PATCHES_PER_DIMENSION = 16
_SMOOTH_SHARE = 0.3  # of the basis: it ranks the patches by texture and takes no part in the estimate
_KEPT_SHARE = 0.5  # of the patches


def estimate_sigma(noisy: Tensor) -> Tensor:
    """Estimate the standard deviation of white Gaussian noise in each image.

    Args:
        noisy: `(B, C, H, W)` or `(C, H, W)`, floating point, in any units.

    Returns:
        `(B,)`, in the units of `noisy`, with no gradient.
    """
    batch = as_batch(noisy).detach()
    if len(batch) == 0 or batch.shape[-2:].numel() < 4:
        return batch.new_zeros(len(batch))
    with full_precision(batch):
        return torch.stack([_image_sigma(image) for image in batch])


def dct_matrix(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT-II, one frequency a row."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    waves = torch.cos(math.pi / size * index[:, None] * (index + 0.5))
    return torch.nn.functional.normalize(waves)


def _image_sigma(image: Tensor) -> Tensor:
    patches = _sample_patches(image)
    height, width = patches.shape[-2:]
    usable = _holds_noise(patches)
    patches = torch.where(usable[..., None], (patches - patches[..., :1, :1]).flatten(2), 0)
    unit = patches.abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(image.dtype).tiny)
    order = sorted(range(height * width), key=lambda i: (i // width / height) ** 2 + (i % width / width) ** 2)
    basis = torch.kron(dct_matrix(height, image), dct_matrix(width, image))[order[1:]]
    coefficients = (patches / unit) @ basis.T
    smooth = int(_SMOOTH_SHARE * len(basis))
    texture = torch.where(usable, coefficients[..., :smooth].square().sum(-1), torch.inf)
    last = (_KEPT_SHARE * usable.sum(1, keepdim=True)).long()
    kept = usable & (texture <= texture.sort().values.gather(1, last))
    rough = (coefficients[..., smooth:] * kept[..., None]).double()
    count = kept.sum(1)
    eigenvalues = torch.linalg.eigvalsh(rough.mT @ rough / count.clamp_min(1)[:, None, None]).clamp_min(0)
    variance = _noise_variance(eigenvalues) * unit.flatten().double().square()
    return (variance.sum() / (count > 0).sum().clamp_min(1)).sqrt().to(image.dtype)


def _sample_patches(image: Tensor) -> Tensor:
    channels, height, width = image.shape
    for size in range(_PATCH_SIZE, 1, -1):
        rows, columns = min(size, height), min(size, width)
        count = (height - rows + 1) * (width - columns + 1)
        if count >= _LEAST_PATCHES_PER_DIMENSION * rows * columns:
            break
    step = math.ceil(math.sqrt(count / _MOST_PATCHES))
    return image.unfold(1, rows, step).unfold(2, columns, step).reshape(channels, -1, rows, columns)


def _holds_noise(patches: Tensor) -> Tensor:
    """Whether each patch is finite and has no constant side, as one that overlaps a mask would."""
    usable = patches.flatten(2).sum(-1).isfinite()
    for side in (patches[..., 0, :], patches[..., -1, :], patches[..., 0], patches[..., -1]):
        if side.shape[-1] > 1:
            usable = usable & (side != side[..., :1]).any(-1)
    return usable


def _noise_variance(eigenvalues: Tensor) -> Tensor:
    """The mean of the longest run of smallest eigenvalues whose mean is not above its median."""
    index = torch.arange(eigenvalues.shape[-1], device=eigenvalues.device)
    means = eigenvalues.cumsum(-1) / (index + 1)
    return torch.where(means <= eigenvalues[..., (index + 1) // 2], means, 0).amax(-1)
