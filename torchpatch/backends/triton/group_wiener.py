"""The group Wiener filter. A program takes one channel of one group, and adds its estimates atomically.

Matrices are padded to a power of two with zeros, and the Gram matrix with an identity. Patches are read a few pixels at
a time, so that only the square matrices stay in registers. The backward pass builds the filter again.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton import next_power_of_2

from torchpatch.backends.triton.runtime import kernel, launch

_PIXELS = tl.constexpr(16)


def forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    image = arguments[0]
    sums = image.new_zeros(image.shape), image.new_zeros(image.shape)
    _launch(_filter, *arguments, *sums)
    return sums


def backward(*arguments: Any) -> list[Tensor]:
    gradients = [tensor.new_zeros(tensor.shape) for tensor in arguments[:4]]
    _launch(_filter_backward, *arguments, *gradients)
    return gradients


def _launch(function: Any, *arguments: Any) -> None:
    """The arguments are the op's, and then the results."""
    inputs, (side, jitter), others = arguments[:6], arguments[6:8], arguments[8:]
    (images, channels, height, width), (groups, count) = inputs[0].shape, inputs[4].shape[1:]
    rows = max(next_power_of_2(count), 16)
    launch(
        function,
        images * groups * channels,
        *(tensor.contiguous() for tensor in (*inputs, *others)),
        *(channels, groups, height * width, width),
        SIDE=side,
        COUNT=count,
        ROWS=rows,
        JITTER=jitter,
        threads=4 * rows,
        all_registers=True,
    )


