"""`torchpatch adapt`."""

import random
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

import typer

import torchpatch as tp
from torchpatch.cli import common
from torchpatch.cli.common import reported, say
from torchpatch.cli.files import read_model
from torchpatch.cli.jobs import check_output, plan_jobs
from torchpatch.io import Picture, read_image
from torchpatch.io.atomic import identity
from torchpatch.io.errors import MAX_PIXELS


def adapt(
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT", help="Noisy image files, or folders of them.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="MODEL", help="The file to write, such as my.pt.")],
    sigma: Annotated[
        float | None,
        typer.Option(
            metavar="S",
            callback=common.positive,
            help="The level of white noise in the files' units. Estimated by default.",
        ),
    ] = None,
    seconds: Annotated[float, typer.Option(metavar="T", callback=common.positive, help="The time budget.")] = 300.0,
    model: Annotated[
        str | None, typer.Option(metavar="FILE", help="Start from this model, and not from the default one.")
    ] = None,
    nodata: Annotated[float | None, typer.Option(metavar="VALUE", help="Pixels of this value are not data.")] = None,
    overwrite: common.Overwrite = False,
    device: common.Device = "auto",
    backend: common.Backend = "auto",
    threads: common.Threads = None,
    max_pixels: common.MaxPixels = MAX_PIXELS,
) -> None:
    """Fine-tune the denoiser on your noisy images alone.

    Use the result with: torchpatch denoise INPUT --model MODEL. Ctrl-C ends the training and saves the best so far.
    """
    with reported():
        jobs, faults = plan_jobs(inputs, None)
        if faults:
            raise faults[0]
        sources = [job.source for job in jobs]
        check_output(output, {identity(name) for name in sources}, overwrite=overwrite)
        where = common.set_up_torch(device, threads, backend)
        from torchpatch.adaptation.adapting import Adaptation, adapt_to
        from torchpatch.adaptation.training import Budget
        from torchpatch.pipeline.devices import Placement

        start = None if model is None else read_model(model)
        placement = Placement(where)

        def work() -> Adaptation:
            pictures = ((picture, sigma) for picture in _read(sources, max_pixels))
            return adapt_to(pictures, start, Budget(seconds), device=placement.device, nodata=nodata)

        with common.using(backend):
            result = placement.attempt(work)
        tp.save(result.model, output, overwrite=overwrite)
    say(f"{output}: {result.summary}")


def _read(sources: Sequence[str], max_pixels: int) -> Iterator[Picture]:
    """One at a time and in random order, since there may be neither the memory nor the time for all."""
    for source in random.Random(0).sample(sources, len(sources)):
        yield read_image(source, max_pixels=max_pixels)
