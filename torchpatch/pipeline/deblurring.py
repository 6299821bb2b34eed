"""Run `Deblur` on a page or a volume, block by block.

The noise is not whitened, as it is for a denoiser: a blur must be undone in the units in which it happened. The noise
model becomes a map of sigma instead.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchpatch.denoisers.deblur.levels import is_sparse, least_sigma
from torchpatch.ops.neighbourhoods import local_maximum, local_mean
from torchpatch.pipeline import srgb
from torchpatch.pipeline.defects import find_spikes
from torchpatch.pipeline.filtering import PageFilter
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.plan import Plan, sample_pages
from torchpatch.pipeline.psfs import is_3d
from torchpatch.pipeline.sequences import lines_in_depth
from torchpatch.pipeline.soundness import check_finite
from torchpatch.pipeline.tiling import Span, Tile, plan_spans, plan_tiles

_MOST_PAGES, _FULL_TILES_AT_ONCE = 48, 8  # that a block of a volume keeps
_VOLUME_MARGIN = 16  # beyond the PSF's radius. A volume's PSF is wide, and its margins cost three ways
_SURVEYED_VALUES, _SURVEYED_COLUMNS = 1 << 22, 1024
_FEWEST_SATURATED = 8  # fewer pixels may share the highest value by chance
_SATURATION_SLACK = 3  # in least sigmas. Compression leaves ripples in a blown highlight
_LAMP_REACH, _LAMP_DOUBT = 3, 5
_LEVEL_REACH = 2
_LOW_FREQUENCIES = 8  # of the 17 in a noise model's spectrum
_ROUNDING_NOISE = 12**-0.5


def is_deblur(plan: Plan) -> bool:
    return plan.denoiser.fits_blurred_data and plan.denoiser.deblurs


def find_volumes(pages: Sequence[NoisyPage], plan: Plan) -> list[list[int]]:
    """The numbers of the pages that are deblurred together. With a 2-D PSF they stand alone."""
    if is_3d(_psf_of(plan), len(pages[0].pixels)):
        lines = lines_in_depth(pages)
        if all(len(line) == 1 for line in lines):
            raise ValueError("psf is 3-D, but the image has no pages along a depth")
        return lines
    return [[number] for number in range(len(pages))]


@dataclass(frozen=True)
class Survey:
    """What the blocks of a page or a volume share."""

    psf: Tensor
    """It has five axes if the pages form a volume."""
    least_sigma: float
    floor: float | None
    saturation: float | None
    masks_spikes: bool
    white: float | None = None
    """The value of white, if the blur is undone in linear light."""
    statistics: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, pages: Sequence[NoisyPage], plan: Plan) -> "Survey":
        first, psf, sampled = pages[0], _psf_of(plan), sample_pages(pages)
        if is_3d(psf, len(first.pixels)):
            psf = psf[(None,) * (5 - psf.ndim)]
        batch, (lowest, highest, count) = torch.cat([page.encoded() for page in sampled], 2), _extremes(pages)
        least = 0.0 if first.pixels.is_floating_point() else _ROUNDING_NOISE
        if first.sigma is None:
            left = max(batch.shape[3] - _SURVEYED_COLUMNS, 0) // 2
            least = max(least, least_sigma(batch[..., left : left + _SURVEYED_COLUMNS]).item())
        is_clipped = count >= _FEWEST_SATURATED and lowest < highest
        survey = cls(
            psf,
            least,
            0.0 if lowest >= 0 else None,
            highest - _SATURATION_SLACK * least if is_clipped else None,
            not _is_spike(psf),
        )
        # Stars look sharper in any units that stretch them, and would lose their flux.
        if (
            len(pages) == 1
            and (white := srgb.white_of(first.sampled_rows(64), first.pixels.dtype))
            and not is_sparse(batch)
        ):
            survey = survey._with_best_light(first, batch, plan, white)
        step = 1 + math.isqrt(batch.numel() // _SURVEYED_VALUES)
        return replace(survey, statistics=survey._statistics([page.thinned(step) for page in sampled], plan))

    @property
    def is_volume(self) -> bool:
        return self.psf.ndim == 5

    def deblurred(self, images: Sequence[Tensor], pages: Sequence[NoisyPage], plan: Plan) -> Sequence[Tensor]:
        """Deblur one block, whose pages are each `(1, C, H, W)` with NaN where they are missing."""
        observed = [self._observed(image, page, plan) for image, page in zip(images, pages, strict=True)]
        batch, sigma = (torch.stack(parts, 2) if self.is_volume else parts[0] for parts in zip(*observed, strict=True))
        options = {name: part.to(batch) if isinstance(part, Tensor) else part for name, part in self.statistics.items()}
        saturation = self.saturation
        if saturation is not None and self.white is not None:  # rounding must not lift it above the pixels
            saturation = (1 - 1e-5) * srgb.to_linear(torch.tensor(saturation, device="cpu"), self.white).item()
        sharp = plan.denoiser(batch, sigma, psf=self.psf, floor=self.floor, saturation=saturation, **options)
        sharp = sharp if self.white is None else srgb.from_linear(sharp, self.white)
        return sharp.unbind(2) if self.is_volume else [sharp]

    def windows(self, count: int, period: int) -> list[Span]:
        """The parts of a volume's depth that are in memory at once."""
        margin = self.psf.shape[2] // 2 + _VOLUME_MARGIN // 2 if self.is_volume else 0
        return plan_spans(count, count if count <= _MOST_PAGES + 2 * margin else _MOST_PAGES, margin, period)

    def tiles(self, first: PageFilter, pages: int) -> list[Tile]:
        if not self.is_volume:
            return first.tiles(1)
        (channels, height, width), settings = first.page.pixels.shape, first.settings
        size = math.ceil(settings.tile_size / math.sqrt(max(1, pages * channels / _FULL_TILES_AT_ONCE)))
        margin = max(self.psf.shape[3:]) // 2 + _VOLUME_MARGIN if settings.margin is None else settings.margin
        return plan_tiles(height, width, size=size, reach=margin, period=first.plan.denoiser.period)

    def _observed(self, image: Tensor, page: NoisyPage, plan: Plan) -> tuple[Tensor, Tensor]:
        """A page's pixels and their sigma, in the units of the blur."""
        noise, means = page.noise, image
        if self.white is not None or not isinstance(noise, Tensor):
            known = image.isfinite()
            means = local_mean(torch.where(known, image, 0), _LEVEL_REACH) / local_mean(known.to(image), _LEVEL_REACH)
            means = means.nan_to_num(0, 0, 0)
        if isinstance(noise, Tensor):
            sigma = noise[None].to(image)
        else:  # correlated noise is strongest at the low frequencies, and those are what a blur has left
            excess = noise.spectrum[..., :_LOW_FREQUENCIES, :_LOW_FREQUENCIES].mean((2, 3)).max().item()
            sigma = math.sqrt(max(excess, 1)) * noise.sigma_map(means)
        sigma = plan.strength * sigma.clamp_min(self.least_sigma)
        if self.saturation is not None and page.sigma is None:
            sigma = sigma * _doubt_near_lamps(image >= self.saturation).to(sigma)
        if self.white is None:
            return image, sigma
        return srgb.to_linear(image, self.white), sigma * srgb.slope(means, self.white)

    def _statistics(self, pages: Sequence[NoisyPage], plan: Plan) -> dict[str, Any]:
        observed = [torch.broadcast_tensors(*self._observed(page.encoded(), page, plan)) for page in pages]
        join = torch.stack if self.is_volume else torch.cat
        return plan.denoiser.image_statistics(*(join(parts, 2) for parts in zip(*observed, strict=True)))

    def _with_best_light(self, page: NoisyPage, batch: Tensor, plan: Plan, white: float) -> "Survey":
        part = page.read(Tile(*(Span(cut, cut) for cut in srgb.busiest_part(batch, max(self.psf.shape[-2:])))))
        image, linear = part.encoded().to(plan.device), replace(self, white=white)
        results = (each.deblurred([image], [part], plan)[0] for each in (linear, self))
        return linear if srgb.rings_less(*results, white=white) else self


