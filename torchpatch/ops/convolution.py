"""Convolutions of feature maps that have their channels last, `(B, H, W, C)`, with zeros beyond the border."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad, silu

from torchpatch.backends.conventions import CHANNELS_AT_ONCE
from torchpatch.backends.inference import is_inferring
from torchpatch.backends.operators import backward_of, kernel_op
from torchpatch.backends.precision import matmul
from torchpatch.backends.selection import primitive
from torchpatch.ops.adjoints import by_autograd


def convolve(features: Tensor, weight: Tensor, *, skip: Tensor | None = None) -> Tensor:
    """Convolve with an `(outputs, inputs, 3, 3)` weight, and add `skip`."""
    return _convolve(features, weight.to(features.dtype), skip, False)


def convolve_and_activate(features: Tensor, weight: Tensor) -> Tensor:
    """Convolve, and apply SiLU."""
    return _convolve(features, weight.to(features.dtype), None, True)


@kernel_op("convolve")
def _convolve_op(
    features: Tensor, weight: Tensor, skip: Tensor | None, activate: bool, needs_slope: bool
) -> tuple[Tensor, Tensor]:
    """The result, and the activation's slope if it is needed. Channels come in multiples of `CHANNELS_AT_ONCE`."""
    shape = (*features.shape[:3], weight.shape[0])
    return features.new_empty(shape), features.new_empty(shape if needs_slope else (0, 0, 0, 0))


@kernel_op("convolve_weight_gradient", is_backward=True)
def _weight_gradient_op(features: Tensor, gradient: Tensor) -> Tensor:
    return features.new_empty(gradient.shape[3], features.shape[3], 3, 3)


@backward_of(_convolve_op, reads=(0, 1), kept=(1,), constants=(1,))
def _convolve_backward(ctx: Any, gradient: Tensor, _: Tensor) -> list[Tensor | None]:
    (features, weight, slope), activate = ctx.saved_tensors, ctx.options[0]
    for_features, for_weight, for_skip, *_ = ctx.needs_input_grad
    by_skip = gradient if for_skip else None
    if torch.is_grad_enabled() and (for_features or for_weight):
        return [
            *by_autograd(lambda first, second: _convolve(first, second, None, activate), (features, weight), gradient),
            by_skip,
        ]
    gradient = gradient * slope if activate else gradient.contiguous()
    turned = weight.transpose(0, 1).flip(2, 3) if for_features else None
    return [
        _convolve_op(gradient, turned, None, False, False, backend=ctx.backend)[0] if for_features else None,
        _weight_gradient_op(features, gradient, backend=ctx.backend) if for_weight else None,
        by_skip,
    ]


def _through_op(features: Tensor, weight: Tensor, skip: Tensor | None, activate: bool, *, backend: str) -> Tensor:
    outputs, inputs = weight.shape[:2]
    spare_outputs, spare_inputs = -outputs % CHANNELS_AT_ONCE, -inputs % CHANNELS_AT_ONCE
    if spare_inputs or spare_outputs:
        features = pad(features, (0, spare_inputs)) if spare_inputs else features
        skip = None if skip is None else pad(skip, (0, spare_outputs))
        weight = pad(weight, (0, 0, 0, 0, 0, spare_inputs, 0, spare_outputs))
    needs_slope = activate and torch.is_grad_enabled() and (features.requires_grad or weight.requires_grad)
    result = _convolve_op(features, weight, skip, activate, needs_slope, backend=backend)[0]
    return result[..., :outputs] if spare_outputs else result


@primitive("convolve", _through_op)
def _convolve(features: Tensor, weight: Tensor, skip: Tensor | None, activate: bool) -> Tensor:
    result = conv2d(features.movedim(3, 1), weight, padding=1).movedim(1, 3)
    if is_inferring(result):  # fresh memory costs as much as the arithmetic
        return silu(result, inplace=True) if activate else result if skip is None else result.add_(skip)
    return silu(result) if activate else result if skip is None else result + skip


@kernel_op("product")
def _product_op(left: Tensor, right: Tensor) -> Tensor:
    return left.new_empty(left.shape[0], right.shape[1])


@backward_of(_product_op)
def _product_backward(ctx: Any, gradient: Tensor) -> list[Tensor | None]:
    (left, right), (for_left, for_right) = ctx.saved_tensors, ctx.needs_input_grad
    return [product(gradient, right.T) if for_left else None, product(left.T, gradient) if for_right else None]


@primitive("product", _product_op)
def product(left: Tensor, right: Tensor) -> Tensor:
    """The product of two matrices, which is all that a 1×1 convolution needs."""
    return matmul(left, right)
