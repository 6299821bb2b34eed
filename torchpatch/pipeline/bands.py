"""A cube of many bands goes through the default method in groups, so that memory does not grow with their number."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torchpatch.noise.model import NoiseModel
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.psfs import is_3d
from torchpatch.pipeline.settings import Settings

_MOST_BANDS = 8  # then no group has three, which would pass for a colour
_OF_ALL_CHANNELS = ("linked", "frame_factor", "page_factor")


def band_groups(pages: Sequence[NoisyPage], settings: Settings) -> list[slice]:
    """Each group spans the whole spectrum, so that its faint bands are matched with the help of its strong ones.

    Any other method sees all the channels, as its Module would.
    """
    count = math.ceil(len(pages[0].pixels) / _MOST_BANDS) if settings.method == "auto" else 1
    return [slice(first, None, count) for first in range(count)]


def in_group(pages: Sequence[NoisyPage], settings: Settings, bands: slice) -> tuple[list[NoisyPage], Settings]:
    """Return the pages and the settings with only these bands."""
    psf, channels = settings.psf, len(pages[0].pixels)
    if psf is not None and psf.ndim == 5 and psf.shape[1] > 1:
        psf = psf[:, bands]
    elif psf is not None and psf.ndim == 3 and len(psf) > 1 and not is_3d(psf, channels):
        psf = psf[bands]
    elif psf is not None and psf.ndim == 3 and len(psf) > 1:  # its depth must not pass for the group's bands
        psf = psf[None, None]
    parts = [replace(page.bands(bands), model=page.model and _of_bands(page.model, bands)) for page in pages]
    return parts, replace(settings, psf=psf)


def _of_bands(model: NoiseModel, bands: slice) -> NoiseModel:
    parts = {name: part for name, part in model.parts().items() if part is not None and name not in _OF_ALL_CHANNELS}
    return replace(model, **{name: part[:, bands] for name, part in parts.items()})
