"""Products and inverses of lane matrices."""

import math
from typing import Any

import numpy as np

from torchpatch.backends.numba.matrices import splat, transposed
from torchpatch.backends.numba.runtime import routine
from torchpatch.backends.numba.simd import opaque, where


@routine
def _multiply(out: Any, left: Any, right: Any, lower_only: bool, triangular: bool) -> None:
    """Blocks of 4×3 fill twelve of sixteen vector registers. A block past the edge repeats the last row or column."""
    last_row, last_column = out.rows - 1, out.columns - 1
    for i in range(0, out.rows, 4):
        i1, i2, i3 = min(i + 1, last_row), min(i + 2, last_row), min(i + 3, last_row)
        for j in range(0, i3 + 1 if lower_only else out.columns, 3):
            j1, j2 = min(j + 1, last_column), min(j + 2, last_column)
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = s30 = s31 = s32 = splat(0, out)
            k = i if triangular else 0
            while opaque(k) < left.columns:
                b0, b1, b2 = right[np.uintp(k), j], right[np.uintp(k), j1], right[np.uintp(k), j2]
                a = left[i, k]
                s00, s01, s02 = s00 + a * b0, s01 + a * b1, s02 + a * b2
                a = left[i1, k]
                s10, s11, s12 = s10 + a * b0, s11 + a * b1, s12 + a * b2
                a = left[i2, k]
                s20, s21, s22 = s20 + a * b0, s21 + a * b1, s22 + a * b2
                a = left[i3, k]
                s30, s31, s32 = s30 + a * b0, s31 + a * b1, s32 + a * b2
                k += 1
            out[i, j], out[i, j1], out[i, j2] = s00, s01, s02
            out[i1, j], out[i1, j1], out[i1, j2] = s10, s11, s12
            out[i2, j], out[i2, j1], out[i2, j2] = s20, s21, s22
            out[i3, j], out[i3, j1], out[i3, j2] = s30, s31, s32


@routine
def multiply(out: Any, left: Any, right: Any) -> None:
    """`out = left @ right`. `right` may be a 2-D array, which all lanes share."""
    _multiply(out, left, right, False, False)


@routine
def gram(out: Any, rows: Any, zeros_below_diagonal: bool) -> None:
    """`out = rows @ rows.T`."""
    _multiply(out, rows, transposed(rows), True, zeros_below_diagonal)
    for i in range(out.rows):
        for j in range(i):
            out[j, i] = out[i, j]


@routine
def row_dot(left: Any, right: Any, row: int) -> Any:
    total = splat(0, left)
    for column in range(left.columns):
        total += left[row, column] * right[row, column]
    return total


@routine
def centre_rows(matrix: Any, mean: Any) -> None:
    """Subtract the mean row from every row, and leave it in `mean`."""
    for column in range(matrix.columns):
        total = splat(0, matrix)
        for row in range(matrix.rows):
            total += matrix[row, column]
        mean[0, column] = total = total * (1 / matrix.rows)
        for row in range(matrix.rows):
            matrix[row, column] -= total


@routine
def _fill_column(target: Any, first: int, stop: int, factor: Any, j: int, triangular: bool) -> None:
    """`target[first:stop, j] = target[first:stop, :j] @ factor[j, :j]`, four rows at a time."""
    for i in range(first, stop, 4):
        i1, i2, i3 = min(i + 1, stop - 1), min(i + 2, stop - 1), min(i + 3, stop - 1)
        s0 = s1 = s2 = s3 = splat(0, target)
        for k in range(i if triangular else 0, j):
            shared = factor[j, k]
            s0, s1 = s0 + target[i, k] * shared, s1 + target[i1, k] * shared
            s2, s3 = s2 + target[i2, k] * shared, s3 + target[i3, k] * shared
        target[i, j], target[i1, j], target[i2, j], target[i3, j] = s0, s1, s2, s3


@routine
def invert_shifted(out: Any, matrix: Any, scale: Any, work: Any) -> None:
    """`out = inverse(I + scale * matrix)` for a positive semi-definite matrix, by Cholesky. `work` starts as zeros.

    `out` holds the factor L on the way, and the upper triangle of `work` holds `inverse(L).T`.
    """
    size = matrix.rows
    for j in range(size):
        _fill_column(out, j, size, out, j, False)
        _fill_column(work, 0, j, out, j, True)
        pivot = 1 + scale * matrix[j, j] - out[j, j]
        work[j, j] = reciprocal = 1 / math.sqrt(where(pivot < 0.5, 0.5, pivot))  # at least 1 but for rounding
        for i in range(j + 1, size):
            out[i, j] = (scale * matrix[j, i] - out[i, j]) * reciprocal
        for i in range(j):
            work[i, j] *= -reciprocal
    gram(out, work, True)
