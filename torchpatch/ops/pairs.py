"""Pairs of pixels: each pixel with its neighbour at every offset of a window.

Planes are `(B, C, H, W)`. The first pixels of the pairs are the h×w whose windows lie inside the planes, and a value
for each pair is `(B, rows, columns, h, w)`, by offset and then by first pixel. Δ is the second pixel minus the first.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import fold, mse_loss, pad, unfold

from torchpatch.ops.adjoints import with_adjoint

_NO_REDUCTION = 0


class Offsets(NamedTuple):
    """How far a window reaches from its pixel."""

    left: int
    right: int
    up: int
    down: int

    @classmethod
    def square(cls, side: int) -> "Offsets":
        return cls(side // 2, side // 2, side // 2, side // 2)

    @property
    def shape(self) -> tuple[int, int]:
        return self.up + 1 + self.down, self.left + 1 + self.right

    def first_pixels(self, planes: Tensor) -> Tensor:
        """Return `(B, C, 1, 1, h, w)`."""
        height, width = planes.shape[2:]
        return planes[:, :, None, None, self.up : height - self.down, self.left : width - self.right]


def add_at_first(values: Tensor, offsets: Offsets) -> Tensor:
    """Add `(B, C, rows, columns, h, w)` up into planes, each value at its pair's first pixel."""
    return pad(values.sum((2, 3)), list(offsets))


def add_at_second(values: Tensor) -> Tensor:
    """Add `(B, C, rows, columns, h, w)` up into planes, each value at its pair's second pixel."""
    rows, columns, height, width = values.shape[2:]
    return fold(values.flatten(4).flatten(1, 3), (height + rows - 1, width + columns - 1), (rows, columns))


def _view_neighbours(planes: Tensor, *, offsets: Offsets) -> Tensor:
    rows, columns = offsets.shape
    return planes.unfold(2, rows, 1).unfold(3, columns, 1).permute(0, 1, 4, 5, 2, 3)


@with_adjoint(lambda planes, gradient, offsets: [add_at_second(gradient)], _view_neighbours)
def neighbours(planes: Tensor, *, offsets: Offsets) -> Tensor:
    """Return the second pixels, `(B, C, rows, columns, h, w)`."""
    size = offsets.first_pixels(planes).shape[4:]
    return unfold(planes, offsets.shape).unflatten(2, size).unflatten(1, (planes.shape[1], *offsets.shape))


def _differences(planes: Tensor, offsets: Offsets) -> Tensor:
    return neighbours(planes, offsets=offsets) - offsets.first_pixels(planes)


def _ends(planes: Tensor, offsets: Offsets) -> tuple[Tensor, Tensor]:
    """Return the second and the first pixels as `(B, C, columns, rows, h·w)`, from one copy for each column.

    A result takes its memory order from its inputs. From these it has whole images innermost, which vectorises.
    """
    first = offsets.first_pixels(planes)
    height, width = first.shape[4:]
    second = planes.unfold(3, width, 1).transpose(2, 3).contiguous().flatten(3).unfold(3, height * width, width)
    return second, first.flatten(4).expand_as(second)


def _sum_channels(values: Tensor, planes: Tensor, offsets: Offsets) -> Tensor:
    """Turn a result of `_ends` into one value for each pair."""
    return values.transpose(2, 3).sum(1).unflatten(3, offsets.first_pixels(planes).shape[4:])


# Torch's kernels for the squared error give Δ² and 2 w Δ straight from views, and never store Δ.
def _squared_distances(planes: Tensor, *, offsets: Offsets) -> Tensor:
    return _sum_channels(mse_loss(*_ends(planes, offsets), reduction="none"), planes, offsets)


def _weighted_differences(weights: Tensor, planes: Tensor, offsets: Offsets) -> Tensor:
    second, first = _ends(planes / 2, offsets)
    return torch.ops.aten.mse_loss_backward(weights.expand_as(second), second, first, _NO_REDUCTION)


def _laplacian(weights: Tensor, planes: Tensor, *, offsets: Offsets) -> Tensor:
    flows = _weighted_differences(weights.transpose(1, 2).flatten(3)[:, None], planes, offsets)
    rows, columns, height, width = weights.shape[1:]
    by_column = fold(flows.flatten(1, 3), (planes.shape[2], width), (rows, 1))
    inflow = fold(by_column.flatten(2), planes.shape[2:], (1, columns))
    return inflow - add_at_first(flows.unflatten(4, (height, width)), offsets)


def _differentiate_laplacian(
    weights: Tensor, planes: Tensor, gradient: Tensor, *, offsets: Offsets
) -> list[Tensor | None]:
    by_weights = None
    if weights.requires_grad:
        products = _weighted_differences(torch.sub(*_ends(gradient, offsets)), planes, offsets)
        by_weights = _sum_channels(products, planes, offsets)
    return [by_weights, _laplacian(weights, gradient, offsets=offsets) if planes.requires_grad else None]


@with_adjoint(lambda planes, gradient, offsets: [laplacian(gradient, 2 * planes, offsets=offsets)], _squared_distances)
def squared_distances(planes: Tensor, *, offsets: Offsets) -> Tensor:
    """Return each pair's Δ², summed over the channels."""
    return _differences(planes, offsets).square().sum(1)


def squared_distances_across(planes: Tensor, *, offsets: Offsets, pages: int) -> Tensor:
    """`squared_distances` from the first of `(pages * B, C, H, W)` to each of the others, `((pages - 1) * B, ...)`."""
    own, others = planes.tensor_split([planes.shape[0] // pages])
    differences = neighbours(others, offsets=offsets).unflatten(0, (pages - 1, -1)) - offsets.first_pixels(own)
    return differences.square().sum(2).flatten(0, 1)


@with_adjoint(_differentiate_laplacian, _laplacian)
def laplacian(weights: Tensor, planes: Tensor, *, offsets: Offsets) -> Tensor:
    """Apply the graph Laplacian: over all of a pixel's pairs, sum the weight times its value less the other's."""
    flows = weights[:, None] * _differences(planes, offsets)
    return add_at_second(flows) - add_at_first(flows, offsets)