@triton.jit
def _product(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    return tl.dot(left, right, input_precision="ieee", out_dtype=left.dtype)


@triton.jit
def _square_product(left: tl.tensor, right: tl.tensor, COUNT: tl.constexpr) -> tl.tensor:
    """A few terms at a time, since a thread loads all of its operands before it multiplies."""
    ROWS: tl.constexpr = left.shape[0]
    total = tl.zeros_like(left)
    for first in range(0, COUNT, _PIXELS):
        inner = first + tl.arange(0, _PIXELS)
        columns = tl.gather(left, tl.broadcast_to(inner[None, :], (ROWS, _PIXELS)), 1)
        total += _product(columns, tl.gather(right, tl.broadcast_to(inner[:, None], (_PIXELS, ROWS)), 0))
    return total


@triton.jit
def _starts(
    corners: tl.tensor, channels: tl.tensor, groups: tl.tensor, area: tl.tensor, COUNT: tl.constexpr, ROWS: tl.constexpr
) -> tl.tensor:
    """Where this program's patches start in a batch of images, as a column."""
    group, member = tl.program_id(0).to(tl.int64) // channels, tl.arange(0, ROWS)[:, None]
    plane = group // groups * channels + tl.program_id(0) % channels
    return plane * area + tl.load(corners + group * COUNT + member, member < COUNT, other=0)


@triton.jit
def _some_pixels(
    starts: tl.tensor, first: tl.tensor, width: tl.tensor, SIDE: tl.constexpr, COUNT: tl.constexpr
) -> tuple:
    """Return the places of a run of each patch's pixels, which of them are not padding, and their numbers."""
    pixel = first + tl.arange(0, _PIXELS)[None, :]
    is_real = (tl.arange(0, starts.shape[0])[:, None] < COUNT) & (pixel < SIDE * SIDE)
    return starts + (pixel // SIDE * width + pixel % SIDE), is_real, tl.minimum(pixel, SIDE * SIDE - 1)


@triton.jit
def _centred(pixels: tl.tensor, is_real: tl.tensor, COUNT: tl.constexpr) -> tl.tensor:
    patches = tl.load(pixels, is_real, other=0)
    return tl.where(is_real, patches - tl.sum(patches, 0, keep_dims=True) / COUNT, 0)


@triton.jit
def _trace(matrix: tl.tensor) -> tl.tensor:
    index = tl.arange(0, matrix.shape[0])
    return tl.sum(tl.where(index[:, None] == index[None, :], matrix, 0))


@triton.jit
def _invert(matrix: tl.tensor, COUNT: tl.constexpr) -> tl.tensor:
    """Gauss-Jordan elimination in place. A positive definite matrix needs no exchange of rows."""
    index = tl.arange(0, matrix.shape[0])
    for pivot in range(COUNT):
        is_row, is_column = index[:, None] == pivot, index[None, :] == pivot
        row = tl.sum(tl.where(is_row, matrix, 0), 0, keep_dims=True)
        column = tl.sum(tl.where(is_column, matrix, 0), 1, keep_dims=True)
        row = tl.where(is_column, 1, row) * (1 / tl.sum(tl.where(is_column, row, 0), 1, keep_dims=True))
        matrix = tl.where(is_row | is_column, 0, matrix) - tl.where(is_row, -1, column) * row
    return matrix


@triton.jit
def _design(
    pilot: tl.tensor,
    starts: tl.tensor,
    ridge: tl.tensor,
    gain: tl.tensor,
    width: tl.tensor,
    SIDE: tl.constexpr,
    COUNT: tl.constexpr,
    JITTER: tl.constexpr,
) -> tuple:
    """Return the fields of `ops.group_wiener._Design` that the passes need: ridge, inverse, wiener and weights."""
    ROWS: tl.constexpr = starts.shape[0]
    rows, columns = tl.arange(0, ROWS)[:, None], tl.arange(0, ROWS)[None, :]
    gram = tl.zeros((ROWS, ROWS), pilot.dtype.element_ty)
    for first in range(0, SIDE * SIDE, _PIXELS):
        places, is_real, _ = _some_pixels(starts, first, width, SIDE, COUNT)
        guides = _centred(pilot + places, is_real, COUNT)
        gram += _product(guides, tl.trans(guides))
    ridge += JITTER * _trace(gram)
    inverse = _invert(gram + tl.where((rows == columns) & (rows < COUNT), ridge, 0), COUNT)
    inverse = tl.where(columns < COUNT, inverse - tl.sum(inverse, 1, keep_dims=True) / COUNT, 0)
    wiener = (rows == columns) - gain * ridge * inverse
    return ridge, inverse, wiener, 1 / tl.sum(wiener * wiener, 1, keep_dims=True)


@kernel
def _filter(
    image: tl.tensor,
    pilot: tl.tensor,
    ridges: tl.tensor,
    gains: tl.tensor,
    corners: tl.tensor,
    window: tl.tensor,
    total: tl.tensor,
    total_weights: tl.tensor,
    channels: tl.tensor,
    groups: tl.tensor,
    area: tl.tensor,
    width: tl.tensor,
    SIDE: tl.constexpr,
    COUNT: tl.constexpr,
    ROWS: tl.constexpr,
    JITTER: tl.constexpr,
) -> None:
    starts = _starts(corners, channels, groups, area, COUNT, ROWS)
    ridge, gain = tl.load(ridges + tl.program_id(0)), tl.load(gains + tl.program_id(0))
    _ridge, _inverse, wiener, weights = _design(pilot, starts, ridge, gain, width, SIDE, COUNT, JITTER)
    tl.atomic_add(total_weights + starts, weights, tl.arange(0, ROWS)[:, None] < COUNT, sem="relaxed")
    for first in range(0, SIDE * SIDE, _PIXELS):
        places, is_real, pixel = _some_pixels(starts, first, width, SIDE, COUNT)
        estimates = _product(weights * wiener, tl.load(image + places, is_real, other=0))
        tl.atomic_add(total + places, estimates * tl.load(window + pixel), is_real, sem="relaxed")


@kernel
def _filter_backward(
    image: tl.tensor,
    pilot: tl.tensor,
    ridges: tl.tensor,
    gains: tl.tensor,
    corners: tl.tensor,
    window: tl.tensor,
    d_total: tl.tensor,
    d_total_weights: tl.tensor,
    d_image: tl.tensor,
    d_pilot: tl.tensor,
    d_ridges: tl.tensor,
    d_gains: tl.tensor,
    channels: tl.tensor,
    groups: tl.tensor,
    area: tl.tensor,
    width: tl.tensor,
    SIDE: tl.constexpr,
    COUNT: tl.constexpr,
    ROWS: tl.constexpr,
    JITTER: tl.constexpr,
) -> None:
    """It follows `ops.group_wiener._adjoint`."""
    starts, member = _starts(corners, channels, groups, area, COUNT, ROWS), tl.arange(0, ROWS)
    ridge, gain = tl.load(ridges + tl.program_id(0)), tl.load(gains + tl.program_id(0))
    ridge, inverse, wiener, weights = _design(pilot, starts, ridge, gain, width, SIDE, COUNT, JITTER)
    d_wiener = tl.zeros_like(wiener)
    for first in range(0, SIDE * SIDE, _PIXELS):
        places, is_real, pixel = _some_pixels(starts, first, width, SIDE, COUNT)
        d_estimates = tl.load(d_total + places, is_real, other=0) * tl.load(window + pixel)
        tl.atomic_add(d_image + places, _product(tl.trans(weights * wiener), d_estimates), is_real, sem="relaxed")
        d_wiener += _product(d_estimates, tl.trans(tl.load(image + places, is_real, other=0)))
    d_weights = tl.load(d_total_weights + starts, member[:, None] < COUNT, other=0)
    d_weights += tl.sum(d_wiener * wiener, 1, keep_dims=True)
    d_gram = _square_product(inverse, weights * (d_wiener - 2 * weights * d_weights * wiener), COUNT)
    d_scale = -_trace(d_gram)
    d_gram = _square_product(d_gram, inverse, COUNT)
    d_ridge = gain * (d_scale + ridge * _trace(d_gram))
    d_gram = (d_gram + tl.trans(d_gram)) * (gain * ridge)
    d_gram += tl.where(member[:, None] == member[None, :], 2 * JITTER * d_ridge, 0)
    for first in range(0, SIDE * SIDE, _PIXELS):
        places, is_real, pixel = _some_pixels(starts, first, width, SIDE, COUNT)
        d_guides = _product(d_gram, _centred(pilot + places, is_real, COUNT))
        tl.atomic_add(d_pilot + places, d_guides, is_real, sem="relaxed")
    tl.store(d_ridges + tl.program_id(0), d_ridge)
    tl.store(d_gains + tl.program_id(0), ridge * d_scale)
