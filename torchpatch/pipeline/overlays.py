"""Recognising a grey scan with marks in colour, such as a Doppler map or a measurement's calipers."""

from collections.abc import Sequence

import torch

from torchpatch.pipeline.pages import NoisyPage

_MOST_PAGES, _SAMPLED_ROWS = 8, 128
_LEAST_GREY_SHARE = 0.5
_LEAST_SATURATION = 0.25


def is_grey_with_overlay(pages: Sequence[NoisyPage]) -> bool:
    """Whether most of the detail is exactly grey, and most of the other pixels are vivid.

    A colour sensor's noise leaves few pixels exactly grey. Compression can, but then many others are nearly grey.
    """
    first = pages[0]
    if len(first.pixels) != 3 or any(part is not None and len(part) > 1 for part in (first.sigma, first.mask)):
        return False
    sample = torch.cat([page.sampled_rows(_SAMPLED_ROWS) for page in pages[:: -(-len(pages) // _MOST_PAGES)]])
    darkest, brightest = sample.amin(1), sample.amax(1)
    is_grey, is_detail = darkest == brightest, sample.diff().abs().amax(1) > 0
    if (is_grey[..., 1:] & is_detail).sum() <= _LEAST_GREY_SHARE * is_detail.sum():
        return False
    span = brightest.nan_to_num(-torch.inf).max() - darkest.nan_to_num(torch.inf).min()
    chroma = (brightest - darkest)[darkest < brightest]
    return not len(chroma) or bool(chroma.median() > _LEAST_SATURATION * span)
