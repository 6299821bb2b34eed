"""Run any denoiser of white noise on the real noise of a camera or a microscope."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

from torch import Tensor, nn

from torchpatch.checks import Sigma, as_batch
from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.foreign import as_denoiser, check_denoiser
from torchpatch.denoisers.real_noise import WhiteNoiseTask, whitened_statistics
from torchpatch.noise.level import resolve_sigma
from torchpatch.noise.model import NoiseModel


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
        outcome = WhiteNoiseTask.of(self._inner, as_batch(noisy), model).run(self.strength, **options)
        return outcome.estimate.reshape(noisy.shape).to(noisy.dtype)

    def extra_repr(self) -> str:
        return f"strength={self.strength}"

    @property
    def reach(self) -> int:
        return self._inner.tile_and_margin(1, whitened=True)[1]

    @property
    def period(self) -> int:
        return self._inner.period

    def image_statistics(self, batch: Tensor, sigma: Sigma = None, model: NoiseModel | None = None) -> dict[str, Any]:
        """The keyword arguments of `forward` that give each tile the statistics of the whole image."""
        model = NoiseModel.estimate(batch) if model is None else model
        return {"model": model, **whitened_statistics(self._inner, batch, model, self.strength)}

    def blur(self, sharp: Tensor) -> Tensor:
        return self._inner.blur(sharp)

    @property
    def _inner(self) -> Denoiser:
        return as_denoiser(self.denoiser)


def unwrap(method: Any) -> tuple[Any, float]:
    """Return the denoiser inside any number of `Blind`, and the factor that they put on its sigma."""
    strength = 1.0
    while isinstance(method, Blind):
        method, strength = method.denoiser, strength * method.strength
    return method, strength


def white_noise_task(
    denoiser: Denoiser, batch: Tensor, sigma: Sigma, model: NoiseModel | None = None
) -> WhiteNoiseTask:
    """Return what a denoiser, or the one inside a `Blind`, is given for a batch."""
    if not isinstance(denoiser, Blind):
        level = resolve_sigma(denoiser.held_sigma if sigma is None else sigma, batch).detach()
        return WhiteNoiseTask(denoiser, batch, level, level)
    if sigma is not None:
        raise ValueError("sigma must be None for Blind, which estimates the noise itself")
    return WhiteNoiseTask.of(as_denoiser(denoiser.denoiser), batch, model)
