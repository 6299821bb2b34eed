"""The kernel of `ops.group_wiener`: gather, filter and aggregate as one op."""

from typing import Any

from torch import Tensor

from torchpatch.backends.operators import custom_op
from torchpatch.backends.selection import as_array, refuse_second_derivative


@custom_op("group_wiener", device_types="cpu")
def sums(
    image: Tensor,
    pilot: Tensor,
    ridges: Tensor,
    gains: Tensor,
    corners: Tensor,
    window: Tensor,
    side: int,
    jitter: float,
) -> tuple[Tensor, Tensor]:
    from torchpatch.backends.numba import bands, group_wiener

    total, weights = image.new_zeros(image.shape), image.new_zeros(image.shape)
    arrays = ([as_array(part) for part in parts] for parts in ((image, pilot), (total, weights), (ridges, gains)))
    bands.run_on_bands(group_wiener.forward, as_array(corners), side, *arrays, as_array(window), jitter)
    return total, weights


@custom_op("group_wiener_backward", device_types="cpu")
def _backward(
    image: Tensor,
    pilot: Tensor,
    ridges: Tensor,
    gains: Tensor,
    corners: Tensor,
    window: Tensor,
    side: int,
    jitter: float,
    d_total: Tensor,
    d_weights: Tensor,
) -> list[Tensor]:
    from torchpatch.backends.numba import bands, group_wiener

    gradients = _zero_gradients(image, pilot, ridges, gains)
    tensors = (image, pilot, d_total, d_weights), gradients[:2], (ridges, gains, *gradients[2:])
    arrays = ([as_array(part) for part in parts] for parts in tensors)
    bands.run_on_bands(group_wiener.backward, as_array(corners), side, *arrays, as_array(window), jitter)
    return gradients


def _zero_gradients(*inputs: Any) -> list[Tensor]:
    return [tensor.new_zeros(tensor.shape) for tensor in inputs[:4]]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.save_for_backward(*inputs[:-2])
    ctx.options = inputs[-2:]


sums.register_fake(lambda image, *_: (image.new_empty(image.shape), image.new_empty(image.shape)))
sums.register_autograd(
    lambda ctx, *grads: (*_backward(*ctx.saved_tensors, *ctx.options, *grads), None, None, None, None),
    setup_context=_remember,
)
_backward.register_fake(_zero_gradients)
_backward.register_autograd(refuse_second_derivative)
