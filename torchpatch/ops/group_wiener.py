"""The group Wiener filter: each patch is estimated as a combination of the patches of its group."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.numba.custom_ops import group_wiener as kernels
from torchpatch.backends.precision import matmul
from torchpatch.backends.selection import primitive
from torchpatch.checks import to_device
from torchpatch.ops.adjoints import with_adjoint
from torchpatch.ops.groups import PatchIndex, spread_over_patches, sum_over_groups
from torchpatch.ops.solves import invert

# This share of a Gram matrix's trace joins the ridge, which keeps it invertible in float32 beside a very bright pixel.
_JITTER = 2e-6


def group_wiener(image: Tensor, pilot: Tensor, corners: Tensor, side: int, ridges: Tensor, gains: Tensor) -> Tensor:
    """Filter every group of `image` with the Wiener matrix that its pilot predicts, and average the estimates.

    With X a group's pilot patches (one a row, centred on their mean), the centred patches of the image are multiplied
    by `I - gain * ridge * inverse(X Xᵀ + ridge I)`. Each estimate is weighted by the inverse of the noise that its row
    of the filter lets through, and by a window that fades towards the patch's edge.

    Args:
        image, pilot: `(B, C, H, W)`. Each channel is filtered alone.
        corners: `(B, N, M)`, which must cover the image.
        ridges, gains: One value a group, `(B, N, C)`.
    """
    profile = [math.cos(math.pi / 2 * (step - (side - 1) / 2) / side) for step in range(side)]
    line = to_device(torch.tensor(profile, dtype=image.dtype, device="cpu"), image.device)
    total, weights = _sums(image, pilot, ridges, gains, corners, torch.outer(line, line).flatten(), side, _JITTER)
    return total / spread_over_patches(weights, profile=profile)


@primitive(kernels.sums)
def _sums(
    image: Tensor,
    pilot: Tensor,
    ridges: Tensor,
    gains: Tensor,
    corners: Tensor,
    window: Tensor,
    side: int,
    jitter: float,
) -> tuple[Tensor, ...]:
    """The sum of the weighted estimates, and the sum of the weights at each patch's corner."""

    def filter_chunk(*tensors: Tensor) -> Tensor:
        return _filter(*tensors, window, side=side, jitter=jitter)

    values_each = image.shape[1] * corners.shape[2] * max(corners.shape[2], side**2)
    return sum_over_groups(filter_chunk, (image, pilot), (ridges, gains, corners), values_each).chunk(2, 1)


class _Design(NamedTuple):
    """The filters of some groups. Each field is `(B, C, N)` matrices."""

    guides: Tensor
    """X."""
    ridge: Tensor
    """With its jitter."""
    gain: Tensor
    inverse: Tensor
    """`inverse(X Xᵀ + ridge I)`, times the matrix that centres the patches."""
    wiener: Tensor
    weights: Tensor
    """One for each row of `wiener`."""

    @classmethod
    def of(cls, guides: Tensor, ridges: Tensor, gains: Tensor, jitter: float) -> "_Design":
        identity = torch.eye(guides.shape[-2], dtype=guides.dtype, device=guides.device)
        ridge, gain = ridges.mT[..., None, None], gains.mT[..., None, None]
        guides = guides - guides.mean(-2, keepdim=True)
        gram = matmul(guides, guides.mT)
        ridge = ridge + jitter * _trace(gram)
        inverse = invert(torch.addcmul(gram, ridge, identity))
        # Centring the filter is cheaper than centring the patches. Its rows then sum to 1 however the inverse rounds.
        inverse = inverse - inverse.mean(-1, keepdim=True)
        wiener = torch.addcmul(identity, gain * ridge, inverse, value=-1)
        return cls(guides, ridge, gain, inverse, wiener, torch.linalg.vector_norm(wiener, dim=-1, keepdim=True) ** -2)


def _adjoint(
    image: Tensor,
    pilot: Tensor,
    ridges: Tensor,
    gains: Tensor,
    corners: Tensor,
    window: Tensor,
    gradient: Tensor,
    *,
    side: int,
    jitter: float,
) -> tuple[Tensor, ...]:
    d_total, d_weights = gradient.chunk(2, 1)
    index, at_corners = (PatchIndex.of(corners, size, image.shape[2:]) for size in (side, 1))
    guides, ridge, gain, inverse, wiener, weights = _Design.of(index.gather(pilot), ridges, gains, jitter)
    d_estimates = index.gather(d_total) * window
    d_image = index.aggregate(matmul((weights * wiener).mT, d_estimates))

    # To the filter, through the estimates and through their weights.
    d_wiener = matmul(d_estimates, index.gather(image).mT)
    del d_estimates
    d_weights = at_corners.gather(d_weights) + (d_wiener * wiener).sum(-1, keepdim=True)
    d_wiener = weights * torch.addcmul(d_wiener, weights * d_weights, wiener, value=-2)

    # Through the inverse. `d_gram` is the Gram matrix's gradient over `gain * ridge`.
    d_gram = matmul(inverse, d_wiener)
    d_scale = -_trace(d_gram)
    d_gram = matmul(d_gram, inverse)
    d_ridge = gain * (d_scale + ridge * _trace(d_gram))
    d_gram = (d_gram + d_gram.mT) * (gain * ridge)
    d_gram.diagonal(dim1=-2, dim2=-1).add_(2 * jitter * d_ridge[..., 0])
    d_pilot = index.aggregate(matmul(d_gram, guides))
    return d_image, d_pilot, d_ridge.flatten(2).mT, (ridge * d_scale).flatten(2).mT


@with_adjoint(_adjoint, compiled=True)
def _filter(
    image: Tensor,
    pilot: Tensor,
    ridges: Tensor,
    gains: Tensor,
    corners: Tensor,
    window: Tensor,
    *,
    side: int,
    jitter: float,
) -> Tensor:
    """Return both sums for some groups, one after the other along the channels."""
    index, at_corners = (PatchIndex.of(corners, size, image.shape[2:]) for size in (side, 1))
    *_, wiener, weights = _Design.of(index.gather(pilot), ridges, gains, jitter)
    estimates = matmul(weights * wiener, index.gather(image))
    return torch.cat([index.aggregate(estimates * window), at_corners.aggregate(weights)], 1)


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
