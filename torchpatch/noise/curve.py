"""Noise whose level depends on brightness, and the transform that evens it out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpatch.backends.conventions import CURVE_INVERSE, CURVE_SIGMA, CURVE_TRANSFORM
from torchpatch.backends.inference import shortcut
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
        return _evaluate(image, self.values, self._tables(), CURVE_SIGMA)

    def stabilise(self, image: Tensor) -> Tensor:
        return _evaluate(image, self.values, self._tables(), CURVE_TRANSFORM)

    def invert(self, stable: Tensor) -> Tensor:
        """The algebraic inverse of `stabilise`."""
        tables = self._tables()
        return _evaluate(stable, tables[:, :, 3, 1:], tables, CURVE_INVERSE)

    def _pieces(self) -> tuple[Tensor, Tensor]:
        """Each piece's gain, in units of its first sigma, and the transform at each knot: 0 at the middle one."""
        lengths = self.values.diff() / self.sigmas[..., :-1]
        gains = ((self.sigmas[..., 1:] / self.sigmas[..., :-1]).square() - 1) / lengths.clamp_min(1e-12)
        stable = torch.nn.functional.pad(_anscombe(lengths, gains).cumsum(-1), (1, 0))
        return gains, stable - stable[..., stable.shape[-1] // 2, None]

    def _tables(self) -> Tensor:
        """The first value, first sigma, gain and first transform of each piece, `(B, C, 4, K + 1)`."""
        gains, stable = self._pieces()
        values, sigmas, stable = (torch.cat([each[..., :1], each], -1) for each in (self.values, self.sigmas, stable))
        return torch.stack([values, sigmas, torch.nn.functional.pad(gains, (1, 1)), stable], 2)


@shortcut("noise_curve")
def _evaluate(image: Tensor, knots: Tensor, tables: Tensor, function: int) -> Tensor:
    start, sigma, gain, stable_start = look_up(image, knots, tables)
    if function == CURVE_SIGMA:
        return sigma * (1 + gain * (image - start) / sigma).sqrt()
    if function == CURVE_TRANSFORM:
        return stable_start + _anscombe((image - start) / sigma, gain)
    step = image - stable_start
    return start + sigma * step * (1 + gain * step / 4)


def _anscombe(step: Tensor, gain: Tensor) -> Tensor:
    """`2 (sqrt(1 + gain · step) - 1) / gain`."""
    return 2 * step / (1 + (1 + gain * step).clamp_min(1e-12).sqrt())
