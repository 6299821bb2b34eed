"""Any Module or function of `(noisy, sigma)`, seen as a `Denoiser`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma
from torchpatch.denoisers.base import Denoiser
from torchpatch.noise.level import resolve_sigma
from torchpatch.ops.grid import mirror_pad

# Networks halve the image up to five times, and their result depends on where that grid starts.
_COARSEST_GRID = 32
_USUAL_WHITES = (1.0, 255.0)


class _Wrapped(Denoiser):
    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, noisy: Tensor, sigma: Sigma = None, **options: Any) -> Tensor:
        return self.function(noisy, sigma, **options)

    @property
    def reach(self) -> int:
        return getattr(self.function, "reach", Denoiser.reach)

    @property
    def period(self) -> int:
        return getattr(self.function, "period", _COARSEST_GRID)

    def image_statistics(self, batch: Tensor, sigma: Sigma = None) -> dict[str, Any]:
        return {}


class _InUnitRange(_Wrapped):
    """Networks are trained on images from 0 to 1, and most know no other units."""

    def forward(self, noisy: Tensor, sigma: Sigma = None, *, black: float = 0.0, white: float = 1.0) -> Tensor:  # type: ignore[override]
        weights = (weight for weight in self.parameters() if weight.is_floating_point())
        dtype = next((weight.dtype for weight in weights), torch.float32)
        image, level = (noisy - black) / (white - black), resolve_sigma(sigma, noisy) / (white - black)
        result = self._call(image.to(dtype), (level.flatten() if level[0].numel() == 1 else level).to(dtype))
        if not result.isfinite().all():
            raise ValueError("the method returned NaN or infinite values")
        return black + (white - black) * result.to(noisy.dtype)

    def image_statistics(self, batch: Tensor, sigma: Sigma = None) -> dict[str, Any]:
        found = usual_range(batch)
        return {} if found is None else {"black": found[0], "white": found[1]}

    def _call(self, image: Tensor, sigma: Tensor) -> Tensor:
        """Pad the image to a whole number of periods, if the network cannot take it as it is."""
        height, width = image.shape[-2:]
        down, across = -height % self.period, -width % self.period
        try:
            return checked(self.function(image, sigma), image)
        except (RuntimeError, ValueError):
            if not down and not across:
                raise

        def padded(part: Tensor) -> Tensor:
            part = part.expand(-1, -1, height, width)
            return mirror_pad(part, 0, max(down, across))[..., : height + down, : width + across]

        image = padded(image)
        return checked(self.function(image, sigma if sigma.ndim == 1 else padded(sigma)), image)[..., :height, :width]


def usual_range(batch: Tensor) -> tuple[float, float] | None:
    """Black and white: 0 and 1 or 255 if the image suits that, or else the ends of its values, if they differ."""
    sample = batch[..., :: 1 + batch.shape[-2] // 256, :: 1 + batch.shape[-1] // 256].cpu()
    ordered = sample[sample.isfinite()].sort().values
    if not len(ordered):
        return None
    low, high = (ordered[round(share * (len(ordered) - 1))].item() for share in (0.002, 0.998))
    for white in _USUAL_WHITES:
        if low > -0.7 * white and 0.1 * white < high < 1.7 * white:  # noise overshoots
            return 0.0, white
    return (low, high) if high > low else None


def checked(result: object, image: Tensor) -> Tensor:
    if not isinstance(result, Tensor):
        raise TypeError(f"the method must return a tensor, got {type(result).__name__}")
    if result.shape != image.shape:
        raise ValueError(f"the method was given shape {tuple(image.shape)}, but returned {tuple(result.shape)}")
    return result


def check_denoiser(denoiser: object) -> None:
    if not callable(denoiser) or isinstance(denoiser, type):
        raise TypeError(f"denoiser must be a Module or a function of (noisy, sigma), got {denoiser!r}")


def as_denoiser(function: Callable[..., Tensor]) -> Denoiser:
    """Return a `Denoiser` as it is, and wrap anything else, so that callers can rely on the declarations."""
    return function if isinstance(function, Denoiser) else _Wrapped(function)


def in_unit_range(function: Callable[..., Tensor]) -> Denoiser:
    """Like `as_denoiser`, but what is wrapped sees each image scaled to about 0 to 1."""
    return function if isinstance(function, Denoiser) else _InUnitRange(function)


@contextmanager
def in_eval_mode(module: nn.Module) -> Iterator[None]:
    """Switch dropout off, and keep batch normalisation from changing its statistics."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, training in modes.items():
            part.training = training
