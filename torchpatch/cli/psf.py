"""The values of `--psf` and `--blur`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import typer

import torchpatch as tp
from torchpatch.io import ImageFileError, read_image

if TYPE_CHECKING:
    from torch import Tensor

_FORMS = {"disc": "disc:RADIUS", "motion": "motion:LENGTH,ANGLE"}


@dataclass(frozen=True)
class PSF:
    values: "Tensor"
    spacing: Mapping[str, float] = field(default_factory=dict)


def read_psf(name: str, max_pixels: int) -> PSF:
    """A formula, a file of one page, or a stack that is a 3-D PSF."""
    import torch

    kind, colon, numbers = name.partition(":")
    if colon and kind in _FORMS and not Path(name).exists():
        try:
            values = [float(each) for each in numbers.split(",")]
            if len(values) > 1 + _FORMS[kind].count(","):
                raise ValueError("too many numbers")
            return PSF(tp.disc_psf(values[0]) if kind == "disc" else tp.motion_psf(*values[:2]))
        except ValueError as error:
            raise typer.BadParameter(f"must be {_FORMS[kind]}, got {name!r}: {error}", param_hint="'--psf'") from error
    pages = read_image(name, max_pixels=max_pixels).page_records
    axes = {axis for page in pages for axis, place in (page.position or {}).items() if place}
    if len({page.colour.shape for page in pages}) > 1 or len(axes) > 1 or "C" in axes:
        raise ImageFileError.about(
            name, "a point-spread function must be one page, or one stack of equal pages along Z"
        )
    planes = torch.from_numpy(np.stack([page.colour.mean(-1, dtype=np.float64) for page in pages])).float()
    return PSF(planes[0] if len(pages) == 1 else planes[None, None], pages[0].spacing or {})
