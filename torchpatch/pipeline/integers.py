"""Whether the result's type can hold the result."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.pipeline.messages import warn
from torchpatch.pipeline.pages import NoisyPage, dtype_range, exact_dtype

_MOST_VARIANCE = 3.0  # in levels². Denoising leaves a tenth of it or less, which is about what rounding adds
_LEAST_GAIN = 0.5  # in levels a photon
_MOST_RANK = 0.995
_FEWEST_LEVELS = 8
_MOST_ROUNDING_NOISE = 0.6  # in levels: twice that of rounding alone
_MAP_SIDE = 32
_ADVICE = "ask for floats with --dtype float32 (dtype= in Python)"


def check_result_type(pages: Sequence[NoisyPage], *, fills: bool) -> None:
    """Refuse a dtype that cannot mark the pixels that are not data, and warn of one that loses the image's values."""
    dtype = pages[0].result.dtype
    if dtype == pages[0].pixels.dtype:
        return
    name, (lowest, highest) = str(dtype).removeprefix("torch."), dtype_range(dtype)
    least, largest = math.inf, -math.inf
    for page in pages:
        stays = page.kept() if fills else page.kept() | ~page.pixels.to(exact_dtype(page.pixels.dtype)).isfinite()
        marks = page.pixels.cpu().double()[stays.cpu()].unique()
        fits = (lowest <= marks) & (marks <= highest) | (~marks.isfinite() & dtype.is_floating_point)
        if not fits.all():
            raise ValueError(f"{name} cannot hold {marks[~fits][0].item():g}, which marks pixels that are not data")
        batch = page.as_batch()
        least = min(least, batch.nan_to_num(math.inf, math.inf, math.inf).min().item())
        largest = max(largest, batch.nan_to_num(-math.inf, -math.inf, -math.inf).max().item())
    overshoot = (largest - least) / 4  # noise strays beyond the range of the picture
    is_coarse = pages[0].pixels.is_floating_point() and not dtype.is_floating_point
    if (
        least + overshoot < lowest
        or largest - overshoot > highest
        or (is_coarse and 0 < largest - least < _FEWEST_LEVELS)
    ):
        warn(f"{name} cannot hold values from {least:g} to {largest:g} well: {_ADVICE}")


def has_nothing_to_remove(page: NoisyPage) -> bool:
    """Whether there is no noise, or little more than that of rounding, which an integer result would get again."""
    assert page.model is not None
    is_integer = not page.pixels.is_floating_point() and not page.result.is_floating_point()
    level = page.model.sigmas.max() * page.model.factor_map(_MAP_SIDE, _MAP_SIDE).max()
    return bool(level <= (_MOST_ROUNDING_NOISE if is_integer and page.kind.takes_sigma else 0))


def holds_few_counts(page: NoisyPage) -> bool:
    """Whether rounding would lose much of the light, as it does with a few photons a pixel. If so, warn."""
    model = page.model
    if model is None or page.result.is_floating_point() or not page.kind.is_additive:
        return False
    sample = page.sampled_rows(256)
    typical = sample.nanquantile(0.5, -1, keepdim=True, interpolation="lower").nanmean(-2, keepdim=True).nan_to_num()
    variance, brighter = (model.sigma_map(typical + step).square() for step in (0, 1))
    if not torch.any((variance < _MOST_VARIANCE) & (brighter - variance > _LEAST_GAIN)):
        return False
    warn(f"integers cannot hold a result of so few counts, so much of the noise is left: {_ADVICE}")
    return True


def round_keeping_light(estimate: Tensor, noisy: Tensor) -> Tensor:
    """Round so many pixels up that each channel keeps its total.

    A pixel's claim is its fraction plus the rank of its own count in Poisson's law, so the light stays where it was
    seen. A count that the estimate cannot explain stays whole.
    """
    values, counts = (image.cpu().flatten(2) for image in (estimate, noisy))
    black = counts.amin(-1, keepdim=True)
    mean = (values - black).nan_to_num().clamp_min(1e-9)
    fewer, no_more = (torch.special.gammaincc(counts - black + extra, mean) for extra in (0, 1))
    chance = torch.rand(mean.shape, generator=torch.Generator().manual_seed(0), dtype=mean.dtype, device="cpu")
    stays = (fewer > _MOST_RANK) | values.isnan()
    rounded = torch.where(stays, counts, values.floor())
    claims = torch.where(stays | (values == rounded), -1, values - rounded + fewer.lerp(no_more, chance))
    ups = claims.argsort(descending=True).argsort() < (counts - rounded).sum(-1, keepdim=True).round()
    return (rounded + (ups & (claims >= 0))).where(~values.isnan(), values).view(estimate.shape).to(estimate.device)
