"""Reductions that pass over a large tensor as few times as they can."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchpatch.ops.adjoints import with_adjoint
from torchpatch.ops.grid import PatchGrid


def _box_means(planes: Tensor, *, side: int) -> Tensor:
    return planes.unfold(-2, side, 1).mean(-1).unfold(-1, side, 1).mean(-1)


@with_adjoint(lambda planes, gradient, side: [_box_means(pad(gradient, [side - 1] * 4), side=side)], _box_means)
def box_means(planes: Tensor, *, side: int) -> Tensor:
    """Return the mean of every square that lies inside the last two axes. No running sum is used, so none drifts."""
    batch = planes.reshape(math.prod(planes.shape[:-2]), 1, *planes.shape[-2:])
    means = avg_pool2d(avg_pool2d(batch, (side, 1), 1), (1, side), 1)
    return means.view(*planes.shape[:-2], *means.shape[2:])


def average_over_patches(values: Tensor, grid: PatchGrid) -> Tensor:
    """Give each pixel the mean of the values, `(..., rows, columns)`, of the patches that cover it."""

    def spread(values: Tensor) -> Tensor:
        if grid.stride > 1:
            for axis, starts in zip((-2, -1), grid.starts(values.device), strict=True):
                shape = list(values.shape)
                shape[axis] = grid.shape[axis] - grid.side + 1
                values = values.new_zeros(shape).index_add(axis, starts, values)
        return box_means(pad(values, [grid.side - 1] * 4), side=grid.side)

    return spread(values) / spread(values.new_ones(grid.counts))


def _sum_of_squares(values: Tensor, *, axis: int) -> Tensor:
    if values.shape[axis] != 2:
        return values.square().sum(axis)
    first, second = values.unbind(axis)
    return first.square().addcmul_(second, second)


def _twice_the_product(values: Tensor, gradient: Tensor, *, axis: int) -> list[Tensor]:
    return [torch.addcmul(values.new_zeros(()), values, gradient.unsqueeze(axis), value=2)]


@with_adjoint(_twice_the_product, _sum_of_squares)
def sum_of_squares(values: Tensor, *, axis: int) -> Tensor:
    return values.square().sum(axis)


@with_adjoint(_twice_the_product, lambda values, axis: torch.linalg.vector_norm(values, dim=axis).square_())
def squared_norm(values: Tensor, *, axis: int) -> Tensor:
    """`sum_of_squares` with a third of the memory traffic, though a CPU's loop for it is slower."""
    return values.square().sum(axis)
