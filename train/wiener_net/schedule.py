"""The stages of the training, and the optimiser's rates.

The first two rounds train the pilot network on white noise, then add real noise, and then add the group filter and the
corrector. The third trains the whole model on twice as many crops, and judges it mostly by its final estimate. The
fourth teaches the layers that describe a camera's noise that a scene can be sharp.
"""

from typing import NamedTuple

from torchpatch import WienerNet
from train.soap import FactoredSOAP


class Stage(NamedTuple):
    stop: int
    side: int
    counts: tuple[int, int, int, int]
    """The crops in a draw: grey and colour with white noise, then grey and colour with real noise."""
    is_whole: bool = False
    """Whether the group filter and the corrector run. They make a step half as long again."""
    spread: float = 0.75
    """The deviation of the log of white noise's sigma."""
    draws: int = 1
    """How many draws a step averages. Each has a thread of its own."""
    pilot_weight: float = 1.0
    """What the pilot's loss counts for, beside the final estimate's."""
    is_sharp: bool = False
    """Whether crisp detail is added under real noise. Only the layers that describe such noise then learn."""


class Round(NamedTuple):
    rate: float
    stages: tuple[Stage, ...]


_POLISH = Stage(34_000, 96, (4, 2, 0, 1), True, spread=0.95, draws=2, pilot_weight=0.3)
_SHARPEN = Stage(39_100, 72, (0, 0, 0, 4), True, draws=2, pilot_weight=0.3, is_sharp=True)
ROUNDS = (
    Round(
        1.5e-3,
        (Stage(4_500, 64, (8, 8, 0, 0)), Stage(12_500, 64, (6, 5, 2, 4)), Stage(15_000, 88, (3, 3, 1, 2), True)),
    ),
    Round(
        8e-4,
        (
            Stage(21_000, 80, (7, 3, 0, 0), spread=0.95),
            Stage(28_000, 72, (6, 3, 2, 2), spread=0.95),
            Stage(31_500, 96, (3, 2, 1, 2), True, spread=0.95),
        ),
    ),
    Round(6e-4, (_POLISH, _POLISH._replace(stop=39_000))),
    Round(2.5e-3, (_SHARPEN, _SHARPEN._replace(stop=39_500))),
)
LAST_STEP = ROUNDS[-1].stages[-1].stop
_DECAY, _WARM_UP = 0.05, 100


def stage_at(step: int) -> Stage:
    return next(stage for each in ROUNDS for stage in each.stages if step < stage.stop)


def choose_weights(model: WienerNet, stage: Stage) -> None:
    """`share` never learns, since the corrector can do all that a change of it would."""
    model.requires_grad_(not stage.is_sharp).zero_grad()
    model.raw_share.requires_grad_(False)
    for weight in (model.pilot.colour.whitened, model.pilot.colour.spectrum, model.pilot.colour.gains):
        weight.requires_grad_()


def make_optimizer(model: WienerNet) -> FactoredSOAP:
    optimizer = FactoredSOAP(model.pilot.parameters(), ROUNDS[0].rate, _DECAY)
    optimizer.add_param_group({"params": list(model.corrector.parameters())})
    return optimizer


def set_rates(optimizer: FactoredSOAP, step: int) -> None:
    """Each network's rate rises briefly when it starts. After a round's first stage, both fall straight to zero."""
    first_step = max(stop for stop in (0, *(each.stages[-1].stop for each in ROUNDS)) if stop <= step)
    rate, stages = next(each for each in ROUNDS if step < each.stages[-1].stop)
    if step == first_step:
        optimizer.state.clear()  # so that a round needs only the weights of the one before
    first_whole_step = max([first_step, *(stage.stop for stage in stages if not stage.is_whole)])
    for group, start in zip(optimizer.param_groups, (first_step, first_whole_step), strict=True):
        falling = (stages[-1].stop - step) / (stages[-1].stop - max(start, stages[0].stop))
        group["lr"] = rate * min(1, (step - start + 1) / _WARM_UP, falling)
