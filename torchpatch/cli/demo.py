"""`torchpatch demo`."""

import itertools
import os
import time
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import torchpatch as tp
from torchpatch.cli import common
from torchpatch.cli.common import reported, say
from torchpatch.extras import needs_extra
from torchpatch.io import ImageFileError, write_image
from torchpatch.io.picture import cast
from torchpatch.pipeline.methods import choose_method

_SIGMA = 25
_FACE = (70, 170, 110)  # top, left, size


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the pictures.")] = Path(
        "torchpatch-demo"
    ),
    method: common.MethodOption = common.Method["auto"],
    overwrite: common.Overwrite = False,
    device: common.Device = "auto",
    backend: common.Backend = "auto",
    threads: common.Threads = None,
) -> None:
    """Add noise to a sample photograph, denoise it, and save a before-and-after picture."""
    with reported():
        paths = _free_paths(output, overwrite=overwrite)
        common.use_files_for_figures()
        with needs_extra("plot"):
            from skimage.data import astronaut
        where = common.set_up_torch(device, threads, backend)
        import torch
        from torchmetrics.functional.image import peak_signal_noise_ratio

        from torchpatch import plot
        from torchpatch.progress import progress_bar

        clean = astronaut()
        noisy = cast(clean + np.random.default_rng(0).normal(0, _SIGMA, clean.shape), clean.dtype)
        name = choose_method(str(method))
        say(f"Denoising scikit-image's astronaut (512×512, colour, noise of sigma {_SIGMA}) with {name}.")
        with common.using(backend):
            with progress_bar("Loading the kernels. Only the first run compiles them", total=None):
                tp.denoise(noisy[:96, :96], _SIGMA, method=name, device=where, progress=False)
            start = time.perf_counter()
            denoised = tp.denoise(noisy, _SIGMA, method=name, device=where)
            seconds = time.perf_counter() - start

        truth, before, after = (torch.from_numpy(image).movedim(-1, 0).float() for image in (clean, noisy, denoised))
        psnrs = [peak_signal_noise_ratio(image, truth, data_range=255.0).item() for image in (before, after)]
        say(f"  PSNR     {psnrs[0]:.2f} dB -> {psnrs[1]:.2f} dB")
        say(f"  W-score  {tp.WScore()(after, before).item():.3f} (about 1 means that only noise was removed)")
        say(f"  Time     {seconds:.2f} s")

        panels = {f"Noisy, {psnrs[0]:.1f} dB": before, f"{name}, {psnrs[1]:.1f} dB": after, "Original": truth}
        write_image(paths[0], noisy, overwrite=overwrite)
        write_image(paths[1], denoised, overwrite=overwrite)
        common.save_figure(plot.compare(panels, zoom=_FACE, value_range=(0, 255)), paths[2], overwrite=overwrite)
    say(f"Open {paths[2]} to see the result. {paths[0].name} and {paths[1].name} are beside it.")
    say("Now try your own: torchpatch denoise photo.jpg")


def _free_paths(folder: Path, *, overwrite: bool) -> list[Path]:
    """Name the pictures. A second run numbers its own instead of replacing the first's."""
    if folder.exists() and not folder.is_dir():
        raise ImageFileError.about(folder, "is not a folder")
    marks = itertools.chain([""], (f"_{number}" for number in itertools.count(2)))
    runs = ([folder / f"{stem}{mark}.png" for stem in ("noisy", "denoised", "before_after")] for mark in marks)
    return next(paths for paths in runs if overwrite or not any(map(os.path.lexists, paths)))
