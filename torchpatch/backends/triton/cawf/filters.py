"""CAWF's estimates and their adjoint, in the names of `denoisers.cawf.spectral`. Patches are added atomically.

Matrices are held as `rows` describes. A pair of them is the patches' side and then the side of the ones, which gives
the sums of the weights. `spatial` holds the tables that are named below, each padded with zeros to `LANES` squared.
"""

import triton
import triton.language as tl

from torchpatch.backends.triton.cawf.between import DISTANCES, VALUES, VECTORS, VECTORS_TRANSPOSED, result_of, row_of
from torchpatch.backends.triton.cawf.rows import (
    across_lanes,
    add_column,
    from_left,
    in_every_lane,
    inner_product,
    scaled,
    zeros,
)
from torchpatch.backends.triton.runtime import add_to, kernel

# The last table's first two rows are λ and the sums of U's columns.
BASIS, READOUT, BASIS_TRANSPOSED, READOUT_TRANSPOSED, SPECTRUM = map(tl.constexpr, range(5))


@triton.jit
def _table_row(spatial: tl.tensor, TABLE: tl.constexpr, row: tl.tensor) -> tl.tensor:
    """`spatial` points at each lane's column."""
    return tl.load(spatial + (TABLE * spatial.shape[1] + row) * spatial.shape[1])


@triton.jit
def _by_table(rows: tl.tuple, spatial: tl.tensor, TABLE: tl.constexpr, SIDE: tl.constexpr) -> tl.tuple:
    result = zeros(rows[0], len(rows))
    for lane in range(SIDE * SIDE):
        result = add_column(result, rows, lane, _table_row(spatial, TABLE, lane))[0]
    return result


