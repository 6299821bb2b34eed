"""What each step of `Deblur` does. The table was fitted by gradient descent, with `python -m train.deblur_schedule`."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.denoisers.deblur.solver import Problem


class Step(NamedTuple):
    progress: float
    """From 0 at the first step to 1 at the last."""
    level: float
    """The denoiser's sigma, as a factor on a geometric fall from the image's contrast to its noise."""
    weight: float
    """The pull to the last estimate, as a factor on the noise's variance over that level's."""
    momentum: float
    """How much of the last change is added to that estimate."""
    release: float
    """How far the pull is relaxed at the frequencies that the blur has left well above the noise."""
    tilt: float
    """The power of the frequency with which the pull rises."""
    overshoot: float
    """How much more than the denoiser's change is applied."""
    extrapolation: float
    """How much of the last step's change is added to the result."""


# Each row holds one field of `Step`, at evenly spaced points of the progress. Level and weight are logarithms.
KNOTS = (
    (-0.06, 1.27, 1.2, 0.0),
    (0.99, -1.23, -1.59, -1.54),
    (0.95, 0.51, 0.21, 0.18),
    (-0.68, 0.47, 2.99, 1.27),
    (0.89, -0.31, -0.23, -0.11),
    (2.34, 0.66, 0.21, 0.05),
    (0.11,),
)
LEGAL_FACTORS = (0.001, 1000.0)
_FITTED_STEPS = 8


def plan_steps(count: int) -> list[Step]:
    """Few steps are far apart, so all that extrapolates from one to the next is scaled down."""
    progress = np.linspace(0, 1, count) if count > 1 else np.ones(1)
    level, weight, momentum, release, tilt, *last = (
        np.interp(progress, np.linspace(0, 1, len(row)), row) for row in KNOTS
    )
    closeness = min((count - 1) / (_FITTED_STEPS - 1), 1) ** 2
    columns = (
        progress,
        np.exp(level),
        np.exp(weight),
        closeness * momentum,
        release,
        tilt,
        *(closeness * np.array(last)),
    )
    return [Step(*values) for values in np.stack(columns, 1).tolist()]


def pull_spectrum(step: Step, problem: Problem, level: Tensor) -> Tensor:
    """The factor on the pull at each frequency. `level` is the denoiser's sigma over the noise's.

    An even pull leaves the least-squares step's noise at that sigma in one band alone. This one makes it whiter.
    """
    signal = problem.power * level.square()
    waves = [torch.sin(math.pi * each).square() for each in problem.canvas.frequencies(level)]
    roughness = (sum(waves[1:], waves[0]) + 0.02) / 0.3
    return torch.exp(step.tilt * roughness.log() - step.release * signal / (signal + 2))
