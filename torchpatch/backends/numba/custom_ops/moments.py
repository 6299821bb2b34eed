"""The second and fourth moments of every patch's spectrum, as a torch op."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.operators import custom_op
from torchpatch.backends.selection import as_array, refuse_second_derivative


def energy_and_ratio(planes: Tensor, size: int, stride: int, blank: float) -> Tensor:
    energy, fourth = _moments_kernel(planes[:, 0], size, stride).unbind(2)
    return torch.stack([energy, fourth / torch.where(energy < blank, 1.0, energy).square()], 1).to(planes.dtype)


def _kernel_arguments(planes: Tensor, size: int, stride: int) -> list[np.ndarray]:
    """Add where the patches start, waves centred on a patch as `(cosine or sine, frequency, position)`, and shares."""
    starts = (np.arange(0, length - size + stride, stride).clip(max=length - size) for length in planes.shape[1:])
    frequency = np.arange(size // 2 + 1)
    angle = frequency[:, None] * (2 * np.arange(size) + 1 - size) % (2 * size) * (np.pi / size)
    is_own_negative = 2 * frequency % size == 0
    return [as_array(planes), *starts, np.stack([np.cos(angle), np.sin(angle)]), (2 - is_own_negative) / size]


@custom_op("spectral_moments", device_types="cpu")
def _moments_kernel(planes: Tensor, size: int, stride: int) -> Tensor:
    from torchpatch.backends.numba import moments

    return torch.from_numpy(moments.forward(*_kernel_arguments(planes, size, stride)))


@custom_op("spectral_moments_backward", device_types="cpu")
def _backward_kernel(planes: Tensor, size: int, stride: int, gradient: Tensor) -> Tensor:
    from torchpatch.backends.numba import moments

    return torch.from_numpy(moments.backward(as_array(gradient), *_kernel_arguments(planes, size, stride)))


@_moments_kernel.register_fake
def _(planes: Tensor, size: int, stride: int) -> Tensor:
    rows, columns = ((length - size + stride - 1) // stride + 1 for length in planes.shape[1:])
    return planes.new_empty((planes.shape[0], rows, 2, columns), dtype=torch.float64)


def _remember(ctx: Any, inputs: tuple[Tensor, int, int], output: Tensor) -> None:
    ctx.save_for_backward(inputs[0])
    ctx.options = inputs[1:]


_moments_kernel.register_autograd(
    lambda ctx, gradient: (_backward_kernel(*ctx.saved_tensors, *ctx.options, gradient), None, None),
    setup_context=_remember,
)
_backward_kernel.register_fake(lambda planes, *_: planes.new_empty(planes.shape))
_backward_kernel.register_autograd(refuse_second_derivative)
