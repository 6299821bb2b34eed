"""The kernel of `denoisers.cawf.sums`: gather, filter and aggregate as one op."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.operators import custom_op
from torchpatch.backends.selection import as_array, refuse_second_derivative


@custom_op("cawf", device_types="cpu")
def sums(
    image: Tensor, settings: Tensor, within: Tensor, cross: Tensor, corners: Tensor, rows: int, ratios: list[float]
) -> tuple[Tensor, Tensor]:
    from torchpatch.backends.numba import bands, cawf

    total, counts = image.new_zeros(image.shape), image.new_zeros(len(image), 1, *image.shape[2:])
    arrays = ([as_array(part) for part in parts] for parts in ((image,), (total, counts), (settings,)))
    shared = _shared_arguments(within, cross, rows, ratios)
    bands.run_on_bands(cawf.forward, as_array(corners), math.isqrt(len(within)), *arrays, *shared)
    return total, counts


@custom_op("cawf_backward", device_types="cpu")
def _backward(
    image: Tensor,
    settings: Tensor,
    within: Tensor,
    cross: Tensor,
    corners: Tensor,
    rows: int,
    ratios: list[float],
    d_total: Tensor,
) -> list[Tensor]:
    from torchpatch.backends.numba import bands, cawf

    d_image, d_settings = image.new_zeros(image.shape), settings.new_zeros(settings.shape)
    arrays = ([as_array(part) for part in parts] for parts in ((image, d_total), (d_image,), (settings, d_settings)))
    shared = _shared_arguments(within, cross, rows, ratios)
    shares = bands.run_on_bands(cawf.backward, as_array(corners), math.isqrt(len(within)), *arrays, *shared)
    d_within, d_cross = (np.sum(parts, (0, -1)) for parts in zip(*shares, strict=True))
    basis = shared[0][1]
    return [d_image, d_settings, torch.from_numpy(basis @ d_within @ basis.T), torch.from_numpy(basis @ d_cross)]


def _shared_arguments(within: Tensor, cross: Tensor, rows: int, ratios: list[float]) -> tuple[Any, ...]:
    values, basis = torch.linalg.eigh(within.double())
    # By symmetry most eigenvectors sum to zero. They go last, and the kernel skips them for the group of ones.
    order = basis.sum(0).abs().argsort(descending=True)
    values, basis = values[order].clamp_min(0), basis[:, order]
    ones, readout = basis.sum(0), basis.T @ cross.double()
    ones = ones[ones.abs() > 10 * torch.finfo(within.dtype).eps]
    spatial = tuple(as_array(part.to(within)) for part in (values, basis, ones, readout, basis.T, readout.T))
    return spatial, rows, math.isqrt(cross.shape[1]), (*ratios, float(np.finfo(spatial[0].dtype).eps))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(*inputs[:5])
    ctx.options = inputs[5:]
    ctx.mark_non_differentiable(output[1])


sums.register_fake(lambda image, *_: (image.new_empty(image.shape), image.new_empty(image[:, :1].shape)))
sums.register_autograd(
    lambda ctx, d_total, _: (*_backward(*ctx.saved_tensors, *ctx.options, d_total), None, None, None),
    setup_context=_remember,
)
_backward.register_fake(lambda *inputs: [tensor.new_empty(tensor.shape) for tensor in inputs[:4]])
_backward.register_autograd(refuse_second_derivative)
