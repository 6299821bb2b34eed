"""Run a plan on a page, or on a few that are searched together, tile by tile."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.inference import is_finite
from torchpatch.checks import Sigma, as_map
from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.missing import interpolate_missing
from torchpatch.denoisers.real_noise import Outcome, WhiteNoiseTask, whitened_statistics
from torchpatch.denoisers.wrapper import Wrapper
from torchpatch.heap import TILES_BETWEEN_RELEASES, release_holes
from torchpatch.noise import whitening
from torchpatch.noise.model import NoiseModel
from torchpatch.noise.spread import centre_and_spread
from torchpatch.pipeline.defects import background_in_wide_holes, find_spikes, without_spikes
from torchpatch.pipeline.integers import round_keeping_light
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.plan import Plan
from torchpatch.pipeline.sequences import Run
from torchpatch.pipeline.settings import Settings
from torchpatch.pipeline.soundness import Checked
from torchpatch.pipeline.tiling import Tile, plan_tiles

_FULL_TILES_AT_ONCE = 16  # of grey pages. With more pages than this, the tiles shrink
_MOST_COLOURS, _LEAST_TILE_OF_BANDS = 4, 256  # with more channels the tiles shrink, until margins would dominate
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
    def of(
        cls, page: NoisyPage, plan: Plan, settings: Settings, statistics: dict[str, Any] | None = None
    ) -> "PageFilter":
        batch = page.encoded()  # four times the size of an 8-bit page, so it is not kept
        if statistics is None and page.sigma is None:
            assert page.model is not None
            statistics = whitened_statistics(plan.denoiser, batch, page.model, plan.strength)
        elif statistics is None:
            assert page.sigma is not None
            statistics = plan.denoiser.image_statistics(batch, plan.strength * page.sigma[None].to(batch))
        centre, spread = centre_and_spread(batch)
        background = background_in_wide_holes(batch) if page.has_holes else None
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
        if not self.page.kind.is_additive:
            part = self.page.read(tile)
            estimate = part.kind.decode(estimate, part.without_impulses().to(estimate), part.noise.to(estimate))
            variance = None if variance is None else part.kind.decode_variance(variance, estimate)
        self.page.write(tile, (round_keeping_light(estimate, noisy) if few_counts else estimate)[0], self.limits)
        if self.page.error is not None and variance is not None:
            tile.write(self.page.error, variance[0])

    def tiles(self, pages: int) -> list[Tile]:
        """Plan the tiles, for this many pages at once."""
        denoiser, (channels, height, width) = self.plan.denoiser, self.page.pixels.shape
        tile_size, is_whitened = self.settings.tile_size, self.page.sigma is None
        size, margin = denoiser.tile_and_margin(tile_size, whitened=is_whitened)
        if self.settings.margin is not None:
            margin = self.settings.margin + (whitening.REACH if is_whitened else 0)
        margin += self.page.kind.reach
        if pages > 1:
            size = math.ceil(tile_size / math.sqrt(max(1, pages * (channels + 1) / 2 / _FULL_TILES_AT_ONCE)))
        elif channels > _MOST_COLOURS:
            size = max(math.ceil(size / math.sqrt(channels / 2)), min(size, _LEAST_TILE_OF_BANDS))
        return plan_tiles(height, width, size=size, reach=margin, period=denoiser.period)

    def mended(self, part: NoisyPage, *, finds_spikes: bool = True) -> tuple[Tensor, Tensor, Tensor]:
        """Interpolate over a tile's holes and spikes. Return it, where it is still data, and where the spikes were."""
        noisy = part.encoded().to(self.plan.device).contiguous()
        valid = is_finite(noisy)

        def filled(image: Tensor) -> Tensor:
            if valid.all():
                return image
            return torch.where(valid, image, self.centre + interpolate_missing(image - self.centre, valid))

        def sigma_at(values: Tensor) -> Tensor:
            return part.noise.sigma_map(values) if isinstance(part.noise, NoiseModel) else part.noise.to(values)

        mended = filled(noisy)
        spikes = valid & (finds_spikes and self.settings.may_guess(part.sigma) and find_spikes(mended, sigma_at))
        return (filled(without_spikes(noisy, spikes)) if spikes.any() else mended), valid & ~spikes, spikes


