"""Small matrices as tuples of rows. A row is `(groups, lanes)`: a lane holds one column of one group in registers.

Nothing is padded but the lanes. A product from the left stays within each thread, and one from the right shuffles.
Several matrices of the same group may follow one another in a tuple, so that they share the loads of the other factor.
"""

import triton
import triton.language as tl


@triton.jit
def zeros(like: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    rows, zero = (), tl.zeros_like(like)
    for _ in tl.static_range(COUNT):
        rows += (zero,)
    return rows


@triton.jit
def scaled(rows: tl.tuple, factors: tl.tuple) -> tl.tuple:
    """Multiply each matrix by `factors`, element by element."""
    result = ()
    for row in tl.static_range(len(rows)):
        result += (rows[row] * factors[row % len(factors)],)
    return result


@triton.jit
def inner_product(first: tl.tuple, second: tl.tuple) -> tl.tensor:
    """Sum the elements' products within each lane."""
    total = first[0] * second[0]
    for row in tl.static_range(1, len(first)):
        total += first[row] * second[row]
    return total


@triton.jit
def across_lanes(row: tl.tensor) -> tl.tensor:
    return tl.broadcast_to(tl.sum(row, 1, keep_dims=True), row.shape)


@triton.jit
def in_every_lane(numbers: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    """Load at least `COUNT` numbers that start at a multiple of four, four at a time."""
    loaded = ()
    for start in tl.static_range(0, COUNT, 4):
        four = tl.load(tl.multiple_of(numbers[:, :, None] + start + tl.arange(0, 4)[None, None, :], [1, 1, 16]))
        even, odd = tl.split(tl.reshape(four, (numbers.shape[0], numbers.shape[1], 2, 2)))
        first, third = tl.split(even)
        second, fourth = tl.split(odd)
        loaded += (first, second, third, fourth)
    return loaded


@triton.jit
def from_left(columns: tl.tensor, rows: tl.tuple, COUNT: tl.constexpr) -> tl.tuple:
    """Multiply each matrix by a square one, whose `columns` are padded to a multiple of four."""
    result = zeros(rows[0], len(rows))
    for inner in range(COUNT):  # registers have no index, so the rows move up. Unrolled, it compiles for minutes
        column, added, moved = in_every_lane(columns + inner * ((COUNT + 3) // 4 * 4), COUNT), (), ()
        for row in tl.static_range(len(rows)):
            added += (result[row] + column[row % COUNT] * rows[row - row % COUNT],)
            moved += (rows[row - row % COUNT + (row + 1) % COUNT],)
        result, rows = added, moved
    return result


@triton.jit
def add_column(result: tl.tuple, rows: tl.tuple, lane: tl.tensor, factor: tl.tensor) -> tuple[tl.tuple, tl.tuple]:
    """One step of a product from the right, where `factor` is that matrix's row `lane`. Also return the column."""
    added, column, source = (), (), tl.full(factor.shape, 0, tl.int32) + lane
    for row in tl.static_range(len(rows)):
        column += (tl.gather(rows[row], source, 1),)
        if row < len(result):
            added += (result[row] + column[row] * factor,)
    return added, column
