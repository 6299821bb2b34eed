"""The search for adaptive regions as a torch op."""

import torch
from torch import Tensor

from torchpatch.backends.conventions import TIE_STEPS
from torchpatch.backends.operators import custom_op
from torchpatch.backends.selection import as_array


def find_regions(guide: Tensor, unit: Tensor, limits: Tensor, window: tuple[int, int, str]) -> Tensor:
    return _regions_op(guide, unit, limits, window[0], window[1])


@custom_op("search_regions", device_types="cpu")
def _regions_op(guide: Tensor, unit: Tensor, limits: Tensor, patch_size: int, search_size: int) -> Tensor:
    from torchpatch.backends.numba.nlm.regions import search_regions

    tie = TIE_STEPS * torch.finfo(guide.dtype).eps
    fields = search_regions(as_array(guide), unit.numpy(), as_array(limits), patch_size, search_size, tie)
    return torch.from_numpy(fields)


@_regions_op.register_fake
def _(guide: Tensor, unit: Tensor, limits: Tensor, patch_size: int, search_size: int) -> Tensor:
    return guide.new_empty(guide.shape[0], 4, *unit.shape[2:])
