"""Run any denoiser of white noise on the real noise of a camera or a microscope."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma, as_batch, full_precision
from torchpatch.denoisers.base import Denoiser, WhiteNoiseTask
from torchpatch.denoisers.foreign import as_denoiser, check_denoiser
from torchpatch.denoisers.white_problem import WhiteProblem
from torchpatch.noise.model import NoiseModel

_SAMPLE_TILES, _SAMPLE_SIDE = 8, 64


class Outcome(NamedTuple):
    estimate: Tensor
    variance: Tensor | None
    """The expected squared error, if it was asked for."""
    doubted: Tensor
    """`(B,)`: the share of the pixels at which the last check put something back."""


class Blind(Denoiser):
    """Estimate an image's noise, make it white, run a denoiser, and undo the change.

    The `NoiseModel` allows for a level that depends on brightness and channel, and for correlation between neighbours
    and colours. It is a constant in the backward pass. Pixels that are missing, or that lie in a constant area such as
    a border or a clipped highlight, pass through, and so does an image in which no noise is found. Where what the
    denoiser removed is stronger or smoother than the noise, it is put back.

    Args:
        denoiser: Any denoiser of white noise, called as `(noisy, sigma)`. `tune` on a `Blind` tunes it.
        strength: Scales the noise level. Above 1 smooths more, and below 1 keeps more grain.

    Example:
        >>> import torch, torchpatch as tp
        >>> clean = torch.linspace(10, 400, 128).expand(1, 1, 128, 128)
        >>> noisy = torch.poisson(clean)
        >>> bool((tp.Blind(tp.NLM())(noisy) - clean).std() < (noisy - clean).std() / 3)
        True
    """

    takes_sigma = False

    def __init__(self, denoiser: nn.Module | Callable[..., Tensor], *, strength: float = 1.0) -> None:
        super().__init__()
        check_denoiser(denoiser)
        if not 0 <= strength < math.inf:
            raise ValueError(f"strength must be finite and at least 0, got {strength!r}")
        self.denoiser = denoiser
        self.strength = strength

    def forward(self, noisy: Tensor, model: NoiseModel | None = None, **options: Any) -> Tensor:  # type: ignore[override]
        """Denoise a batch.

        Args:
            noisy: `(B, C, H, W)` or `(C, H, W)`, floating point, in any units.
            model: The noise, if it is known from other images. By default each image's is estimated.
            **options: Passed to the denoiser.
        """
        if isinstance(model, Real | Tensor):
            raise TypeError(
                f"model must be a NoiseModel or None, got {type(model).__name__}: Blind takes no sigma. With a known "
                "sigma, or as the prior of a plug-and-play solver, which sets its own, use the denoiser without Blind"
            )
        if as_batch(noisy).shape[0] == 0 or self.strength == 0:
            return noisy.clone()
        return self._run(noisy, model, **options).estimate

    def extra_repr(self) -> str:
        return f"strength={self.strength}"

    @property
    def reach(self) -> int:
        return self._inner.reach + self._inner._whitening_reach

    @property
    def period(self) -> int:
        return self._inner.period

    def image_statistics(self, batch: Tensor, sigma: Sigma = None, model: NoiseModel | None = None) -> dict[str, Any]:
        """The keyword arguments of `forward` that give each tile the statistics of the whole image."""
        model = NoiseModel.estimate(batch) if model is None else model
        with full_precision(batch):
            problem = WhiteProblem.of(_patchwork(batch.detach()), model, linear=self._inner.deblurs)
        inner = self._inner.image_statistics(problem.image, self.strength * problem.sigma_for(self._inner))
        return {"model": model, **inner}

    def blur(self, sharp: Tensor) -> Tensor:
        return self._inner.blur(sharp)

    @property
    def _inner(self) -> Denoiser:
        return as_denoiser(self.denoiser)

    def _run(self, noisy: Tensor, model: NoiseModel | None, slack: float = 1.0, **options: Any) -> Outcome:
        """`slack` scales how much the last check lets a denoiser remove."""
        batch, inner = as_batch(noisy), self._inner
        with full_precision(batch):
            problem = WhiteProblem.of(batch, model, linear=inner.deblurs)
        sigma = self.strength * problem.sigma_for(inner)
        denoised, variance = call_denoiser(inner, problem.image, sigma, **problem.options_for(inner), **options)
        with full_precision(batch):
            denoised, doubted = denoised.to(batch.dtype), torch.zeros_like(problem.sigma)
            if not inner.deblurs:  # sharpening rightly changes more than the noise
                denoised, doubted = problem.checked(denoised, slack * max(self.strength, 1))
            estimate = problem.restore(denoised)
            variance = None if variance is None else problem.restore_variance(variance, estimate)
            return Outcome(estimate.reshape(noisy.shape).to(noisy.dtype), variance, doubted)

    def _white_noise_filter(self) -> tuple[Callable[..., Tensor], float]:
        return self.denoiser, self.strength

    def _white_noise_task(self, batch: Tensor, sigma: Sigma, model: NoiseModel | None = None) -> WhiteNoiseTask:
        if sigma is not None:
            raise ValueError("sigma must be None for Blind, which estimates the noise itself")
        problem = WhiteProblem.of(batch, model, linear=self._inner.deblurs)
        unevenness = 1 if problem.unevenness is None else problem.unevenness
        level, told = problem.deviation.view(-1, 1, 1, 1) * unevenness, problem.sigma_for(self._inner)
        told = told.view(-1, 1, 1, 1) if told.ndim == 1 else told
        return WhiteNoiseTask(self._inner, problem.image, level, told, problem.options_for(self._inner))


def call_denoiser(
    denoiser: Any, noisy: Tensor, sigma: Tensor, *, with_error: bool = False, **options: Any
) -> tuple[Tensor, Tensor | None]:
    """Return the estimate, and its expected squared error if that is wanted."""
    return denoiser.with_error(noisy, sigma, **options) if with_error else (denoiser(noisy, sigma, **options), None)


def _patchwork(batch: Tensor) -> Tensor:
    """A bounded stand-in for a large image: evenly spaced pieces of it, side by side."""
    indices = []
    for side in batch.shape[-2:]:
        index = torch.arange(min(side, _SAMPLE_TILES * _SAMPLE_SIDE), device=batch.device)
        indices.append(index + (2 * (index // _SAMPLE_SIDE) + 1) * (side - len(index)) // (2 * _SAMPLE_TILES))
    return batch[..., indices[0][:, None], indices[1]]
