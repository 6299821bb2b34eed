"""Run a plan on a page, or on a few that are searched together, tile by tile."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpatch.checks import Sigma, as_map
from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.blind import Blind, Outcome, call_denoiser
from torchpatch.denoisers.missing import interpolate_missing
from torchpatch.noise import whitening
from torchpatch.noise.spread import centre_and_spread
from torchpatch.pipeline.defects import background_in_wide_holes, find_spikes, without_spikes
from torchpatch.pipeline.integers import round_keeping_light
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.plan import Plan
from torchpatch.pipeline.sequences import Run
from torchpatch.pipeline.settings import Settings
from torchpatch.pipeline.tiling import Tile, plan_tiles

_FULL_TILES_AT_ONCE = 16  # of grey pages. With more pages than this, the tiles shrink
_SLACK_ACROSS_PAGES = 1.4  # other pages expose noise beyond its estimated level, which must not be put back


@dataclass(frozen=True)
class PageFilter:
    """A page, with the measurements of all of it that its tiles share."""

    page: NoisyPage
    plan: Plan
    settings: Settings
    statistics: dict[str, Any]
    centre: Tensor
    spread: Tensor
    background: Tensor | None
    """The values for the wide holes, and NaN elsewhere."""
    limits: tuple[float, float]

    @classmethod
    def of(cls, page: NoisyPage, plan: Plan, settings: Settings, *, has_holes: bool) -> "PageFilter":
        batch = page.as_batch()  # four times the size of an 8-bit page, so it is not kept
        if page.sigma is None:
            statistics = Blind(plan.denoiser, strength=plan.strength).image_statistics(batch, model=plan.model)
        else:
            statistics = plan.denoiser.image_statistics(batch, plan.strength * page.sigma[None].to(batch))
        centre, spread = centre_and_spread(batch)
        background = background_in_wide_holes(batch) if has_holes else None
        limits = page.limits(within_depth=not plan.denoiser.deblurs)
        return cls(page, plan, settings, statistics, centre, spread, background, limits)

    def under(self, plan: Plan, settings: Settings) -> "PageFilter":
        """This filter with its measurements on the plan's device."""
        statistics = {
            name: part.to(plan.device) if isinstance(part, Tensor) else part for name, part in self.statistics.items()
        }
        centre, spread = self.centre.to(plan.device), self.spread.to(plan.device)
        return replace(self, plan=plan, settings=settings, statistics=statistics, centre=centre, spread=spread)

    def write(self, tile: Tile, estimate: Tensor, variance: Tensor | None, noisy: Tensor, *, few_counts: bool) -> None:
        if self.background is not None:
            guess = tile.read(self.background).to(estimate)
            estimate = torch.where(guess.isnan(), estimate, guess)
            variance = None if variance is None else torch.where(guess.isnan(), variance, self.spread.square())
        self.page.write(tile, (round_keeping_light(estimate, noisy) if few_counts else estimate)[0], self.limits)
        if self.page.error is not None and variance is not None:
            tile.write(self.page.error, variance[0])

    def tiles(self, pages: int) -> list[Tile]:
        """Plan the tiles, for this many pages at once."""
        denoiser, (channels, height, width) = self.plan.denoiser, self.page.pixels.shape
        margin = denoiser.reach if self.settings.margin is None else self.settings.margin
        if self.page.sigma is None:
            margin += denoiser._whitening_reach if self.settings.margin is None else whitening.REACH
        load = max(1, pages * (channels + 1) / 2 / _FULL_TILES_AT_ONCE)
        tile_size = self.settings.tile_size
        size = math.ceil(tile_size * denoiser._tile_scale if pages == 1 else tile_size / math.sqrt(load))
        return plan_tiles(height, width, size=size, reach=margin, period=denoiser.period)

    def mended(self, tile: Tile) -> tuple[Tensor, Tensor, Tensor]:
        """Interpolate over a tile's holes and spikes. Return it, where it is still data, and where the spikes were."""
        part = self.page.read(tile)
        noisy = part.as_batch().to(self.plan.device)
        valid = noisy.isfinite()

        def filled(image: Tensor) -> Tensor:
            if valid.all():
                return image
            return torch.where(valid, image, self.centre + interpolate_missing(image - self.centre, valid))

        def sigma_at(values: Tensor) -> Tensor:
            return self.statistics["model"].sigma_map(values) if part.sigma is None else part.sigma.to(values)

        mended = filled(noisy)
        spikes = valid & (self.settings.may_guess(part.sigma) and find_spikes(mended, sigma_at))
        return (filled(without_spikes(noisy, spikes)) if spikes.any() else mended), valid & ~spikes, spikes


