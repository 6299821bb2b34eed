"""Gather groups of patches from an image, and aggregate them back: each is the other's adjoint.

A patch is named by the flat index of its top-left corner. `corners` is `(B, N, M)` in int32: N groups of M patches.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.operators import backward_of, kernel_op
from torchpatch.backends.selection import primitive
from torchpatch.ops.adjoints import with_adjoint
from torchpatch.ops.chunks import chunks
from torchpatch.ops.grid import PatchGrid


class PatchIndex(NamedTuple):
    """Where the pixels of some groups lie. One index serves every gather and aggregate of those groups."""

    pixels: Tensor
    """Flat indices, `(B, N, M, side²)`."""
    size: tuple[int, ...]
    """The image's."""

    @classmethod
    def of(cls, corners: Tensor, side: int, size: Sequence[int]) -> "PatchIndex":
        return cls(PatchGrid(tuple(size), side).pixels(corners), tuple(size))

    def gather(self, image: Tensor) -> Tensor:
        return image.flatten(2).gather(2, self._for_channels(image)).unflatten(2, self.pixels.shape[1:])

    def aggregate(self, patches: Tensor) -> Tensor:
        zeros = patches.new_zeros(*patches.shape[:2], *self.size)
        return zeros.flatten(2).scatter_add(2, self._for_channels(patches), patches.flatten(2)).view_as(zeros)

    def _for_channels(self, like: Tensor) -> Tensor:
        return self.pixels.flatten(1)[:, None].expand(-1, like.shape[1], -1)


@kernel_op("gather")
def _gather_op(image: Tensor, corners: Tensor, side: int) -> Tensor:
    return image.new_empty(*image.shape[:2], *corners.shape[1:], side * side)


@kernel_op("aggregate")
def _aggregate_op(patches: Tensor, corners: Tensor, side: int, height: int, width: int) -> Tensor:
    return patches.new_empty(*patches.shape[:2], height, width)


@backward_of(_gather_op, reads=(1,))
def _gather_backward(ctx: Any, gradient: Tensor) -> list[Tensor]:
    return [_aggregate_op(gradient, *ctx.saved_tensors, *ctx.options, *ctx.shapes[0][2:], backend=ctx.backend)]


@backward_of(_aggregate_op, reads=(1,))
def _aggregate_backward(ctx: Any, gradient: Tensor) -> list[Tensor]:
    return [_gather_op(gradient, *ctx.saved_tensors, ctx.options[0], backend=ctx.backend)]


@primitive("gather", _gather_op)
def gather(image: Tensor, corners: Tensor, side: int) -> Tensor:
    """Return the patches of a `(B, C, H, W)` image as `(B, C, N, M, side²)`."""
    return PatchIndex.of(corners, side, image.shape[2:]).gather(image)


@primitive("aggregate", _aggregate_op)
def aggregate(patches: Tensor, corners: Tensor, side: int, height: int, width: int) -> Tensor:
    """Add `(B, C, N, M, side²)` patches into a `(B, C, height, width)` image of zeros."""
    return PatchIndex.of(corners, side, (height, width)).aggregate(patches)


def patch_means(values: Tensor, references: Tensor, side: int) -> Tensor:
    """The mean of a `(B, C, H, W)` map over each reference patch, `(B, C, N)`. The map may be `(B, C, 1, 1)`."""
    if values.shape[-2:] == (1, 1):
        return values.flatten(2).expand(-1, -1, references.shape[0])
    means = torch.nn.functional.avg_pool2d(values, side, stride=1)
    return torch.nn.functional.pad(means, (0, side - 1)).flatten(2).index_select(2, references)


@with_adjoint(lambda _, gradient, profile: [spread_over_patches(gradient.flip(-2, -1), profile=profile).flip(-2, -1)])
def spread_over_patches(at_corners: Tensor, *, profile: list[float]) -> Tensor:
    """Spread each value from a patch's corner over the patch, under the window `outer(profile, profile)`."""
    for axis in (-1, -2):
        spread = at_corners * profile[0]
        for step, weight in enumerate(profile[1:], 1):
            kept = at_corners.shape[axis] - step
            spread.narrow(axis, step, kept).add_(at_corners.narrow(axis, 0, kept), alpha=weight)
        at_corners = spread
    return at_corners


def sum_over_groups(
    function: Callable[..., Tensor], images: Sequence[Tensor], groups: Sequence[Tensor], values_each: int
) -> Tensor:
    """Add up the images that `function(*images, *groups)` returns, a chunk of groups at a time.

    Args:
        images: Each `(B, ...)`.
        groups: Each `(B, N, ...)`.
        values_each: What one group adds to the function's largest tensor.
    """
    like, (batch, count) = images[0], groups[0].shape[:2]
    results = []
    for some in chunks(batch, count * values_each, like, split_graph=True):
        own_images, own_groups = [image[some] for image in images], [values[some] for values in groups]
        parts = (
            function(*own_images, *(values[:, chunk] for values in own_groups))
            for chunk in chunks(count, values_each, like, split_graph=True)
        )
        results.append(reduce(torch.add, parts))
    return torch.cat(results)
