"""The kernel of `ops.convolution`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.backends.numba.custom_ops.products import CHANNELS_AT_ONCE
from torchpatch.backends.operators import custom_op
from torchpatch.backends.selection import as_array, refuse_second_derivative


def convolve(features: Tensor, weight: Tensor, skip: Tensor | None, activate: bool) -> Tensor:
    outputs, inputs = weight.shape[:2]
    spare_outputs, spare_inputs = -outputs % CHANNELS_AT_ONCE, -inputs % CHANNELS_AT_ONCE
    if spare_inputs or spare_outputs:
        features = pad(features, (0, spare_inputs)) if spare_inputs else features
        skip = None if skip is None else pad(skip, (0, spare_outputs))
        weight = pad(weight, (0, 0, 0, 0, 0, spare_inputs, 0, spare_outputs))
    needs_slope = activate and torch.is_grad_enabled() and (features.requires_grad or weight.requires_grad)
    result = _forward(features, weight, skip, activate, needs_slope)[0]
    return result[..., :outputs] if spare_outputs else result


def _shapes(features: Tensor, weight: Tensor, needs_slope: bool) -> list[tuple[int, ...]]:
    shape = (*features.shape[:3], weight.shape[0])
    return [shape, shape if needs_slope else (0, 0, 0, 0)]


@custom_op("convolve", device_types="cpu")
def _forward(
    features: Tensor, weight: Tensor, skip: Tensor | None, activate: bool, needs_slope: bool
) -> tuple[Tensor, Tensor]:
    from torchpatch.backends.numba import winograd

    shapes = _shapes(features, weight, needs_slope)
    result, slope = (torch.from_numpy(winograd.aligned(*shape, allocate=np.empty)) for shape in shapes)
    ending = winograd.ACTIVATED if activate else winograd.PLAIN if skip is None else winograd.PLUS_OTHER
    other = as_array(slope if skip is None else skip)
    winograd.convolve(as_array(features), as_array(weight), as_array(result), other, ending, torch.get_num_threads())
    return result, slope


@custom_op("convolve_weight_gradient", device_types="cpu")
def _weight_gradient(features: Tensor, gradient: Tensor) -> Tensor:
    from torchpatch.backends.numba import winograd

    return torch.from_numpy(winograd.correlate(as_array(features), as_array(gradient), torch.get_num_threads()))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(*inputs[:2], output[1])
    ctx.set_materialize_grads(False)
    ctx.activate = inputs[3]


def _backward(ctx: Any, gradient: Tensor | None, d_slope: Tensor | None) -> tuple[Tensor | None, ...]:
    if d_slope is not None:
        refuse_second_derivative()
    if gradient is None:
        return (None,) * 5
    features, weight, slope = ctx.saved_tensors
    gradient = gradient * slope if ctx.activate else gradient.contiguous()
    for_features, for_weight, for_skip, *_ = ctx.needs_input_grad
    return (
        _forward(gradient, weight.transpose(0, 1).flip(2, 3), None, False, False)[0] if for_features else None,
        _weight_gradient(features, gradient) if for_weight else None,
        gradient if for_skip else None,
        None,
        None,
    )


_forward.register_fake(
    lambda features, weight, _skip, _activate, slope: tuple(map(features.new_empty, _shapes(features, weight, slope)))
)
_forward.register_autograd(_backward, setup_context=_remember)
_weight_gradient.register_fake(
    lambda features, gradient: features.new_empty(gradient.shape[3], features.shape[3], 3, 3)
)
_weight_gradient.register_autograd(refuse_second_derivative)
