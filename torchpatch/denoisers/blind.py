"""Run any denoiser of white noise on the real noise of a camera or a microscope."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma, full_precision, is_volume
from torchpatch.denoisers.base import Denoiser, as_pages
from torchpatch.denoisers.real_noise import WhiteNoiseTask, whitened_statistics
from torchpatch.denoisers.stacked import Stacked
from torchpatch.denoisers.wrapped import as_denoiser, check_denoiser
from torchpatch.noise.level import resolve_sigma
from torchpatch.noise.magnitudes import kind_of
from torchpatch.noise.model import NoiseModel
from torchpatch.noise.stripes import Direction, check_direction, find_stripes
from torchpatch.ops.volume_layout import stack_pages


class Blind(Denoiser):
    """Estimate an image's noise, make it white, run a denoiser, and undo the change.

    The `NoiseModel` allows for a level that depends on brightness and channel, and for correlation between neighbours
    and colours. It is a constant in the backward pass. Pixels that are missing, or that lie in a constant area such as
    a border or a clipped highlight, pass through, and so does an image in which no noise is found. Where what the
    denoiser removed is stronger or smoother than the noise, it is put back.

    Args:
        denoiser: Any denoiser of white noise, called as `(noisy, sigma)`. `tune` on a `Blind` tunes it.
        strength: Scales the noise level. Above 1 smooths more, and below 1 keeps more grain.
        noise: As for `denoise`: `"rician"`, `"speckle-intensity"`, `"speckle-amplitude"`, or a `NoiseModel` that serves
            the calls that give none.
        stripes: `"columns"`, `"rows"` or `"both"`: also removes the offsets that are shared along them. Like the model,
            they are a constant in the backward pass.

    Example:
        >>> import torch, torchpatch as tp
        >>> clean = torch.linspace(10, 400, 128).expand(1, 1, 128, 128)
        >>> noisy = torch.poisson(clean)
        >>> bool((tp.Blind(tp.NLM())(noisy) - clean).std() < (noisy - clean).std() / 3)
        True
    """

    takes_sigma = False
    _models_noise = True
    noise: str | NoiseModel | None = None  # on the class too, for old pickles
    stripes: Direction | None = None

    def __init__(
        self,
        denoiser: nn.Module | Callable[..., Tensor],
        *,
        strength: float = 1.0,
        noise: str | NoiseModel | None = None,
        stripes: Direction | None = None,
    ) -> None:
        super().__init__()
        check_denoiser(denoiser)
        if not 0 <= strength < math.inf:
            raise ValueError(f"strength must be finite and at least 0, got {strength!r}")
        check_direction(stripes)
        kind_of(noise).check_method(deblurs=as_denoiser(denoiser).deblurs)
        self.denoiser = denoiser
        self.strength, self.noise, self.stripes = strength, noise, stripes

    def forward(self, noisy: Tensor, model: NoiseModel | None = None, **options: Any) -> Tensor:  # type: ignore[override]
        """Denoise a batch.

        Args:
            noisy: `(B, C, H, W)` or `(C, H, W)`, floating point, in any units. If the denoiser takes volumes, it may
                be `(B, C, D, H, W)`, whose pages share one model.
            model: The noise, if it is known from other images. By default each image's is estimated.
            **options: Passed to the denoiser.
        """
        if isinstance(model := options.pop("sigma", model), (Real, Tensor)):
            raise TypeError(
                f"model must be a NoiseModel or None, got {type(model).__name__}: Blind takes no sigma. With a known "
                "sigma, or as the prior of a plug-and-play solver, which sets its own, use the denoiser without Blind"
            )
        batch, pages = as_pages(noisy)
        if batch.shape[0] == 0 or (self.strength == 0 and self.stripes is None):
            return noisy.clone()
        encoded, model = self._encode(batch, model, pages)
        denoiser = Stacked(self._inner, pages) if is_volume(noisy) else self._inner
        estimate = WhiteNoiseTask.of(denoiser, encoded, model).run(self.strength, **options).estimate
        with full_precision(batch):
            signal = kind_of(self.noise).decode(estimate, batch, model)
        signal = stack_pages(signal, pages).contiguous() if is_volume(noisy) else signal.reshape(noisy.shape)
        return signal.to(noisy.dtype)

    def extra_repr(self) -> str:
        options = {"strength": self.strength, "noise": self.noise, "stripes": self.stripes}
        return ", ".join(f"{name}={value!r}" for name, value in options.items() if value is not None)

    @property
    def reach(self) -> int:
        return self._inner.tile_and_margin(1, whitened=True)[1] + kind_of(self.noise).reach

    @property
    def takes_volumes(self) -> bool:
        return self._inner.takes_volumes

    @property
    def period(self) -> int:
        return self._inner.period

    def image_statistics(self, batch: Tensor, sigma: Sigma = None, model: NoiseModel | None = None) -> dict[str, Any]:
        """The keyword arguments of `forward` that give each tile the statistics of the whole image."""
        batch, model = self._encode(batch, model)
        return {"model": model, **whitened_statistics(self._inner, batch, model, self.strength)}

    def blur(self, sharp: Tensor) -> Tensor:
        return self._inner.blur(sharp)

    @property
    def _inner(self) -> Denoiser:
        return as_denoiser(self.denoiser)

    def _encode(self, batch: Tensor, model: NoiseModel | None, pages: int = 1) -> tuple[Tensor, NoiseModel]:
        """Return the batch as the noise model sees it, and that model. Each run of `pages` images is a volume."""
        kind = kind_of(self.noise)
        kind.check(batch)
        with full_precision(batch):
            batch = kind.encode(batch)
            if self.stripes is not None:
                batch = find_stripes(batch, self.stripes).removed_from(batch)
            if model is None and isinstance(self.noise, NoiseModel):
                model = self.noise
            if pages == 1:
                return batch, kind.fit(batch) if model is None else model
            if model is None:
                model = NoiseModel.cat([kind.fit(volume, pooled=True) for volume in batch.split(pages)])
        volumes = torch.arange(len(batch), device=batch.device) // pages
        return batch, model.matched_to(batch[::pages])[volumes]


class Unwrapped(NamedTuple):
    denoiser: Any
    strength: float = 1.0
    noise: str | NoiseModel | None = None
    stripes: Direction | None = None


def models_noise(method: object) -> TypeGuard[Blind]:
    """Whether a method is a filter for white noise inside a noise model, as `Blind` is."""
    return isinstance(method, Denoiser) and method._models_noise


def unwrap(method: Any) -> Unwrapped:
    """Return the denoiser inside any number of `Blind`, with their options."""
    if not models_noise(method):
        return Unwrapped(method)
    denoiser, strength, noise, stripes = unwrap(method.denoiser)
    return Unwrapped(denoiser, strength * method.strength, method.noise or noise, method.stripes or stripes)


def white_noise_task(
    denoiser: Denoiser, batch: Tensor, sigma: Sigma, model: NoiseModel | None = None, pages: int = 1
) -> WhiteNoiseTask:
    """Return what a denoiser, or the one inside a `Blind`, is given for a batch, or for volumes of `pages` each."""
    if not models_noise(denoiser):
        level = resolve_sigma(denoiser.held_sigma if sigma is None else sigma, batch).detach()
        return WhiteNoiseTask(denoiser, batch, level, level)
    if sigma is not None:
        raise ValueError("sigma must be None for Blind, which estimates the noise itself")
    return WhiteNoiseTask.of(denoiser._inner, *denoiser._encode(batch, model, pages))
