"""Adaptive search regions: the nearest patches of a window, for as long as noise explains their scatter."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.conventions import TIE_STEPS
from torchpatch.backends.operators import kernel_op
from torchpatch.backends.selection import primitive
from torchpatch.ops.grid import mirror_pad
from torchpatch.ops.tiles import map_tiles
from torchpatch.ops.window import Window


class Regions(NamedTuple):
    """Each pixel's region, in a form whose size does not depend on the window. Every field is `(B, 1, H, W)`."""

    size: Tensor
    """How many neighbours it holds."""
    below: Tensor
    """It holds every neighbour whose uniform distance is below this,"""
    up_to: Tensor
    """and those up to this,"""
    last: Tensor
    """as far as this place in the window's raster order."""


def belongs(distances: Tensor, below: Tensor, up_to: Tensor, last: Tensor) -> Tensor:
    """Say which of the uniform distances, `(B, T, H, W)`, lie within the bounds of their `Regions`."""
    place = torch.arange(distances.shape[1], device=distances.device)[:, None, None]
    return (distances < below) | ((distances <= up_to) & (place <= last))


def search_regions(guide: Tensor, expected: Tensor, limits: Tensor, window: Window) -> Regions:
    """Add neighbours, nearest first, up to the one that takes the variance of their distances over its limit.

    Args:
        guide: `(B, G, H, W)`. No gradient flows back to it.
        expected: The unit of distance, `(B, 1, 1 or H, 1 or W)`.
        limits: `(T - 1,)`: entry n - 1 is the largest unbiased variance at which a region of n keeps growing.
        window: With the uniform measure.
    """
    padded, unit = mirror_pad(guide.detach(), window.reach), expected.detach().expand(-1, -1, *guide.shape[2:])
    return Regions(*_find_regions(padded, unit, limits, window).split(1, 1))


@kernel_op("search_regions")
def _regions_op(guide: Tensor, unit: Tensor, limits: Tensor, patch_size: int, search_size: int) -> Tensor:
    return guide.new_empty(guide.shape[0], 4, *unit.shape[2:])


def _through_op(guide: Tensor, unit: Tensor, limits: Tensor, window: Window, *, backend: str) -> Tensor:
    return _regions_op(guide, unit, limits, window.patch_size, window.search_size, backend=backend)


@primitive("search_regions", _through_op)
def _find_regions(guide: Tensor, unit: Tensor, limits: Tensor, window: Window) -> Tensor:
    size, cost = unit.shape[2:], window.cost(guide.shape[1])
    return map_tiles(lambda tile, unit: _grow(tile, unit, limits, window), guide, unit, size=size, cost=cost)


def _grow(guide: Tensor, unit: Tensor, limits: Tensor, window: Window) -> Tensor:
    precision, others = torch.finfo(guide.dtype), len(limits)
    count = torch.arange(1, others + 1, device=guide.device)[:, None, None]
    distances = window.distances(guide)(guide).flatten(1, 2).nan_to_num(precision.max)
    distances = torch.where(window.is_centre(guide), torch.inf, distances)
    ordered = distances.sort(1).values[:, :others]
    excess = (ordered - ordered[:, :1]) / unit
    scatter = excess.square().cumsum(1) - excess.cumsum(1).square() / count
    grows = scatter <= limits[:, None, None] * (count - 1).clamp_min(1)
    size = torch.where(grows, others, count).amin(1, keepdim=True)
    farthest = ordered.gather(1, size - 1)
    below, up_to = farthest * (1 - TIE_STEPS * precision.eps), farthest * (1 + TIE_STEPS * precision.eps)
    tied = (distances >= below) & (distances <= up_to)
    places_left = size - (distances < below).sum(1, keepdim=True)
    last = (tied.cumsum(1) <= places_left).sum(1, keepdim=True) - 1
    return torch.cat([size.to(guide.dtype), below, up_to, last.to(guide.dtype)], 1)
