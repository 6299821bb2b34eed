"""Batched small symmetric solves, with derivatives that stay finite where eigenvalues repeat.

Autograd through `eigh` divides by the gaps between eigenvalues. Here eigenvectors are constants that only invert an
equation, and the derivatives come from the equation itself.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchpatch.backends.operators import custom_op, kernel_op
from torchpatch.backends.precision import matmul
from torchpatch.backends.selection import primitive
from torchpatch.backends.solvers import may_be_differentiated
from torchpatch.backends.tracing import is_exporting_to_onnx, is_recording_program
from torchpatch.torch_internals import forward_mode_enabled

_MOST_MATRICES = 8192  # in one call: CUDA's batched solvers are reported to fail on a few times as many
_EXACT_ORDERS = 2


class Decomposed(NamedTuple):
    """Symmetric matrices, and constants with `matrix = vectors @ diag(values) @ vectors.mT`, in no set order."""

    matrix: Tensor
    values: Tensor
    vectors: Tensor


def product(*matrices: Tensor) -> Tensor:
    """Multiply from left to right, in full precision."""
    return reduce(matmul, matrices)


def invert(definite: Tensor) -> Tensor:
    """Invert symmetric positive definite matrices. NaN spoils its own result, and nothing waits to check for it."""
    inverses = [_invert_batch(batch).mT for batch in _batches(definite)]  # solvers write by columns
    return torch.cat(inverses).view_as(definite)


@primitive("invert")
def _invert_batch(definite: Tensor) -> Tensor:
    return _invert_by_elimination(definite) if is_exporting_to_onnx() else torch.linalg.inv_ex(definite).inverse


def _invert_by_elimination(matrices: Tensor) -> Tensor:
    """Gauss-Jordan, since ONNX has no inverse. A positive definite matrix needs no pivoting."""
    places = torch.arange(matrices.shape[-1], device=matrices.device)
    for step in range(matrices.shape[-1]):
        across, down = places == step, places[:, None] == step
        row, column = matrices[:, step : step + 1], matrices[:, :, step : step + 1]
        row = torch.where(across, 1.0, row) / row[:, :, step : step + 1]
        matrices = torch.where(across | down, 0.0, matrices) - torch.where(down, -1.0, column) * row
    return matrices


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues and eigenvectors of any number of symmetric matrices, as constants."""
    constant = matrices.detach().nan_to_num()  # a NaN must spoil its own group, not raise an error for all
    return _eigh_in_batches(constant) if _has_fixed_shape(constant) else _eigh_when_shape_is_known(constant)


@primitive("eigh_batch")
def _eigh_batch(matrices: Tensor) -> tuple[Tensor, Tensor]:
    return torch.linalg.eigh(matrices)


def _eigh_in_batches(matrices: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = map(torch.cat, zip(*[_eigh_batch(batch) for batch in _batches(matrices)], strict=True))
    return values.view(matrices.shape[:-1]), vectors.contiguous().view(matrices.shape)


# A graph with a dynamic batch cannot hold the loop over batches, so it calls the loop as one op.
_eigh_when_shape_is_known = custom_op("eigh_in_batches")(_eigh_in_batches)
_eigh_when_shape_is_known.register_fake(lambda stack: (stack.new_empty(stack.shape[:-1]), stack.new_empty(stack.shape)))


def _batches(matrices: Tensor) -> Sequence[Tensor]:
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    return stack.split(_MOST_MATRICES) if _has_fixed_shape(stack) else [stack]


def _has_fixed_shape(tensor: Tensor) -> bool:
    if not torch.compiler.is_compiling():
        return True
    from torch.fx.experimental.symbolic_shapes import has_static_value

    return has_static_value(tensor.numel())


@kernel_op("eigh")
def _eigh_op(matrix: Tensor) -> tuple[Tensor, Tensor]:
    return matrix.new_empty(matrix.shape[:-1]), matrix.new_empty(matrix.shape)


def _through_op(matrix: Tensor, *, backend: str) -> Decomposed:
    return Decomposed(matrix, *_eigh_op(matrix.detach().nan_to_num(), backend=backend))


@primitive("eigh", _through_op)
def decompose(matrix: Tensor) -> Decomposed:
    return Decomposed(matrix, *eigh(matrix))


def positive_part(matrix: Tensor) -> Decomposed:
    """The matrices with their negative eigenvalues set to zero: `(E + |E|) / 2`, where `|E|² = E²`."""
    _, values, vectors = decompose(matrix)
    sizes = values.abs()
    sums = (sizes[..., None] + sizes[..., None, :]).clamp_min(torch.finfo(matrix.dtype).eps ** 0.5)
    absolute = _solution_of(
        lambda guess: matmul(matrix, matrix) - matmul(guess, guess),
        matmul(vectors * sizes[..., None, :], vectors.mT),
        lambda error: product(vectors, product(vectors.mT, error, vectors) / sums, vectors.mT),
    )
    return Decomposed((matrix + absolute) / 2, values.clamp_min(0), vectors)


def solve_kronecker(left: Decomposed, right: Decomposed, ridge: Tensor, target: Tensor) -> Tensor:
    """Solve `left @ X @ right + ridge * X = target`, which is `(left ⊗ right + ridge I) x = t` without building it.

    Both matrices are positive semi-definite, and `ridge` is positive and broadcasts like `(..., 1, 1)`.
    """
    spectrum = left.values[..., None] * right.values.clamp_min(0) + ridge.detach()

    def solve(error: Tensor) -> Tensor:
        return product(left.vectors, product(left.vectors.mT, error, right.vectors) / spectrum, right.vectors.mT)

    return _solution_of(
        lambda guess: target - product(left.matrix, guess, right.matrix) - ridge * guess, solve(target.detach()), solve
    )


def _solution_of(residual: Callable[[Tensor], Tensor], value: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
    """Give the known solution of `residual(X) = 0` its first and second derivatives.

    Each step of Newton's method leaves the value as it is and makes one more order of derivative exact.
    """
    if not may_be_differentiated():
        return value
    for _ in range(_EXACT_ORDERS):
        error = residual(value)
        value = value + solve(error - error.detach())
    if torch.compiler.is_compiling() or is_recording_program():
        return value
    return value + _LimitedZero.apply(error.sum((-2, -1), keepdim=True), _EXACT_ORDERS)


class _LimitedZero(torch.autograd.Function):
    """Zero, as a function with so many orders of derivative. Asking for one more raises an error."""

    @staticmethod
    def forward(variable: Tensor, orders: int) -> Tensor:
        return torch.zeros_like(variable)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        variable, ctx.orders = inputs
        ctx.save_for_backward(variable)
        ctx.save_for_forward(variable)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * _LimitedZero.slope(ctx.saved_tensors[0], ctx.orders), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        with forward_mode_enabled():  # torch turns it off here, which hides this from an outer `jvp`
            return tangent * _LimitedZero.slope(forward_ad.unpack_dual(ctx.saved_tensors[0]).primal, ctx.orders)

    @staticmethod
    def vmap(info: Any, axes: tuple[int, None], variable: Tensor, orders: int) -> tuple[Tensor, int]:
        return _LimitedZero.apply(variable, orders), axes[0]

    @staticmethod
    def slope(variable: Tensor, orders: int) -> Tensor:
        if not orders:
            raise RuntimeError("torchpatch's CAWF has first and second derivatives, but none of a higher order")
        return _LimitedZero.apply(variable, orders - 1)
