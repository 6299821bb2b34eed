"""A denoiser as the prior of a plug-and-play solver."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchpatch.backends.tracing import Layer
from torchpatch.checks import Sigma
from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.wrapped import check_denoiser
from torchpatch.noise.level import sigma_for_deepinv, sigma_of_parts
from torchpatch.ops.complex_parts import from_parts, is_complex, to_parts
from torchpatch.ops.grid import mirror_pad
from torchpatch.ops.neighbourhoods import local_mean

_REACH = 7
_GAIN_ON_WHITE_NOISE = 6  # of a second difference along both axes


class Prior(Layer):
    """Keeps a plug-and-play solver from stalling, by raising its sigma wherever the image is rougher than that.

    A solver starts with zeros where pixels are missing. To a denoiser with a small sigma these holes are detail, so it
    keeps them. Here sigma is at least the local strength of the image's finest band. It starts high among the holes,
    and falls to the solver's own as they fill.

    Args:
        denoiser: Any denoiser that takes a map as its sigma, as all of this library's do. Another library's, such as
            DRUNet, is given one map for all channels, unless sigma itself differs by channel.

    Example:
        >>> import torch, torchpatch as tp
        >>> holes = (torch.rand(1, 1, 32, 32) < 0.5).float()
        >>> bool(tp.NLM()(holes, 0.05).std() > 0.4), bool(tp.Prior(tp.NLM())(holes, 0.05).std() < 0.1)
        (True, True)
    """

    _handle_sigma = staticmethod(sigma_for_deepinv)

    def __init__(self, denoiser: nn.Module | Callable[..., Tensor]) -> None:
        super().__init__()
        check_denoiser(denoiser)
        self.denoiser = denoiser

    def forward(self, noisy: Tensor, sigma: Sigma) -> Tensor:
        """Denoise a batch. `noisy` and `sigma` are as for any denoiser."""
        parts, given = to_parts(noisy), sigma_of_parts(sigma, noisy)
        image = parts.to(given.dtype) if parts.ndim > 3 else parts[None].to(given.dtype)
        variance = _roughness(image).maximum(given.square())
        if image.shape[1] > 1:  # a hole in every channel at once is strongest in their sum
            variance = variance.maximum(_roughness(image.sum(1, keepdim=True)) / image.shape[1])
        if not isinstance(self.denoiser, Denoiser) and given.shape[1] == 1:
            variance = variance.amax(1, keepdim=True)
        level = variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()  # the root has no slope at zero
        result = self.denoiser(parts, level)
        return from_parts(result) if is_complex(noisy) else result


def _roughness(image: Tensor) -> Tensor:
    """The variance of the white noise that would be as strong in the finest band, around each pixel."""
    band = mirror_pad(image.flatten(1, -3), 1).diff(2, 2).diff(2, 3) / _GAIN_ON_WHITE_NOISE
    return local_mean(band.nan_to_num(0, 0, 0).square(), _REACH).view(image.shape)
