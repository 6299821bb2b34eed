"""`torchpatch score`."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
import typer

from torchpatch.cli import common
from torchpatch.cli.common import reported, say
from torchpatch.cli.jobs import check_output
from torchpatch.io import Picture, read_image
from torchpatch.io.atomic import identity
from torchpatch.io.errors import MAX_PIXELS
from torchpatch.io.picture import full_scale

if TYPE_CHECKING:
    from torch import Tensor

# For each kind of noise, the score below which each verdict holds. A model is never exact, so its limits are wider.
_VERDICTS = {
    "white": (
        (1.1, "What was removed looks like white noise, so little detail went with it."),
        (1.5, "What was removed has some structure: a little detail was lost, or the noise was not quite white."),
        (
            math.inf,
            "What was removed has clear structure: detail was lost, or the noise was correlated, as a camera's is. "
            "For such noise, use --noise real.",
        ),
    ),
    "real": (
        (1.35, "What was removed looks like the image's noise, so little detail went with it."),
        (1.8, "What was removed has some structure: a little detail was lost, or the noise model is not quite right."),
        (math.inf, "What was removed has clear structure: detail was lost, or the noise fits no model, as a JPEG's."),
    ),
}


def score(
    noisy: Annotated[str, typer.Argument(metavar="NOISY", help="The image before denoising.")],
    denoised: Annotated[str, typer.Argument(metavar="DENOISED", help="The image after it, from any program.")],
    map_file: Annotated[
        Path | None, typer.Option("--map", metavar="FILE", help="Draw the W-map, which shows where detail was lost.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
    patch_size: Annotated[int, typer.Option(min=2, metavar="N", help="The side of the patches that are scored.")] = 15,
    noise: Annotated[
        Literal["white", "real"],
        typer.Option(help="real: allow for a camera's or a microscope's noise, which is estimated from NOISY."),
    ] = "white",
    overwrite: common.Overwrite = False,
    threads: common.Threads = None,
    max_pixels: common.MaxPixels = MAX_PIXELS,
) -> None:
    """Judge a denoising result with no clean image.

    The W-score is about 1 if only noise was removed, and higher if detail went with it.
    """
    with reported():
        before, after = (read_image(name, max_pixels=max_pixels) for name in (noisy, denoised))
        pairs = _matching_pages(before, after, noisy, denoised)
        if map_file is not None:
            check_output(map_file, {identity(noisy), identity(denoised)}, overwrite=overwrite)
            common.check_figure_target(map_file, overwrite=overwrite)
            common.use_files_for_figures()
        common.set_up_torch("cpu", threads)
        from torchpatch.noise.model import NoiseModel
        from torchpatch.whiteness import residual_under, w_score

        scores, energies, models = [], [], []
        for pair in pairs:
            result, original = _in_same_units(*pair)
            models.append(NoiseModel.estimate(original) if noise == "real" else None)
            scores.append(w_score(residual_under(models[-1], result, original), patch_size).item())
            energies.append((original - result).square().mean().item())
        worst = int(np.argmax(scores))
        if map_file is not None:
            from torchpatch import plot

            residual = residual_under(models[worst], *_in_same_units(*pairs[worst]))[0]
            figure = plot.w_map(residual.new_zeros(()).expand_as(residual), residual, patch_size=patch_size)
            common.save_figure(figure, map_file, overwrite=overwrite)

    mean, removed = float(np.mean(scores)), math.sqrt(np.mean(energies))
    if as_json:
        figures = {"w_score": mean, "residual_rms": removed, "patch_size": patch_size, "page_scores": scores}
        say(json.dumps(figures | ({"page_noise": list(map(str, models))} if noise == "real" else {})))
        return
    say(f"W-score: {mean:.3f} (about 1 is best)")
    if noise == "real":
        say(f"Noise{f' of page {worst + 1}' if len(scores) > 1 else ''}: {models[worst]}")
    if removed == 0:
        say("The two images are the same: nothing was removed.")
    else:
        say(next(verdict for limit, verdict in _VERDICTS[noise] if mean < limit))
        say(f"Its root mean square is {removed:.3g}. If that is well below the noise's sigma, noise remains.")
    if map_file is not None:
        page = f" (page {worst + 1}, which scores worst)" if len(scores) > 1 else ""
        say(f"W-map: {map_file}{page}")


def _matching_pages(first: Picture, second: Picture, *names: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pair the colours of two pictures page by page, or say how they differ."""
    if len(first.page_records) != len(second.page_records):
        raise ValueError(
            f"{names[0]} has {len(first.page_records)} page(s) but {names[1]} has {len(second.page_records)}"
        )
    pairs = [(one.colour, other.colour) for one, other in zip(first.page_records, second.page_records, strict=True)]
    for pair in pairs:
        channels = {page.shape[2] for page in pair}
        if pair[0].shape[:2] != pair[1].shape[:2] or (len(channels) > 1 and channels != {1, 3}):
            sizes = ["{1}×{0} with {2} channel(s)".format(*page.shape) for page in pair]
            raise ValueError(f"{names[0]} is {sizes[0]} but {names[1]} is {sizes[1]}")
        for page, name in zip(pair, names, strict=True):
            if count := np.count_nonzero(~np.isfinite(page).all(-1)):
                raise ValueError(f"{name}: has {count:,} NaN or infinite pixels, which cannot be scored")
    return pairs


def _in_same_units(noisy: np.ndarray, denoised: np.ndarray) -> tuple["Tensor", "Tensor"]:
    """Return the result and the noisy image, both `(C, H, W)` in the noisy file's units."""
    import torch

    dtype = np.result_type(noisy, denoised, np.float32)
    # A result of another depth may span its own type's range, or may have kept the noisy file's values.
    scales = {1.0, full_scale(noisy.dtype) / full_scale(denoised.dtype)}
    result = min((scale * denoised.astype(dtype) for scale in scales), key=lambda one: np.abs(noisy - one).mean())
    first, second = (torch.from_numpy(page).movedim(-1, 0) for page in (result, noisy.astype(dtype)))
    return torch.broadcast_tensors(first, second)
