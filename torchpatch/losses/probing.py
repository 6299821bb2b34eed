"""What the losses that probe a denoiser share: its noise, how to call it, and how to call it twice alike."""

import inspect
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma, as_planes, is_volume
from torchpatch.noise.level import sigma_of_parts
from torchpatch.noise.model import NoiseModel
from torchpatch.ops.complex_parts import from_parts, to_parts
from torchpatch.ops.neighbourhoods import local_maximum, local_minimum

FLAT_REACH, _FLAT_RANGE = 4, 0.1  # in pixels, and in sigmas


@dataclass(frozen=True)
class Probed:
    """A denoiser and a noisy batch, whose noise is white or is described by a `NoiseModel`."""

    denoiser: Callable[..., Tensor]
    batch: Tensor
    """`(B, C, H, W)` or `(B, C, D, H, W)`: real, in float32 or float64."""
    noise: Tensor | NoiseModel
    """A sigma that broadcasts to `batch`, or a model with an entry for each page of each image."""
    is_complex: bool
    blind_to: NoiseModel | None = None
    """For a denoiser that finds the noise itself: the one model that all of its calls are given."""

    @classmethod
    def of(cls, denoiser: Callable[..., Tensor], noisy: Tensor, sigma: Sigma | NoiseModel) -> Self:
        if not callable(denoiser) or isinstance(denoiser, type):
            raise TypeError(
                f"denoiser must be a Module or a function, got {type(denoiser).__name__}: "
                "this loss calls the denoiser itself, so pass it in place of its result"
            )
        batch, blind_to = as_planes(to_parts(noisy)), None
        if is_volume(noisy):
            batch = batch.unflatten(1, (-1, noisy.shape[2]))
        if not getattr(_bare(denoiser), "takes_sigma", True):
            own = sigma if isinstance(sigma, NoiseModel) else getattr(_bare(denoiser), "noise", None)
            if own is None:
                own = NoiseModel.estimate(_pages(batch), pooled=is_volume(batch))
            if isinstance(own, NoiseModel):  # or it names a kind of noise, such as "rician"
                blind_to, sigma = own, own if sigma is None else sigma
        if not isinstance(sigma, NoiseModel):
            return cls(denoiser, batch, sigma_of_parts(sigma, noisy), noisy.is_complex(), blind_to)
        model = sigma.matched_to(batch)
        if is_volume(batch):
            model = model[torch.arange(len(batch), device=batch.device).repeat_interleave(batch.shape[2])]
        return cls(denoiser, batch, model, noisy.is_complex(), blind_to)

    def denoise(self, images: Tensor, louder: float = 1.0) -> Tensor:
        """Denoise a version of the batch whose noise is so many times louder."""
        given = from_parts(images) if self.is_complex else images
        result = self.denoiser(given, *self._told(images, louder))
        if not isinstance(result, Tensor):
            raise TypeError(f"the denoiser must return a tensor, got {type(result).__name__}")
        return to_parts(result)

    @property
    def sigma(self) -> Tensor:
        """A level whose square has the noise's variance as its mean."""
        if isinstance(self.noise, Tensor):
            return self.noise
        sigma = self.noise.sigma_map(_pages(self.batch.detach()))
        if self.noise.counted is not None:
            variance = sigma.square() - self.noise.counted[..., None, None] * self.noise.sigmas[..., :1, None].square()
            sigma = variance.clamp_min(0).sqrt()
        return _like(sigma, self.batch)

    def unit_noise(self, generator: torch.Generator | None) -> Tensor:
        """Draw noise of variance 1 with the correlations of the batch's."""
        if isinstance(self.noise, Tensor):
            device = self.batch.device if generator is None else generator.device
            return torch.randn(self.batch.shape, generator=generator, dtype=self.batch.dtype, device=device).to(
                self.batch
            )
        model = self.noise
        even = NoiseModel(model.values, torch.ones_like(model.sigmas), model.spectrum, model.linked)
        return _like(even.sample(torch.zeros_like(_pages(self.batch)), generator), self.batch)

    def thinnings(self, added_noise: float, generator: torch.Generator | None) -> tuple[Tensor, Tensor, Tensor] | None:
        """For photon counts: where they are, and two draws of the change that dropping photons at random makes.

        Each has the variance of the batch's noise times `added_noise²`. A network can tell Gaussian noise from whole
        photons, and would learn to cheat (Monroy, Bacca and Tachella, "Generalized recorrupted-to-recorrupted", 2025).
        """
        model = self.noise
        if isinstance(model, Tensor) or model.counted is None or not model.counted.any():
            return None
        pages, is_counted = _pages(self.batch.detach()), model.counted[..., None, None]
        black, photon = model.values[..., :1, None], model.sigmas[..., :1, None] / math.sqrt(3 / 8)
        counts = torch.where(is_counted, (pages - black) / photon, 0).nan_to_num(0, 0, 0).clamp_min(0).round()
        gain, drawn = 1 + added_noise**2, counts.to("cpu" if generator is None else generator.device)
        kept = (torch.binomial(drawn, torch.full_like(drawn, 1 / gain), generator).to(pages) for _ in range(2))
        first, second = (_like(photon * (gain * each - counts), self.batch) for each in kept)
        return _like(is_counted.expand_as(pages), self.batch), first, second

    def whiten(self, residual: Tensor) -> Tensor:
        """Return a residual as white noise of variance 1, if it is the batch's noise."""
        if isinstance(self.noise, Tensor):
            return residual * (self.noise > 0) / torch.where(self.noise > 0, self.noise, 1)
        return _like(self.noise.whiten(_pages(residual), _pages(self.batch - residual).detach()), self.batch)

    def _told(self, images: Tensor, louder: float) -> tuple[Any, ...]:
        if self.blind_to is not None:
            parts = self.blind_to.parts()
            levels: dict[str, Any] = {
                name: louder * parts[name] for name in parts.keys() & {"sigmas", "lower", "upper"}
            }
            return (replace(self.blind_to, **levels),)
        if not _takes_sigma(_bare(self.denoiser)):
            return ()
        # A map that was made from the batch would show the denoiser the pixels without their probe.
        noise = self.noise
        level = noise if isinstance(noise, Tensor) else _like(noise.sigma_map(_pages(images)), images)
        return (louder * (level[:, : images.shape[1] // 2] if self.is_complex else level),)


def is_flat(batch: Tensor, sigma: Tensor) -> Tensor:
    """Whether a pixel lies in a square that varies far less than noise would, as a border or a blown highlight does."""
    planes, level = as_planes(batch.detach()), sigma.detach().expand_as(batch)
    span = local_maximum(planes, FLAT_REACH) - local_minimum(planes, FLAT_REACH)
    is_centre = span < _FLAT_RANGE * level.reshape(planes.shape)
    return local_maximum(is_centre.to(planes.dtype), FLAT_REACH).bool().view(batch.shape)


def replayed_chance(device: torch.device) -> AbstractContextManager[object]:
    """Put the random state back afterwards, so that the next call of a network drops the same units as this one."""
    if torch.compiler.is_compiling() or device.type == "meta":
        return nullcontext()
    return torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type)


def _bare(denoiser: Any) -> Any:
    """The Module inside the wrappers that hide its arguments."""
    if isinstance(denoiser, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return _bare(denoiser.module)
    return _bare(denoiser._orig_mod) if hasattr(denoiser, "_orig_mod") else denoiser


def _takes_sigma(denoiser: Any) -> bool:
    return getattr(denoiser, "takes_sigma", True) and accepts(denoiser, 2)


def accepts(denoiser: Any, count: int) -> bool:
    """Whether it can be called with this many arguments."""
    try:
        inspect.signature(getattr(denoiser, "forward", denoiser)).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # a traced Module or a built-in function shows no signature, so it is held to the protocol
        return count == 2
    return True


def _pages(batch: Tensor) -> Tensor:
    return batch.transpose(1, 2).flatten(0, 1) if is_volume(batch) else batch


def _like(pages: Tensor, batch: Tensor) -> Tensor:
    return pages.unflatten(0, (len(batch), batch.shape[2])).transpose(1, 2) if is_volume(batch) else pages
