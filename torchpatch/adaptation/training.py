"""Training in stages, each of which goes on from the best weights so far."""

import itertools
import random
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchpatch.adaptation.check import HeldOutCheck, Verdict
from torchpatch.adaptation.objectives import Objective, recorruption, renoising
from torchpatch.adaptation.pieces import Piece
from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.brightness_correction import BrightnessCorrection
from torchpatch.denoisers.tunable import is_tunable, parameter_groups

Weights: TypeAlias = dict[str, Tensor]

_SEED = 738_201  # unlike any that a user may have drawn simulated noise with
_WARM_UP_STEPS = 10
_AVERAGED_SHARE = 0.25  # of the steps so far
_FIRST_CHECK, _CHECK_GROWTH = 100, 3


class Stage(NamedTuple):
    objective: Objective
    learning_rate: float
    """For a network's weights."""
    scalar_learning_rate: float = 0.0
    """For the tunable values. At 0 they stay as they are."""
    fits_correction: bool = False
    """Whether it fits the denoiser's `BrightnessCorrection`, and nothing else."""

    def values(self, denoiser: Denoiser) -> Weights:
        corrections = (part for part in denoiser.modules() if isinstance(part, BrightnessCorrection))
        theirs = {value for part in corrections for value in part.parameters()}
        return {
            name: value
            for name, value in _trainable(denoiser).items()
            if (value in theirs) == self.fits_correction and (self.scalar_learning_rate or not is_tunable(name))
        }


# A network learns far sooner from the steady loss. The unbiased one then mends what that got wrong.
STAGES = (Stage(renoising, 1e-4), Stage(recorruption, 5e-5, 3e-2), Stage(recorruption, 1e-2, fits_correction=True))


class Budget:
    """A time limit that starts when it is made, and perhaps a limit on each stage's steps."""

    def __init__(self, seconds: float, steps: int | None = None, clock: Callable[[], float] = time.monotonic) -> None:
        self.seconds, self.steps, self.clock, self.start = seconds, steps, clock, clock()

    def spent(self) -> float:
        """The share of the time that has gone."""
        return (self.clock() - self.start) / self.seconds


def train(
    denoiser: Denoiser,
    pieces: Sequence[Piece],
    check: HeldOutCheck,
    budget: Budget,
    *,
    stages: Sequence[Stage],
    end: float,
    show: Callable[[float], None],
) -> Verdict:
    """Train in place until the share `end` of the time. Leave the best weights that passed, or the original ones."""
    stages = [stage for stage in stages if stage.values(denoiser)]
    promising = passed = Verdict(), _copied(denoiser.state_dict())
    with suppress(KeyboardInterrupt):
        for index, stage in enumerate(stages):
            start = budget.spent()
            deadline = start + (end - start) / (len(stages) - index)
            if start >= end:
                break
            denoiser.load_state_dict(promising[1], strict=False)
            next_check = _FIRST_CHECK
            for step, mean in enumerate(running_means(denoiser, pieces, stage), 1):
                show(spent := budget.spent())
                is_last = spent >= deadline or step == budget.steps
                if not is_last and (step < next_check or deadline - spent < (deadline - start) / 3):
                    continue
                weights = promising[1] | _copied(mean)
                verdict = _verdict_on(weights, check)
                if verdict.is_better and verdict.assured_gain > passed[0].assured_gain:
                    passed = verdict, weights
                if verdict.cautious_gain > promising[0].cautious_gain:
                    promising = verdict, weights
                elif step > _FIRST_CHECK:
                    break
                if is_last:
                    break
                next_check *= _CHECK_GROWTH
    denoiser.load_state_dict(passed[1], strict=False)
    return passed[0]


def running_means(denoiser: Denoiser, pieces: Sequence[Piece], stage: Stage) -> Iterator[Weights]:
    """Take one step a piece, and yield the running mean of the weights. Single steps mostly follow the noise."""
    values, loss = stage.values(denoiser), stage.objective(denoiser)
    groups = parameter_groups(values.items(), scalar_learning_rate=stage.scalar_learning_rate)
    optimizer = torch.optim.Adam(groups, stage.learning_rate, betas=(0.9, 0.99))
    warm_up = torch.optim.lr_scheduler.LinearLR(optimizer, 1 / _WARM_UP_STEPS, total_iters=_WARM_UP_STEPS - 1)
    chance, generator, mean = random.Random(0), torch.Generator().manual_seed(_SEED), _copied(values)
    for step, piece in enumerate(itertools.cycle(pieces), 1):
        try:
            loss(piece.turned(chance), generator).backward(inputs=list(values.values()))
            optimizer.step()
        finally:
            optimizer.zero_grad()
        warm_up.step()
        for name, value in values.items():
            mean[name].lerp_(value.detach(), 1 / (1 + _AVERAGED_SHARE * step))
        yield mean


def _verdict_on(weights: Weights, check: HeldOutCheck) -> Verdict:
    latest = _copied(check.denoiser.state_dict())
    check.denoiser.load_state_dict(weights, strict=False)
    verdict = check.verdict()
    check.denoiser.load_state_dict(latest)
    return verdict


def _trainable(denoiser: Denoiser) -> Weights:
    return {name: value for name, value in denoiser.named_parameters() if value.requires_grad}


def _copied(weights: Weights) -> Weights:
    return {name: value.detach().clone() for name, value in weights.items()}
