"""The stages of the training, and the optimiser's rates.

The pilot network learns on white noise, and then on real noise too. The group filter and the corrector join last.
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
)
LAST_STEP = STAGES[-1].stop
RATE = 3.5e-3
_DECAY, _WARM_UP = 0.05, 100


def stage_at(step: int) -> Stage:
    return next(stage for stage in STAGES if step < stage.stop)


def make_optimizer(model: WienerNet) -> FactoredSOAP:
    optimizer = FactoredSOAP(model.pilot.parameters(), RATE, _DECAY)
    optimizer.add_param_group({"params": list(model.corrector.parameters())})
    return optimizer


def set_rates(optimizer: FactoredSOAP, step: int) -> None:
    """Each network's rate rises briefly when it starts. After the first stage, it falls straight to zero."""
    first_whole_step = max(stage.stop for stage in STAGES if not stage.is_whole)
    falling = (LAST_STEP - step) / (LAST_STEP - STAGES[0].stop)
    for group, start in zip(optimizer.param_groups, (0, first_whole_step), strict=True):
        group["lr"] = RATE * min(1, (step - start + 1) / _WARM_UP, falling)
