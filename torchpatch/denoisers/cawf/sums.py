"""The sum of the estimates of every group, from which CAWF's result is an average."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.operators import backward_of, kernel_op
from torchpatch.backends.selection import primitive, recomputed
from torchpatch.denoisers.cawf import spectral
from torchpatch.denoisers.cawf.model import NOISE_RATIOS, Groups, values_per_group
from torchpatch.ops.adjoints import by_autograd, with_adjoint
from torchpatch.ops.groups import aggregate, gather, sum_over_groups
from torchpatch.ops.solves import Decomposed, decompose


@kernel_op("cawf")
def _sums_op(
    image: Tensor, settings: Tensor, within: Tensor, cross: Tensor, corners: Tensor, rows: int, ratios: list[float]
) -> tuple[Tensor, Tensor]:
    """`sums`, with the limits on the noise's variance over the signal's."""
    return image.new_empty(image.shape), image.new_empty(image[:, :1].shape)


@kernel_op("cawf_backward", is_backward=True)
def _backward_op(
    image: Tensor,
    settings: Tensor,
    within: Tensor,
    cross: Tensor,
    corners: Tensor,
    rows: int,
    ratios: list[float],
    d_total: Tensor,
) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in (image, settings, within, cross)]


@backward_of(_sums_op, constants=(1,))
def _backward(ctx: Any, d_total: Tensor, _: Tensor) -> Sequence[Tensor | None]:
    if torch.is_grad_enabled():
        return by_autograd(lambda *inputs: sums(*inputs, *ctx.options[:1]), ctx.saved_tensors, d_total)
    return _backward_op(*ctx.saved_tensors, *ctx.options, d_total, backend=ctx.backend)


@primitive("cawf", lambda *arguments, backend: _sums_op(*arguments, NOISE_RATIOS, backend=backend))
def sums(
    image: Tensor, settings: Tensor, within: Tensor, cross: Tensor, corners: Tensor, rows: int
) -> tuple[Tensor, Tensor]:
    """Return the sum of the groups' estimates, and how many estimated blocks have their corner at each pixel.

    Args:
        image: `(B, C, H, W)` in float32 or float64, as the next three are.
        settings: Each group's noise variance, alpha and distance offset, `(B, N, 3)`.
        within: The spatial correlations R, `(K, K)`.
        cross: P, for the central block of L pixels that is estimated, `(K, L)`.
        corners: The groups, `(B, N, M)` in int32.
        rows: How many of a group's patches are estimated.
    """
    # The largest tensor is brief, and the others are a fraction of its size, so a chunk may be twice the budget.
    return _in_chunks(_total_for_l2, 0.5, image, settings, within, cross, corners, rows)


def sums_by(
    distance: str,
    guide: Tensor | None,
    image: Tensor,
    settings: Tensor,
    within: Tensor,
    cross: Tensor,
    corners: Tensor,
    rows: int,
) -> tuple[Tensor, Tensor]:
    """`sums`, for any distance between patches, which may be measured on a guide of the image's size.

    The guide goes through the chunks as further channels. Autograd holds many tensors, so a chunk is half the budget.
    """
    total = partial(recomputed, partial(_total, distance, image.shape[1]))
    both = image if guide is None else torch.cat([image, guide], 1)
    return _in_chunks(total, 2, both, settings, within, cross, corners, rows)


def _in_chunks(
    total: Callable[..., Tensor],
    budget_factor: float,
    image: Tensor,
    settings: Tensor,
    within: Tensor,
    cross: Tensor,
    corners: Tensor,
    rows: int,
) -> tuple[Tensor, Tensor]:
    """Add up `total` over chunks of groups, each of which counts `budget_factor` times against the budget."""
    _, values, basis = decompose(within)
    side, block_side = (math.isqrt(pixels) for pixels in cross.shape)
    blocks = corners.narrow(2, 0, rows) + (side - block_side) // 2 * (image.shape[3] + 1)

    def total_of_chunk(image: Tensor, settings: Tensor, corners: Tensor, blocks: Tensor) -> Tensor:
        return total(image, settings, within, cross, corners, blocks, values, basis)

    values_each = int(budget_factor * values_per_group(image.shape[1], corners.shape[2], side**2))
    counts = aggregate(torch.ones_like(blocks[:, None, ..., None], dtype=image.dtype), blocks, 1, *image.shape[2:])
    return sum_over_groups(total_of_chunk, [image], (settings, corners, blocks), values_each), counts


def _total(
    distance: str,
    channels: int,
    image: Tensor,
    settings: Tensor,
    within: Tensor,
    cross: Tensor,
    corners: Tensor,
    blocks: Tensor,
    values: Tensor,
    basis: Tensor,
) -> Tensor:
    """The channels of `image` after the first `channels` are a guide."""
    side, block_side = (math.isqrt(pixels) for pixels in cross.shape)
    patches, guides = gather(image, corners, side), image.shape[1] - channels
    patches, guide = patches.split([channels, guides], 1) if guides else (patches, None)
    groups = Groups.of(patches, settings, distance, guide)
    estimates = groups.estimate(Decomposed(within, values, basis), cross, blocks.shape[2])
    return aggregate(estimates, blocks, block_side, *image.shape[2:])


@with_adjoint(spectral.adjoint, spectral.total, compiled=True)
def _total_for_l2(*tensors: Tensor) -> Tensor:
    return _total("l2", tensors[0].shape[1], *tensors)
