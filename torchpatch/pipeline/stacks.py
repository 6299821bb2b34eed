"""Denoise the pages of a stack: set aside what is not data, make one plan, and then go tile by tile."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch

from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.foreign import in_eval_mode
from torchpatch.pipeline.devices import CPU, Placement, device_for
from torchpatch.pipeline.filtering import PageFilter, filter_pages
from torchpatch.pipeline.integers import check_result_type, has_nothing_to_remove, holds_few_counts
from torchpatch.pipeline.mosaics import looks_like_mosaic
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.plan import Plan, make_plan, name_of
from torchpatch.pipeline.sequences import Run, find_runs
from torchpatch.pipeline.settings import Report, Settings

_MOST_DOUBTED_SHARE = 0.25


def denoise_stack(pages: Sequence[NoisyPage], settings: Settings, advance: Callable[[int], None]) -> list[Report]:
    """Fill in the results of pages of one shape and dtype. `advance` is told the area of each tile that is done."""
    takes_grey = isinstance(settings.method, str | Denoiser)  # a foreign network may insist on three channels
    if takes_grey and all(page.is_grey() for page in pages):
        pages = [page.first_channel() for page in pages]
    declared = () if settings.nodata is None else (settings.nodata,)
    pages = [replace(page, nodata=(*page.nodata, *declared), fill=settings.fill) for page in pages]
    noiseless = settings.strength == 0 or all(page.sigma is not None and not page.sigma.any() for page in pages)
    has_task = settings.psf is not None or pages[0].mask is not None or pages[0].error is not None
    if noiseless and not has_task:
        check_result_type(pages, fills=False)
        advance(sum(page.area for page in pages))
        return [Report(name_of(settings.method), "none, so the image is copied")]

    pages = [page.with_sentinels() for page in pages]
    check_result_type(pages, fills=settings.fill)
    if not _is_mosaic(pages[len(pages) // 2], settings):
        return [_denoise_pages(pages, settings, advance)]
    planes = ([page.colour_plane(*place) for page in pages] for place in itertools.product(range(2), repeat=2))
    reports = [_denoise_pages(plane, settings, advance) for plane in planes]
    return [replace(each, noise=f"{each.noise} (Bayer plane {number})") for number, each in enumerate(reports, 1)]


def _is_mosaic(page: NoisyPage, settings: Settings) -> bool:
    channels, *sides = page.pixels.shape
    if channels > 1 or min(sides) < 2 or settings.psf is not None or not settings.may_guess(page.sigma):
        return False
    return page.is_mosaic or looks_like_mosaic(page.as_batch()[0, 0])


def _denoise_pages(pages: Sequence[NoisyPage], settings: Settings, advance: Callable[[int], None]) -> Report:
    defects = [page.count_defects() for page in pages]
    filled, kept = map(sum, zip(*defects, strict=True))
    area = sum(page.area for page in pages)
    if filled + kept >= area and all(page.is_all_missing() for page in pages):
        if filled:
            raise ValueError(f"no pixel is valid: all {area:,} are NaN, infinite or masked out")
        advance(area)
        return Report(name_of(settings.method), "none, since no pixel is data", kept=kept)
    placement = Placement(device_for(pages[0], settings), settings.tile_size)
    if pages[0].pixels.is_mps or all(page.fits_float32() for page in pages):
        pages = [replace(page, single_precision=True) for page in pages]
    elif placement.device.type == "mps":  # Apple's GPUs have no float64
        placement.device = CPU
    plan = placement.attempt(lambda: make_plan(pages, placement.applied_to(settings), has_holes=filled > 0))
    has_task = filled or plan.denoiser.deblurs or pages[0].error is not None
    if plan.model is not None and has_nothing_to_remove(pages[0], plan.model) and not has_task:
        advance(area)
        return Report(plan.name, "no noise found. To denoise all the same, give its level with --sigma", kept=kept)
    few_counts = plan.model is not None and holds_few_counts(pages[len(pages) // 2], plan.model)
    with torch.no_grad(), in_eval_mode(plan.denoiser):
        runs = find_runs(pages, plan)
        worker = _Worker(plan, settings, placement, advance, few_counts)
        doubted = sum(worker.filter_run(run, pages, [holes > 0 for holes, _ in defects]) for run in runs)
    if doubted > _MOST_DOUBTED_SHARE * area:
        warnings.warn(
            f"in {doubted / area:.0%} of the image, what was removed did not look like noise and was put back: "
            "give the noise level with --sigma (sigma= in Python)",
            stacklevel=6,
        )
    searched = sum(len(run.numbers) for run in runs if len(run.numbers) > 1) if plan.frames > 1 else None
    return Report(plan.name, plan.noise, filled, kept, plan.tuned, len(pages), searched)


@dataclass
class _Worker:
    """Goes through a stack window by window, and repeats a window that did not fit the device."""

    plan: Plan
    settings: Settings
    placement: Placement
    advance: Callable[[int], None]
    few_counts: bool

    def filter_run(self, run: Run, pages: Sequence[NoisyPage], has_holes: Sequence[bool]) -> float:
        doubted, filters = 0.0, dict[int, PageFilter]()
        for window in run.windows():
            # A page that the last window has written to keeps its filter, which alone still has its noisy pixels.
            filters = {
                each: filters.get(each)
                or PageFilter.of(pages[each].detached(), self.plan, self.settings, has_holes=has_holes[each])
                for each in run.numbers[window.read]
            }
            work = partial(self._filter_window, [*filters.values()], window.kept_in_read, run)
            doubted += self.placement.attempt(work, is_tiled=True)
        return doubted

    def _filter_window(self, filters: Sequence[PageFilter], kept: slice, run: Run) -> float:
        self.plan, done = self.plan.on(self.placement.device), []
        settings = self.placement.applied_to(self.settings)

        def advance(area: int) -> None:
            done.append(area)
            self.advance(area)

        try:
            filters = [each.under(self.plan, settings) for each in filters]
            return filter_pages(filters, kept, run, advance, few_counts=self.few_counts)
        except RuntimeError:
            self.advance(-sum(done))
            raise
