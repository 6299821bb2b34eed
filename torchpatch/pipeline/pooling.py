"""One noise model for several pictures, as `torchpatch noise` measures it."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchpatch.io.picture import Picture
from torchpatch.noise.model import NoiseModel
from torchpatch.noise.stripes import find_stripes
from torchpatch.pipeline.layouts import split_picture
from torchpatch.pipeline.plan import sample_pages
from torchpatch.pipeline.screening import as_declared, colour_planes, with_bad_values
from torchpatch.pipeline.settings import Settings

_MOST_VALUES = 128_000_000


def pooled_model(pictures: Iterable[tuple[str, Picture]], settings: Settings) -> tuple[NoiseModel, int]:
    """Return a model with an entry for each stack that a picture holds, and how many of the named pictures it rests on.

    A labelled channel of a hyperstack is a stack of its own. Reading stops once the sample is as large as it may be.
    """
    samples: dict[int, list[Tensor]] = defaultdict(list)
    forms, count = {}, 0
    for count, (name, picture) in enumerate(pictures, 1):  # noqa: B007 (the count is returned)
        stacks = [
            as_declared(pages, settings) for pages in split_picture(picture, None, None, settings, in_place=True).stacks
        ]
        forms[name] = ", ".join(f"{len(pages[0].pixels)} channel(s) of {pages[0].pixels.dtype}" for pages in stacks)
        if forms[name] != forms[first := next(iter(forms))]:
            raise ValueError(
                f"one model cannot serve both {first}, with {forms[first]}, and {name}, with {forms[name]}".replace(
                    "torch.", ""
                )
            )
        for number, pages in enumerate(stacks):
            planes = colour_planes([with_bad_values(page, settings) for page in sample_pages(pages)], settings)
            for batch in (page.encoded() for plane in planes for page in plane):
                stripes = settings.stripes and find_stripes(batch, settings.stripes)
                samples[number].append(stripes.removed_from(batch) if stripes else batch.clone())
        if sum(batch.numel() for batches in samples.values() for batch in batches) > _MOST_VALUES:
            break
    return NoiseModel.cat([_fit(batches) for batches in samples.values()]), count


def _fit(batches: list[Tensor]) -> NoiseModel:
    """Frames of different sizes are cut to one, and then have no map in common."""
    sizes = {batch.shape[2:] for batch in batches}
    height, width = map(min, zip(*sizes, strict=True))
    model = NoiseModel.estimate(torch.cat([batch[..., :height, :width] for batch in batches]), pooled=True)
    return (
        replace(model, frame_factor=None)
        if any(size[0] > height + 1 or size[1] > width + 1 for size in sizes)
        else model
    )
