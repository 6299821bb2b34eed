"""RCR on a stack of segments, a chunk at a time.

Each function takes the segments, `(S, height, width)`, and their patches' noise variance and λ, `(S, N, 1)`.
In a traced graph each is one op: tracing would unroll hundreds of pursuit steps, and take many minutes to compile.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.budgets import budget_for
from torchpatch.backends.operators import custom_op
from torchpatch.backends.precision import matmul
from torchpatch.backends.selection import recomputed
from torchpatch.checks import full_precision
from torchpatch.denoisers.rcr.coding import POWER_THRESHOLD, Patches, encode, learn
from torchpatch.ops.chunks import chunks
from torchpatch.ops.segments import SegmentPatches
from torchpatch.torch_internals import in_forward_mode, is_transformed

_WINDOW_BETA = 2.0


def learn_dictionaries(*arguments: Any) -> Tensor:
    """Return each segment's dictionary, `(S, n, K)`, for the arguments of `_learn`."""
    return (_learn_op if _is_traced() else _learn)(*arguments)


def restore_segments(*arguments: Any) -> tuple[Tensor, Tensor]:
    """Return each segment's weighted sum of restored patches and the sum of the weights. See `_restore`."""
    return (_restore_op if _is_traced() else _restore)(*arguments)


def _is_traced() -> bool:
    return torch.compiler.is_compiling() and not is_transformed()


def _learn(
    pixels: Tensor,
    variance: Tensor,
    penalty: Tensor,
    patch_size: int,
    stride: int,
    stopping: str,
    num_atoms: int,
    iterations: int,
) -> Tensor:
    grid = SegmentPatches.of(pixels, patch_size, stride)
    if not pixels.shape[0]:
        return pixels.new_empty(0, patch_size**2, num_atoms)
    parts = _in_chunks(grid, 0, pixels, variance, penalty)
    with full_precision(pixels):
        return torch.cat([learn(_patches(grid, *part), num_atoms, iterations, stopping) for part in parts]).contiguous()


def _restore(
    pixels: Tensor, variance: Tensor, penalty: Tensor, atoms: Tensor, patch_size: int, stride: int, stopping: str
) -> tuple[Tensor, Tensor]:
    grid = SegmentPatches.of(pixels, patch_size, stride)
    restore = partial(_restore_chunk, grid, stopping)
    sums = [recomputed(restore, *part) for part in _in_chunks(grid, atoms.shape[2], pixels, variance, penalty, atoms)]
    total, coverage = (torch.cat(parts) for parts in zip(*sums, strict=True))
    return total, coverage


def _restore_chunk(
    grid: SegmentPatches, stopping: str, pixels: Tensor, variance: Tensor, penalty: Tensor, atoms: Tensor
) -> tuple[Tensor, Tensor]:
    with full_precision(pixels):
        patches = _patches(grid, pixels, variance, penalty)
        codes = encode(patches, atoms, stopping)
        residual = patches.values - matmul(codes, atoms.mT)
    # Where the atoms run out, the residual is stronger than any noise. Only the noise's share is removed.
    most = POWER_THRESHOLD * variance
    restored = grid.cut(pixels) - residual * (most / torch.maximum(residual.square().mean(2, keepdim=True), most))
    # Kaiser's window, which Apple's GPUs lack as an op. Each atom, like the mean, lets one dimension of noise through.
    places = torch.linspace(-1, 1, grid.patch_size, dtype=pixels.dtype, device=pixels.device)
    taper = torch.i0(_WINDOW_BETA * (1 - places.square()).sqrt())
    trust = torch.outer(taper, taper).flatten() / (1 + (codes.square() > variance).sum(2, keepdim=True))
    return grid.add(restored * trust), grid.add(trust)


def _patches(grid: SegmentPatches, pixels: Tensor, variance: Tensor, penalty: Tensor) -> Patches:
    return Patches.of(grid.cut(pixels) - grid.means(pixels), variance, penalty, grid.neighbours(pixels.device))


def _in_chunks(grid: SegmentPatches, steps_kept: int, *tensors: Tensor) -> Iterator[list[Tensor]]:
    """Split the segments, given how many steps of the pursuit a backward pass may have to keep."""
    # The pursuit, which takes the time, holds far less than the patches, so they may be twice the budget.
    kept = steps_kept**2 if budget_for(tensors[0]).keeps_every_step else 0
    values_each = math.prod(grid.counts) * max(grid.patch_size**2 // 2, kept)
    return ([tensor[some] for tensor in tensors] for some in chunks(tensors[0].shape[0], values_each, tensors[0]))


_learn_op = custom_op("rcr_learn")(_learn)


@custom_op("rcr_restore")
def _restore_op(
    pixels: Tensor, variance: Tensor, penalty: Tensor, atoms: Tensor, patch_size: int, stride: int, stopping: str
) -> tuple[Tensor, Tensor]:
    if in_forward_mode():  # an op would drop the tangent
        raise RuntimeError("a compiled or exported RCR has no forward-mode derivatives: call the Module itself")
    with torch.no_grad():
        return _restore(pixels, variance, penalty, atoms, patch_size, stride, stopping)


@custom_op("rcr_restore_backward")
def _backward_op(inputs: list[Tensor], d_total: Tensor, patch_size: int, stride: int, stopping: str) -> list[Tensor]:
    grid = SegmentPatches.of(inputs[0], patch_size, stride)
    gradients = [
        torch.func.vjp(lambda *part: _restore_chunk(grid, stopping, *part)[0], *part)[1](d_part)
        for *part, d_part in _in_chunks(grid, inputs[3].shape[2], *inputs, d_total)
    ]
    return [torch.cat(parts).contiguous() for parts in zip(*gradients, strict=True)]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(*inputs[:4])
    ctx.options = inputs[4:]
    ctx.mark_non_differentiable(output[1])


_learn_op.register_fake(lambda pixels, *options: pixels.new_empty(pixels.shape[0], options[2] ** 2, options[5]))
_restore_op.register_fake(lambda pixels, *_: (pixels.new_empty(pixels.shape), pixels.new_empty(pixels.shape)))
_restore_op.register_autograd(
    lambda ctx, d_total, _: (*_backward_op(list(ctx.saved_tensors), d_total, *ctx.options), None, None, None),
    setup_context=_remember,
)
_backward_op.register_fake(lambda inputs, *_: [tensor.new_empty(tensor.shape) for tensor in inputs])
