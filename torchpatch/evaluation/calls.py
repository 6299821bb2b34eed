"""How each kind of denoiser is called on one image, given what is known of its noise."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from torch import Tensor

from torchpatch.evaluation.risk import Call
from torchpatch.losses.probing import Probed, accepts
from torchpatch.noise.model import NoiseModel
from torchpatch.pipeline.arrays import denoise
from torchpatch.pipeline.methods import Method

Noise: TypeAlias = float | Tensor | NoiseModel


@dataclass(frozen=True)
class _Named:
    """One of `denoise`'s methods. Like `Blind`, it takes a model in place of a sigma."""

    method: str
    takes_sigma: bool

    def __call__(self, noisy: Tensor, noise: Noise | None = None) -> Tensor:
        told: dict[str, Any] = {"noise" if isinstance(noise, NoiseModel) else "sigma": noise}
        return denoise(noisy, method=self.method, progress=False, **told)


def call_of(method: Method, noisy: Tensor, given: Noise | None, level: float) -> Call:
    """Call a method as its user would. One that needs a sigma, where none was given, is told `level`."""
    is_sigma = isinstance(given, float | Tensor)
    denoiser = _Named(method, is_sigma) if isinstance(method, str) else method
    is_blind = not getattr(denoiser, "takes_sigma", True)
    if is_blind and isinstance(given, NoiseModel):
        return Probed.of(denoiser, noisy, given).denoise
    if is_blind or not accepts(denoiser, 2) or (given is None and accepts(denoiser, 1)):
        return lambda images, _: denoiser(images)
    sigma = given if isinstance(given, float | Tensor) else level
    return lambda images, louder: denoiser(images, louder * sigma)
