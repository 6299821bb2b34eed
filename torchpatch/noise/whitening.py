"""The linear map that turns correlated noise into white noise of one level, and its inverse."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.inference import is_inferring
from torchpatch.backends.precision import matmul
from torchpatch.checks import is_inspectable
from torchpatch.noise.colour import opponent_basis
from torchpatch.ops.grid import mirror_pad

REACH = 16
# A frequency with almost no noise would otherwise be amplified without limit.
_LEAST_SHARE_OF_PEAK = 0.03
_LEAST_SHARE_OF_IMAGE = 0.01
_NEGLIGIBLE_LOG_GAIN = 1e-6


class RealNoise(NamedTuple):
    """What the noise was like before `Blind` made it white and even. Zeros mean that it already was."""

    log_gain: Tensor
    """`(B, C, 17, 17)`: the whitening filter, in the channels of the image's `ColourSpace`."""
    rise: Tensor
    """`(B, 1, 1, 1)`: the log of the highest noise level over the lowest."""

    def map(self, change: Callable[[Tensor], Tensor]) -> "RealNoise":
        return RealNoise(change(self.log_gain), change(self.rise))


@dataclass(frozen=True)
class Whitening:
    """Turns the channels so that their noise is independent, then divides each by the root of its spectrum."""

    log_gain: Tensor
    """`(B, C, 17, 17)`."""
    basis: Tensor
    """`(B, C, C)`, orthonormal."""
    deviation: Tensor
    """`(B,)`: the standard deviation of the whitened noise, which is below 1 if some frequencies had almost none."""

    @classmethod
    def of(cls, spectrum: Tensor, linked: Tensor) -> "Whitening":
        peak = spectrum.amax((2, 3), keepdim=True)
        least = torch.maximum(_LEAST_SHARE_OF_PEAK * peak, _LEAST_SHARE_OF_IMAGE * peak.amax(1, keepdim=True))
        power = torch.maximum(spectrum, least)
        return cls(-power.log() / 2, colour_basis(spectrum, linked), (spectrum / power).mean((1, 2, 3)).sqrt())

    def apply(self, image: Tensor) -> Tensor:
        return turn(self.basis.mT, apply_gain(turn(self.basis, image), self.log_gain))

    def undo(self, image: Tensor) -> Tensor:
        return turn(self.basis.mT, apply_gain(turn(self.basis, image), -self.log_gain))


def colour_basis(spectrum: Tensor, linked: Tensor) -> Tensor:
    """The axes along which the channels' noise is independent, `(B, C, C)`."""
    identity = torch.eye(spectrum.shape[1], dtype=spectrum.dtype, device=spectrum.device)
    return torch.where(linked[:, None, None], opponent_basis(identity) if len(identity) == 3 else identity, identity)


def turn(matrix: Tensor, image: Tensor) -> Tensor:
    return matmul(matrix, image.flatten(2)).view(image.shape)


def apply_gain(image: Tensor, log_gain: Tensor) -> Tensor:
    """Filter `(B, C, H, W)` by the gains at 17×17 frequencies."""
    if is_inspectable(log_gain) and (log_gain.abs() < _NEGLIGIBLE_LOG_GAIN).all():
        return image
    height, width = image.shape[-2:]
    padded = mirror_pad(image, REACH)
    size = [_fft_length(side, is_inferring(image)) for side in padded.shape[-2:]]
    down, across = (_interpolation(log_gain, side) for side in size)
    gain = matmul(matmul(down, log_gain), across[: size[1] // 2 + 1].T).exp()
    filtered = torch.fft.irfft2(torch.fft.rfft2(padded, size) * gain, size)
    return filtered[..., REACH : REACH + height, REACH : REACH + width]


def _fft_length(side: int, searches: bool) -> int:
    """The FFT is slow on large primes. A search for a length with none would tie a traced program to its size."""
    sixteenths = -(-side // 16)
    while searches and 210**8 % sixteenths:  # 2 × 3 × 5 × 7
        sixteenths += 1
    return 16 * sixteenths


def _interpolation(samples: Tensor, size: int) -> Tensor:
    """The matrix from 17 frequencies to an FFT's: a cosine series, tapered so that the filter stays short."""
    last = samples.shape[-1] - 1
    lags = torch.arange(last + 1, dtype=samples.dtype, device=samples.device)
    weights = 1 - (lags % last == 0).to(lags.dtype) / 2
    to_lags = torch.cos(torch.pi / last * lags[:, None] * lags) * weights * (2 / last)
    taper = weights * (1 - (lags / last) ** 4)
    frequencies = torch.arange(size, dtype=samples.dtype, device=samples.device) / size
    return matmul(torch.cos(2 * torch.pi * frequencies[:, None] * lags) * taper, to_lags)
