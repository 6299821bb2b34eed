"""Functions of a pixel's value that are constant between knots."""

import torch
from torch import Tensor

from torchpatch.backends.operators import kernel_op
from torchpatch.backends.selection import primitive


def look_up(image: Tensor, knots: Tensor, tables: Tensor) -> tuple[Tensor, ...]:
    """Return each table's entry for the interval that each pixel of `(B, C, H, W)` falls in.

    `knots` is `(B, C, K)` and rises. `tables` is `(B, C, T, K + 1)`, with its first entries for below the first knot.
    """
    entries = _look_up(image.detach().flatten(2), knots.detach(), tables)
    return entries.unflatten(3, image.shape[2:]).unbind(2)


@kernel_op("look_up")
def _look_up_op(values: Tensor, knots: Tensor, tables: Tensor) -> Tensor:
    return tables.new_empty(*tables.shape[:3], values.shape[2])


@primitive("look_up", _look_up_op)
def _look_up(values: Tensor, knots: Tensor, tables: Tensor) -> Tensor:
    index = torch.searchsorted(knots.contiguous(), values.contiguous(), right=True)
    return tables.gather(3, index[:, :, None].expand(-1, -1, tables.shape[2], -1))
