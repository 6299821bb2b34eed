"""The files of one `torchpatch denoise`: what is checked before the work, and what is written after it."""

import os
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

import torchpatch as tp
from torchpatch.cli.common import say
from torchpatch.cli.jobs import Job, check_output
from torchpatch.io import ImageFileError, Picture, read_image, write_image
from torchpatch.io.atomic import identity, remove_drafts
from torchpatch.io.formats import format_for_writing
from torchpatch.io.metadata import Metadata
from torchpatch.io.output import Output, plan_output
from torchpatch.io.picture import Page, cast
from torchpatch.io.source import Destination, listed

if TYPE_CHECKING:
    from torch import nn


@dataclass(frozen=True)
class Files:
    jobs: Sequence[Job]
    other_inputs: Sequence[str | Path | None]
    """The files that options name. Nothing is written over them."""
    error_map: Path | None
    max_pixels: int
    overwrite: bool
    skip_existing: bool = False
    extensions: Sequence[str] = ()

    def resume(self) -> set[Job]:
        """Clear away what a killed run has left half written, and return the jobs that it finished."""
        extras = [] if self.error_map is None else [self.error_map]
        remove_drafts([*(job.target for job in self.jobs), *extras])
        return {job for job in self.jobs if all(map(self._is_done, (job.target, *extras)))}

    def read(self, job: Job, dtype: DTypeLike | None = None) -> Picture:
        """Read a job's picture. Whatever its result, of `dtype`, would be refused for or would lose is said now."""
        if Path(job.source).is_file():  # otherwise that is the fault to name
            self._check_targets(job)
        picture = read_image(job.source, max_pixels=self.max_pixels, extensions=self.extensions)
        result = picture
        if dtype is not None:
            blanks = [np.broadcast_to(np.zeros((), dtype), page.colour.shape) for page in picture.page_records]
            result = picture.with_colours(blanks, retyped=True)
        notes = self._output(job, result).notes
        if self.error_map is not None:
            blanks = [np.broadcast_to(np.uint8(0), (*page.colour.shape[:2], 1)) for page in picture.page_records]
            plan_output(_picture_of(blanks), Destination(self.error_map), format_for_writing(self.error_map))
        for note in notes:
            say(f"warning: {job.target}: {note}", err=True)
        return picture

    def write(self, job: Job, result: Picture, method: str, *, started: float) -> None:
        """Write a job's result, and print its line. `started` is a reading of `time.perf_counter`."""
        self.save(job, result)
        parts = _about_extensions(result) + _about_alpha(result)
        say(f"{job.source} -> {job.target} ({method}, {time.perf_counter() - started:.1f} s{parts})")

    def save(self, job: Job, result: Picture) -> None:
        if not self._is_done(job.target):
            self._output(job, result).write(overwrite=self.overwrite)

    def write_error_map(self, errors: Sequence[np.ndarray]) -> None:
        """Write the error map, if one was asked for."""
        if self.error_map is None or self._is_done(self.error_map):
            return
        meaning = "expected squared error"
        if not format_for_writing(self.error_map).general:
            root = np.sqrt(errors[0].mean(-1, keepdims=True))
            white = float(np.nanpercentile(root, 99.5)) or 1.0
            errors = [cast(np.nan_to_num(255 * root / white, nan=255), np.dtype(np.uint8))]
            meaning = f"root of the expected squared error, from 0 in black to {white:.3g} in white"
        write_image(self.error_map, _picture_of(errors), overwrite=self.overwrite)
        say(f"  error map: {self.error_map} ({meaning})")

    def _is_done(self, target: Path) -> bool:
        return self.skip_existing and os.path.isfile(target) and identity(target) not in self._inputs  # noqa: PTH113

    def _check_targets(self, job: Job) -> None:
        if not self._is_done(job.target):
            check_output(job.target, self._inputs, overwrite=self.overwrite, own_source=job.source)
        if self.error_map is not None:
            if identity(self.error_map) == identity(job.target):
                raise ImageFileError.about(self.error_map, "cannot be both the output and the error map")
            if not self._is_done(self.error_map):
                check_output(self.error_map, self._inputs, overwrite=self.overwrite)

    @cached_property
    def _inputs(self) -> set[object]:
        names = (*(job.source for job in self.jobs), *self.other_inputs)
        return {identity(name) for name in names if name is not None}

    @cached_property
    def _results(self) -> dict[Path, Path]:
        return {Path(job.source).absolute(): job.target for job in self.jobs}

    def _output(self, job: Job, result: Picture) -> Output:
        format = format_for_writing(job.target, None if job.named_by_user else result.format)
        return plan_output(result, Destination(job.target, self._results), format)


def split_extensions(lists: Sequence[str]) -> list[str]:
    """Commas part the names, but a number after a name is its version, as in `SCI,2`."""
    pattern = r"\d+\s*(?=,|$)|[^,\s][^,]*(?:,\s*\d+\s*(?=,|$))?"
    return [name.strip() for text in lists for name in re.findall(pattern, text.strip("[] "))]


def _about_extensions(picture: Picture) -> str:
    names = picture.extensions
    return f"; denoised the extension{'s' * (len(names) > 1)} {listed(names)}" if names else ""


def _about_alpha(picture: Picture) -> str:
    page = max(picture.page_records, key=lambda page: page.alpha.shape[-1])
    first, last = page.colour.shape[-1] + 1, page.colour.shape[-1] + page.alpha.shape[-1]
    if last < first:
        return ""
    channels = f"channel {first} is" if first == last else f"channels {first} to {last} are"
    return f"; {channels} taken for alpha and not denoised"


def _picture_of(maps: Sequence[np.ndarray]) -> Picture:
    return Picture(tuple(Page.from_stored(values, values.shape[-1], Metadata()) for values in maps))


def read_model(name: str) -> "nn.Module":
    if isinstance(model := tp.load(name), tp.NoiseModel):
        raise ImageFileError.about(name, "holds a noise model, which goes with denoise --noise")
    if any(weight.isnan().any() for weight in model.parameters()):
        raise ImageFileError.about(name, "is damaged: some of its weights are NaN")
    return model


def read_noise(name: str) -> "tp.NoiseModel":
    if not isinstance(model := tp.load(name), tp.NoiseModel):
        raise ImageFileError.about(name, "holds a denoiser, which goes with --model")
    return model


def read_mask(name: str, max_pixels: int) -> np.ndarray:
    """Return `(H, W)` for one page and `(pages, H, W)` for several."""
    picture = read_image(name, max_pixels=max_pixels)
    if len({page.colour.shape[:2] for page in picture.page_records}) > 1:
        raise ImageFileError.about(name, "the pages of a mask must have one size")
    black = 127 if picture.format == "JPEG" else 0  # compression leaves ripples in the black
    valid = np.stack([(page.colour > black).any(-1) for page in picture.page_records])
    return valid[0] if len(valid) == 1 else valid
