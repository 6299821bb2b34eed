"""CAWF's sums, where the distances between patches are measured on a guide."""

import math
from functools import partial

import torch
from torch import Tensor

from torchpatch.backends.selection import recomputed
from torchpatch.denoisers.cawf.model import Groups
from torchpatch.denoisers.cawf.sums import in_chunks
from torchpatch.ops.groups import aggregate, gather
from torchpatch.ops.solves import Decomposed


def guided_sums(
    distance: str,
    guide: Tensor,
    image: Tensor,
    settings: Tensor,
    within: Tensor,
    cross: Tensor,
    corners: Tensor,
    rows: int,
) -> tuple[Tensor, Tensor]:
    """`sums_by`, with a guide that has the image's size. It goes through the chunks as further channels."""
    side, block_side = (math.isqrt(pixels) for pixels in cross.shape)

    def total(both: Tensor, settings: Tensor, within: Tensor, cross: Tensor, *rest: Tensor) -> Tensor:
        corners, blocks, values, basis = rest
        patches, guiding = gather(both, corners, side).split([image.shape[1], guide.shape[1]], 1)
        groups = Groups.of(patches, settings, distance, guiding)
        estimates = groups.estimate(Decomposed(within, values, basis), cross, rows)
        return aggregate(estimates, blocks, block_side, *both.shape[2:])

    return in_chunks(
        partial(recomputed, total), 2, torch.cat([image, guide], 1), settings, within, cross, corners, rows
    )
