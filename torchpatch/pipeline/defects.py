"""Pixels that are not data: sentinel values, spikes and holes."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchpatch.denoisers.missing import interpolate_missing
from torchpatch.ops.grid import mirror_index
from torchpatch.ops.neighbourhoods import local_maximum, local_mean, local_minimum, opened

_MOST_SENTINELS = 2  # at each end of the range
_SENTINEL_GAP, _LONE_SENTINEL_GAP = 20, 1e5  # in typical steps between neighbours
# A spike's least height in sigmas, and its least share of the detail in the 5×5 square around it.
_LONE_SPIKE, _TRACK = (7, 0.3), (200, 0.08)
_LEAST_SHARE_OF_RANGE = 0.55
_TRACK_ROUNDS, _SPIKE_REACH = 3, 3
# A hole that holds a square of this reach is filled with the medians of cells of this side.
_WIDE_HOLES = ((3, 24), (9, 96))
_SAMPLES_PER_SIDE = 12


def find_sentinels(pieces: Callable[[], Iterable[Tensor]], sample: Tensor) -> list[float]:
    """Return the values, such as -9999 or a type's largest, that lie far beyond all the others in an image.

    The image comes in pieces, so that it is never copied whole. `sample` is some of its rows.
    """
    return [sign * top for sign in (1, -1) for top in _far_above(pieces, sample, sign)]


def _far_above(pieces: Callable[[], Iterable[Tensor]], sample: Tensor, sign: int) -> Iterator[float]:
    sample = _finite_or_lowest(sign * sample)

    def least_gap(top: float, steps: float) -> float:
        return steps * _typical_step(
            sample.masked_fill(sample >= top, torch.nan).nan_to_num_(torch.nan, None, torch.nan)
        )

    top = max(_finite_or_lowest(sign * piece).amax().item() for piece in pieces())
    if top - sample.masked_fill(sample >= top, -torch.inf).amax().item() <= least_gap(top, _SENTINEL_GAP):
        return  # the usual case, which needs no counting
    counts = Counter[float]()
    for piece in pieces():
        counts.update(dict(_largest_values(_finite_or_lowest(sign * piece))))
    for top, following in pairwise(sorted(counts, reverse=True)[: _MOST_SENTINELS + 1]):
        # One extreme pixel is left to `find_spikes`, unless it is so large that sums would lose the others.
        if not least_gap(top, _SENTINEL_GAP if counts[top] > 1 else _LONE_SENTINEL_GAP) < top - following < math.inf:
            return
        yield top


def _finite_or_lowest(scratch: Tensor) -> Tensor:
    return scratch.nan_to_num_(-torch.inf, -torch.inf, -torch.inf)


def _largest_values(scratch: Tensor) -> Iterator[tuple[float, int]]:
    """Yield the few largest finite values, each with its count."""
    for _ in range(_MOST_SENTINELS + 1):
        if (top := scratch.max().item()) > -math.inf:
            is_top = scratch == top
            yield top, int(is_top.count_nonzero())
            scratch.masked_fill_(is_top, -torch.inf)


def _typical_step(image: Tensor) -> float:
    """The median difference between unequal neighbours. It is NaN if there are none."""
    steps = image.diff().abs()
    return steps[steps > 0].median().item()


def find_spikes(image: Tensor, sigma_at: Callable[[Tensor], Tensor]) -> Tensor:
    """Mark hot and dead pixels and the tracks of cosmic rays in a finite `(1, C, H, W)`.

    `sigma_at` gives the noise's level at an image's values. Where it is 0, nothing is marked.
    """
    spikes = torch.zeros_like(image, dtype=torch.bool)
    for _ in range(_TRACK_ROUNDS):
        mean = local_mean(image, 2)
        detail = (image - mean).abs_()
        # A bright pixel is judged by its own noise, since a burst of photons on a dark ground is no defect.
        height = (detail / sigma_at(torch.maximum(image, mean))).square_().nan_to_num_(0, 0)
        if height.amax() <= _LONE_SPIKE[0] ** 2:
            break
        tall = (height > _LONE_SPIKE[0] ** 2).nonzero(as_tuple=True)
        # A smooth ridge or an edge also has detail, but much less than the square's range.
        span = local_maximum(image, 2)[tall] - local_minimum(image, 2)[tall]
        stands_out, total = detail[tall] > _LEAST_SHARE_OF_RANGE * span, 25 * local_mean(height, 2)[tall]
        height = height[tall]
        lone, track = (
            stands_out & (height > least**2) & (height > share * total) for least, share in (_LONE_SPIKE, _TRACK)
        )
        spikes[tall] |= lone | track
        if not track.any():
            break
        image = without_spikes(image, spikes)  # a track's brightest pixels hide its others
    return spikes


def without_spikes(image: Tensor, spikes: Tensor) -> Tensor:
    """Interpolate over the spikes of `(1, C, H, W)`. They are few, so only the squares around them are read."""
    places, steps = spikes.nonzero(as_tuple=True), torch.arange(-_SPIKE_REACH, _SPIKE_REACH + 1, device=image.device)
    batch, channel, row, column = (each[:, None, None, None] for each in places)
    around = (
        batch,
        channel,
        mirror_index(row + steps[:, None], image.shape[2]),
        mirror_index(column + steps, image.shape[3]),
    )
    squares = image[around].masked_fill(spikes[around], torch.nan)
    known = squares.isfinite()
    filled = interpolate_missing(squares, known)[:, 0, _SPIKE_REACH, _SPIKE_REACH]
    return image.index_put(places, filled.where(known.flatten(1).any(1), image[places]))


def count_scattered(missing: Tensor) -> int:
    """Count the pixels of `(1, C, H, W)` that are missing but lie in no wide hole."""
    return int((missing & ~opened(missing, _WIDE_HOLES[0][0])).any(1).count_nonzero())


def background_in_wide_holes(image: Tensor) -> Tensor:
    """Return the background's level inside the wide holes of `(1, C, H, W)`, and NaN everywhere else.

    Interpolation would spread an object at a hole's edge across the hole. A median over a wider area ignores it.
    """
    missing = ~image.isfinite()
    background = torch.full_like(image, torch.nan)
    for reach, side in _WIDE_HOLES:
        wide = opened(missing, reach)
        if not wide.any():
            break
        with_ragged_edge = missing & local_maximum(wide.to(torch.uint8), 2).bool()
        background = torch.where(with_ragged_edge, _cell_medians(image, side), background)
    return background


def _cell_medians(image: Tensor, side: int) -> Tensor:
    step, count = side // _SAMPLES_PER_SIDE, _SAMPLES_PER_SIDE
    sample = image[..., ::step, ::step].nan_to_num(torch.nan, torch.nan, torch.nan)
    padded = pad(sample, (0, -sample.shape[-1] % count, 0, -sample.shape[-2] % count), value=torch.nan)
    cells = padded.unfold(2, count, count).unfold(3, count, count).flatten(-2)
    # A sliver of a cell may be all object.
    observed = cells.isfinite().sum(-1)
    trusted = observed > 0.4 * observed.amax((2, 3), keepdim=True)
    # This sorts. Deterministic CUDA refuses `nanmedian` along an axis.
    medians = interpolate_missing(cells.nanquantile(0.5, -1, interpolation="lower"), trusted)
    return interpolate(medians, scale_factor=side, mode="bilinear")[..., : image.shape[-2], : image.shape[-1]]
