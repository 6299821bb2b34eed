"""Means and extremes over the square around each pixel."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchpatch.backends.inference import shortcut
from torchpatch.ops.grid import mirror_pad


@shortcut("local_mean")
def local_mean(image: Tensor, reach: int) -> Tensor:
    return _over_square(image, reach, torch.add) / (2 * reach + 1) ** 2


@shortcut("local_minimum")
def local_minimum(image: Tensor, reach: int) -> Tensor:
    return _over_square(image, reach, torch.minimum)


@shortcut("local_maximum")
def local_maximum(image: Tensor, reach: int) -> Tensor:
    return _over_square(image, reach, torch.maximum)


def opened(mask: Tensor, reach: int) -> Tensor:
    """Keep the true pixels that lie in some square of side `2 * reach + 1` that is all true."""
    return local_maximum(local_minimum(mask.to(torch.uint8), reach), reach).bool()


def _over_square(image: Tensor, reach: int, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    result = mirror_pad(image, reach)
    for axis in (-2, -1):
        result = functools.reduce(combine, _runs(result, axis, 2 * reach + 1, combine))
    return result


def _runs(values: Tensor, axis: int, length: int, combine: Callable[[Tensor, Tensor], Tensor]) -> list[Tensor]:
    """Split every run of `length` values into runs whose lengths are powers of two, each made by doubling the last."""
    runs, count, start, size = [], values.shape[axis] - length + 1, 0, 1
    while size <= length:
        if length & size:
            runs.append(values.narrow(axis, start, count))
            start += size
        if 2 * size <= length:
            kept = values.shape[axis] - size
            values = combine(values.narrow(axis, 0, kept), values.narrow(axis, size, kept))
        size *= 2
    return runs