def deblur_pages(filters: Sequence[PageFilter], kept: slice, survey: Survey, advance: Callable[[int], None]) -> float:
    """Write the results of the `kept` pages, as `filter_pages` does. Nothing is ever put back."""
    for tile in survey.tiles(filters[0], len(filters)):
        parts = [each.page.read(tile) for each in filters]
        found = (each.mended(part, finds_spikes=survey.masks_spikes) for each, part in zip(filters, parts, strict=True))
        mended, valid, spikes = zip(*found, strict=True)
        sharp: Sequence[Tensor] = mended
        if any(each.any() for each in valid):
            images = [image.masked_fill(~known, torch.nan) for image, known in zip(mended, valid, strict=True)]
            sharp = survey.deblurred(images, parts, filters[0].plan)
            check_finite(filters[0].plan.name, sharp, mended)
        for index in range(len(filters))[kept]:
            estimate = sharp[index].masked_fill(spikes[index], torch.nan)
            filters[index].write(tile, estimate, None, mended[index], few_counts=False)
            advance(tile.area)
    return 0.0


def _psf_of(plan: Plan) -> Tensor:
    psf = plan.denoiser.psf
    assert isinstance(psf, Tensor)
    return psf.detach()


def _extremes(pages: Sequence[NoisyPage]) -> tuple[float, float, int]:
    """The lowest value, the highest, and how many pixels have that."""
    lowest, tops = math.inf, Counter[float]()
    for page in pages:
        batch = page.encoded()
        lowest = min(lowest, batch.nan_to_num(math.inf, math.inf, math.inf).min().item())
        top = batch.nan_to_num(-math.inf, -math.inf, -math.inf).max().item()
        tops[top] += int((batch == top).count_nonzero())
    return lowest, max(tops), tops[max(tops)]


def _doubt_near_lamps(is_saturated: Tensor) -> Tensor:
    """A factor on sigma. Beside a small blown highlight, the errors of the PSF and of JPEG are far above it."""
    blown = is_saturated.any(1, keepdim=True).float()
    is_small = (1 - 2 * local_mean(blown, 4 * _LAMP_REACH)).clamp_min(0)  # white paper is no lamp
    return 1 + _LAMP_DOUBT * is_small * local_maximum(blown, _LAMP_REACH)


def _is_spike(psf: Tensor) -> bool:
    """Whether a point source would be taken for a hot pixel."""
    planes = psf.reshape(-1, *psf.shape[-2:]).cpu().float()
    sharpest = torch.nn.functional.pad(planes[planes.flatten(1).amax(1).argmax()], (3, 3, 3, 3))[None, None]
    return bool(find_spikes(sharpest, lambda values: 1e-3 * sharpest.max().expand_as(values)).any())
