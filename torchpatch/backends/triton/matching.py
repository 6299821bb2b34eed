"""Block matching by squared distance.

A warp takes one reference, and scans its window in blocks. A candidate's key is its distance's bits, which sort
as it does. After each block, the least keys so far are drawn one by one, and of equal keys the earliest place.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton import cdiv, next_power_of_2

from torchpatch.backends.triton.runtime import items_a_program, kernel, launch, split_program

_WARPS, _MOST_CANDIDATES = 1, 512
_LARGEST = tl.constexpr(torch.finfo(torch.float32).max)
_NO_KEY = tl.constexpr(2**31 - 1)


def match(guide: Tensor, references: Tensor, side: int, radius: int, count: int) -> Tensor:
    images, channels, height, width = guide.shape
    result = guide.new_empty((images, len(references), count), dtype=torch.int32)
    search, at_once = 2 * radius + 1, items_a_program(_WARPS)
    launch(
        _match,
        images * cdiv(len(references), at_once),
        *(guide.contiguous(), references.int().contiguous(), result, len(references), channels, height, width),
        SIDE=side,
        SEARCH=search,
        COUNT=count,
        PLACES=max(next_power_of_2(count), 32),
        REFERENCES=at_once,
        CANDIDATES=min(next_power_of_2(search**2), _MOST_CANDIDATES),
        threads=32 * _WARPS,
    )
    return result


@triton.jit
def _least(first: tl.tensor, second: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.min(first, 1, keep_dims=True), tl.min(second, 1, keep_dims=True))


@kernel
def _match(
    guide: tl.tensor,
    references: tl.tensor,
    result: tl.tensor,
    groups: tl.tensor,
    channels: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    SIDE: tl.constexpr,
    SEARCH: tl.constexpr,
    COUNT: tl.constexpr,
    PLACES: tl.constexpr,
    REFERENCES: tl.constexpr,
    CANDIDATES: tl.constexpr,
) -> None:
    image, block = split_program(tl.cdiv(groups, REFERENCES))
    group, rank = (block * REFERENCES + tl.arange(0, REFERENCES))[:, None], tl.arange(0, PLACES)[None, :]
    reference = tl.load(references + tl.minimum(group, groups - 1))
    top, left = reference // width - SEARCH // 2, reference % width - SEARCH // 2
    best = tl.full((REFERENCES, PLACES), _NO_KEY, tl.int32)
    chosen = best
    for start in range(0, SEARCH * SEARCH, CANDIDATES):
        place = tl.broadcast_to((start + tl.arange(0, CANDIDATES))[None, :], (REFERENCES, CANDIDATES))
        row, column = top + place // SEARCH, left + place % SEARCH
        inside = (place < SEARCH * SEARCH) & (row >= 0) & (row <= height - SIDE) & (column >= 0)
        inside &= column <= width - SIDE
        corner = tl.where(inside, row * width + column, reference)
        distance = tl.zeros((REFERENCES, CANDIDATES), guide.dtype.element_ty)
        for line in range(channels * SIDE):
            pixels = guide + ((image * channels + line // SIDE) * height + line % SIDE) * width
            for across in tl.static_range(SIDE):
                difference = tl.load(pixels + corner + across) - tl.load(pixels + reference + across)
                distance += difference * difference
        rounded = distance.to(tl.float32)
        bits = tl.where(rounded < _LARGEST, rounded, _LARGEST).to(tl.int32, bitcast=True)  # NaN goes last
        keys = tl.where(place == SEARCH * SEARCH // 2, -1, tl.where(inside, bits, _NO_KEY))
        earlier, earlier_places = best, chosen
        for drawn in range(COUNT):
            least = _least(keys, earlier)
            first = _least(tl.where(keys == least, place, _NO_KEY), tl.where(earlier == least, earlier_places, _NO_KEY))
            best, chosen = tl.where(rank == drawn, least, best), tl.where(rank == drawn, first, chosen)
            keys, earlier = tl.where(place == first, _NO_KEY, keys), tl.where(earlier_places == first, _NO_KEY, earlier)
    chosen = tl.where(best == _NO_KEY, SEARCH * SEARCH // 2, chosen)
    corners = (top + chosen // SEARCH) * width + left + chosen % SEARCH
    tl.store(result + (image * groups + group) * COUNT + rank, corners, (group < groups) & (rank < COUNT))
