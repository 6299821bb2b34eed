"""All that is decided about a stack before any of it is filtered: what is data, what the noise is, and the plan."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.blind import unwrap
from torchpatch.pipeline.devices import CPU, Placement, device_for
from torchpatch.pipeline.integers import check_result_type, has_nothing_to_remove
from torchpatch.pipeline.mosaics import looks_like_mosaic
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.plan import Plan, make_plan, name_of
from torchpatch.pipeline.settings import Report, Settings


@dataclass(frozen=True)
class PreparedStack:
    """Pages that share a plan."""

    pages: Sequence[NoisyPage]
    settings: Settings
    report: Report
    plan: Plan | None = None
    """`None` if the pages stay as they are."""
    placement: Placement | None = None


def prepare_stack(pages: Sequence[NoisyPage], settings: Settings) -> Iterator[PreparedStack]:
    """Prepare pages of one shape and dtype. A Bayer mosaic gives four stacks."""
    # The noise model is applied here, to whole pages, so of a `Blind` only its denoiser and options are needed.
    method, strength = unwrap(settings.method)
    settings = replace(settings, method=method, strength=strength * settings.strength)
    takes_grey = isinstance(settings.method, str | Denoiser)  # a foreign network may insist on three channels
    if takes_grey and all(page.is_grey() for page in pages):
        pages = [page.first_channel() for page in pages]
    declared = () if settings.nodata is None else (settings.nodata,)
    pages = [replace(page, nodata=(*page.nodata, *declared), fill=settings.fill) for page in pages]
    noiseless = settings.strength == 0 or all(page.sigma is not None and not page.sigma.any() for page in pages)
    has_task = settings.psf is not None or pages[0].mask is not None or pages[0].error is not None
    if noiseless and not has_task:
        check_result_type(pages, fills=False)
        yield PreparedStack(pages, settings, Report(name_of(settings.method), "none, so the image is copied"))
        return

    pages = [page.with_sentinels() for page in pages]
    check_result_type(pages, fills=settings.fill)
    if not _is_mosaic(pages[len(pages) // 2], settings):
        yield _planned(pages, settings)
        return
    for number, place in enumerate(itertools.product(range(2), repeat=2), 1):
        plane = _planned([page.colour_plane(*place) for page in pages], settings)
        yield replace(plane, report=replace(plane.report, noise=f"{plane.report.noise} (Bayer plane {number})"))


def _is_mosaic(page: NoisyPage, settings: Settings) -> bool:
    channels, *sides = page.pixels.shape
    if channels > 1 or min(sides) < 2 or settings.psf is not None or not settings.may_guess(page.sigma):
        return False
    return page.is_mosaic or looks_like_mosaic(page.as_batch()[0, 0])


def _planned(pages: Sequence[NoisyPage], settings: Settings) -> PreparedStack:
    defects = [page.count_defects() for page in pages]
    filled, kept = map(sum, zip(*defects, strict=True))
    area = sum(page.area for page in pages)
    if filled + kept >= area and all(page.is_all_missing() for page in pages):
        if filled:
            raise ValueError(f"no pixel is valid: all {area:,} are NaN, infinite or masked out")
        return PreparedStack(
            pages, settings, Report(name_of(settings.method), "none, since no pixel is data", kept=kept)
        )
    pages = [replace(page, has_holes=holes > 0) for page, (holes, _) in zip(pages, defects, strict=True)]
    placement = Placement(device_for(pages[0], settings), settings.tile_size)
    if pages[0].pixels.is_mps or all(page.fits_float32() for page in pages):
        pages = [replace(page, single_precision=True) for page in pages]
    elif placement.device.type == "mps":  # Apple's GPUs have no float64
        placement.device = CPU
    plan = placement.attempt(lambda: make_plan(pages, placement.applied_to(settings)))
    has_task = filled or plan.denoiser.deblurs or pages[0].error is not None
    if plan.model is not None and has_nothing_to_remove(pages[0], plan.model) and not has_task:
        noise = "no noise found. To denoise all the same, give its level with --sigma"
        return PreparedStack(pages, settings, Report(plan.name, noise, kept=kept))
    report = Report(plan.name, plan.noise, filled, kept, plan.tuned, len(pages))
    return PreparedStack(pages, settings, report, plan, placement)
