"""Average each page with the parts of its neighbours that show the same, so that the networks see less noise."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchpatch.backends.selection import recomputed
from torchpatch.ops.grid import binomial_blur
from torchpatch.ops.tracking import Motion
from torchpatch.ops.volume_layout import by_page

_CELL = 4  # the side of the squares whose pixels share their weights
_BLUR_GAIN, _BAND_GAIN = 0.273, 0.234  # what a blur, and the band of `_events`, leave of white noise's deviation
_FINE_RATE, _COARSE_ALLOWANCE = 4.0, 1.8
_FAINTEST_EVENT, _SURE_EVENT = 3.5, 5.0  # in standard deviations
_LEAST_WEIGHT = 0.2  # with less agreement than this around it, an event is doubted
_MOST_EXCESS = 4
_FAR = 1e4  # in sigmas


class Merged(NamedTuple):
    """Five montages."""

    image: Tensor
    sigma: Tensor
    events: Tensor
    """From 0 to 1: where a page shows a small thing that its neighbours lack, though they show all around it."""
    change: Tensor
    """How far the neighbours that agree nearby lie above a page, in units that give noise a variance of 1."""
    shortfall: Tensor
    """The factor by which the noise is stronger than it was said to be: 1, unless sigma was estimated."""


def merge_pages(noisy: Tensor, sigma: Tensor, motion: Motion, *, is_estimated: bool) -> Merged:
    """Pages move by whole pixels, so the noise stays white. Their sides must be multiples of 4."""
    variance, pages = sigma.square(), motion.pages
    parts = [recomputed(_merge_page, page, motion, noisy, variance, is_estimated) for page in range(pages)]
    image, variance, events, change, excess = (torch.cat(each, 3) for each in zip(*parts, strict=True))
    return Merged(image, by_page(binomial_blur, variance, pages).sqrt(), events, change, excess.sqrt())


def _merge_page(page: int, motion: Motion, noisy: Tensor, variance: Tensor, is_estimated: bool) -> tuple[Tensor, ...]:
    if variance.shape[2:] == (1, 1):
        (aligned,), own_variance, variances = motion.align(page, noisy), variance, variance[:, :, None]
    else:
        aligned, variances = motion.align(page, noisy, variance)
        own_variance, variances = variances[:, :, 0], variances[:, :, 1:]
    own, differences = aligned[:, :, 0], (aligned[:, :, 1:] - aligned[:, :, :1]).nan_to_num(_FAR, _FAR, _FAR)
    scaled = differences * (variances + own_variance[:, :, None]).rsqrt()
    excess = _excess_variance(own * own_variance.rsqrt(), scaled) if is_estimated else torch.ones_like(own[:, :1])
    agreement = _agreement(scaled * excess[:, :, None].rsqrt() if is_estimated else scaled)

    def sums(cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of the weighted differences, of the weights, and of the noise that they let in."""
        weights = _enlarged(cells.unflatten(0, (noisy.shape[0], -1)).transpose(1, 2))
        if variance.shape[2:] != (1, 1):
            weights = weights * (own_variance[:, :, None] / variances)
        return (weights * differences).sum(2), weights.sum(2), (weights.square() * variances).sum(2)

    # An event spoils the agreement where it lies, so it is judged by the pages that agree around it.
    pull, total, noise = sums(binomial_blur(agreement, 3).square())
    change = pull * (excess * (noise + (total.square() + _LEAST_WEIGHT**2) * own_variance)).rsqrt()
    events = _events(change)
    pull, total, noise = sums(agreement)
    trust = 1 - events.amax(1, keepdim=True)
    total = 1 + trust * total
    left = (own_variance + trust.square() * noise) / total.square()
    return own + trust * pull / total, left, events, change, excess


def _excess_variance(page: Tensor, differences: Tensor) -> Tensor:
    """Correct a noise level that was put too low, as happens at about one photon a pixel. Both are in its units.

    The page's finest detail and each difference's coarser detail all hold the noise, so the least of them bounds it.
    """
    planes = differences.transpose(1, 2).flatten(0, 1)
    steps = page[..., ::2, :] - page[..., 1::2, :]
    finest = ((steps[..., ::2] - steps[..., 1::2]) / 2).nan_to_num(0, 0, 0)

    def power(halved: Tensor) -> Tensor:
        cells = avg_pool2d(halved.square().mean(1, keepdim=True), 2)
        return binomial_blur(binomial_blur(cells), 2).unflatten(0, (page.shape[0], -1)).amin(1)

    least = torch.minimum(power(finest), power(2 * avg_pool2d(planes, 2)))
    return _enlarged(least.clamp(1, _MOST_EXCESS))


def _agreement(differences: Tensor) -> Tensor:
    """From `(B, C, N, H, W)`, where noise has variance 1, to cells `(B * N, 1, h, w)` that are 1 if that is all.

    Fine detail tells whether two pages are in line, and coarse detail whether something faint has changed.
    """
    planes = differences.transpose(1, 2).flatten(0, 1)
    halved = 2 * avg_pool2d(planes, 2)
    power = (avg_pool2d(planes.square(), 2) + halved.square()).mean(1, keepdim=True) / 2
    fine = binomial_blur(avg_pool2d(power, 2))
    coarse = binomial_blur(avg_pool2d(binomial_blur(halved).square(), 2)) / _BLUR_GAIN**2
    excess = _FINE_RATE * (fine - 1).relu() + (coarse - _COARSE_ALLOWANCE).relu().sum(1, keepdim=True)
    return (-excess.clamp_max(20)).exp()


def _enlarged(cells: Tensor) -> Tensor:
    return cells[..., None, :, None].expand(*cells.shape[:-1], _CELL, -1, _CELL).flatten(-2).flatten(-3, -2)


def _events(difference: Tensor) -> Tensor:
    """Find the spots in a page's difference from the mean of its neighbours, where noise has variance 1."""
    smooth = binomial_blur(difference)
    height = (smooth - binomial_blur(smooth, 3)).abs() / _BAND_GAIN
    peaks = ((height - _FAINTEST_EVENT) / (_SURE_EVENT - _FAINTEST_EVENT)).clamp(0, 1)
    return (3 * binomial_blur(peaks)).clamp_max(1)
