"""Layers for feature maps with their channels last, `(B, H, W, C)`. None has a bias, so zero stays zero."""

import math

import torch
from torch import Tensor, nn

from torchpatch.backends.inference import is_inferring
from torchpatch.ops.convolution import convolve, convolve_and_activate, product


def random_weight(*shape: int, gain: float = 1.0) -> nn.Parameter:
    return nn.Parameter(torch.randn(shape) * (gain / math.sqrt(math.prod(shape[1:]))))


def mix(features: Tensor, weight: Tensor) -> Tensor:
    """A 1×1 convolution."""
    return product(features.flatten(0, -2), weight.to(features.dtype).T).unflatten(0, features.shape[:-1])


def fold(features: Tensor) -> Tensor:
    """Halve the height and the width, by moving each 2×2 square into the channels."""
    return _squares(features).transpose(2, 3).flatten(3)


def unfold(features: Tensor, *, skip: Tensor | None = None) -> Tensor:
    """Undo `fold`, and add `skip`. The sum takes the layout of `skip`, or in `inference` its very memory."""
    squares = features.unflatten(3, (2, 2, -1)).transpose(2, 3)
    add = Tensor.add_ if is_inferring(features) else torch.add
    return (squares if skip is None else add(_squares(skip), squares)).flatten(3, 4).flatten(1, 2)


def _squares(features: Tensor) -> Tensor:
    return features.unflatten(2, (-1, 2)).unflatten(1, (-1, 2))


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = random_weight(width, width, 3, 3), random_weight(width, width, 3, 3, gain=0.3)

    def forward(self, features: Tensor) -> Tensor:
        return convolve(convolve_and_activate(features, self.first), self.second, skip=features)


def residual_blocks(width: int, count: int) -> nn.Sequential:
    return nn.Sequential(*(Residual(width) for _ in range(count)))
