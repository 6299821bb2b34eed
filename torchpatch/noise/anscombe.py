"""The generalised Anscombe transform, which gives Poisson-Gaussian noise a variance of one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchpatch.checks import as_batch, as_map, is_inspectable

_SHIFT = 3 / 8
_DARK = 2 * math.sqrt(_SHIFT)  # the transform of zero photons


class Anscombe(nn.Module):
    """The generalised Anscombe transform and its unbiased inverse.

    For `y = gain · Poisson + offset + Normal(0, read_sigma²)` it returns

        D = 2 sqrt((y - offset) / gain + 3/8 + (read_sigma / gain)²),

    whose noise has a standard deviation close to 1 from about four photons up. `D` is 0 where the root's argument
    is negative. `Blind` fits such a transform by itself; use this one for a calibrated sensor.

    Each argument is a number, one value per image, or a tensor that broadcasts to the images. Gradients reach a
    tensor, and an `nn.Parameter` becomes one of the Module's.

    Args:
        gain: The image's units per photon.
        read_sigma: The standard deviation of the Gaussian part.
        offset: The value of a pixel that got no light.

    Example:
        >>> import torch, torchpatch as tp
        >>> transform = tp.Anscombe(gain=2.0)
        >>> stable = transform(2 * torch.poisson(torch.full((1, 1, 256, 256), 30.0)))
        >>> round(stable.std().item(), 1), round(transform.inverse(stable.mean((2, 3), keepdim=True)).item())
        (1.0, 60)
    """

    gain: Tensor
    read_sigma: Tensor
    offset: Tensor

    def __init__(
        self,
        *,
        gain: float | Sequence[float] | Tensor = 1.0,
        read_sigma: float | Sequence[float] | Tensor = 0.0,
        offset: float | Sequence[float] | Tensor = 0.0,
    ) -> None:
        super().__init__()
        self._keep("gain", gain)
        self._keep("read_sigma", read_sigma)
        self._keep("offset", offset)
        for name, legal, holds in (
            ("gain", "finite and above 0", self.gain > 0),
            ("read_sigma", "finite and at least 0", self.read_sigma >= 0),
            ("offset", "finite", True),
        ):
            value = getattr(self, name)
            if is_inspectable(value) and not (value.isfinite() & holds).all():
                raise ValueError(f"{name} must be {legal}, got {value.tolist()!r:.60}")

    def forward(self, noisy: Tensor) -> Tensor:
        """Transform `(B, C, H, W)` or `(C, H, W)`, keeping shape and dtype."""
        batch = as_batch(noisy)
        gain, read_variance, offset = self._constants(batch)
        photons = (batch - offset) / gain + _SHIFT + read_variance
        dark = photons <= 0  # the root's slope is infinite at 0
        stable = torch.where(dark, 0, 2 * torch.where(dark, 1, photons).sqrt())
        return stable.reshape(noisy.shape).to(noisy.dtype)

    def inverse(self, denoised: Tensor) -> Tensor:
        """Map a denoised transform, the mean of `D`, to the mean of `y`.

        The algebraic inverse is too dark, by up to a quarter of a photon. This is Mäkitalo and Foi's closed form
        for the exact unbiased one (IEEE TIP, 2013). It never goes below `offset`.
        """
        batch = as_batch(denoised, "denoised")
        gain, read_variance, offset = self._constants(batch)
        mean = batch.clamp_min(_DARK)
        correction = (_DARK / 4 - (11 / 8 - 5 * _DARK / 8 / mean) / mean) / mean
        photons = (mean.square() / 4 - 1 / 8 + correction - read_variance).clamp_min(0)
        return (gain * photons + offset).reshape(denoised.shape).to(denoised.dtype)

    def _keep(self, name: str, value: float | Sequence[float] | Tensor) -> None:
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value if isinstance(value, Tensor) else torch.tensor(value) * 1.0)

    def _constants(self, batch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gain = as_map(self.gain, batch, "gain", allow_zero=False)
        read_variance = (as_map(self.read_sigma.abs(), batch, "read_sigma") / gain).square()
        parts = torch.where(self.offset < 0, 0, self.offset), torch.where(self.offset < 0, -self.offset, 0)
        above, below = (as_map(part, batch, "offset") for part in parts)  # `as_map` takes no negative values
        return gain, read_variance, above - below
