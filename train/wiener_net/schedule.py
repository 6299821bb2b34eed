"""The stages of the training, and the optimiser's rates.

The pilot network learns on white noise, and then on real noise too. The group filter and the corrector join after that.
A second round refines the first one's weights on larger crops.
"""

from typing import NamedTuple

from torchpatch import WienerNet
from train.soap import FactoredSOAP


class Stage(NamedTuple):
    stop: int
    side: int
    counts: tuple[int, int, int]
    """The crops in a draw: grey and colour with white noise, and colour with a camera's noise."""
    is_whole: bool = False
    """Whether the group filter and the corrector run. They make a step half as long again."""
    spread: float = 0.95
    """The deviation of the log of white noise's sigma."""


STAGES = (
    Stage(3_000, 64, (4, 3, 0)),
    Stage(9_000, 72, (4, 2, 2)),
    Stage(18_000, 80, (4, 3, 2), is_whole=True, spread=1.1),
    Stage(24_000, 96, (5, 2, 2), is_whole=True, spread=1.1),
)
SECOND_ROUND, LAST_STEP = STAGES[-2].stop, STAGES[-1].stop
RATE, _SECOND_RATE = 3.5e-3, 1.2e-3
_DECAY, _WARM_UP = 0.05, 100


def stage_at(step: int) -> Stage:
    return next(stage for stage in STAGES if step < stage.stop)


def make_optimizer(model: WienerNet) -> FactoredSOAP:
    optimizer = FactoredSOAP(model.pilot.parameters(), RATE, _DECAY)
    optimizer.add_param_group({"params": list(model.corrector.parameters())})
    return optimizer


def set_rates(optimizer: FactoredSOAP, step: int) -> None:
    """In each round, a network's rate rises briefly at its start. After the first stage, it falls straight to zero."""
    if step < SECOND_ROUND:
        starts = 0, max(stage.stop for stage in STAGES if not stage.is_whole)
        peak, falling = RATE, (SECOND_ROUND - step) / (SECOND_ROUND - STAGES[0].stop)
    else:
        starts = SECOND_ROUND, SECOND_ROUND
        peak, falling = _SECOND_RATE, (LAST_STEP - step) / (LAST_STEP - SECOND_ROUND)
    for group, start in zip(optimizer.param_groups, starts, strict=True):
        group["lr"] = peak * min(1, (step - start + 1) / _WARM_UP, falling)
