"""All that is decided about a stack before any of it is filtered: what is data, what the noise is, and the plan."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from torchpatch.denoisers.blind import unwrap
from torchpatch.noise.magnitudes import kind_of
from torchpatch.noise.model import NoiseModel
from torchpatch.pipeline.bands import band_groups, in_group
from torchpatch.pipeline.devices import CPU, Placement, device_for
from torchpatch.pipeline.integers import check_result_type, has_nothing_to_remove
from torchpatch.pipeline.messages import warn
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.plan import Plan, make_plan, name_of
from torchpatch.pipeline.psfs import with_own_psfs
from torchpatch.pipeline.screening import as_declared, colour_planes, with_bad_values, with_stripes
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
    share: float = 1.0
    """Of its image's channels."""


def prepare_stacks(stacks: Sequence[Sequence[NoisyPage]], settings: Settings) -> Iterator[PreparedStack]:
    """Prepare stacks, each with pages of one shape and dtype, one at a time.

    A Bayer mosaic gives four, and a cube of many bands one for each group.
    """
    # The noise model is applied here, to whole pages, so of a `Blind` only its denoiser and options are needed.
    method, strength, noise, stripes = unwrap(settings.method)
    noise, stripes = noise if settings.noise is None else settings.noise, settings.stripes or stripes
    has_sigma = any(stack[0].sigma is not None for stack in stacks)
    if has_sigma and (isinstance(noise, NoiseModel) or not kind_of(noise).takes_sigma):
        raise ValueError("sigma goes neither with a NoiseModel nor with speckle: to scale their level, use strength")
    settings = replace(settings, method=method, strength=strength * settings.strength, noise=noise, stripes=stripes)
    for pages, own in with_own_psfs(_with_model(stacks, noise) if isinstance(noise, NoiseModel) else stacks, settings):
        yield from _prepare(as_declared(pages, own), own)


def _with_model(stacks: Sequence[Sequence[NoisyPage]], model: NoiseModel) -> list[list[NoisyPage]]:
    """Give each page its entry of a user's model."""
    model.check()
    if len(stacks) == 1 and len(model) == len(stacks[0]) > 1:
        return [[replace(page, model=model[number]) for number, page in enumerate(stacks[0])]]
    if stacks and len(model) not in (1, len(stacks)):
        count = len(stacks[0]) if len(stacks) == 1 else len(stacks)
        raise ValueError(f"noise must describe one image or all {count}, but it describes {len(model)}")
    entries = (model[number % len(model)] for number in range(len(stacks)))
    return [[replace(page, model=entry) for page in pages] for pages, entry in zip(stacks, entries, strict=True)]


def _prepare(pages: Sequence[NoisyPage], settings: Settings) -> Iterator[PreparedStack]:
    first = pages[0]
    if first.model is not None and (count := first.model.values.shape[1]) != len(first.pixels):
        raise ValueError(f"the noise model describes {count} channel(s), but the image has {len(first.pixels)}")
    noiseless = settings.strength == 0 or all(page.sigma is not None and not page.sigma.any() for page in pages)
    if noiseless and all(task is None for task in (settings.psf, settings.stripes, first.mask, first.error)):
        check_result_type(pages, fills=False)
        yield PreparedStack(pages, settings, Report(name_of(settings.method), "none, so the image is copied"))
        return
    if len(groups := band_groups(pages, settings)) == 1:
        yield from _screened(pages, settings)
        return
    parts = (in_group(pages, settings, bands) for bands in groups)
    has_data = [not all(page.is_all_missing() for page in part) for part, _ in parts]
    for bands in itertools.compress(groups, has_data) if any(has_data) else groups:
        for stack in _screened(*in_group(pages, settings, bands)):
            noise = f"{stack.report.noise} (bands {bands.start + 1}, {bands.start + 1 + bands.step}, ...)"
            yield replace(stack, report=replace(stack.report, noise=noise), share=1 / len(groups))


def _screened(pages: Sequence[NoisyPage], settings: Settings) -> Iterator[PreparedStack]:
    pages = [with_bad_values(page, settings) for page in pages]
    check_result_type(pages, fills=settings.fill)
    planes = colour_planes(pages, settings)
    for number, plane in enumerate(planes, 1):
        stack = _planned(plane, settings)
        suffix = f" (Bayer plane {number})" if len(planes) > 1 else ""
        yield replace(stack, report=replace(stack.report, noise=stack.report.noise + suffix))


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
    pages = with_stripes(pages, settings)
    plan = placement.attempt(lambda: make_plan(pages, placement.applied_to(settings)))
    impulses = sum(page.count_impulses() for page in pages)
    report = Report(
        plan.name, plan.noise, filled, kept, plan.tuned, len(pages), None, impulses, pages[0].colours is not None
    )
    if plan.model is None:
        return PreparedStack(pages, settings, report, plan, placement)
    if pages[0].model is None:
        pages, report = _with_own_models(pages, plan, report)
    elif plan.denoiser.deblurs:  # the plan's model has the least level that this needs
        pages = [replace(page, model=plan.model) for page in pages]
    has_task = filled or impulses or settings.stripes or plan.denoiser.deblurs or pages[0].error is not None
    if not has_task and all(map(has_nothing_to_remove, pages)):
        words = plan.noise if plan.model.is_unsure.any() else "no noise found"
        noise = f"{words}. To denoise all the same, give its level with --sigma"
        return PreparedStack(pages, settings, replace(report, noise=noise))
    return PreparedStack(pages, settings, report, plan, placement)


def _with_own_models(pages: Sequence[NoisyPage], plan: Plan, report: Report) -> tuple[list[NoisyPage], Report]:
    """Fit the pooled model to each page, and say so if it is unsure."""
    assert plan.model is not None
    pooled, is_shared = plan.model, len(pages) == 1 or plan.denoiser.deblurs
    models = [pooled if is_shared else page.kind.for_page(pooled, page.encoded()) for page in pages]
    if unsure := sum(bool(model.is_unsure.any()) for model in models):
        where = f" on {unsure:,} of {len(pages):,} pages" if unsure < len(pages) else ""
        advice = "give the level with --sigma (sigma= in Python), or a model of similar images with --noise FILE"
        advice = advice if pages[0].kind.takes_sigma else "raise --strength (strength= in Python) to remove more"
        warn(f"the noise estimate is unsure{where}, so it is cautious and noise may be left: {advice}")
    if own := sum(model is not pooled for model in models):
        report = replace(report, noise=f"{report.noise}; it differs on {own:,} of {len(pages):,} pages")
    return [replace(page, model=model) for page, model in zip(pages, models, strict=True)], report
