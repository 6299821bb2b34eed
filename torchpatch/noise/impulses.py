"""Salt and pepper: pixels that have been replaced, at random, by one bright or one dark value.

Stars and clipped noise also stand out from their neighbours, but by varying amounts, or in clusters. Single photons
do so in whole steps from a ground that has no others.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from torchpatch.ops.neighbourhoods import local_mean

_LEAST_STEPS, _LEAST_SHARE_OF_RANGE = 3, 1 / 4  # how far a value must lie from its ground to be told from it
_NEAR, _MOST_NEAR_MISSES = 0.8, 0.25  # as a share of the way to the value, and for each hit
_FEWEST_HITS, _LEAST_RATE_ALONE = 5, 0.01  # salt alone may be hot pixels or saturated stars, unless it is dense
_MOST_PHOTONS = 30  # with more, a photon is too small a step to pass for an impulse
_MOST_RATE_FOR_3X3 = 0.04
_LINE_REACH = 3


class Impulse(NamedTuple):
    value: float
    rate: float
    tolerance: float
    """Where most pixels lie this close to the value, it belongs to the scene."""


def find_impulses(batch: Tensor) -> tuple[Impulse, ...]:
    """Return the pepper, the salt, both or neither of `(B, C, H, W)`, which may hold NaN."""
    if min(batch.shape[2:]) < 8:
        return ()
    batch = batch.cpu().nan_to_num(torch.nan, torch.nan, torch.nan)
    image, up, down = batch[..., 1:-1, 1:-1], batch[..., :-2, 1:-1], batch[..., 2:, 1:-1]
    left, right = batch[..., 1:-1, :-2], batch[..., 1:-1, 2:]
    # The middle two of the four neighbours. A pixel is judged by the one that flatters it least.
    middle = up.minimum(down).maximum(left.minimum(right)), up.maximum(down).minimum(left.maximum(right))
    grounds = {-1: torch.minimum(*middle), 1: torch.maximum(*middle)}
    least = {sign: _LEAST_SHARE_OF_RANGE * _range(sign * image, sign * ground) for sign, ground in grounds.items()}
    commonest = {sign: _commonest(image[sign * (image - ground) > least[sign]]) for sign, ground in grounds.items()}
    values = {sign: value for sign, value in commonest.items() if value is not None}
    if not values or _are_counts(batch):
        return ()
    scene = batch.masked_fill(torch.isin(batch, batch.new_tensor([*values.values()])), torch.nan)
    step = scene.diff().abs().nanmean().nan_to_num(torch.inf).item()
    found, hits = [], 0.0
    for sign, value in values.items():
        is_far = sign * (value - grounds[sign]) > max(_LEAST_STEPS * step, least[sign])
        if rate := _rate(batch, grounds[sign], is_far, value):
            found.append(Impulse(value, rate, 2 * step))
            hits += rate * int(is_far.sum())
    is_on_bare_ground = (image == grounds[1]).sum() > image.isfinite().sum() / 2  # as a drawing's dots are
    if len(found) == 1 and (hits < _LEAST_RATE_ALONE * image.isfinite().sum() or is_on_bare_ground):
        return ()
    return tuple(found)


def mark_impulses(batch: Tensor, impulses: tuple[Impulse, ...]) -> Tensor:
    """Whether each pixel of `(B, C, H, W)` is an impulse. Those of a saturated or a black area or line are not."""
    marks = torch.zeros_like(batch, dtype=torch.bool)
    for value, rate, tolerance in impulses:
        is_close = ((batch - value).abs() <= tolerance).to(batch.dtype)
        is_in_area = local_mean(is_close, 1 if rate < _MOST_RATE_FOR_3X3 else 2) > 0.5
        marks |= (batch == value) & ~is_in_area & ~_is_on_line(is_close)
    return marks


def _is_on_line(is_close: Tensor) -> Tensor:
    """Whether a pixel lies in a run along a row or a column that is too long for chance, as a frame's border does."""

    if min(is_close.shape[2:]) <= 2 * _LINE_REACH:
        return is_close < 0

    def opened(*reach: int) -> Tensor:
        window = [2 * each + 1 for each in reach]
        return max_pool2d((avg_pool2d(is_close, window, 1, reach) > 0.99).to(is_close.dtype), window, 1, reach) > 0

    return opened(0, _LINE_REACH) | opened(_LINE_REACH, 0)


def _range(image: Tensor, ground: Tensor) -> float:
    """From the darkest ground to the brightest pixel. Pepper has no say, so salt is judged alike with and without."""
    return (image.nan_to_num(-torch.inf).max() - ground.flatten()[::7].nanquantile(0.05)).item()


def _commonest(values: Tensor) -> float | None:
    """The value that makes up much of these, if one does."""
    if len(values) < _FEWEST_HITS:
        return None
    distinct, counts = values.unique(return_counts=True)
    return distinct[counts.argmax()].item() if counts.max() >= max(_FEWEST_HITS, len(values) / 10) else None


def _are_counts(batch: Tensor) -> bool:
    """Whether nearly all values lie on a few even steps, as those of sparse photons or of a dithered picture do."""
    sample = batch.flatten()[:: 1 + batch.numel() // 20_000]
    levels = sample[sample.isfinite()].unique()[:_MOST_PHOTONS].double()
    if len(levels) < 2:
        return False
    steps = (levels - levels[0]) / (levels[1] - levels[0])
    return len(levels) < _MOST_PHOTONS and bool(((steps - steps.round()).abs() < 1e-3).all() & (steps[:3].max() < 2.5))


def _rate(batch: Tensor, ground: Tensor, is_far: Tensor, value: float) -> float:
    """The share of the pixels far from `value` that have been set to it, or 0 if they did not get it by chance."""
    image = batch[..., 1:-1, 1:-1]
    hits = is_far & (image == value)
    count = int(hits.sum())
    near_misses = int((is_far & ((image - ground) / (value - ground) > _NEAR)).sum()) - count
    if count < _FEWEST_HITS or near_misses > _MOST_NEAR_MISSES * count:
        return 0.0
    rate = count / int(is_far.sum())
    # On a thin line, two of a pixel's eight neighbours share its value.
    alike = (9 * local_mean((batch == value).float(), 1)[..., 1:-1, 1:-1][hits].mean().item() - 1) / 8
    return rate if alike < rate + 1 / 12 else 0.0
