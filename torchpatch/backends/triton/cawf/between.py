"""The correlation E between a group's patches, and its eigenvectors, by one-sided Jacobi rotations.

A lane holds one patch, and then one column of E in registers. A warp holds as many whole groups as fit. With its
diagonal raised, E is positive definite, and rotating its columns until they are orthogonal leaves the eigenvectors.
Each group's result has `3 M + 2` rows, padded to a multiple of four. `row_of` finds them.
"""

import triton
import triton.language as tl

from torchpatch.backends.triton.cawf.rows import inner_product, zeros
from torchpatch.backends.triton.runtime import kernel

LANES = tl.constexpr(32)
# M rows each for V, Vᵀ and the distances. Then one for the eigenvalues, and one for the eigenvectors' sums.
VECTORS, VECTORS_TRANSPOSED, DISTANCES, VALUES = map(tl.constexpr, range(4))


@triton.jit
def row_of(stored: tl.tensor, PART: tl.constexpr, row: tl.tensor, COUNT: tl.constexpr) -> tl.tensor:
    return stored + (PART * COUNT + row) * ((COUNT + 3) // 4 * 4)


@triton.jit
def result_of(results: tl.tensor, group: tl.tensor, COUNT: tl.constexpr) -> tl.tensor:
    return row_of(results, VECTORS, group * (3 * COUNT + 2), COUNT)


@triton.jit
def _rotated(column: tl.tuple, partner: tl.tensor, lane: tl.tensor) -> tuple:
    """Make a column orthogonal to its partner's, which turns by the opposite angle."""
    other = ()
    for row in tl.static_range(len(column)):
        other += (tl.gather(column[row], partner, 1),)
    energy, overlap = inner_product(column, column), 2 * inner_product(column, other)
    gap = tl.gather(energy, partner, 1) - energy
    divisor = tl.abs(gap) + tl.sqrt(gap * gap + overlap * overlap)
    tangent = tl.where((gap > 0) | ((gap == 0) & (lane < partner)), overlap, -overlap) / divisor
    tangent = tl.where((partner == lane) | (divisor == 0), 0, tangent)
    cosine, result = tl.rsqrt(1 + tangent * tangent), ()
    for row in tl.static_range(len(column)):
        result += (cosine * (column[row] - tangent * other[row]),)
    return result


@kernel
def decompose(
    image: tl.tensor,
    settings: tl.tensor,
    corners: tl.tensor,
    result: tl.tensor,
    first: tl.tensor,
    groups: tl.tensor,
    groups_an_image: tl.tensor,
    channels: tl.tensor,
    area: tl.tensor,
    width: tl.tensor,
    SIDE: tl.constexpr,
    COUNT: tl.constexpr,
    SWEEPS: tl.constexpr,
    WARPS: tl.constexpr,
) -> None:
    SLOTS: tl.constexpr = LANES // COUNT
    lane = tl.broadcast_to(tl.arange(0, LANES)[None, :], (WARPS, LANES))
    member, slot = lane % COUNT, tl.minimum(lane // COUNT, SLOTS - 1)
    place = (tl.program_id(0) * WARPS + tl.arange(0, WARPS)[:, None]) * SLOTS + slot
    is_own, first_lane = (place < groups) & (lane < SLOTS * COUNT), slot * COUNT
    group = tl.minimum(place, groups - 1).to(tl.int64) + first
    patch = image + group // groups_an_image * channels * area + tl.load(corners + group * COUNT + member)
    variance, alpha, offset = (
        tl.load(settings + 3 * group),
        tl.load(settings + 3 * group + 1),
        tl.load(settings + 3 * group + 2),
    )

    # Each pair is measured once, by the member that has the other up to half the circle ahead of it.
    ahead = zeros(variance, COUNT // 2 + 1)
    for line in range(channels * SIDE):
        pixels = patch + tl.cast(line // SIDE, tl.int64) * area + line % SIDE * width
        for across in tl.static_range(SIDE):
            pixel, added = tl.load(pixels + across), (ahead[0],)
            for step in tl.static_range(1, COUNT // 2 + 1):
                difference = pixel - tl.gather(pixel, first_lane + (member + step) % COUNT, 1)
                added += (ahead[step] + difference * difference,)
            ahead = added
    squares = zeros(variance, COUNT)
    for step in tl.static_range(1, COUNT // 2 + 1):
        after, before, placed = (member + step) % COUNT, (member + COUNT - step) % COUNT, ()
        behind = tl.gather(ahead[step], first_lane + before, 1)
        for other in tl.static_range(COUNT):
            placed += (tl.where(after == other, ahead[step], tl.where(before == other, behind, squares[other])),)
        squares = placed

    target = result_of(result, place, COUNT)
    correlations, column = (), ()
    for other in tl.static_range(COUNT):
        distance = tl.sqrt(squares[other] / (2 * SIDE * SIDE * channels * variance))
        tl.store(row_of(target, DISTANCES, other, COUNT) + member, distance, is_own)
        correlations += (tl.exp(tl.where(distance > offset, offset - distance, 0) / alpha),)
        # No eigenvalue is below 1 - M / 2, since the entries lie between 0 and 1.
        column += (correlations[other] + tl.where(member == other, COUNT / 2, 0),)

    for turn in range(SWEEPS * COUNT):
        column = _rotated(column, first_lane + (turn + COUNT - member) % COUNT, lane)

    # Rayleigh's quotient has none of the rounding that the rotations left in the column's length.
    energy, value, total = inner_product(column, column), tl.zeros_like(variance), tl.zeros_like(variance)
    for row in tl.static_range(COUNT):
        tl.store(row_of(target, VECTORS, row, COUNT) + member, column[row] * tl.rsqrt(energy), is_own)
        tl.store(row_of(target, VECTORS_TRANSPOSED, member, COUNT) + row, column[row] * tl.rsqrt(energy), is_own)
        total += column[row]
        for other in tl.static_range(row):
            value += 2 * column[row] * column[other] * tl.gather(correlations[other], first_lane + row, 1)
    tl.store(row_of(target, VALUES, 0, COUNT) + member, 1 + value / energy, is_own)
    tl.store(row_of(target, VALUES, 1, COUNT) + member, total * tl.rsqrt(energy), is_own)
