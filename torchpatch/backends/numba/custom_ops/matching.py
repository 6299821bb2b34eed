"""The kernels of `ops.matching` and `ops.tracking`."""

import torch
from torch import Tensor

from torchpatch.backends.operators import custom_op
from torchpatch.backends.selection import as_array


def match_at(guide: Tensor, references: Tensor, side: int, search_size: int, count: int) -> Tensor:
    return _match(guide.detach(), references, side, search_size // 2, count)


@custom_op("match", device_types="cpu")
def _match(guide: Tensor, references: Tensor, side: int, radius: int, count: int) -> Tensor:
    from torchpatch.backends.numba import matching

    return torch.from_numpy(matching.match(as_array(guide), as_array(references), side, radius, count))


@_match.register_fake
def _(guide: Tensor, references: Tensor, side: int, radius: int, count: int) -> Tensor:
    return guide.new_empty((guide.shape[0], references.shape[0], count), dtype=torch.int32)


@custom_op("track", device_types="cpu")
def track(guide: Tensor, groups: Tensor, side: int, pages: int, frames: int, radius: int, still: float) -> Tensor:
    from torchpatch.backends.numba import matching

    return torch.from_numpy(matching.track(as_array(guide), as_array(groups), side, pages, frames, radius, still))


track.register_fake(lambda guide, groups, *_: groups.new_empty(groups.shape))
