"""Functions of a pixel's value that are constant between knots."""

import torch
from torch import Tensor

from torchpatch.backends.numba.custom_ops import tables as kernels
from torchpatch.backends.selection import primitive


def look_up(image: Tensor, knots: Tensor, tables: Tensor) -> tuple[Tensor, ...]:
    """Return each table's entry for the interval that each pixel of `(B, C, H, W)` falls in.

    `knots` is `(B, C, K)` and rises. `tables` is `(B, C, T, K + 1)`, with its first entries for below the first knot.
    """
    entries = _look_up(image.detach().flatten(2), knots.detach(), tables)
    return entries.unflatten(3, image.shape[2:]).unbind(2)


def _definition(values: Tensor, knots: Tensor, tables: Tensor) -> Tensor:
    index = torch.searchsorted(knots.contiguous(), values.contiguous(), right=True)
    return tables.gather(3, index[:, :, None].expand(-1, -1, tables.shape[2], -1))


def _on_kernel(values: Tensor, knots: Tensor, tables: Tensor) -> Tensor:
    """The kernel has no backward pass, and no half precision."""
    is_suited = not tables.requires_grad and min(values.element_size(), tables.element_size()) >= 4
    return (kernels.look_up if is_suited else _definition)(values, knots, tables)


_look_up = primitive(_on_kernel)(_definition)
