"""The least-squares step: the image near a target that explains the blurred pixels, and stays above a floor.

    minimise  Σ weights · (psf * x - blurred)²  +  Σ pull · |spectrum of (x - target)|²   where x ≥ floor

The weights are 0 beyond the frame and at missing pixels, so the spectrum alone does not solve it. Douglas-Rachford
splitting alternates a solve in the spectrum with two steps that go pixel by pixel. Unlike conjugate gradients it takes
bounds, and sums nothing over the image, so a tile gets the whole image's result.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.selection import recomputed
from torchpatch.denoisers.deblur.canvas import Canvas

_ITERATIONS, _RELAXATION = 12, 1.8
_KEPT_EVERY = 4  # the backward pass repeats the iterations between those that it keeps


class State(NamedTuple):
    """What one solve hands to the next, which starts from it."""

    blurred: Tensor
    blurred_multiplier: Tensor
    sharp: Tensor
    sharp_multiplier: Tensor


@dataclass(frozen=True)
class Problem:
    """Every image lies on the canvas."""

    canvas: Canvas
    transfer: Tensor
    blurred: Tensor
    floor: Tensor
    saturated: Tensor | None
    """Where the truth is only known to be at least `blurred`."""

    @property
    def power(self) -> Tensor:
        """The squared size of `transfer`. `abs` has no slope at zero."""
        return self.transfer.real.square() + self.transfer.imag.square()

    def start(self) -> State:
        zeros = torch.zeros_like(self.blurred)
        return State(self.blurred, zeros, self.blurred, zeros)

    def solve(self, state: State, target: Tensor, weights: Tensor, pull: Tensor, typical_pull: Tensor) -> State:
        """`typical_pull` is one value an image. It sets the penalties, which change the speed but not the solution."""
        canvas = self.canvas
        penalty, floor_penalty = typical_pull.sqrt(), typical_pull
        inverse = 1 / (penalty * self.power + pull + floor_penalty)
        from_target = canvas.spectrum(target) * (pull * inverse)
        from_blurred, from_sharp = self.transfer.conj() * (penalty * inverse), floor_penalty * inverse
        trust = weights / (weights + penalty)

        def fitted(blurred: Tensor) -> Tensor:
            nearer = blurred.lerp(self.blurred, trust)
            return nearer if self.saturated is None else torch.where(self.saturated, nearer.maximum(blurred), nearer)

        def iterate(blurred: Tensor, sharp: Tensor) -> tuple[Tensor, Tensor]:
            for _ in range(_KEPT_EVERY):
                fit, bounded = fitted(blurred), sharp.maximum(self.floor)
                spectrum = from_target + from_blurred * canvas.spectrum(blurred.lerp(fit, 2.0))
                spectrum = spectrum + from_sharp * canvas.spectrum(sharp.lerp(bounded, 2.0))
                blurred = blurred.add(canvas.image(self.transfer * spectrum) - fit, alpha=_RELAXATION)
                sharp = sharp.add(canvas.image(spectrum) - bounded, alpha=_RELAXATION)
            return blurred, sharp

        blurred = state.blurred + state.blurred_multiplier / penalty
        sharp = state.sharp + state.sharp_multiplier / floor_penalty
        for _ in range(_ITERATIONS // _KEPT_EVERY):
            blurred, sharp = recomputed(iterate, blurred, sharp)
        fit, bounded = fitted(blurred), sharp.maximum(self.floor)
        return State(fit, penalty * (blurred - fit), bounded, floor_penalty * (sharp - bounded))
