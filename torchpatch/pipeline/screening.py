"""What a stack's pixels are, before its noise is measured: grey or colour, data or not, a mosaic, striped."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from torchpatch.denoisers.base import Denoiser
from torchpatch.noise.impulses import find_impulses
from torchpatch.noise.magnitudes import kind_of
from torchpatch.noise.stripes import evident_stripes, find_stripes
from torchpatch.pipeline.messages import warn
from torchpatch.pipeline.mosaics import looks_like_mosaic
from torchpatch.pipeline.overlays import is_grey_with_overlay
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.settings import Settings

_SAMPLE_SIDE = 256


def as_declared(pages: Sequence[NoisyPage], settings: Settings) -> list[NoisyPage]:
    """Apply the settings that concern pixels, and take pages that are grey as one channel."""
    declared = () if settings.nodata is None else (settings.nodata,)
    options = {"fill": settings.fill, "kind": kind_of(settings.noise)}
    pages = [replace(page, nodata=(*page.nodata, *declared), **options) for page in pages]  # type: ignore[arg-type]
    takes_grey = isinstance(settings.method, str | Denoiser)  # a foreign network may insist on three channels
    has_several_psfs = (
        settings.psf is not None and settings.psf.shape[: -3 if settings.psf.ndim == 5 else -2].numel() > 1
    )
    if not takes_grey or has_several_psfs or (pages[0].model is not None and pages[0].model.values.shape[1] == 3):
        return pages
    if all(page.is_grey() for page in pages):
        return [page.first_channel() for page in pages]
    if settings.may_guess(pages[0].sigma) and is_grey_with_overlay(pages):
        return [replace(page.first_channel(), colours=page.pixels) for page in pages]
    return pages


def with_bad_values(page: NoisyPage, settings: Settings) -> NoisyPage:
    """Find the values that mark no data, and those of salt and pepper."""
    sample = page.centre(_SAMPLE_SIDE).as_batch()
    impulses = find_impulses(sample) if settings.may_guess(page.sigma) and page.kind.takes_sigma else ()
    nodata = page.with_sentinels().nodata
    # A far value that is scattered alone marks no data, as -9999 does. Black and white together are impulses.
    if len(impulses) < 2 or impulses[0].value < 0:
        impulses = tuple(each for each in impulses if each.value not in nodata)
    nodata = tuple(value for value in nodata if all(value != each.value for each in impulses))
    return replace(page, nodata=nodata, impulses=impulses)


def colour_planes(pages: Sequence[NoisyPage], settings: Settings) -> list[Sequence[NoisyPage]]:
    """The four stacks of a Bayer mosaic's planes, or else the one stack."""
    page = pages[len(pages) // 2]
    channels, *sides = page.pixels.shape
    may_be = channels == 1 and min(sides) >= 2 and settings.psf is None and settings.may_guess(page.sigma)
    if not (may_be and (page.is_mosaic or looks_like_mosaic(page.as_batch()[0, 0]))):
        return [pages]
    return [[page.colour_plane(*place) for page in pages] for place in itertools.product(range(2), repeat=2)]


def with_stripes(pages: Sequence[NoisyPage], settings: Settings) -> Sequence[NoisyPage]:
    """Measure the stripes that were asked for. Otherwise, point out any that are evident."""
    if settings.stripes is not None:
        return [replace(page, stripes=find_stripes(page.encoded()[0], settings.stripes)) for page in pages]
    page = pages[len(pages) // 2]
    if page.sigma is None and (direction := evident_stripes(page.centre(_SAMPLE_SIDE).encoded())):
        lines = "columns and rows" if direction == "both" else direction
        warn(
            f"the {lines} seem to have offsets of their own, which are kept: "
            f'to remove them, give --stripes {direction} (stripes="{direction}" in Python)'
        )
    return pages
