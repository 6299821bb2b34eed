"""A model of real noise: a level that depends on brightness and channel, and a spectrum."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.operators import custom_op
from torchpatch.checks import as_batch, full_precision
from torchpatch.noise.candidate import FREQUENCIES, KNOTS
from torchpatch.noise.curve import NoiseCurve
from torchpatch.noise.fit import fit_pages


@dataclass(frozen=True, eq=False, repr=False)
class NoiseModel:
    """The noise of each image of a batch, as `Blind` sees it. `str(model)` sums it up in one line.

    Example:
        >>> import torch, torchpatch as tp
        >>> noisy = torch.poisson(torch.linspace(10, 400, 256).expand(1, 1, 256, 256))
        >>> model = tp.NoiseModel.estimate(noisy)
        >>> round(model.sigma_map(torch.full((1, 1, 1), 100.0)).item())
        10
    """

    values: Tensor
    """`(B, C, K)`: rising pixel values, in the image's units."""
    sigmas: Tensor
    """`(B, C, K)`: the noise's standard deviation at those values. Its square is linear between them."""
    spectrum: Tensor
    """`(B, C, 17, 17)`: the noise's relative power from 0 to 0.5 cycles a pixel, down and across. White is 1."""
    linked: Tensor
    """`(B,)`: whether red, green and blue share their noise, as after demosaicing. If so they have one curve, and
    the spectra are those of brightness, red - blue and green - magenta."""
    limits: Tensor | None = None
    """`(B, C, 2)`: the values at which the noise is clipped below and above, or infinity where it is not."""
    counted: Tensor | None = None
    """`(B, C)`: whether the values count single photons, with none at the first of `values`."""

    @classmethod
    def estimate(cls, noisy: Tensor, *, pooled: bool = False) -> "NoiseModel":
        """Estimate the noise from a bounded sample of the images. The result carries no gradient.

        Args:
            noisy: `(B, C, H, W)` or `(C, H, W)`, floating point, in any units.
            pooled: Fit one model to the whole batch, such as the pages of a stack. It then suits a batch of any size.
        """
        batch = as_batch(noisy).detach()
        with full_precision(batch):
            return cls(*_estimate(batch, pooled and batch.shape[0] > 0))

    def sigma_map(self, image: Tensor) -> Tensor:
        """Return the noise's standard deviation at each pixel of a clean or denoised image, in the image's shape."""
        batch = as_batch(image, "image")
        model = self._matched_to(batch)
        return torch.where(model._has_noise, model._curve.sigma(batch), 0).reshape(image.shape).to(image.dtype)

    def __len__(self) -> int:
        return len(self.linked)

    def __str__(self) -> str:
        return " | ".join(self._describe(index) for index in range(len(self))) or "no images"

    def __repr__(self) -> str:
        return f"NoiseModel({self})"

    def _describe(self, index: int) -> str:
        sigmas, spectrum, linked = self.sigmas[index], self.spectrum[index], bool(self.linked[index])
        if not sigmas.any():
            return "no noise found"
        levels = " / ".join(_describe_level(channel) for channel in (sigmas[:1] if linked else sigmas))
        power = spectrum[sigmas.any(1)].mean(0).numpy(force=True).astype(float)
        weights = np.r_[0.5, np.ones(FREQUENCIES - 2), 0.5]
        wave = np.cos(np.linspace(0, np.pi, FREQUENCIES)) * weights
        total = weights @ power @ weights
        across, down = weights @ power @ wave / total, wave @ power @ weights / total
        texture = (
            "photon counts"
            if self._counted[index].all()
            else "white"
            if power.std() < 1e-4
            else f"neighbours correlate {across:.2f} across and {down:.2f} down"
        )
        cuts = sorted({limit for limit in self._limits[index].flatten().tolist() if math.isfinite(limit)})
        clipping = f", clipped at {' and '.join(f'{limit:g}' for limit in cuts)}" if cuts else ""
        return f"sigma {levels}, {texture}{', shared between the colours' if linked else ''}{clipping}"

    @property
    def _limits(self) -> Tensor:
        endless = torch.full_like(self.values[..., :1], math.inf)
        return torch.cat([-endless, endless], -1) if self.limits is None else self.limits

    def _with_least_sigma(self, sigma: Tensor) -> "NoiseModel":
        return replace(self, sigmas=self.sigmas.clamp_min(sigma))

    @property
    def _counted(self) -> Tensor:
        return torch.zeros_like(self.values[..., 0], dtype=torch.bool) if self.counted is None else self.counted

    @property
    def _has_noise(self) -> Tensor:
        return (self.sigmas[..., :1] > 0)[..., None]

    @property
    def _curve(self) -> NoiseCurve:
        return NoiseCurve(self.values, torch.where(self.sigmas > 0, self.sigmas, 1))

    def _matched_to(self, batch: Tensor) -> "NoiseModel":
        """This model with one entry for each image of `batch`, on its device and in its dtype."""
        if self.linked.shape[0] not in (batch.shape[0], 1) or self.values.shape[1] != batch.shape[1]:
            raise ValueError(
                f"model describes {len(self)} image(s) of {self.values.shape[1]} channel(s), "
                f"but the batch has shape {tuple(batch.shape)}"
            )
        parts = {name: getattr(self, name).to(batch) for name in ("values", "sigmas", "spectrum")}
        parts["limits"] = self._limits.to(batch)
        parts |= {"linked": self.linked.to(batch.device), "counted": self._counted.to(batch.device)}
        return replace(self, **{name: part.expand(batch.shape[0], *part.shape[1:]) for name, part in parts.items()})


def _describe_level(sigmas: Tensor) -> str:
    low, high = (f"{float(f'{value:.3g}'):g}" for value in sigmas.aminmax())
    return low if low == high else f"{low} to {high} by brightness"


def _allocate(batch: Tensor, pooled: bool) -> list[Tensor]:
    shape = (1 if pooled else batch.shape[0], batch.shape[1])
    return [
        batch.new_empty(*shape, KNOTS),
        batch.new_empty(*shape, KNOTS),
        batch.new_empty(*shape, FREQUENCIES, FREQUENCIES),
        batch.new_empty(shape[0], dtype=torch.bool),
        batch.new_empty(*shape, 2),
        batch.new_empty(shape, dtype=torch.bool),
    ]


# The fit branches on the data, so `torch.compile` and fake tensors are shown one opaque operation.
@custom_op("estimate_noise")
def _estimate(batch: Tensor, pooled: bool) -> list[Tensor]:
    outputs = _allocate(batch, pooled)
    for index in range(len(outputs[0])):
        for output, part in zip(outputs, fit_pages(batch if pooled else batch[index, None]), strict=True):
            output[index] = part
    return outputs


_estimate.register_fake(_allocate)


@_estimate.register_vmap
def _estimate_each(_: object, axes: tuple[int, None], batches: Tensor, pooled: bool) -> tuple[list[Tensor], list[int]]:
    fits = [_estimate(batch, pooled) for batch in batches.unbind(axes[0])]
    return [torch.stack(parts) for parts in zip(*fits, strict=True)], [0] * len(fits[0])
