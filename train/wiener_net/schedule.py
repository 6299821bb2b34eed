"""The stages of the training, and the optimiser's rates.

The first two rounds train the pilot network on white noise, then add real noise, and then add the group filter and the
corrector. The next two train the whole model on twice as many crops, and judge it mostly by its final estimate. The
fourth also varies the scenes. The last teaches caution where a camera's noise may have been overestimated.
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
    is_varied: bool = False
    """Whether some crops get soft colours under white noise, and some get crisp detail under real noise."""
    least_noise: float = 1.0
    """The least share of its described noise that a crop with crisp detail really has."""


class Round(NamedTuple):
    rate: float
    stages: tuple[Stage, ...]

    @property
    def stop(self) -> int:
        return self.stages[-1].stop


_POLISH = Stage(34_000, 96, (4, 2, 0, 1), True, spread=0.95, draws=2, pilot_weight=0.3)
_VARY = _POLISH._replace(stop=39_800, spread=1.1, is_varied=True)
_GUARD = _VARY._replace(stop=47_100, side=72, counts=(0, 0, 0, 4), least_noise=0.65)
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
    Round(4.5e-4, (_VARY, _VARY._replace(stop=47_000))),
    Round(1.5e-3, (_GUARD, _GUARD._replace(stop=47_250))),
)
LAST_STEP = ROUNDS[-1].stop
_DECAY, _WARM_UP = 0.05, 100


def _round_at(step: int) -> tuple[int, Round]:
    """Return the first step of the round, and the round."""
    starts = (0, *(each.stop for each in ROUNDS))
    return next((start, each) for start, each in zip(starts, ROUNDS, strict=False) if step < each.stop)


def stage_at(step: int) -> Stage:
    return next(stage for stage in _round_at(step)[1].stages if step < stage.stop)


def choose_weights(model: WienerNet, stage: Stage) -> None:
    """With no white noise in a stage, only the layers that describe a camera's noise learn."""
    model.requires_grad_(any(stage.counts[:2])).zero_grad()
    model.raw_share.requires_grad_(False)  # the corrector can do all that a change of it would
    for weight in (model.pilot.colour.whitened, model.pilot.colour.spectrum, model.pilot.colour.gains):
        weight.requires_grad_()


def make_optimizer(model: WienerNet) -> FactoredSOAP:
    optimizer = FactoredSOAP(model.pilot.parameters(), ROUNDS[0].rate, _DECAY)
    optimizer.add_param_group({"params": list(model.corrector.parameters())})
    return optimizer


def set_rates(optimizer: FactoredSOAP, step: int) -> None:
    """Each network's rate rises briefly when it starts. After a round's first stage, both fall straight to zero."""
    first_step, (rate, stages) = _round_at(step)
    if step == first_step:
        optimizer.state.clear()  # so that a round needs only the weights of the one before
    first_whole_step = max([first_step, *(stage.stop for stage in stages if not stage.is_whole)])
    for group, start in zip(optimizer.param_groups, (first_step, first_whole_step), strict=True):
        falling = (stages[-1].stop - step) / (stages[-1].stop - max(start, stages[0].stop))
        group["lr"] = rate * min(1, (step - start + 1) / _WARM_UP, falling)
