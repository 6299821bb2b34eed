"""Non-local means on a volume: each page is averaged with its neighbours, once they are moved into line with it."""

import torch
from torch import Tensor

from torchpatch.backends.selection import recomputed
from torchpatch.denoisers.base import Observation
from torchpatch.ops.nonlocal_average import SelfWeight, nonlocal_average
from torchpatch.ops.tracking import find_motion
from torchpatch.ops.volume_layout import each_page
from torchpatch.ops.window import Window


def average_across(
    observation: Observation, guide: Tensor, rate: Tensor, threshold: Tensor, window: Window, self_weight: SelfWeight
) -> Tensor:
    """`nonlocal_average` for a montage."""
    pages = observation.pages
    motion = find_motion(guide, pages, observation.frames if window.search_size > 1 else 1)

    def average_page(page: int, image: Tensor, guide: Tensor, *terms: Tensor) -> Tensor:
        montages = image, guide
        values, guides = (
            (each.chunk(pages, 3)[page] for each in montages) if motion is None else motion.align(page, *montages)
        )
        return nonlocal_average(values, guides, terms[0], terms[1], window, self_weight)

    terms = zip(each_page(rate, pages), each_page(threshold, pages), strict=True)
    # Otherwise the backward pass would keep a copy of each page for every search that spans it.
    return torch.cat(
        [recomputed(average_page, page, observation.image, guide, *own) for page, own in enumerate(terms)], 3
    )
