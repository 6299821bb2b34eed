"""The one place where a `sigma` argument is read."""

import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma, as_batch, as_map, is_volume
from torchpatch.noise.white import estimate_sigma
from torchpatch.ops.complex_parts import for_both_parts, to_parts
from torchpatch.ops.volume_layout import to_montage, to_volume


def resolve_sigma(sigma: Sigma, batch: Tensor) -> Tensor:
    """Return `sigma` as a 4-D tensor that broadcasts to `batch`. `None` is estimated, and carries no gradient."""
    if isinstance(sigma, Tensor) and (sigma.requires_grad or isinstance(sigma, nn.Parameter)):
        sigma = sigma.abs()  # an optimiser may step across zero, and only the square describes the noise
    return as_map(estimate_sigma(batch.detach()) if sigma is None else sigma, batch, "sigma")


def sigma_for_deepinv(
    sigma: Sigma,
    batch_size: int = 1,
    ndim: int = 1,
    device: torch.device | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """DeepInverse's wrappers call this on their denoiser, as `_handle_sigma`, for values that broadcast."""
    return torch.as_tensor(sigma, dtype=dtype, device=device).reshape(-1, *[1] * (ndim - 1))


def sigma_of_parts(sigma: Sigma, noisy: Tensor) -> Tensor:
    """`resolve_sigma` for a user's image or volume, real or complex. A volume's result has five axes."""
    sigma, parts = for_both_parts(sigma, noisy), to_parts(noisy)
    if not is_volume(parts):
        return resolve_sigma(sigma, as_batch(parts))
    montage = as_batch(to_montage(parts))
    return as_map(
        estimate_sigma(montage.detach()) if sigma is None else sigma, to_volume(montage, parts.shape[2]), "sigma"
    )


def sigma_of_planes(sigma: Sigma, noisy: Tensor) -> Tensor:
    """`sigma_of_parts`, laid out as `as_planes` lays out the image."""
    level = sigma_of_parts(sigma, noisy)
    return level.expand(-1, *to_parts(noisy).shape[1:3], -1, -1).flatten(1, 2) if is_volume(level) else level
