"""A few crops that stand in for a large image or batch."""

import math
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

_SIDE = 64
_MOST_CANDIDATES = 1024


@dataclass(frozen=True)
class Crops:
    """Crops of one size, each with a margin that a denoiser reads and that is then left out."""

    places: list[tuple[int, int, int]]
    """Each crop's image, top and left."""
    size: tuple[int, int]
    """The height and width, with the margins."""
    margins: tuple[int, int]

    @classmethod
    def choose(cls, batch: Tensor, sigma: Tensor, *, pixels: int, margin: int) -> "Crops":
        """Choose about `pixels` pixels, evenly from the flattest crop to the busiest. A small batch is taken whole."""
        count, _, height, width = batch.shape
        if count * height * width <= 1.5 * pixels:
            return cls([(image, 0, 0) for image in range(count)], (height, width), (0, 0))
        side = _SIDE + 2 * margin
        size = min(side, height), min(side, width)
        margins = (margin if height > side else 0), (margin if width > side else 0)
        tops, lefts = (
            _evenly(length - crop + 1, math.ceil(length / _SIDE), ends=True)
            for length, crop in zip((height, width), size, strict=True)
        )
        grid = list(product(range(count), tops, lefts))
        drawn = torch.randperm(len(grid), generator=torch.Generator().manual_seed(0), device="cpu")[:_MOST_CANDIDATES]
        candidates = cls([grid[index] for index in sorted(drawn.tolist())], size, margins)

        usable = candidates.noisy_pixels(batch, sigma)
        scaled = torch.where(usable, candidates.inside(candidates.cut(batch) / candidates.cut(sigma)), torch.nan)
        down, across = (scaled.diff(dim=axis).square().nanmean((1, 2, 3)).nan_to_num() for axis in (2, 3))
        order = (down + across).argsort(stable=True)
        ranked = order[usable.flatten(1).any(1)[order]].tolist() or [0]
        wanted = math.ceil(pixels / math.prod(usable.shape[-2:]))
        return cls([candidates.places[ranked[rank]] for rank in _evenly(len(ranked), wanted)], size, margins)

    @classmethod
    def choose_slabs(cls, batch: Tensor, sigma: Tensor, pages: int, depth: int, *, pixels: int, margin: int) -> "Crops":
        """`choose`, where each run of `pages` images is a volume. Each run of `depth` crops is then a part of one."""
        starts = [
            first + start
            for first in range(0, len(batch), pages)
            for start in _evenly(pages - depth + 1, math.ceil(pages / depth), ends=True)
        ]
        middles = [start + depth // 2 for start in starts]
        flat = cls.choose(batch[middles], sigma[middles], pixels=pixels // depth, margin=margin)
        places = [(starts[slab] + page, top, left) for slab, top, left in flat.places for page in range(depth)]
        return cls(places, flat.size, flat.margins)

    @property
    def images(self) -> list[int]:
        return [image for image, _, _ in self.places]

    def cut(self, batch: Tensor) -> Tensor:
        """Cut the crops, with their margins, from a batch or from a map that broadcasts to it."""
        height, width = self.size
        is_tall, is_wide = (length > 1 for length in batch.shape[-2:])
        starts = [(image, top * is_tall, left * is_wide) for image, top, left in self.places]
        return torch.stack([batch[image, :, top : top + height, left : left + width] for image, top, left in starts])

    def inside(self, crops: Tensor) -> Tensor:
        (height, width), (rows, columns) = self.size, self.margins
        return crops[..., rows : height - rows, columns : width - columns]

    def noisy_pixels(self, batch: Tensor, sigma: Tensor) -> Tensor:
        """Which pixels inside the margins hold noise. Missing ones do not, nor do masked or clipped areas."""
        crops = self.cut(batch)
        highest, lowest = (sign * _local_maximum((sign * crops).nan_to_num(-math.inf)) for sign in (1, -1))
        return self.inside(crops.isfinite() & (self.cut(sigma) > 0) & (highest > lowest))


def _local_maximum(crops: Tensor) -> Tensor:
    """Over 3×3 pixels. Shifted copies are several times faster than pooling."""
    padded = torch.nn.functional.pad(crops, (1, 1, 1, 1), mode="replicate")
    rows = padded[..., :-2, :].maximum(padded[..., 1:-1, :]).maximum(padded[..., 2:, :])
    return rows[..., :-2].maximum(rows[..., 1:-1]).maximum(rows[..., 2:])


def _evenly(count: int, most: int, *, ends: bool = False) -> list[int]:
    """Return up to `most` evenly spaced members of `range(count)`: from end to end, or the middles of equal parts."""
    if ends:
        return sorted({index * (count - 1) // max(most - 1, 1) for index in range(most)})
    return sorted({(2 * index + 1) * count // (2 * most) for index in range(most)})
