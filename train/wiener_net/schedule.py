"""The stages of the training, and the optimiser's rates.

The pilot network learns on white noise, and then on real noise too. The group filter and the corrector join after that.
Two rounds refine the result: one on larger crops, and one that makes it gentler with a camera's sharp detail.
"""

from itertools import pairwise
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
    least_noise: float = 0.75
    """The least share of the described noise that a camera's crop with sharp detail really gets."""
    own_rate: float | None = None
    """A stage that has one is a round of its own. It starts from the weights as stored, with a new optimiser."""


STAGES = (
    Stage(3_000, 64, (4, 3, 0)),
    Stage(9_000, 72, (4, 2, 2)),
    Stage(18_000, 80, (4, 3, 2), is_whole=True, spread=1.1),
    Stage(24_000, 96, (5, 2, 2), is_whole=True, spread=1.1, own_rate=1.2e-3),
    Stage(24_500, 80, (0, 0, 5), is_whole=True, least_noise=0.4, own_rate=1.2e-3),
)
LAST_STEP = STAGES[-1].stop
ROUND_STARTS = tuple(before.stop for before, stage in pairwise(STAGES) if stage.own_rate)
"""The first step of each round after the first."""
RATE = 3.5e-3
_DECAY, _WARM_UP = 0.05, 100
_CAMERA_LAYERS = ("pilot.colour.whitened", "pilot.colour.spectrum", "pilot.colour.gains")


def stage_at(step: int) -> Stage:
    return next(stage for stage in STAGES if step < stage.stop)


def choose_weights(model: WienerNet, stage: Stage) -> None:
    """A stage with no white noise trains only the layers that white noise never reaches, so it cannot harm that."""
    for name, weight in model.named_parameters():
        weight.requires_grad_(any(stage.counts[:2]) or name in _CAMERA_LAYERS)
    model.raw_share.requires_grad_(False)  # the corrector can do all that a change of it would
    model.zero_grad()


def make_optimizer(model: WienerNet) -> FactoredSOAP:
    optimizer = FactoredSOAP(model.pilot.parameters(), RATE, _DECAY)
    optimizer.add_param_group({"params": list(model.corrector.parameters())})
    return optimizer


def set_rates(optimizer: FactoredSOAP, step: int) -> None:
    """In each round, a network's rate rises briefly at its start. After the first stage, it falls straight to zero."""
    stage = stage_at(step)
    if stage.own_rate is None:
        starts, stop = (0, max(each.stop for each in STAGES if not each.is_whole)), min(ROUND_STARTS)
        peak, falling = RATE, (stop - step) / (stop - STAGES[0].stop)
    else:
        first = max(start for start in ROUND_STARTS if start <= step)
        starts, peak, falling = (first, first), stage.own_rate, (stage.stop - step) / (stage.stop - first)
    for group, start in zip(optimizer.param_groups, starts, strict=True):
        group["lr"] = peak * min(1, (step - start + 1) / _WARM_UP, falling)
