"""A denoiser of white noise on real noise: what it is given, and what becomes of its result."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpatch.checks import full_precision
from torchpatch.denoisers.base import Denoiser
from torchpatch.noise import safeguards
from torchpatch.noise.model import NoiseModel
from torchpatch.noise.transform import Whitened
from torchpatch.noise.whitening import RealNoise

_SAMPLE_TILES, _SAMPLE_SIDE = 8, 64


class Outcome(NamedTuple):
    estimate: Tensor
    variance: Tensor | None
    """The expected squared error, if it was asked for."""
    put_back: Tensor
    """`(B,)`: the share of the pixels at which what was removed did not look like noise."""


@dataclass(frozen=True)
class WhiteNoiseTask:
    """A job as the denoiser of white noise meets it, which is where `tune` and `adapt` measure their losses."""

    denoiser: Denoiser
    image: Tensor
    sigma: Tensor
    told_sigma: Tensor
    options: dict[str, RealNoise] = field(default_factory=dict)
    """The denoiser's other keyword arguments."""
    whitened: Whitened | None = None
    """Where the image came from, unless its noise was white already."""

    @classmethod
    def of(cls, denoiser: Denoiser, batch: Tensor, model: NoiseModel | None) -> "WhiteNoiseTask":
        with full_precision(batch):
            whitened = Whitened.of(batch, model, linear=denoiser.deblurs)
        options = {"real_noise": whitened.real_noise} if denoiser.takes_real_noise else {}
        sigma = whitened.deviation.view(-1, 1, 1, 1) * (1 if whitened.unevenness is None else whitened.unevenness)
        return cls(denoiser, whitened.image, sigma, denoiser.sigma_for(whitened), options, whitened)

    def run(self, strength: float, slack: float = 1.0, *, with_error: bool = False, **options: Any) -> Outcome:
        """Denoise, and undo the whitening. `slack` scales how much the denoiser may remove."""
        told = strength * self.told_sigma
        if self.whitened is not None and told.shape[1:] == (1, 1, 1):
            told = told.flatten()  # other libraries' networks take one value an image
        denoised, variance = (
            self.denoiser.with_error(self.image, told, **self.options, **options)
            if with_error
            else (self.denoiser(self.image, told, **self.options, **options), None)
        )
        put_back = self.image.new_zeros(self.image.shape[0])
        if self.whitened is None:
            return Outcome(denoised, variance, put_back)
        with full_precision(self.image):
            denoised = denoised.to(self.image.dtype)
            if not self.denoiser.deblurs:  # sharpening rightly changes more than the noise
                denoised, put_back = safeguards.limit_residual(self.whitened, denoised, slack * max(strength, 1))
            estimate = safeguards.restore(self.whitened, denoised)
            variance = None if variance is None else safeguards.restore_variance(self.whitened, variance, estimate)
            return Outcome(estimate, variance, put_back)


def whitened_statistics(denoiser: Denoiser, batch: Tensor, model: NoiseModel, strength: float) -> dict[str, Any]:
    """The denoiser's `image_statistics` of a whole image, as it will see that image."""
    task = WhiteNoiseTask.of(denoiser, _patchwork(batch.detach()), model)
    return denoiser.image_statistics(task.image, strength * task.told_sigma)


def _patchwork(batch: Tensor) -> Tensor:
    """A bounded stand-in for a large image: evenly spaced pieces of it, side by side."""
    indices = []
    for side in batch.shape[-2:]:
        index = torch.arange(min(side, _SAMPLE_TILES * _SAMPLE_SIDE), device=batch.device)
        indices.append(index + (2 * (index // _SAMPLE_SIDE) + 1) * (side - len(index)) // (2 * _SAMPLE_TILES))
    return batch[..., indices[0][:, None], indices[1]]
