"""Eigenvectors of small symmetric matrices, one a lane: Householder's reduction, then shifted QR steps.

All lanes step together until the slowest has converged. The shift is explicit, because an implicit one is lost at a
zero in the band, and lanes cannot each split their matrix there.
"""

import math
from typing import Any

import numpy as np

from torchpatch.backends.numba.matrices import GROUPS, as_matrix, splat
from torchpatch.backends.numba.runtime import kernel, routine
from torchpatch.backends.numba.simd import bits, where
from torchpatch.backends.threads import run_tasks

_TINY = 1e-30
_MOST_STEPS = 30
_MATRICES_PER_TASK = 1024


@routine
def _reduce_to_band(matrix: Any, vectors: Any, band: Any) -> None:
    """Leave the diagonal in `band[0]`, the one beside it in `band[1]`, and the change of basis in `vectors`."""
    size = matrix.rows
    for i in range(size):
        for j in range(size):
            vectors[i, j] = int(i == j)
    for j in range(size - 2):
        energy, first = splat(0, matrix), matrix[j, j + 1]
        for k in range(j + 1, size):
            energy += matrix[j, k] * matrix[j, k]
        band[1, j] = length = where(first > 0, -math.sqrt(energy), math.sqrt(energy))
        matrix[j, j + 1] = first - length  # the rest of row j is now the reflection's normal
        scale = where(energy > _TINY, 1 / (energy - first * length), 0)
        along = splat(0, matrix)
        for i in range(j + 1, size):
            total = splat(0, matrix)
            for k in range(j + 1, size):
                total += matrix[i, k] * matrix[j, k]
            band[0, i] = total * scale
            along += band[0, i] * matrix[j, i]
        for i in range(j + 1, size):
            band[0, i] -= along * scale * 0.5 * matrix[j, i]
        for i in range(j + 1, size):
            normal, image = matrix[j, i], band[0, i]
            for k in range(j + 1, size):
                matrix[i, k] -= normal * band[0, k] + image * matrix[j, k]
        for i in range(1, size):
            total = splat(0, matrix)
            for k in range(j + 1, size):
                total += vectors[i, k] * matrix[j, k]
            total *= scale
            for k in range(j + 1, size):
                vectors[i, k] -= total * matrix[j, k]
    for i in range(size):
        band[0, i] = matrix[i, i]
    if size > 1:
        band[1, size - 2] = matrix[size - 2, size - 1]


@routine
def decompose(matrix: Any, vectors: Any, band: Any, epsilon: float) -> None:
    """Put the eigenvectors in the columns of `vectors` and their values, unsorted, in `band[0]`. Spoils `matrix`."""
    size = matrix.rows
    _reduce_to_band(matrix, vectors, band)
    tolerance = splat(0, matrix)
    for i in range(size):
        extent = abs(band[0, i]) + abs(band[1, max(i - 1, 0)])
        tolerance = where(extent > tolerance, extent, tolerance)
    tolerance *= epsilon
    for last in range(size - 1, 0, -1):
        for _ in range(_MOST_STEPS):
            beside = band[1, last - 1]
            if not bits(abs(beside) > tolerance):
                break
            half_gap = (band[0, last - 1] - band[0, last]) * 0.5
            root = math.sqrt(half_gap * half_gap + beside * beside + _TINY)
            shift = band[0, last] - beside * beside / (half_gap + where(half_gap < 0, -root, root))
            cos, sin, pivot = splat(1, matrix), splat(0, matrix), band[0, 0] - shift
            for i in range(last):
                beside, following = band[1, i], band[0, i + 1] - shift
                turned, kept = cos * beside, cos * pivot
                square = pivot * pivot + beside * beside
                length = math.sqrt(square)
                if i:
                    band[1, i - 1] = sin * length
                cos, sin = where(square > _TINY, pivot / length, 1), where(square > _TINY, beside / length, 0)
                pivot = cos * following - sin * turned
                band[0, i] = kept + sin * (cos * turned + sin * following) + shift
                for k in range(size):
                    left, right = vectors[k, i], vectors[k, i + 1]
                    vectors[k, i], vectors[k, i + 1] = cos * left + sin * right, cos * right - sin * left
            band[1, last - 1], band[0, last] = sin * pivot, cos * pivot + shift


@kernel
def _decompose_all(matrices: np.ndarray, values: np.ndarray, vectors: np.ndarray, epsilon: float) -> None:
    count, size, _ = matrices.shape
    given, found = np.zeros((size, size, GROUPS), values.dtype), np.zeros((size, size, GROUPS), values.dtype)
    band = np.zeros((2, size, GROUPS), values.dtype)
    for first in range(0, count, GROUPS):
        for index, i, j in np.ndindex(min(GROUPS, count - first), size, size):
            given[i, j, index] = matrices[first + index, i, j]
        decompose(as_matrix(given), as_matrix(found), as_matrix(band), epsilon)
        for index, i, j in np.ndindex(min(GROUPS, count - first), size, size):
            values[first + index, i], vectors[first + index, i, j] = band[0, i, index], found[i, j, index]


def eigh(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    values, vectors = np.empty(stack.shape[:-1], stack.dtype), np.empty_like(stack)
    parts = [slice(at, at + _MATRICES_PER_TASK) for at in range(0, len(stack), _MATRICES_PER_TASK)]
    epsilon = float(np.finfo(stack.dtype).eps)
    run_tasks(lambda part: _decompose_all(stack[part], values[part], vectors[part], epsilon), parts)
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)
