"""Losses that need no clean image, in units of sigma²."""

import copy
import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from torchpatch.adaptation.pieces import Piece
from torchpatch.denoisers.base import Denoiser
from torchpatch.losses.recorruption import recorruption_terms

Loss: TypeAlias = Callable[[Piece, torch.Generator], Tensor]
Objective: TypeAlias = Callable[[Denoiser], Loss]

_ADDED_NOISE = 0.3  # in sigmas. Less is nearer the user's noise level, but makes the estimate less steady


def energy_and_divergence(denoiser: Denoiser, piece: Piece, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return the energy of what is removed, and the mean slope of a pixel's estimate in its own noisy value."""
    noise, louder = piece.draw_noise(generator), math.hypot(1, _ADDED_NOISE)
    above, below = piece.denoised(denoiser, piece.noisy + _ADDED_NOISE * torch.cat([noise, -noise]), louder).chunk(2)
    above, below = piece.in_sigmas(above - piece.noisy), piece.in_sigmas(below - piece.noisy)
    energy, divergence = recorruption_terms(above, below, piece.in_sigmas(noise), _ADDED_NOISE)
    return energy.mean(), divergence.mean()


def recorruption(denoiser: Denoiser) -> Loss:
    """`RecorruptionLoss` on the usable pixels, up to a constant. It has no bias, but it is as noisy as the images."""

    def loss(piece: Piece, generator: torch.Generator) -> Tensor:
        energy, divergence = energy_and_divergence(denoiser, piece, generator)
        return energy + 2 * divergence

    return loss


def renoising(denoiser: Denoiser) -> Loss:
    """Take the result of the denoiser as it is at first for a clean image, add fresh noise, and ask for it back.

    This is steady, since its target holds little noise. It is also biased, since the target lacks the finest detail.
    """
    teacher = copy.deepcopy(denoiser).requires_grad_(False)

    def loss(piece: Piece, generator: torch.Generator) -> Tensor:
        guess = piece.denoised(teacher, piece.noisy)
        return piece.squared_error(piece.denoised(denoiser, guess + piece.draw_noise(generator)), guess)

    return loss
