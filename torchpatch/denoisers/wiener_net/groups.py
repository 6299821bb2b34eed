"""The group Wiener stage, which adds what a small network cannot see: the image's own repeats."""

from typing import NamedTuple

from torch import Tensor

from torchpatch.ops.grid import PatchGrid
from torchpatch.ops.group_wiener import group_wiener
from torchpatch.ops.groups import patch_means
from torchpatch.ops.matching import match


class Groups(NamedTuple):
    patch_size: int
    stride: int
    search_size: int
    num_patches: int


# Chosen on held-out training pictures. A camera's are the cheapest, since more gain it under 0.01 dB.
GREY, COLOUR, CAMERA = Groups(7, 6, 55, 40), Groups(6, 4, 55, 32), Groups(7, 6, 39, 24)
_NOISY_SHARE_OF_GUIDE = 0.15
_LARGEST_CHANGE = 4  # in sigmas. More than this is rounding error, beside a pixel that is brighter by far


def change_by_groups(noisy: Tensor, pilot: Tensor, sigma: Tensor, ridge: Tensor, groups: Groups) -> Tensor:
    """Return the filter's estimate less the pilot, in sigmas.

    The image is in its `ColourSpace`. Colour is matched on its brightness alone, which costs 0.01 dB.
    """
    size, stride, search_size, count = groups
    matched = slice(1 if noisy.shape[1] == 3 else None)
    grid = PatchGrid(noisy.shape[2:], size, stride)
    guide = pilot[:, matched].lerp(noisy[:, matched], _NOISY_SHARE_OF_GUIDE).detach()
    corners = match(guide, grid, search_size, count)
    ridges = (size * ridge).square() * patch_means(sigma.square(), grid.corners(noisy.device), size).mT
    ridges = ridges.expand(noisy.shape[0], -1, noisy.shape[1])
    grouped = group_wiener(noisy, pilot, corners, size, ridges, ridges.new_ones(ridges.shape))
    return ((grouped - pilot) / sigma).clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)
