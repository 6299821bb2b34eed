"""Noise whose level depends on brightness, and the transform that evens it out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpatch.ops.tables import look_up


@dataclass(frozen=True)
class NoiseCurve:
    """The noise's variance as a piecewise linear function of a pixel's value, constant beyond the ends.

    Its stabilising transform is `f(y) = ∫ dy / sigma(y)`. Where the variance is linear, that is the generalised
    Anscombe transform. It is written here from each piece's start, a form that stays exact as the gain goes to 0.
    """

    values: Tensor
    """`(B, C, K)`, rising."""
    sigmas: Tensor
    """`(B, C, K)`, above zero."""

    @property
    def middle(self) -> tuple[Tensor, Tensor]:
        """The value that `stabilise` takes to 0, and the sigma there: both `(B, C, 1, 1)`."""
        knot = self.values.shape[-1] // 2
        return self.values[..., knot, None, None], self.sigmas[..., knot, None, None]

    def sigma(self, image: Tensor) -> Tensor:
        """The noise's standard deviation at the values in `(B, C, H, W)`."""
        start, sigma, gain, _ = self._piece(self.values, image)
        return sigma * (1 + gain * (image - start) / sigma).sqrt()

    def stabilise(self, image: Tensor) -> Tensor:
        start, sigma, gain, stable_start = self._piece(self.values, image)
        return stable_start + _anscombe((image - start) / sigma, gain)

    def invert(self, stable: Tensor) -> Tensor:
        """The algebraic inverse of `stabilise`."""
        start, sigma, gain, stable_start = self._piece(self._pieces()[1], stable)
        step = stable - stable_start
        return start + sigma * step * (1 + gain * step / 4)

    def _pieces(self) -> tuple[Tensor, Tensor]:
        """Each piece's gain, in units of its first sigma, and the transform at each knot: 0 at the middle one."""
        lengths = self.values.diff() / self.sigmas[..., :-1]
        gains = ((self.sigmas[..., 1:] / self.sigmas[..., :-1]).square() - 1) / lengths.clamp_min(1e-12)
        stable = torch.nn.functional.pad(_anscombe(lengths, gains).cumsum(-1), (1, 0))
        return gains, stable - stable[..., stable.shape[-1] // 2, None]

    def _piece(self, knots: Tensor, image: Tensor) -> tuple[Tensor, ...]:
        """The first value, first sigma, gain and first transform of the piece that each pixel falls in."""
        gains, stable = self._pieces()
        values, sigmas, stable = (torch.cat([each[..., :1], each], -1) for each in (self.values, self.sigmas, stable))
        tables = torch.stack([values, sigmas, torch.nn.functional.pad(gains, (1, 1)), stable], 2)
        return look_up(image, knots, tables)


def _anscombe(step: Tensor, gain: Tensor) -> Tensor:
    """`2 (sqrt(1 + gain · step) - 1) / gain`."""
    return 2 * step / (1 + (1 + gain * step).clamp_min(1e-12).sqrt())
