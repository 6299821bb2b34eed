"""Stretching a coarse map over a frame."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.backends.precision import matmul


def stretch(grid: Tensor, size: Sequence[int], part: Sequence[slice] = (slice(None), slice(None))) -> Tensor:
    """Resample the last two axes to `size`, and return only a `part` of the result.

    It interpolates linearly between the cells' centres, and averages the cells where it shrinks them.
    """
    down, across = (_weights(grid, *each) for each in zip(grid.shape[-2:], size, part, strict=True))
    return matmul(matmul(down, grid), across.T)


def _weights(like: Tensor, cells: int, pixels: int, part: slice) -> Tensor:
    centres, places = (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5 for count in (cells, pixels))
    distances = (places[part, None] * (cells / pixels) - centres).abs()
    weights = (1 - distances / distances.new_full((), cells / pixels).clamp_min(1)).clamp_min(0)
    return weights / weights.sum(1, keepdim=True)
