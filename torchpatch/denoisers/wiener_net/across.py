"""Denoise the pages of a volume together.

The networks take each page merged with whatever its neighbours repeat exactly. Group Wiener stages that span the pages
then add what they repeat only roughly. Both steps fade out where a page has nothing in common with the others.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.denoisers.base import Observation
from torchpatch.denoisers.wiener_net.merging import merge_pages
from torchpatch.ops.grid import PatchGrid, binomial_blur
from torchpatch.ops.group_wiener import group_wiener
from torchpatch.ops.groups import gather, patch_means, spread_over_patches
from torchpatch.ops.tracking import Motion, find_motion, match_across, span
from torchpatch.ops.volume_layout import by_page, montage_corners, turn


class _Stage(NamedTuple):
    """As a stage of `Cascade`."""

    patch_size: int
    stride: int
    num_patches: int
    search_size: int
    ridge: float
    gain: float
    keep: float
    step: float


class _Schedule(NamedTuple):
    stages: tuple[_Stage, ...]
    noisy_share_of_pilot: float
    shares: tuple[float, float, float]
    """The stages' share of the result: where the pages are unrelated, where they are alike, and where all merged."""


# The scalars were fitted by gradient descent: these on five clips, and the next on an MRI and a CT scan.
_SEQUENCE = _Schedule(
    (
        _Stage(16, 8, 16, 11, ridge=1.25, gain=0.92, keep=1.0, step=1.23),
        _Stage(9, 6, 40, 15, ridge=0.58, gain=1.21, keep=0.85, step=1.92),
        _Stage(7, 5, 32, 15, ridge=0.54, gain=1.13, keep=0.1, step=1.08),
    ),
    noisy_share_of_pilot=0.8,
    shares=(0.08, 0.98, 0.3),
)
_VOLUME = _Schedule(
    (
        _Stage(8, 5, 16, 7, ridge=1.38, gain=1.05, keep=1.0, step=1.29),
        _Stage(6, 4, 24, 9, ridge=0.54, gain=1.25, keep=0.78, step=1.33),
        _Stage(5, 4, 24, 9, ridge=0.5, gain=1.35, keep=0.11, step=1.08),
        _Stage(4, 3, 24, 9, ridge=0.35, gain=1.18, keep=0.56, step=1.13),
    ),
    noisy_share_of_pilot=0.58,
    shares=(0.75, 0.97, 0.68),
)
_NOISY_SHARE_OF_GUIDE = 0.3
_CHROMA_RIDGE, _CHROMA_PATCHES = 1.1, 0.5  # as factors. Colour has little detail, so smaller groups serve
_TELLING_MATCHES = 3
_UNRELATED, _RELATED = 0.2, 0.7  # the share of those matches on other pages, plus that of the variance merged away
_FAINTEST_GLOW = 0.09  # in sigmas: three times what `_glow` leaves of the noise
_FAINTEST_EVENT, _SURE_EVENT = 3.2, 3.7  # in standard deviations. A false one lets in only a little noise
_WIDE_GAIN, _EVENT_SPREAD = 0.1235, 6  # what `_wide_blur` leaves of white noise's deviation; a peak's widening
_LEAST_SIDE, _LEAST_PLACES = 16, 7  # so that every group can be filled


