"""The weighted non-local average: each pixel becomes a mean of its window, weighted by how alike the patches are."""

import math
from typing import Literal

import torch
from torch import Tensor

from torchpatch.patches.grid import mirror_pad
from torchpatch.patches.window import Window, crop, map_tiles, neighbours, window_distances

SelfWeight = Literal["one", "max"]

# A pixel that resembles no other keeps its value: its own weight never falls below this.
LEAST_SELF_WEIGHT = 1e-30


def nonlocal_average(
    values: Tensor, guide: Tensor, rate: Tensor, threshold: Tensor, window: Window, self_weight: SelfWeight
) -> Tensor:
    """Average `values` over each pixel's window, with weights `exp(-rate * max(distance - threshold, 0))`.

    Args:
        values: `(B, C, H, W)`.
        guide: `(B, G, H, W)`, on which the distances are measured.
        rate: `(B, 1, 1 or H, 1 or W)`, read at the pixel that is being estimated.
        threshold: Likewise.
        window: The sizes and the distance.
        self_weight: A pixel's weight in its own average: 1, or the largest of the others.
    """
    height, width = values.shape[-2:]
    padded = mirror_pad(values, window.reach)
    padded_guide = padded if guide is values else mirror_pad(guide, window.reach)

    def average(values: Tensor, guide: Tensor, rate: Tensor, threshold: Tensor) -> Tensor:
        weights = window_weights(guide, rate, threshold, window, self_weight)
        return (weights[:, None] * neighbours(crop(values, window.patch_size // 2), window.search_size)).sum(2)

    maps = (plane.expand(-1, -1, height, width) for plane in (rate, threshold))
    cost = window.values_per_pixel(max(values.shape[1], guide.shape[1]))
    return map_tiles(average, padded, padded_guide, *maps, size=(height, width), cost=cost)


def window_weights(guide: Tensor, rate: Tensor, threshold: Tensor, window: Window, self_weight: SelfWeight) -> Tensor:
    """Return the weights of the average, `(B, T, h, w)` with sum 1, for a tile that is padded by the window's reach."""
    log_weights = -rate * (window_distances(guide, window) - threshold).relu()
    if self_weight == "max":
        is_self = window.is_centre(guide)
        largest = torch.where(is_self, math.log(LEAST_SELF_WEIGHT), log_weights).amax(1, keepdim=True)
        log_weights = torch.where(is_self, largest, log_weights)
    return log_weights.softmax(1)
