"""The group Wiener stage, which adds what a small network cannot see: the image's own repeats."""

from torch import Tensor

from torchpatch.ops.grid import PatchGrid
from torchpatch.ops.group_wiener import group_wiener
from torchpatch.ops.groups import patch_means
from torchpatch.ops.matching import match

PATCH_SIZE, STRIDE, SEARCH_SIZE = 7, 6, 39
NUM_PATCHES, NUM_CAMERA_PATCHES = 40, 24  # the fewer cost 0.03 dB, and save seconds on a large photograph
_NOISY_SHARE_OF_GUIDE = 0.15
_LARGEST_CHANGE = 4  # in sigmas. More than this is rounding error, beside a pixel that is brighter by far


def change_by_groups(noisy: Tensor, pilot: Tensor, sigma: Tensor, ridge: Tensor, count: int) -> Tensor:
    """Return the filter's estimate less the pilot, in sigmas.

    The image is in its `ColourSpace`. Colour is matched on its brightness alone, which costs 0.01 dB.
    """
    matched = slice(1 if noisy.shape[1] == 3 else None)
    grid = PatchGrid(noisy.shape[2:], PATCH_SIZE, STRIDE)
    guide = pilot[:, matched].lerp(noisy[:, matched], _NOISY_SHARE_OF_GUIDE).detach()
    corners = match(guide, grid, SEARCH_SIZE, count)
    ridges = (PATCH_SIZE * ridge).square() * patch_means(sigma.square(), grid.corners(noisy.device), PATCH_SIZE).mT
    ridges = ridges.expand(noisy.shape[0], -1, noisy.shape[1])
    grouped = group_wiener(noisy, pilot, corners, PATCH_SIZE, ridges, ridges.new_ones(ridges.shape))
    return ((grouped - pilot) / sigma).clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)
