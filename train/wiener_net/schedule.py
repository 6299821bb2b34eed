"""The stages of the training, and the optimiser's rates.

There are two rounds. Each trains the pilot network on white noise, then adds real noise, and then adds the group filter
and the corrector. The second has larger crops, more grey ones, and a wider range of sigmas.
"""

from typing import NamedTuple

from torchpatch import WienerNet
from train.soap import FactoredSOAP


class Stage(NamedTuple):
    stop: int
    side: int
    counts: tuple[int, int, int, int]
    """The crops in a step: grey and colour with white noise, then grey and colour with real noise."""
    is_whole: bool = False
    """Whether the group filter and the corrector run. They make a step half as long again."""
    spread: float = 0.75
    """The deviation of the log of white noise's sigma."""


class Round(NamedTuple):
    start: int
    rate: float
    stages: tuple[Stage, Stage, Stage]


ROUNDS = (
    Round(
        0,
        1.5e-3,
        (Stage(4_500, 64, (8, 8, 0, 0)), Stage(12_500, 64, (6, 5, 2, 4)), Stage(15_000, 88, (3, 3, 1, 2), True)),
    ),
    Round(
        15_000,
        8e-4,
        (
            Stage(21_000, 80, (7, 3, 0, 0), spread=0.95),
            Stage(28_000, 72, (6, 3, 2, 2), spread=0.95),
            Stage(31_500, 96, (3, 2, 1, 2), True, spread=0.95),
        ),
    ),
)
LAST_STEP = ROUNDS[-1].stages[-1].stop
_DECAY, _WARM_UP = 0.05, 100


def stage_at(step: int) -> Stage:
    return next(stage for stage in _round_at(step).stages if step < stage.stop)


def make_optimizer(model: WienerNet) -> FactoredSOAP:
    optimizer = FactoredSOAP(model.pilot.parameters(), ROUNDS[0].rate, _DECAY)
    optimizer.add_param_group({"params": list(model.corrector.parameters())})
    return optimizer


def set_rates(optimizer: FactoredSOAP, step: int) -> None:
    """Each network's rate rises briefly when it starts. After a round's first stage, both fall straight to zero."""
    first_step, rate, (white, real, whole) = _round_at(step)
    if step == first_step:
        optimizer.state.clear()  # so that a round needs only the weights of the one before
    for group, start in zip(optimizer.param_groups, (first_step, real.stop), strict=True):
        falling = (whole.stop - step) / (whole.stop - max(start, white.stop))
        group["lr"] = rate * min(1, (step - start + 1) / _WARM_UP, falling)


def _round_at(step: int) -> Round:
    return next(each for each in reversed(ROUNDS) if each.start <= step)
