"""The kernels of `ops.groups`."""

from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.operators import custom_op
from torchpatch.backends.selection import as_array


@custom_op("gather", device_types="cpu")
def gather(image: Tensor, corners: Tensor, side: int) -> Tensor:
    from torchpatch.backends.numba import groups

    return torch.from_numpy(groups.gather(as_array(image), as_array(corners), side))


@custom_op("aggregate", device_types="cpu")
def aggregate(patches: Tensor, corners: Tensor, side: int, height: int, width: int) -> Tensor:
    from torchpatch.backends.numba import groups

    return torch.from_numpy(groups.aggregate(as_array(patches), as_array(corners), side, height, width))


@gather.register_fake
def _(image: Tensor, corners: Tensor, side: int) -> Tensor:
    return image.new_empty(*image.shape[:2], *corners.shape[1:], side * side)


@aggregate.register_fake
def _(patches: Tensor, corners: Tensor, side: int, height: int, width: int) -> Tensor:
    return patches.new_empty(*patches.shape[:2], height, width)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.side, ctx.size = inputs[2], inputs[0].shape[-2:]


gather.register_autograd(
    lambda ctx, grad: (aggregate(grad, ctx.saved_tensors[0], ctx.side, *ctx.size), None, None),
    setup_context=_remember,
)
aggregate.register_autograd(
    lambda ctx, grad: (gather(grad, ctx.saved_tensors[0], ctx.side), None, None, None, None),
    setup_context=_remember,
)
