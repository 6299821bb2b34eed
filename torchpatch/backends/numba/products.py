"""Matrix products in float32, whose columns fill whole cache lines. On AMD's processors torch's own are far slower."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchpatch.backends.numba.runtime import kernel, routine
from torchpatch.backends.numba.simd import REGISTER_WIDTH, lane, opaque, splat_and_load, store
from torchpatch.backends.threads import run_tasks

LINE = 16
ROWS = 6
_WIDEST = 4 * LINE if REGISTER_WIDTH == LINE else LINE  # a block's sums fill three quarters of the registers
_ROWS_AT_ONCE, _TERMS_AT_ONCE = 8 * ROWS, 128  # so that both factors stay in the cache
_TASKS_A_THREAD = 4


def _multiplier(columns: int) -> Any:
    splat, load = splat_and_load(columns)

    @routine
    def multiply(
        out: np.ndarray,
        to: int,
        out_step: int,
        left: np.ndarray,
        at: int,
        row: int,
        column: int,
        right: np.ndarray,
        start: int,
        right_step: int,
        inner: int,
        adds: bool,
    ) -> None:
        """One block of a matrix product, in `ROWS` rows. `row` and `column` are the left matrix's steps."""
        row2, row3, row4, row5 = opaque(2 * row), opaque(3 * row), opaque(4 * row), opaque(5 * row)
        s0 = s1 = s2 = s3 = s4 = s5 = splat(0, out)
        for _ in range(inner):
            values = load(right, start)
            s0 += lane(load(left, at), 0) * values
            s1 += lane(load(left, at + row), 0) * values
            s2 += lane(load(left, at + row2), 0) * values
            s3 += lane(load(left, at + row3), 0) * values
            s4 += lane(load(left, at + row4), 0) * values
            s5 += lane(load(left, at + row5), 0) * values
            at, start = at + column, start + right_step
        for sums in (s0, s1, s2, s3, s4, s5):
            store(out, to, sums + load(out, to) if adds else sums)
            to += out_step

    return multiply


def block_columns(outputs: int) -> int:
    """The columns in a block of the product. `outputs` is a multiple of `LINE`."""
    return math.gcd(outputs, _WIDEST)


_multiply_line = _multiplier(LINE)
_multiply_two, _multiply_four = _multiplier(2 * LINE), _multiplier(4 * LINE)


@routine
def _multiply_any(columns: int, *arguments: Any) -> None:
    if columns == LINE:
        _multiply_line(*arguments)
    elif columns == 2 * LINE:
        _multiply_two(*arguments)
    else:
        _multiply_four(*arguments)


@routine
def _multiply_narrow(_columns: int, *arguments: Any) -> None:
    _multiply_line(*arguments)


multiply_block = _multiply_narrow if _WIDEST == LINE else _multiply_any
"""Takes the block's columns, and then the arguments of `multiply`. Given only 2-D arrays, it compiles once."""


@kernel
def _fill_rows(
    out: np.ndarray, left: np.ndarray, steps: tuple[int, int], right: np.ndarray, rows: tuple[int, int], columns: int
) -> None:
    (terms, length), (down, across) = right.shape, steps
    for first in range(rows[0], rows[1], _ROWS_AT_ONCE):
        for term in range(0, terms, _TERMS_AT_ONCE):
            count, adds = min(_TERMS_AT_ONCE, terms - term), term > 0
            for column in range(0, length, columns):
                start = term * length + column
                for row in range(first, min(first + _ROWS_AT_ONCE, rows[1]), ROWS):
                    to, at = row * length + column, row * down + term * across
                    multiply_block(columns, out, to, length, left, at, down, across, right, start, length, count, adds)


def product(left: np.ndarray, right: np.ndarray, threads: int) -> np.ndarray:
    """`left @ right`. Each is contiguous, or `left` is the transpose of such an array."""
    out, columns = aligned(len(left) + ROWS, right.shape[1], allocate=np.empty), block_columns(right.shape[1])
    whole = len(left) // ROWS * ROWS
    step = ROWS * max(1, -(-whole // (ROWS * (1 if threads == 1 else _TASKS_A_THREAD * threads))))
    shares = [(first, min(first + step, whole)) for first in range(0, whole, step)]
    steps = (len(right), 1) if left.flags.c_contiguous else (1, len(left))
    flat = left.ravel("K").reshape(1, -1)
    run_tasks(lambda rows: _fill_rows(out, flat, steps, right, rows, columns), shares)
    if whole < len(left):
        last_rows = np.zeros((ROWS, len(right)), np.float32)
        last_rows[: len(left) - whole] = left[whole:]
        _fill_rows(out[whole:], last_rows, (len(right), 1), right, (0, ROWS), columns)
    return out[: len(left)]


def aligned(*shape: int, allocate: Callable[..., np.ndarray] = np.zeros) -> np.ndarray:
    """An array that starts on a cache line. NumPy asks for huge pages, which spares a large one many page faults."""
    memory = allocate(math.prod(shape) + LINE, np.float32)
    start = -memory.ctypes.data // 4 % LINE
    return memory[start : start + math.prod(shape)].reshape(shape)