def filter_pages(
    filters: Sequence[PageFilter], kept: slice, run: Run, advance: Callable[[int], None], *, few_counts: bool
) -> float:
    """Write the results of the `kept` pages. Return the number of pixels at which the last check put something back."""
    denoiser, doubted = filters[0].plan.denoiser, 0.0
    if len(filters) > 1:
        denoiser = _AcrossPages(denoiser, run)
    for tile in filters[0].tiles(len(filters)):
        noisy, valid, spikes = map(torch.cat, zip(*(each.mended(tile) for each in filters), strict=True))
        estimate, variance, doubted_share = _filter(denoiser, filters, tile, noisy, valid)
        estimate = estimate.masked_fill(spikes, torch.nan)  # a lone bright pixel may be a star, so it stays
        for index in range(len(filters))[kept]:
            own_variance = None if variance is None else variance[index, None]
            filters[index].write(tile, estimate[index, None], own_variance, noisy[index, None], few_counts=few_counts)
            doubted += doubted_share[index].item() * tile.area
            advance(tile.area)
    return doubted


def _filter(denoiser: Denoiser, filters: Sequence[PageFilter], tile: Tile, noisy: Tensor, valid: Tensor) -> Outcome:
    middle = filters[len(filters) // 2]
    strength = middle.plan.strength
    options: dict[str, Any] = middle.statistics | {"with_error": middle.page.error is not None}
    # Deep inside a hole there is nothing to fill from, and the page's median stands in.
    if denoiser.takes_mask and not valid.all() and valid.flatten(2).any(2).all():
        options["mask"] = valid
    sigmas = [tile.read(each.page.sigma) for each in filters if each.page.sigma is not None]
    if not sigmas:
        slack = _SLACK_ACROSS_PAGES if len(filters) > 1 else 1.0
        return Blind(denoiser, strength=strength)._run(noisy, slack=slack, **options)
    estimate, variance = call_denoiser(denoiser, noisy, strength * torch.stack(sigmas).to(noisy), **options)
    return Outcome(estimate, variance, noisy.new_zeros(len(noisy)))


class _AcrossPages(Denoiser):
    """Hands a batch of pages to a denoiser as one volume. All that surrounds it goes on working page by page."""

    def __init__(self, denoiser: Denoiser, run: Run) -> None:
        super().__init__()
        self.denoiser = copy.copy(denoiser)
        self.denoiser.frames, self.denoiser.isotropic = run.frames, run.isotropic
        self.takes_mask, self.takes_real_noise = denoiser.takes_mask, denoiser.takes_real_noise

    def forward(self, noisy: Tensor, sigma: Sigma = None, **options: Any) -> Tensor:
        return self._as_volume(self.denoiser, noisy, sigma, options)[0].transpose(0, 1)

    def with_error(self, noisy: Tensor, sigma: Sigma = None, **options: Any) -> tuple[Tensor, ...]:
        return tuple(
            each[0].transpose(0, 1) for each in self._as_volume(self.denoiser.with_error, noisy, sigma, options)
        )

    @staticmethod
    def _as_volume(call: Any, noisy: Tensor, sigma: Sigma, options: dict[str, Any]) -> Any:
        assert sigma is not None
        levels = as_map(sigma, noisy, "sigma")
        levels = levels[:1] if (levels == levels[:1]).all() else levels
        if "real_noise" in options:  # the pages share one noise model
            options["real_noise"] = options["real_noise"].map(lambda part: part[:1])
        if "mask" in options:
            options["mask"] = options["mask"].transpose(0, 1)[None]
        return call(noisy.transpose(0, 1)[None], levels.transpose(0, 1)[None], **options)

    @property
    def deblurs(self) -> bool:
        return self.denoiser.deblurs

    def suitable_sigma(self, total: Tensor, peak: Tensor) -> Tensor:
        return self.denoiser.suitable_sigma(total, peak)
