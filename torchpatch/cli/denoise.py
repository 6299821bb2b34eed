"""`torchpatch denoise`."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

import torchpatch as tp
from torchpatch.cli import common
from torchpatch.cli.common import reported, say
from torchpatch.cli.files import Files, read_mask, read_model, read_noise, split_extensions
from torchpatch.cli.frames import as_stack, find_sequences
from torchpatch.cli.jobs import Job, plan_jobs, without_earlier_results
from torchpatch.cli.psf import PSF, read_psf
from torchpatch.cli.start import load_libraries
from torchpatch.io.errors import MAX_PIXELS
from torchpatch.io.scratch import long_stacks_on_disk
from torchpatch.pipeline.methods import NOISES, TILE_SIZE, choose_method

if TYPE_CHECKING:
    from torch import nn

    from torchpatch.io import Picture
    from torchpatch.pipeline.settings import Report, Settings

_REPAIR = "Blur and missing pixels"
_STEPS_PER_WINDOW = 1_000_000
_DTYPES = ("float32", "float64", "float16", "uint8", "uint16", "uint32", "int8", "int16", "int32", "int64")
Dtype = StrEnum("Dtype", {name: name for name in _DTYPES})  # type: ignore[misc]


def _non_negative(value: float | None) -> float | None:
    if value is not None and not 0 <= value < math.inf:
        raise typer.BadParameter(f"must be finite and at least 0, got {value}")
    return value


def _number(name: str, text: str, **options: object) -> typer.models.OptionInfo:
    return typer.Option(metavar=name, help=text, **{"callback": _non_negative} | options)  # type: ignore[arg-type]


def _file(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="FILE", help=text, rich_help_panel=_REPAIR)


def denoise(
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT", help="Image files, or folders of them.")],
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="OUT", help="A file for one input, else a folder."),
    ] = None,
    method: common.MethodOption = common.Method["auto"],
    model: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Use a model of your own: a checkpoint, or a file from torchpatch.save."),
    ] = None,
    sigma: Annotated[
        float | None,
        _number("S", "The level of white noise in the file's units, such as 25 for 8 bits. Estimated by default."),
    ] = None,
    noise: Annotated[
        str | None,
        typer.Option(metavar="KIND", help=f"One of {', '.join(NOISES)}, or a file from torchpatch noise."),
    ] = None,
    stripes: common.Stripes = None,
    strength: Annotated[float, _number("X", "Scales the noise level: above 1 smooths more.")] = 1.0,
    frames: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="How many pages a search may span: 1 is page by page. Above 1, numbered files are one sequence.",
        ),
    ] = None,
    tune: Annotated[bool, typer.Option("--tune", help="First fit the method's settings to each image.")] = False,
    dtype: Annotated[
        Dtype | None,
        typer.Option(metavar="TYPE", help="The result's type, such as float32. The values keep the input's units."),
    ] = None,
    extension: Annotated[
        list[str] | None,
        typer.Option(
            "--extension",
            "--extensions",
            metavar="NAME",
            help="The FITS images to denoise, such as SCI, SCI,2 or 3. By default, all science data.",
        ),
    ] = None,
    overwrite: common.Overwrite = False,
    skip_existing: Annotated[
        bool, typer.Option("--skip-existing", help="Leave the results that exist, to continue an interrupted run.")
    ] = False,
    blur: Annotated[
        float | None,
        _number("STD", "Undo a Gaussian blur of this many pixels.", callback=common.positive, rich_help_panel=_REPAIR),
    ] = None,
    psf: Annotated[
        str | None,
        _file("Undo this blur: a point-spread function in an image or a stack, disc:RADIUS or motion:LENGTH,ANGLE."),
    ] = None,
    mask: Annotated[str | None, _file("An image that is black where pixels are missing. They are filled in.")] = None,
    fill: Annotated[
        bool, typer.Option(help="Fill in NaN and masked pixels, or leave them as they are.", rich_help_panel=_REPAIR)
    ] = True,
    nodata: Annotated[
        float | None,
        typer.Option(metavar="VALUE", help="Pixels of this value are not data, and stay.", rich_help_panel=_REPAIR),
    ] = None,
    error_map: Annotated[
        Path | None, _file("Save each pixel's expected squared error: numbers in .tif or .npy, a picture in .png.")
    ] = None,
    device: common.Device = "auto",
    backend: common.Backend = "auto",
    threads: common.Threads = None,
    tile_size: Annotated[
        int, typer.Option(min=16, metavar="N", help="Smaller tiles need less memory.", rich_help_panel=common.MACHINE)
    ] = TILE_SIZE,
    margin: Annotated[
        int | None,
        typer.Option(
            min=0, metavar="N", help="Pixels that the method sees around a tile.", rich_help_panel=common.MACHINE
        ),
    ] = None,
    max_pixels: common.MaxPixels = MAX_PIXELS,
) -> None:
    """Denoise PNG, TIFF, JPEG, HEIC, FITS, NIfTI, NumPy and other image files.

    photo.png gives photo_denoised.png beside it, with the same size, depth, alpha, pages and metadata.
    """
    if blur is not None and psf is not None:
        raise typer.BadParameter("give --blur or --psf, not both")
    if overwrite and skip_existing:
        raise typer.BadParameter("give --overwrite or --skip-existing, not both")
    if model is not None and (method != "auto" or blur is not None or psf is not None):
        raise typer.BadParameter("cannot go with --method, --blur or --psf", param_hint="'--model'")
    noise_file = None if noise in NOISES else noise
    if noise_file is not None and not Path(noise_file).exists():
        legal = f"must be one of {', '.join(NOISES)}, or a file that exists"
        raise typer.BadParameter(f"{legal}, got {noise!r}", param_hint="'--noise'")
    if sigma is not None and noise not in (None, "rician"):
        raise typer.BadParameter("goes only with --noise rician: use --strength", param_hint="'--sigma'")
    for flag, value in {"--blur": blur, "--psf": psf, "--error-map": error_map}.items():
        try:
            choose_method(method, None if value is None else flag)
        except ValueError as error:
            raise typer.BadParameter(str(error), param_hint="'--method'") from error
    with reported():
        jobs, faults = plan_jobs(inputs, output)
        jobs = without_earlier_results(jobs) if skip_existing else jobs
        if error_map is not None and len(jobs) > 1:
            raise typer.BadParameter(f"needs one input, got {len(jobs)}", param_hint="'--error-map'")
        others, extensions = (psf, mask, model, noise_file), split_extensions(extension or ())
        files = Files(jobs, others, error_map, max_pixels, overwrite, skip_existing, extensions)
        run = _Run(
            method=str(method) if model is None else read_model(model),
            sigma=sigma,
            noise=noise if noise_file is None else read_noise(noise_file),
            stripes=stripes,
            strength=strength,
            frames=frames,
            tune=tune,
            blur=blur,
            psf=None if psf is None else read_psf(psf, max_pixels),
            mask=None if mask is None else read_mask(mask, max_pixels),
            device=device,
            backend=backend,
            threads=threads,
            tile_size=tile_size,
            margin=margin,
            nodata=nodata,
            fill=fill,
            dtype=None if dtype is None else np.dtype(str(dtype)),
            files=files,
        )
        finished = files.resume() if skip_existing else set()
    if finished:
        say(f"skipped {len(finished):,} of {len(jobs):,} files, whose results exist")
    for fault in faults:
        say(f"error: {fault}", err=True)
    failures = len(faults)
    for sequence in find_sequences(jobs) if (frames or 1) > 1 else [[job] for job in jobs]:
        if finished.issuperset(sequence):
            continue
        with reported(sequence[0].source, fatal=False) as attempt:
            if len(sequence) > 1:
                failures += run.do_sequence(sequence, finished)
            else:
                with long_stacks_on_disk():
                    run.do(sequence[0], run.files.read(sequence[0], run.dtype))
        failures += attempt.failed
    if failures:
        raise typer.Exit(1)


@dataclass(frozen=True)
class _Run:
    """The options of one command, which hold for each of its files."""

    method: "str | nn.Module"
    sigma: float | None
    noise: "str | tp.NoiseModel | None"
    stripes: common.Stripes
    strength: float
    frames: int | None
    tune: bool
    blur: float | None
    psf: PSF | None
    mask: np.ndarray | None
    device: str
    backend: common.Backend
    threads: int | None
    tile_size: int
    margin: int | None
    nodata: float | None
    fill: bool
    dtype: np.dtype | None
    files: Files

    @cached_property
    def settings(self) -> "Settings":
        load_libraries(for_default=self.method in ("auto", "wiener-net") and self.backend in ("auto", "numba"))
        import torch

        from torchpatch.pipeline.settings import Settings

        device = common.set_up_torch(self.device, self.threads, self.backend)
        psf = None if self.psf is None else self.psf.values
        psf = psf if self.blur is None else tp.gaussian_psf(self.blur)
        dtype = None if self.dtype is None else getattr(torch, self.dtype.name)
        return Settings(
            self.method,
            self.strength,
            psf,
            self.tune,
            device,
            self.tile_size,
            self.margin,
            self.nodata,
            self.fill,
            dtype,
            self.frames,
            self.noise,
            self.stripes,
            {} if self.psf is None else self.psf.spacing,
        )

    def do(self, job: Job, picture: "Picture", *, with_bar: bool = True) -> None:
        settings = self.settings
        from torchpatch.pipeline.arrays import denoise_picture

        start = time.perf_counter()
        with_error = self.files.error_map is not None
        label = Path(job.source).name if with_bar else None
        with common.using(self.backend):
            denoised, reports, errors = denoise_picture(
                picture, self.sigma, self.mask, settings, with_error=with_error, in_place=True, label=label
            )
        self.files.write(job, denoised, reports[0].method, started=start)
        self._say_noise(reports)
        for report in reports:
            _say_what_was_done(report)
        if self.sigma and self.sigma < 0.5 and picture.page_records[0].colour.dtype.kind != "f":
            say(f"warning: --sigma is in the file's own units, where {self.sigma:g} is less than one level", err=True)
        self.files.write_error_map(errors)

    def do_sequence(self, jobs: list[Job], finished: set[Job]) -> int:
        """Denoise numbered files together, with only some of them in memory at once. Return how many failed.

        The `finished` ones still serve their neighbours, so that the results are those of a single run.
        """
        settings, start = self.settings, time.perf_counter()
        from torchpatch.pipeline.sequences import plan_windows
        from torchpatch.progress import progress_bar

        windows = plan_windows(len(jobs), self.frames or 1, joined=2)
        windows = [window for window in windows if not finished.issuperset(jobs[window.kept])]
        frames: dict[Job, Picture] = {}
        done: list[Job] = []
        reports: list[Report] = []
        failures = read = 0
        with progress_bar(Path(jobs[0].source).name, len(windows) * _STEPS_PER_WINDOW) as advance:
            for window in windows:
                for job in jobs[max(read, window.read.start) : window.read.stop]:
                    with reported(job.source, fatal=False) as attempt:
                        picture = self.files.read(job, self.dtype)
                        if len(picture.page_records) == 1:
                            frames[job] = picture
                        elif job not in finished:  # a stack is a sequence by itself
                            self.do(job, picture, with_bar=False)
                    failures += attempt.failed
                read, frames = window.read.stop, {job: frames[job] for job in jobs[window.read] if job in frames}
                if not frames.keys() & jobs[window.kept]:
                    continue
                with common.using(self.backend):
                    results, reports = _denoise_frames(frames, self.sigma, self.mask, settings, advance)
                for job in [job for job in jobs[window.kept] if job in results and job not in finished]:
                    with reported(job.source, fatal=False) as attempt:
                        self.files.save(job, results[job])
                        done.append(job)
                    failures += attempt.failed
        if done:
            about = f"{len(done):,} frames, {reports[0].method}, {time.perf_counter() - start:.1f} s"
            say(f"{done[0].source} to {Path(done[-1].source).name} -> {done[0].target.parent} ({about})")
            self._say_noise(reports[:1])
        return failures

    def _say_noise(self, reports: Sequence["Report"]) -> None:
        for noise in dict.fromkeys(report.noise for report in reports):
            say(f"  noise: {noise}{'' if self.strength == 1 else f'; scaled by {self.strength:g}'}")


def _say_what_was_done(report: "Report") -> None:
    if report.searched is not None and report.pages > 1:
        why = (
            ""
            if report.searched == report.pages
            else "; the others are blank, or their noise repeats or is unlike their neighbours'"
        )
        say(f"  searched across {report.searched:,} of {report.pages:,} pages{why}")
    if report.in_linear_light:
        say("  deblurred in linear light")
    if report.filled:
        say(f"  filled in {report.filled:,} missing pixels")
    if report.impulses:
        say(f"  replaced {report.impulses:,} pixels of salt and pepper")
    if report.has_overlay:
        say(f"  denoised as grey, and left {report.kept:,} pixels of a colour overlay as they were")
    elif report.kept:
        say(f"  left {report.kept:,} pixels that are not data as they were")
    if report.tuned:
        say(f"  tuned: {', '.join(f'{name} {value:.3g}' for name, value in report.tuned.items())}")


def _denoise_frames(
    frames: dict[Job, "Picture"],
    sigma: float | None,
    mask: np.ndarray | None,
    settings: "Settings",
    advance: Callable[[int], None],
) -> tuple[dict[Job, "Picture"], list["Report"]]:
    from torchpatch.pipeline.arrays import denoise_picture

    stack = as_stack(list(frames.values()))
    area = sum(math.prod(page.colour.shape[:2]) for page in stack.page_records)
    denoised, reports, _ = denoise_picture(
        stack, sigma, mask, settings, label=None, advance=lambda done: advance(done * _STEPS_PER_WINDOW // area)
    )
    pairs = zip(frames.items(), denoised.page_records, strict=True)
    retyped = settings.dtype is not None
    return {job: frame.with_colours([page.colour], retyped=retyped) for (job, frame), page in pairs}, reports
