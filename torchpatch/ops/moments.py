"""The energy of every patch, and of its circular autocorrelation r.

By Parseval's theorem, ‖r‖² is the mean of |F|⁴ over the patch's DFT. For patches this small, two matrix products beat
an FFT. The first transforms the rows, which patches above one another share, and the second the columns.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.budgets import budget_for
from torchpatch.backends.operators import backward_of, kernel_op
from torchpatch.backends.precision import matmul
from torchpatch.backends.selection import primitive
from torchpatch.checks import full_precision
from torchpatch.ops.adjoints import by_autograd
from torchpatch.ops.grid import PatchGrid, sliding
from torchpatch.ops.sums import sum_of_squares
from torchpatch.ops.tiles import map_tiles

# Below this energy a patch counts as all zero: dividing by it could overflow a float32 gradient.
_BLANK = 1e-30


def energy_and_ratio(batch: Tensor, size: int, stride: int) -> tuple[Tensor, Tensor]:
    """Return r(0, 0) and ‖r‖² / r(0, 0)², each `(B, C, rows, columns)`, for the patches at `covering_positions`.

    Values must be of order 1 at most. A blank patch gives 0 and 1.
    """
    with full_precision(batch):
        found = _energy_and_ratio(batch.flatten(0, 1)[:, None], size, stride)
    energy, ratio = found.unflatten(0, batch.shape[:2]).unbind(2)
    is_blank = energy < _BLANK
    return torch.where(is_blank, 0.0, energy), torch.where(is_blank, 1.0, ratio)


@kernel_op("spectral_moments")
def _moments_op(planes: Tensor, size: int, stride: int) -> Tensor:
    """Map `(N, H, W)` to r(0, 0) and ‖r‖², `(N, rows, 2, columns)`. In float64 no fourth power underflows."""
    rows, columns = PatchGrid(tuple(planes.shape[1:]), size, stride).counts
    return planes.new_empty((planes.shape[0], rows, 2, columns), dtype=torch.float64)


@kernel_op("spectral_moments_backward", is_backward=True)
def _backward_op(planes: Tensor, size: int, stride: int, gradient: Tensor) -> Tensor:
    return planes.new_empty(planes.shape)


@backward_of(_moments_op)
def _backward(ctx: Any, gradient: Tensor) -> Sequence[Tensor | None]:
    def moments(planes: Tensor) -> Tensor:
        energy, ratio = _energy_and_ratio(planes[:, None], *ctx.options).double().unbind(1)
        return torch.stack([energy, ratio * torch.where(energy < _BLANK, 1.0, energy).square()], 2)

    if torch.is_grad_enabled():
        return by_autograd(moments, ctx.saved_tensors, gradient)
    return [_backward_op(*ctx.saved_tensors, *ctx.options, gradient, backend=ctx.backend)]


def _through_op(planes: Tensor, size: int, stride: int, *, backend: str) -> Tensor:
    energy, fourth = _moments_op(planes[:, 0], size, stride, backend=backend).unbind(2)
    return torch.stack([energy, fourth / torch.where(energy < _BLANK, 1.0, energy).square()], 1).to(planes.dtype)


@primitive("spectral_moments", _through_op)
def _energy_and_ratio(planes: Tensor, size: int, stride: int) -> Tensor:
    """Map `(N, 1, H, W)` in float32 or float64 to `(N, 2, rows, columns)`. A blank patch's ratio is not read."""
    across, down = _transforms(size, planes)
    cost = budget_for(planes).spectra_held * size**2

    def measure(pixels: Tensor) -> Tensor:
        rows = sliding(pixels[:, 0], axis=2, size=size, step=stride).permute(1, 3, 0, 2)  # (H, size, N, columns)
        planes_and_columns, rows = rows.shape[2:], rows.flatten(2).contiguous()
        energy = sliding(sum_of_squares(rows, axis=1), axis=0, size=size, step=stride).sum(-1)
        halves = matmul(across.expand(rows.shape[0], -1, -1), rows).unflatten(1, (2, -1)).flatten(2).flatten(0, 1)
        stacked = sliding(halves, axis=0, size=2 * size, step=2 * stride).mT  # a view, read where it lies
        spectra = matmul(down.expand(stacked.shape[0], -1, -1), stacked)
        power = sum_of_squares(spectra.unflatten(1, (2, size)), axis=1).unflatten(2, (size // 2 + 1, -1)).flatten(1, 2)
        # The energy is divided out first, so that no fourth power underflows. Its gradient can wait for the sum.
        divisor = torch.where(energy < _BLANK, 1.0, energy)
        ratio = sum_of_squares(power / divisor.detach()[:, None], axis=1) * (divisor.detach() / divisor).square()
        return torch.stack([energy, ratio]).unflatten(2, planes_and_columns).permute(2, 0, 1, 3)

    def scan(pixels: Tensor) -> Tensor:
        counts = PatchGrid(tuple(pixels.shape[2:]), size, stride).counts
        return map_tiles(measure, pixels, size=counts, cost=cost, stride=stride)

    strips = [
        [scan(part) for part in _even_runs(strip, 3, size, stride)] for strip in _even_runs(planes, 2, size, stride)
    ]
    return torch.cat([torch.cat(parts, 3) for parts in strips], 2)


def _even_runs(planes: Tensor, axis: int, size: int, stride: int) -> list[Tensor]:
    """Split an axis into its evenly spaced patches, and the last one if it is out of step."""
    length = planes.shape[axis]
    left_over = (length - size) % stride
    return [planes.narrow(axis, 0, length - left_over), planes.narrow(axis, -size, size)] if left_over else [planes]


def _transforms(side: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return real matrices for the DFT of a real row, to half of its frequencies, and of a complex column.

    Both give their real parts first, and a column comes with its parts interleaved. |F|⁴ then sums to ‖r‖².
    """
    index = torch.arange(side, device=like.device, dtype=like.dtype)
    angle = torch.outer(index, index).remainder(side) * (2 * math.pi / side)
    cos, sin = angle.cos(), angle.sin()
    half = side // 2 + 1
    copies = 1 + (2 * index[:half, None]).remainder(side).sign()  # a frequency stands for its negative too
    across = torch.stack([cos[:half], sin[:half]]) * (copies / side**2) ** 0.25
    return across.flatten(0, 1), torch.stack([torch.cat([cos, sin]), torch.cat([-sin, cos])], -1).flatten(1)
