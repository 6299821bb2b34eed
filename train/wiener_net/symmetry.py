"""Weights that treat an image and its quarter turns alike, so that one crop teaches as much as four.

A layer's features are taken as four blocks, one for each direction. Turning the image moves each block to the next, and
turns each filter. Entries of a weight that change places in this way are given the same value.
"""

from collections.abc import Callable
from concurrent.futures import Executor

import torch
from torch import Tensor

from torchpatch import WienerNet

_Turn = Callable[[int], Tensor]
"""From the length of an axis to where a quarter turn sends each of its entries."""


def _nested(*turns: Tensor) -> Tensor:
    """The turn of several axes that were flattened into one."""
    result = torch.zeros(1, dtype=torch.long)
    for turn in turns:
        result = (result[:, None] * len(turn) + turn).flatten()
    return result


def _square(side: int) -> Tensor:
    return torch.arange(side * side).view(side, side).rot90().flatten()


def _features(count: int) -> Tensor:
    return torch.arange(count).roll(count // 4)


def _folded_features(count: int) -> Tensor:
    return _nested(_square(2), _features(count // 4))


def _folded_pixels(count: int) -> Tensor:
    return _nested(_square(2), torch.arange(count // 4))


def _two_bands(count: int) -> Tensor:
    folded = count // 5 * 4
    return torch.cat([_folded_pixels(folded), torch.arange(folded, count)])


_AXES: dict[str, tuple[_Turn, _Turn]] = {  # the outputs and the inputs, by a part of the weight's name
    "encode": (_features, _features),
    "decode": (_features, _features),
    "blocks": (_features, _features),
    "down": (_features, _folded_features),
    "up": (_folded_features, _features),
    "fine": (_features, _two_bands),
    "coarse": (_features, torch.arange),
    "whitened": (_features, _folded_pixels),
    "first": (_features, _folded_pixels),
    "noise": (_folded_pixels, _features),
    "last": (_folded_pixels, _features),
}


class QuarterTurns:
    """Ties a new model's weights. The layers that read a noise spectrum stay free, since a spectrum has a direction."""

    def __init__(self, model: WienerNet) -> None:
        self.turns: dict[Tensor, tuple[Tensor, Tensor]] = {}
        for name, weight in model.named_parameters():
            for outputs, inputs in [_AXES[part] for part in name.split(".") if part in _AXES][:1]:
                taps = _square(3 if weight.ndim == 4 else 1)
                quarter = _nested(outputs(weight.shape[0]), inputs(weight.shape[1]), taps)
                self.turns[weight] = quarter, quarter[quarter]
                _average(weight.detach(), self.turns[weight]).mul_(2)  # a mean of four has half of their deviation

    def tie_weights(self, pool: Executor) -> None:
        list(pool.map(lambda weight: _average(weight.detach(), self.turns[weight]), self.turns))

    def tie_gradients(self, pool: Executor) -> None:
        def tie(weight: Tensor) -> None:
            if weight.grad is not None:
                weight.grad = _average(weight.grad.contiguous(), self.turns[weight])

        list(pool.map(tie, self.turns))


def _average(values: Tensor, turns: tuple[Tensor, ...]) -> Tensor:
    """In place. Averaging with a quarter turn, and then with a half turn, averages all four."""
    for turn in turns:
        values.view(-1).lerp_(values.view(-1).index_select(0, turn), 0.5)
    return values
