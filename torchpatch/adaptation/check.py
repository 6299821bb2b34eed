"""Whether a model has become better, judged on noisy pieces that it was not trained on."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.adaptation.objectives import energy_and_divergence
from torchpatch.adaptation.pieces import Piece
from torchpatch.denoisers.base import Denoiser

FEWEST_PIECES = 3
_SEED = 491_063
_STANDARD_ERRORS = 2.0
_LEAST_DOUBT = 0.02
_LEAST_GAIN = 0.01


class Verdict(NamedTuple):
    """Falls in the squared error, as shares of it."""

    gain: float = 0.0
    """The best estimate."""
    cautious_gain: float = 0.0
    """What is left if the errors of the noise model all flattered the new weights."""
    assured_gain: float = 0.0
    """What is left if chance did so too."""

    @property
    def is_better(self) -> bool:
        return self.assured_gain > 0 and self.gain > _LEAST_GAIN

    @property
    def decibels(self) -> float:
        return 10 * math.log10(1 + self.gain)


class HeldOutCheck:
    """Compares a denoiser with what it was when the check was built, on as many pieces as there was time for."""

    def __init__(self, denoiser: Denoiser, pieces: Sequence[Piece], is_late: Callable[[], bool]) -> None:
        self.denoiser, self.pieces = denoiser, pieces
        self.energy, self.divergence = self._measure(is_late)
        self.pieces = pieces[: len(self.energy)]
        usable_share = sum(piece.usable.float().mean().item() for piece in self.pieces)
        # A good denoiser removes the noise that it does not let through. Any shortfall or excess is a wrong sigma.
        mismatch = ((self.energy + self.divergence).sum() / usable_share - 1).abs()
        self.doubt = _LEAST_DOUBT + mismatch
        self.local_doubts = torch.tensor([piece.doubt for piece in self.pieces], device="cpu")

    def verdict(self) -> Verdict:
        energy, divergence = self._measure()
        let_through = divergence - self.divergence
        gains = self.energy - energy - 2 * let_through
        # The estimate rests on the noise's variance only through the divergence.
        cautious = gains - 2 * (self.doubt * let_through.mean().abs() + self.local_doubts * let_through.abs())
        count = len(gains)
        chance = _STANDARD_ERRORS * (1 + 4 / (count - 1)) * cautious.std() / math.sqrt(count)  # near Student's t
        # A good denoiser's squared error is sigma² times its divergence, which a wrong sigma upsets less than SURE.
        error = self.divergence.mean().clamp_min(1e-3)
        return Verdict(*((gain / error).item() for gain in (gains.mean(), cautious.mean(), cautious.mean() - chance)))

    @torch.no_grad()
    def _measure(self, is_late: Callable[[], bool] = lambda: False) -> tuple[Tensor, ...]:
        generator = torch.Generator().manual_seed(_SEED)  # the same added noise every time, so that most of it cancels
        terms: list[Tensor] = []
        for piece in self.pieces:
            terms.append(torch.stack(energy_and_divergence(self.denoiser, piece, generator)).cpu().float())
            if len(terms) >= FEWEST_PIECES and is_late():
                break
        return torch.stack(terms).unbind(1)