def denoise_across(
    denoise_pages: Callable[[Tensor, Tensor], Tensor], noisy: Tensor, sigma: Tensor, observation: Observation
) -> Tensor:
    """The montages are in their `ColourSpace`, with pages whose sides are at least 16 and are multiples of 4."""
    pages, frames = observation.pages, min(observation.pages, observation.frames)
    takes_turns = observation.isotropic and pages >= _LEAST_SIDE
    schedule = _VOLUME if takes_turns else _SEQUENCE
    motion = find_motion(noisy, pages, frames, still=takes_turns)
    assert motion is not None
    light = 0 if takes_turns else _brightness(noisy, motion)
    noisy = noisy - light
    merged = merge_pages(noisy, sigma, motion, is_estimated=observation.real_noise is not None)
    # The networks were trained on estimated levels, so they already allow for a shortfall.
    first, left = denoise_pages(merged.image, merged.sigma), (merged.sigma / sigma).square()
    if observation.real_noise is not None:
        sigma = sigma * merged.shortfall

    channels, lengths = noisy.shape[1], (pages, noisy.shape[2], noisy.shape[3] // pages)
    current, estimate = noisy, first.lerp(noisy, schedule.noisy_share_of_pilot)
    for index, stage in enumerate(schedule.stages):
        axis = (index + 1) % 3 if takes_turns else 0
        slices, current = lengths[axis], estimate.lerp(current, stage.keep)
        guide = (estimate if index else first).lerp(noisy, _NOISY_SHARE_OF_GUIDE)
        guide = turn(guide[:, :1] if channels == 3 else guide, pages, axis)
        size = guide.shape[2], guide.shape[3] // slices
        grid = PatchGrid(size, min(stage.patch_size, min(size) - _LEAST_PLACES + 1), stage.stride)
        search = stage.search_size, stage.num_patches, slices, frames, None if takes_turns else motion
        corners, references = match_across(guide, grid, *search), montage_corners(grid, slices, noisy.device)
        if index == 0:
            found = turn(_found_elsewhere(corners, references, grid, frames, guide), slices, axis)
        variances = patch_means(turn(sigma.square(), pages, axis), references, grid.side).mT
        image, pilot = turn(current, pages, axis), turn(estimate, pages, axis)
        filtered = _filter(image, pilot, corners, grid.side, (grid.side * stage.ridge) ** 2 * variances, stage.gain)
        estimate = estimate.lerp(turn(filtered, slices, axis), stage.step)

    related = by_page(lambda page: binomial_blur(binomial_blur(page, 4), 8), found + 1 - left, pages)
    related = ((related - _UNRELATED) / (_RELATED - _UNRELATED)).clamp(0, 1)
    still = ((1 / left - 1) / (frames - 1)).clamp_max(1) ** 3
    if_unrelated, if_related, if_still = schedule.shares
    share = if_unrelated + related * (if_related - if_unrelated + still * (if_still - if_related))
    estimate = first.lerp(estimate, share * (1 - merged.events))
    removed = ((noisy - estimate) / sigma).nan_to_num(0, 0, 0)
    returned = merged.events * by_page(partial(_spots, binomial_blur), removed, pages) + by_page(_glow, removed, pages)
    wide_spots = by_page(partial(_spots, _wide_blur), removed - returned, pages)
    returned = returned + by_page(_faint_events, merged.change, pages) * wide_spots
    return light + estimate + sigma * returned


def _brightness(noisy: Tensor, motion: Motion) -> Tensor:
    """How much brighter each page is than the first, `(B, C, 1, W)`. Without it, pages match though they flicker."""
    grid, pages = motion.grid, motion.pages
    corners = montage_corners(grid, pages, noisy.device).int()
    course, page = motion.course(corners, grid.side), corners // grid.shape[1] % pages
    place = page[:, None] - span(page[:, None], pages, course.shape[2])[:, :1]
    pairs = course.gather(2, torch.cat([place, (place - 1).clamp_min(0)], 1).long().expand(course.shape[0], -1, -1))
    own, before = gather(noisy, pairs.int(), grid.side).mean(-1).unbind(-1)
    steps = (own - before).nan_to_num(0, 0, 0).unflatten(2, (grid.counts[0], pages, -1)).transpose(2, 3).flatten(3)
    count = steps.shape[3]
    typical = steps.sort(stable=True).values[..., count // 4 : count - count // 4].mean(3)
    return typical.cumsum(2)[..., None].expand(-1, -1, -1, grid.shape[1]).flatten(2)[:, :, None]


def _filter(image: Tensor, pilot: Tensor, corners: Tensor, side: int, ridges: Tensor, gain: float) -> Tensor:
    def filter_channels(some: slice, groups: Tensor, ridges: Tensor) -> Tensor:
        ridges = ridges.expand(image.shape[0], -1, image[:, some].shape[1])
        return group_wiener(image[:, some], pilot[:, some], groups, side, ridges, gain * torch.ones_like(ridges))

    if image.shape[1] != 3:
        return filter_channels(slice(None), corners, ridges)
    closest = corners[..., : int(_CHROMA_PATCHES * corners.shape[2])]
    colour = filter_channels(slice(1, 3), closest, _CHROMA_RIDGE**2 * ridges)
    return torch.cat([filter_channels(slice(1), corners, ridges), colour], 1)


def _found_elsewhere(corners: Tensor, references: Tensor, grid: PatchGrid, frames: int, like: Tensor) -> Tensor:
    """For each pixel, the share of its patches' best few matches that lie on other pages."""
    page = corners[..., : 1 + min(frames - 1, _TELLING_MATCHES)] % like.shape[3] // grid.shape[1]
    shares = (page[..., 1:] != page[..., :1]).to(like.dtype).mean(-1)
    values = torch.stack([shares, torch.ones_like(shares)], 1)
    at_corners = like.new_zeros(*values.shape[:2], math.prod(like.shape[2:])).index_add(2, references, values)
    profile = [math.sin(math.pi * (step + 0.5) / grid.side) for step in range(grid.side)]
    total, weights = spread_over_patches(at_corners.unflatten(2, like.shape[2:]), profile=profile).chunk(2, 1)
    return total / weights


def _spots(blur: Callable[[Tensor], Tensor], removed: Tensor) -> Tensor:
    """Sharpen a blur, so that it keeps most of the height of a spot of its own width."""
    smooth = blur(removed)
    return 2 * smooth - blur(smooth)


def _faint_events(change: Tensor) -> Tensor:
    """From 0 to 1: where a page alone shows a thing that is a few pixels wide and faint, as a cell that fires is."""
    height = _wide_blur(change.nan_to_num(0, 0, 0)).abs() / _WIDE_GAIN
    peaks = ((height - _FAINTEST_EVENT) / (_SURE_EVENT - _FAINTEST_EVENT)).clamp(0, 1)
    return (_EVENT_SPREAD * _wide_blur(peaks)).clamp_max(1)


def _wide_blur(image: Tensor) -> Tensor:
    return binomial_blur(binomial_blur(image), 2)


def _glow(removed: Tensor) -> Tensor:
    """A faint, wide change of brightness, such as flicker, which no patch is large enough to tell from noise."""
    for spacing in (1, 2, 4, 8):
        removed = binomial_blur(removed, spacing)
    return -removed * (-((removed / _FAINTEST_GLOW) ** 4)).expm1()