@triton.jit
def _central_square(lane: tl.tensor, width: tl.tensor, SIDE: tl.constexpr, INNER_SIDE: tl.constexpr) -> tl.tensor:
    """Return the step from a patch's corner to each lane's pixel."""
    return (lane // INNER_SIDE + (SIDE - INNER_SIDE) // 2) * width + lane % INNER_SIDE + (SIDE - INNER_SIDE) // 2


@triton.jit
def _gather(pixels: tl.tensor, corners: tl.tensor, is_real: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    patches = ()
    for member in tl.static_range(COUNT):
        patches += (tl.load(pixels + tl.load(corners + member), is_real, other=0),)
    return patches


@triton.jit
def _centred(patches: tl.tuple, is_real: tl.tensor, SIDE: tl.constexpr) -> tuple[tl.tensor, tl.tuple, tl.tensor]:
    """Return the mean, the patches less it, and their variance."""
    total, centred = patches[0], ()
    for member in tl.static_range(1, len(patches)):
        total += patches[member]
    mean = across_lanes(total) / (len(patches) * SIDE * SIDE)
    for member in tl.static_range(len(patches)):
        centred += (patches[member] - tl.where(is_real, mean, 0),)
    return mean, centred, across_lanes(inner_product(centred, centred)) / max(len(patches) * SIDE * SIDE - 1, 1)


@triton.jit
def _to_eigenbasis(stored: tl.tensor, rows: tl.tuple, COUNT: tl.constexpr) -> tl.tuple:
    return from_left(row_of(stored, VECTORS, 0, COUNT), rows, COUNT)


@triton.jit
def _from_eigenbasis(stored: tl.tensor, rows: tl.tuple, COUNT: tl.constexpr) -> tl.tuple:
    return from_left(row_of(stored, VECTORS_TRANSPOSED, 0, COUNT), rows, COUNT)


@triton.jit
def _strengths(stored: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    strengths, values = (), in_every_lane(row_of(stored, VALUES, 0, COUNT), COUNT)
    for member in tl.static_range(COUNT):
        strengths += (tl.maximum(values[member], 0),)
    return strengths


@triton.jit
def _inverse_spectrum(ratio: tl.tensor, strengths: tl.tuple, spatial: tl.tensor) -> tl.tuple:
    inverse, values = (), _table_row(spatial, SPECTRUM, 0)
    for member in tl.static_range(len(strengths)):
        inverse += (1 / (ratio + strengths[member] * values),)
    return inverse


@triton.jit
def _noise_ratio(
    observed: tl.tensor, variance: tl.tensor, LEAST_RATIO: tl.constexpr, MOST_RATIO: tl.constexpr
) -> tl.tensor:
    return variance / tl.minimum(tl.maximum(observed - variance, variance / MOST_RATIO), variance / LEAST_RATIO)


@triton.jit
def _solve(
    centred: tl.tuple, ratio: tl.tensor, stored: tl.tensor, spatial: tl.tensor, SIDE: tl.constexpr
) -> tuple[tl.tuple, tl.tuple]:
    """Return the pair of solutions, and the pair of estimates whose quotient is the result."""
    COUNT: tl.constexpr = len(centred)
    sides, ones = (
        _by_table(_to_eigenbasis(stored, centred, COUNT), spatial, BASIS, SIDE),
        _table_row(spatial, SPECTRUM, 1),
    )
    sums = in_every_lane(row_of(stored, VALUES, 1, COUNT), COUNT)
    for member in tl.static_range(COUNT):
        sides += (sums[member] * ones,)
    strengths = _strengths(stored, COUNT)
    solutions = scaled(sides, _inverse_spectrum(ratio, strengths, spatial))
    return solutions, _from_eigenbasis(stored, _by_table(scaled(solutions, strengths), spatial, READOUT, SIDE), COUNT)


@triton.jit
def _locate(
    run: tl.tensor, first: tl.tensor, groups: tl.tensor, COUNT: tl.constexpr, GROUPS: tl.constexpr, LANES: tl.constexpr
) -> tl.tuple:
    """Return each lane's number, whether its group exists, the group's number, and its place among those decomposed."""
    lane = tl.broadcast_to(tl.arange(0, LANES)[None, :], (GROUPS, LANES))
    place = tl.broadcast_to(run * GROUPS + tl.arange(0, GROUPS)[:, None], (GROUPS, LANES))
    kept = tl.minimum(place, groups - 1)
    return lane, place < groups, kept.to(tl.int64) + first, kept


@kernel
def estimate(
    total: tl.tensor,
    counts: tl.tensor,
    spatial: tl.tensor,
    image: tl.tensor,
    settings: tl.tensor,
    corners: tl.tensor,
    decomposed: tl.tensor,
    first: tl.tensor,
    groups: tl.tensor,
    groups_an_image: tl.tensor,
    channels: tl.tensor,
    area: tl.tensor,
    width: tl.tensor,
    SIDE: tl.constexpr,
    COUNT: tl.constexpr,
    BLOCK_SIDE: tl.constexpr,
    ROWS: tl.constexpr,
    GROUPS: tl.constexpr,
    LANES: tl.constexpr,
    LEAST_RATIO: tl.constexpr,
    MOST_RATIO: tl.constexpr,
) -> None:
    lane, exists, group, place = _locate(tl.program_id(0), first, groups, COUNT, GROUPS, LANES)
    own, index, variance = corners + group * COUNT, group // groups_an_image, tl.load(settings + 3 * group)
    in_patch, in_block = lane < SIDE * SIDE, exists & (lane < BLOCK_SIDE * BLOCK_SIDE)
    block = index * area + tl.load(own + tl.minimum(lane, COUNT - 1)) + (SIDE - BLOCK_SIDE) // 2 * (width + 1)
    tl.atomic_add(counts + block, 1.0, exists & (lane < ROWS), sem="relaxed")
    for channel in range(channels):
        plane = (index * channels + channel) * area
        patches = _gather(image + plane + _central_square(lane, width, SIDE, SIDE), own, in_patch, COUNT)
        mean, centred, observed = _centred(patches, in_patch, SIDE)
        ratio = _noise_ratio(observed, variance, LEAST_RATIO, MOST_RATIO)
        estimates = _solve(centred, ratio, result_of(decomposed, place, COUNT), spatial + lane, SIDE)[1]
        target = total + plane + _central_square(lane, width, SIDE, BLOCK_SIDE)
        for row in tl.static_range(ROWS):
            tl.atomic_add(
                target + tl.load(own + row), mean + estimates[row] / estimates[COUNT + row], in_block, sem="relaxed"
            )


@triton.jit
def _through_quotient(d_quotient: tl.tuple, estimates: tl.tuple, in_block: tl.tensor) -> tl.tuple:
    by_patches, by_ones = (), ()
    for row in tl.static_range(len(estimates) // 2):
        if row < len(d_quotient):
            share = tl.where(in_block, 1 / estimates[len(estimates) // 2 + row], 0)
            by_patches += (d_quotient[row] * share,)
            by_ones += (-d_quotient[row] * share * estimates[row] * share,)
        else:
            by_patches += (tl.zeros_like(estimates[0]),)
            by_ones += (tl.zeros_like(estimates[0]),)
    return by_patches + by_ones


@triton.jit
def _back_through_table(
    d_rows: tl.tuple,
    rows: tl.tuple,
    spatial: tl.tensor,
    d_table: tl.tensor,
    TABLE: tl.constexpr,
    RESULTS: tl.constexpr,
    SIDE: tl.constexpr,
) -> tl.tuple:
    """Multiply the first `RESULTS` of `d_rows` by a table. The same shuffles add `d_rowsᵀ rows` to `d_table`."""
    result = zeros(rows[0], RESULTS)
    for lane in range(SIDE * SIDE):
        result, column = add_column(result, d_rows, lane, _table_row(spatial, TABLE, lane))
        add_to(d_table + lane * spatial.shape[1], inner_product(column, rows), None)
    return result


@triton.jit
def _add_symmetric(lower: tl.tuple, adjoined: tl.tuple, solutions: tl.tuple, COUNT: tl.constexpr) -> tl.tuple:
    """Add each lane's share of `adjoined solutionsᵀ` and its transpose, to the lower triangle in raster order."""
    added = ()
    for row in tl.static_range(COUNT):
        for other in tl.static_range(row + 1):
            total = lower[row * (row + 1) // 2 + other]
            for side in tl.static_range(0, 2 * COUNT, COUNT):
                total += adjoined[side + row] * solutions[side + other]
                total += adjoined[side + other] * solutions[side + row]
            added += (total,)
    return added


@triton.jit
def _through_clamp(lower: tl.tuple, stored: tl.tensor, lane: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    """From the lanes' shares of the gradient of E₊, in its eigenbasis, to the gradient of E."""
    sums, d_rotated, in_group = (), (), lane < COUNT
    for place in tl.static_range(len(lower)):
        sums += (across_lanes(lower[place]),)
    across = tl.load(row_of(stored, VALUES, 0, COUNT) + lane, in_group, other=0)
    for row in tl.static_range(COUNT):
        down, line = tl.load(row_of(stored, VALUES, 0, COUNT) + row), tl.zeros_like(across)
        for other in tl.static_range(COUNT):
            line = tl.where(lane == other, sums[max(row, other) * (max(row, other) + 1) // 2 + min(row, other)], line)
        slope = (tl.maximum(down, 0) + tl.maximum(across, 0)) / tl.maximum(tl.abs(down) + tl.abs(across), 1e-30)
        d_rotated += (line * slope,)
    half_turned, result = _from_eigenbasis(stored, d_rotated, COUNT), zeros(across, COUNT)
    for inner in range(COUNT):
        result = add_column(
            result,
            half_turned,
            inner,
            tl.load(row_of(stored, VECTORS_TRANSPOSED, inner, COUNT) + lane, in_group, other=0),
        )[0]
    return result


@kernel
def adjoint(
    d_total: tl.tensor,
    d_image: tl.tensor,
    d_settings: tl.tensor,
    d_spatial: tl.tensor,
    spatial: tl.tensor,
    image: tl.tensor,
    settings: tl.tensor,
    corners: tl.tensor,
    decomposed: tl.tensor,
    first: tl.tensor,
    groups: tl.tensor,
    groups_an_image: tl.tensor,
    channels: tl.tensor,
    area: tl.tensor,
    width: tl.tensor,
    steps: tl.tensor,
    SIDE: tl.constexpr,
    COUNT: tl.constexpr,
    BLOCK_SIDE: tl.constexpr,
    ROWS: tl.constexpr,
    GROUPS: tl.constexpr,
    LANES: tl.constexpr,
    LEAST_RATIO: tl.constexpr,
    MOST_RATIO: tl.constexpr,
) -> None:
    """Each row of lanes has two tables of `d_spatial` to itself, for the transposed gradients of R and the readout."""
    for step in range(steps):
        lane, exists, group, place = _locate(tl.program_id(0) * steps + step, first, groups, COUNT, GROUPS, LANES)
        own, index, variance = corners + group * COUNT, group // groups_an_image, tl.load(settings + 3 * group)
        in_patch, in_block = lane < SIDE * SIDE, exists & (lane < BLOCK_SIDE * BLOCK_SIDE)
        stored, columns = result_of(decomposed, place, COUNT), spatial + lane
        d_within = d_spatial + (tl.program_id(0) * GROUPS + tl.arange(0, GROUPS)[:, None]) * 2 * LANES * LANES + lane
        d_rotated, d_variance = zeros(variance, COUNT * (COUNT + 1) // 2), tl.zeros_like(variance)
        for channel in range(channels):
            plane = (index * channels + channel) * area
            pixels = plane + _central_square(lane, width, SIDE, SIDE)
            mean, centred, observed = _centred(_gather(image + pixels, own, in_patch, COUNT), in_patch, SIDE)
            ratio = _noise_ratio(observed, variance, LEAST_RATIO, MOST_RATIO)
            solutions, estimates = _solve(centred, ratio, stored, columns, SIDE)
            d_quotient = _gather(d_total + plane + _central_square(lane, width, SIDE, BLOCK_SIDE), own, in_block, ROWS)
            d_rows = _to_eigenbasis(stored, _through_quotient(d_quotient, estimates, in_block), COUNT)

            # The adjoint of the solve is the same solve.
            strengths = _strengths(stored, COUNT)
            mixed, d_readout = scaled(solutions, strengths), d_within + LANES * LANES
            d_rows = _back_through_table(d_rows, mixed, columns, d_readout, READOUT_TRANSPOSED, 2 * COUNT, SIDE)
            adjoined = scaled(d_rows, _inverse_spectrum(ratio, strengths, columns))
            d_ratio = -across_lanes(inner_product(adjoined, mixed))
            d_rotated = _add_symmetric(d_rotated, scaled(adjoined, (ratio,)), solutions, COUNT)
            d_rows = _back_through_table(
                scaled(adjoined, strengths), mixed, columns, d_within, BASIS_TRANSPOSED, COUNT, SIDE
            )
            d_patches = _from_eigenbasis(stored, d_rows, COUNT)

            signal = observed - variance
            is_free = (signal > variance / MOST_RATIO) & (signal < variance / LEAST_RATIO)
            d_observed = tl.where(is_free, -d_ratio * ratio * ratio / variance, 0)
            d_variance -= d_observed * observed
            d_observed *= 2 / max(COUNT * SIDE * SIDE - 1, 1)
            patches = _gather(image + pixels, own, in_patch, COUNT)
            for member in tl.static_range(COUNT):
                d_patch = d_patches[member] + d_observed * (patches[member] - mean)
                tl.atomic_add(d_image + pixels + tl.load(own + member), d_patch, exists & in_patch, sem="relaxed")

        # `d_between` holds E's gradient plus its transpose, so a sum over it counts each pair twice.
        d_between, links = _through_clamp(d_rotated, stored, lane, COUNT), ()
        alpha, offset = tl.load(settings + 3 * group + 1), tl.load(settings + 3 * group + 2)
        by_scale, by_alpha, by_offset = tl.zeros_like(alpha), tl.zeros_like(alpha), tl.zeros_like(alpha)
        for member in tl.static_range(COUNT):
            distance = tl.load(row_of(stored, DISTANCES, member, COUNT) + lane, lane < COUNT, other=0)
            is_apart, exponent = (distance > offset) & (lane < COUNT), (offset - distance) / alpha
            d_distance = tl.where(is_apart, d_between[member] * tl.exp(exponent) / -alpha, 0)
            by_scale, by_alpha = by_scale + d_distance * distance, by_alpha + d_distance * exponent
            by_offset -= d_distance
            links += (tl.where(is_apart, d_distance / (2 * SIDE * SIDE * channels * variance * distance), 0),)
        d_variance = (d_variance - across_lanes(by_scale) / 4) / variance
        found = tl.where(
            lane == 0, d_variance, tl.where(lane == 1, across_lanes(by_alpha), across_lanes(by_offset)) / 2
        )
        tl.store(d_settings + 3 * group + lane, found, exists & (lane < 3))

        # Through the distances, each patch's gradient is a combination of the patches.
        for channel in range(channels):
            pixels = (index * channels + channel) * area + _central_square(lane, width, SIDE, SIDE)
            patches = _gather(image + pixels, own, in_patch, COUNT)
            for member in tl.static_range(COUNT):
                d_patch = tl.zeros_like(variance)
                for other in tl.static_range(COUNT):
                    if other != member:
                        link = tl.gather(links[max(member, other)], 0 * lane + min(member, other), 1)
                        d_patch += link * (patches[member] - patches[other])
                tl.atomic_add(d_image + pixels + tl.load(own + member), d_patch, exists & in_patch, sem="relaxed")