class PreparedTile(NamedTuple):
    """One tile of some pages, with its margin."""

    task: WhiteNoiseTask
    noisy: Tensor
    """With holes and spikes interpolated."""
    valid: Tensor
    spikes: Tensor


def prepare_tile(denoiser: Denoiser, filters: Sequence[PageFilter], tile: Tile) -> PreparedTile:
    parts = [each.page.read(tile) for each in filters]
    noisy, valid, spikes = map(torch.cat, zip(*map(PageFilter.mended, filters, parts), strict=True))
    if sigmas := [part.sigma for part in parts if part.sigma is not None]:
        sigma = torch.stack(sigmas).to(noisy)
        return PreparedTile(WhiteNoiseTask(denoiser, noisy, sigma, sigma), noisy, valid, spikes)
    model = NoiseModel.cat([part.model for part in parts if part.model is not None])
    return PreparedTile(WhiteNoiseTask.of(denoiser, noisy, model), noisy, valid, spikes)


def filter_pages(
    filters: Sequence[PageFilter], kept: slice, run: Run, advance: Callable[[int], None], *, few_counts: bool
) -> float:
    """Write the results of the `kept` pages. Return the number of pixels at which something was put back."""
    denoiser, put_back = filters[0].plan.denoiser, 0.0
    if len(filters) > 1:
        denoiser = _AcrossPages(denoiser, run)
    denoiser = Checked(denoiser, filters[0].plan.name)
    for number, tile in enumerate(filters[0].tiles(len(filters)), 1):
        for share in _filter_tile(denoiser, filters, kept, tile, few_counts=few_counts):
            put_back += share * tile.area
            advance(tile.area)
        if number % TILES_BETWEEN_RELEASES == 0:
            release_holes()
    return put_back


def _filter_tile(
    denoiser: Denoiser, filters: Sequence[PageFilter], kept: slice, tile: Tile, *, few_counts: bool
) -> list[float]:
    """Write one tile of each kept page. Return the share of each that was put back."""
    prepared = prepare_tile(denoiser, filters, tile)
    estimate, variance, put_back_share = _filter(prepared, filters)
    estimate = estimate.masked_fill(prepared.spikes, torch.nan)  # a lone bright pixel may be a star, so it stays
    for index in range(len(filters))[kept]:
        own_variance, noisy = None if variance is None else variance[index, None], prepared.noisy[index, None]
        filters[index].write(tile, estimate[index, None], own_variance, noisy, few_counts=few_counts)
    return [share.item() for share in put_back_share[kept]]


def _filter(prepared: PreparedTile, filters: Sequence[PageFilter]) -> Outcome:
    middle, valid = filters[len(filters) // 2], prepared.valid
    options: dict[str, Any] = middle.statistics | {"with_error": middle.page.error is not None}
    # Deep inside a hole there is nothing to fill from, and the page's median stands in.
    if prepared.task.denoiser.takes_mask and not valid.all() and valid.flatten(2).any(2).all():
        options["mask"] = valid
    return prepared.task.run(middle.plan.strength, _SLACK_ACROSS_PAGES if len(filters) > 1 else 1.0, **options)


class _AcrossPages(Wrapper):
    """Hands a batch of pages to a denoiser as one volume. All that surrounds it goes on working page by page."""

    def __init__(self, denoiser: Denoiser, run: Run) -> None:
        super().__init__(copy.copy(denoiser))
        self.denoiser.frames, self.denoiser.isotropic = run.frames, run.isotropic

    def around(self, call: Any, noisy: Tensor, sigma: Sigma, options: dict[str, Any]) -> tuple[Tensor, ...]:
        assert sigma is not None
        levels = as_map(sigma, noisy, "sigma")
        levels = levels[:1] if (levels == levels[:1]).all() else levels
        if "real_noise" in options:  # the pages share one transform
            options["real_noise"] = options["real_noise"].map(lambda part: part[:1])
        if "mask" in options:
            options["mask"] = options["mask"].transpose(0, 1)[None]
        results = call(noisy.transpose(0, 1)[None], levels.transpose(0, 1)[None], **options)
        return tuple(each[0].transpose(0, 1) for each in results)
