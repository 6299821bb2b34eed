"""The eigenvalues of small covariance matrices, with no trip to the host.

On CUDA `torch.linalg.eigvalsh` waits for the device to report errors, and older versions of MPS lack it.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.backends.precision import matmul
from torchpatch.backends.selection import primitive

_SECTIONS = 128


@primitive("eigenvalues")
def eigenvalues(matrices: Tensor) -> Tensor:
    """Return the rising eigenvalues, `(B, n)`, of finite positive semi-definite `(B, n, n)`. Not differentiable."""
    precision, size = torch.finfo(matrices.dtype), matrices.shape[-1]
    trace = matrices.diagonal(0, 1, 2).sum(1)[:, None, None]
    diagonal, beside = _tridiagonalise(matrices / trace.clamp_min(precision.tiny))
    couplings = beside.square().clamp_min(precision.tiny)[..., None, None].unbind()
    steps = torch.arange(1, _SECTIONS, dtype=matrices.dtype, device=matrices.device)
    ranks = torch.arange(size, device=matrices.device)[:, None]
    # Each round cuts every eigenvalue's bracket into sections, and keeps the one that holds it.
    low, width = matrices.new_zeros(matrices.shape[0], size, 1), 1.0
    for _ in range(math.ceil(math.log(4 / precision.eps, _SECTIONS))):
        width /= _SECTIONS
        below = _count_negative(diagonal[..., None, None] - torch.add(low, steps, alpha=width), couplings)
        low = low.add((below <= ranks).sum(-1, keepdim=True, dtype=low.dtype), alpha=width)
    return (low * trace)[..., 0]


def _tridiagonalise(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the diagonal, `(n, B)`, and the entries beside it, by Householder's reflections. Their signs are lost."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    diagonal, beside = [], []
    for size in reversed(range(1, matrices.shape[-1])):
        column = matrices[:, 1:, :1]
        length = torch.linalg.vector_norm(column, dim=1, keepdim=True)
        diagonal.append(matrices[:, 0, 0])
        beside.append(length[:, 0, 0])
        normal = torch.addcmul(column, torch.where(column[:, :1] < 0, -length, length), identity[:size, :1])
        normal = torch.nn.functional.normalize(normal, dim=1, eps=torch.finfo(matrices.dtype).tiny ** 0.5)
        mirror = torch.addcmul(identity[:size, :size], normal, normal.mT, value=-2)
        matrices = matmul(matmul(mirror, matrices[:, 1:, 1:]), mirror)
    last = matrices[:, 0, 0]
    return torch.stack([*diagonal, last]), torch.stack([torch.zeros_like(last), *beside])


def _count_negative(diagonal: Tensor, couplings: Sequence[Tensor]) -> Tensor:
    """A tridiagonal matrix has as many negative eigenvalues as negative pivots (Sturm's count)."""
    first, *others = diagonal.unbind()
    pivots = [first]
    for entry, coupling in zip(others, couplings[1:], strict=True):
        pivots.append(torch.addcdiv(entry, coupling, pivots[-1], value=-1))
    return (torch.stack(pivots) < 0).sum(0, dtype=torch.int32)
