"""`torchpatch noise`."""

import random
from pathlib import Path
from typing import Annotated

import typer

import torchpatch as tp
from torchpatch.cli import common
from torchpatch.cli.common import reported, say
from torchpatch.cli.jobs import check_output, plan_jobs
from torchpatch.io import ImageFileError, read_image
from torchpatch.io.atomic import identity
from torchpatch.io.errors import MAX_PIXELS

_MOST_FILES = 32


def noise(
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT", help="Image files, or folders of them, that share their noise.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Store the model, such as in camera.pt.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw its level by brightness, its map and its spectrum.")
    ] = None,
    stripes: common.Stripes = None,
    nodata: Annotated[float | None, typer.Option(metavar="VALUE", help="Pixels of this value are not data.")] = None,
    overwrite: common.Overwrite = False,
    threads: common.Threads = None,
    max_pixels: common.MaxPixels = MAX_PIXELS,
) -> None:
    """Measure the noise of an instrument from its images.

    Use a stored model with: torchpatch denoise INPUT --noise FILE.
    """
    with reported():
        jobs, faults = plan_jobs(inputs, None)
        if faults:
            raise faults[0]
        sources = [job.source for job in jobs]
        for target in filter(None, (output, plot)):
            check_output(target, {identity(name) for name in sources}, overwrite=overwrite)
        if plot is not None:
            if output is not None and identity(plot) == identity(output):
                raise ImageFileError.about(plot, "cannot be both the model and the plot")
            common.check_figure_target(plot, overwrite=overwrite)
            common.use_files_for_figures()
        common.set_up_torch("cpu", threads)
        from torchpatch.pipeline.pooling import pooled_model
        from torchpatch.pipeline.settings import Settings

        chosen = random.Random(0).sample(sources, min(len(sources), _MOST_FILES))
        pictures = ((name, read_image(name, max_pixels=max_pixels)) for name in chosen)
        model, count = pooled_model(pictures, Settings(nodata=nodata, stripes=stripes))
        files = f"{count:,} files" if count == len(sources) else f"{count:,} of {len(sources):,} files"
        for index in range(len(model)):
            stack = f", stack {index + 1}" if len(model) > 1 else ""
            say(f"{sources[0] if len(sources) == 1 else files}{stack}: {model[index]}")
        if model.is_unsure.any():
            say("warning: the estimate is unsure: add images that have smooth areas, or use denoise --sigma", err=True)
        if output is not None:
            tp.save(model, output, overwrite=overwrite)
            say(f"  model: {output} (use it with denoise --noise)")
        if plot is not None:
            from torchpatch.plot import noise_model

            common.save_figure(noise_model(model), plot, overwrite=overwrite)
            say(f"  plot: {plot}")
