"""The kernel of `ops.convolution.product`."""

from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.operators import custom_op
from torchpatch.backends.precision import matmul
from torchpatch.backends.selection import as_array

CHANNELS_AT_ONCE = 16


def product(left: Tensor, right: Tensor) -> Tensor:
    fits = left.dtype == right.dtype == torch.float32 and right.shape[1] % CHANNELS_AT_ONCE == 0
    return (_product if fits and right.numel() else matmul)(left, right)


@custom_op("product", device_types="cpu")
def _product(left: Tensor, right: Tensor) -> Tensor:
    from torchpatch.backends.numba import products

    rows = as_array(left.T).T if left.T.is_contiguous() else as_array(left)
    return torch.from_numpy(products.product(rows, as_array(right), torch.get_num_threads()))


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
    (left, right), (for_left, for_right) = ctx.saved_tensors, ctx.needs_input_grad
    return product(gradient, right.T) if for_left else None, product(left.T, gradient) if for_right else None


_product.register_fake(lambda left, right: left.new_empty(left.shape[0], right.shape[1]))
_product.register_autograd(_backward, setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs))
