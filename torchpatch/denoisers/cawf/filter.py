"""Runs CAWF's model over an image: borders, groups, chunks and the average of the estimates."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch import limits
from torchpatch.backends.selection import recomputed
from torchpatch.checks import check_choice, check_size
from torchpatch.denoisers.cawf.model import DISTANCE_POWERS, Groups, Spatial, distance_function, values_per_group
from torchpatch.denoisers.cawf.sums import sums, sums_by
from torchpatch.ops.chunks import chunks
from torchpatch.ops.grid import PatchGrid, mirror_pad
from torchpatch.ops.groups import gather, patch_means, spread_over_patches
from torchpatch.ops.matching import match_at, match_by
from torchpatch.ops.solves import decompose
from torchpatch.ops.tracking import find_motion, match_across
from torchpatch.ops.volume_layout import by_page, montage_corners
from torchpatch.ops.window import crop


class Matched(NamedTuple):
    image: Tensor
    """Mirrored by `Filter.margin`."""
    corners: Tensor
    settings: Tensor
    """Each group's noise variance, alpha and distance offset, `(B, N, 3)`."""
    guide: Tensor | None = None
    """What the distances are measured on, if not on `image`. It is mirrored in the same way."""


@dataclass(frozen=True)
class Filter:
    """CAWF's fixed options. Its methods take images whose channels have equal noise."""

    patch_size: int
    search_size: int
    num_patches: int
    distance: str
    stride: int = 1
    aggregate: bool = True
    pages: int = 1
    """How many lie side by side in the images, which are then montages."""
    frames: int = 1

    def __post_init__(self) -> None:
        check_size("patch_size", self.patch_size, most=limits.CAWF_PATCH, odd=True)
        check_size("search_size", self.search_size, most=limits.CAWF_SEARCH, odd=True)
        check_size("num_patches", self.num_patches, most=min(self.search_size**2, limits.CAWF_GROUP))
        check_choice("distance", self.distance, DISTANCE_POWERS)
        check_size("stride", self.stride, most=self.patch_size)

    @property
    def margin(self) -> int:
        return self.patch_size // 2 + self.search_size // 2

    @property
    def has_3d_form(self) -> bool:
        """The search across pages measures L2, and a group of one patch has no room for what it finds."""
        return self.distance == "l2" and self.num_patches > 1

    def match(
        self,
        image: Tensor,
        sigma: Tensor,
        alpha: Tensor,
        offset: Tensor,
        pixels: Tensor | None = None,
        guide: Tensor | None = None,
    ) -> Matched:
        """Find the groups of a grid of pixels, or of the `(N, 2)` given. The maps are 4-D with one channel."""
        side, radius, size = self.patch_size, self.search_size // 2, image.shape[-2:]
        padded = self._padded(image)
        searched = padded if guide is None else self._padded(guide)
        grid = PatchGrid((padded.shape[2], padded.shape[3] // self.pages), side, self.stride, radius)
        if pixels is None:
            references = montage_corners(grid, self.pages, image.device)
        else:
            references = (pixels + radius).select(1, 0) * padded.shape[-1] + (pixels + radius).select(1, 1)

        def for_each_group(values: Tensor, over: int) -> Tensor:
            """The mean of a map over the central `over`×`over` pixels of each reference patch."""
            if values.shape[-2:] != (1, 1):
                values = self._padded(values.expand(-1, -1, *size))
            return patch_means(values, references + (side - over) // 2 * (padded.shape[-1] + 1), over).squeeze(1)

        settings = [for_each_group(sigma.square(), side), for_each_group(alpha, 1), for_each_group(offset, 1)]
        search = self.search_size, self.num_patches
        if self.distance != "l2":
            corners = match_by(distance_function(self.distance), searched, references, side, *search)
        elif pixels is None:
            motion = find_motion(searched, self.pages, self.frames)
            corners = match_across(searched, grid, *search, self.pages, self.frames, motion)
        else:
            corners = match_at(searched, references, side, *search)
        return Matched(padded, corners, torch.stack(settings, -1), None if guide is None else searched)

    def estimate(self, matched: Matched, spatial: Spatial) -> Tensor:
        """Average every patch of every group, or without `aggregate` just enough of each reference patch's centre."""
        rows, block_side = (self.num_patches, self.patch_size) if self.aggregate else (1, self.stride | 1)
        image, corners, settings, guide = matched
        add_up = sums if self.distance == "l2" and guide is None else partial(sums_by, self.distance, guide)
        total, counts = add_up(image, settings, spatial.within, spatial.cross_for_centre(block_side), corners, rows)
        return self._cropped(total) / self._cropped(spread_over_patches(counts, profile=[1.0] * block_side))

    def weights(self, matched: Matched, spatial: Spatial) -> Tensor:
        """The weights on each group's pixels, `(B, C, N, M, K)`."""
        return self._groups(matched, slice(None)).weights_and_error(decompose(spatial.within), spatial)[0]

    def errors(self, matched: Matched, spatial: Spatial) -> Tensor:
        """The expected squared error at the centre of each reference patch, `(B, C, N)`."""
        within = decompose(spatial.within)

        def errors_of(chunk: slice) -> Tensor:
            return self._groups(matched, chunk).weights_and_error(within, spatial)[1].flatten(2)

        images, channels = matched.image.shape[:2]
        values_each = 2 * images * values_per_group(channels, self.num_patches, self.patch_size**2)
        parts = chunks(matched.corners.shape[1], values_each, matched.image)
        return torch.cat([recomputed(errors_of, chunk) for chunk in parts], 2)

    def _padded(self, image: Tensor) -> Tensor:
        return by_page(partial(mirror_pad, before=self.margin), image, self.pages)

    def _cropped(self, padded: Tensor) -> Tensor:
        return by_page(partial(crop, margin=self.margin), padded, self.pages)

    def _groups(self, matched: Matched, chunk: slice) -> Groups:
        patches = gather(matched.image, matched.corners[:, chunk], self.patch_size)
        guide = None if matched.guide is None else gather(matched.guide, matched.corners[:, chunk], self.patch_size)
        return Groups.of(patches, matched.settings[:, chunk], self.distance, guide)
