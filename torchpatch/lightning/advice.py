"""Warnings about a folder or a loss that would train without an error, but not as its owner expects."""

import warnings
from statistics import median

from torch import nn

from torchpatch.denoisers.tunable import is_tunable
from torchpatch.lightning.folders import Scenes
from torchpatch.lightning.objective import Objective
from torchpatch.losses.residual_correlation import ResidualCorrelationLoss
from torchpatch.losses.whiteness import WhitenessLoss

# As shares of the range that the files use. In 8 bits a faint sigma is no mistake of units until it is under a level.
_LEAST_SIGMA, _LEAST_8BIT_SIGMA, _MOST_SIGMA = 4 / 255, 0.5 / 255, 0.5
_MOST_MISMATCH = 3


def warn_of_lost_colour(scenes: Scenes) -> None:
    if count := sum(summary.lost_colour for summary in scenes.summaries):
        _warn(
            f"{count} of the {len(scenes)} images are in colour, and are made grey. "
            "To train in colour, set channels to 3 (--data.channels 3)"
        )


def warn_of_small_images(scenes: Scenes, crop_size: int) -> None:
    if small := [summary for summary in scenes.summaries if min(summary.size) < crop_size]:
        _warn(
            f"{len(small)} of the {len(scenes)} images are smaller than crop_size, which is {crop_size}, and are left "
            f"out. The first is {small[0].path}, with {small[0].size[0]}x{small[0].size[1]} pixels"
        )


def warn_of_unlikely_sigma(scenes: Scenes, sigma: float) -> None:
    """`sigma` is the largest that was asked for, in the files' own units."""
    found = [level * one.white / one.noise_share for one in scenes.summaries for level in one.sigmas]
    if found:
        if not sigma / _MOST_MISMATCH <= median(found) <= sigma * _MOST_MISMATCH:
            _warn(
                f"sigma is {sigma:g} in the files' own units, but their noise is about {median(found):.3g}. "
                "Set sigma to null to have it measured"
            )
        return
    for white, share in scenes.ranges.items():
        span = white * share
        if sigma and not (_LEAST_8BIT_SIGMA if white == 255 else _LEAST_SIGMA) <= sigma / span <= _MOST_SIGMA:
            _warn(
                f"sigma is {sigma:g} in the files' own units, and their values span about {span:.5g}, so it is like "
                f"{255 * sigma / span:.3g} in an 8-bit image. To give it on the 8-bit scale, use sigma_8bit instead"
            )


def warn_of_whiteness_alone(model: nn.Module, objective: Objective) -> None:
    has_network = any(value.requires_grad and not is_tunable(name) for name, value in model.named_parameters())
    if has_network and set(objective.has(WhitenessLoss, ResidualCorrelationLoss)) == {True}:
        _warn(
            "whiteness alone cannot teach a network to denoise. With no clean image, train with 'recorruption', "
            "as the config noisy_only does"
        )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)
