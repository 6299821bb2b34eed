"""`torchpatch score`."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
import typer

from torchpatch.cli import common
from torchpatch.cli.common import reported, say
from torchpatch.cli.jobs import check_output
from torchpatch.cli.pairs import Partners, in_same_units, matching_pages, noisy_files
from torchpatch.io import Picture, read_image
from torchpatch.io.atomic import identity
from torchpatch.io.csv_files import as_csv, write_csv
from torchpatch.io.errors import MAX_PIXELS
from torchpatch.io.picture import full_scale
from torchpatch.progress import progress_bar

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
_NOISIER = "The result is noisier than its input: noise was added or sharpened, so its W-score means nothing."
_MOST_ROUGHNESS = 1.02  # over the input's. Rounding to 8 bits alone adds a little
_COLUMNS = {
    "w_score": ("W-score", ".3f"),
    "residual_rms": ("Removed", ".3g"),
    "psnr": ("PSNR", ".2f"),
    "ssim": ("SSIM", ".4f"),
}


def score(
    noisy: Annotated[str, typer.Argument(metavar="NOISY", help="The image before denoising, or a folder of them.")],
    denoised: Annotated[
        str, typer.Argument(metavar="DENOISED", help="The image after it, from any program, or a folder of them.")
    ],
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
    clean: Annotated[
        str | None, typer.Option(metavar="PATH", help="The clean image, or a folder of them. It adds PSNR and SSIM.")
    ] = None,
    csv_file: Annotated[Path | None, typer.Option("--csv", metavar="FILE", help="Write a row for each image.")] = None,
) -> None:
    """Judge denoising results with no clean image.

    The W-score is about 1 if only noise was removed, and higher if detail went with it. The files of folders are
    matched by name.
    """
    is_folder, names = Path(noisy).is_dir(), [noisy, denoised, *([] if clean is None else [clean])]
    with reported():
        groups, complete = _match_folders(names) if is_folder else ([names], True)
        for target in filter(None, (map_file, csv_file)):
            check_output(target, {identity(name) for group in groups for name in group}, overwrite=overwrite)
        if map_file is not None:
            common.check_figure_target(map_file, overwrite=overwrite)
            common.use_files_for_figures()
        common.set_up_torch("cpu", threads)

    found: list[_Scored] = []
    worst_residual, highest = None, -math.inf
    with progress_bar("Scoring", len(groups)) as advance:
        for group in groups:
            with reported(group[0] if is_folder else None, fatal=not is_folder) as attempt:
                scored, residual = _score(
                    group, [read_image(name, max_pixels=max_pixels) for name in group], noise, patch_size
                )
                found.append(scored)
                if max(scored.scores) > highest:
                    worst, worst_residual, highest = scored, residual, max(scored.scores)
            complete &= not attempt.failed
            advance(1)
    if worst_residual is None:
        raise typer.Exit(1)

    with reported():
        if csv_file is not None:
            rows = [{"noisy": each.names[0], "denoised": each.names[1]} | each.figures for each in found]
            write_csv(csv_file, as_csv([list(rows[0]), *(list(row.values()) for row in rows)]), overwrite=overwrite)
        if map_file is not None:
            from torchpatch import plot

            figure = plot.w_map(
                worst_residual.new_zeros(()).expand_as(worst_residual), worst_residual, patch_size=patch_size
            )
            common.save_figure(figure, map_file, overwrite=overwrite)
    if as_json:
        files = [each.as_json(patch_size) for each in found]
        say(json.dumps({"mean": _means(found), "files": files} if is_folder else files[0]))
    else:
        _say_table(found) if is_folder else _say_verdict(found[0], noise)
        if map_file is not None:
            place = [worst.names[0]] * is_folder + [f"page {worst.worst_page + 1}"] * (len(worst.scores) > 1)
            say(f"W-map: {map_file}" + (f" ({', '.join(place)}, which scores worst)" if place else ""))
    if not complete:
        raise typer.Exit(1)


@dataclass
class _Scored:
    """A result's figures, page by page."""

    names: list[str]
    scores: list[float] = field(default_factory=list)
    energies: list[float] = field(default_factory=list)
    roughness: list[tuple[float, float]] = field(default_factory=list)
    """The result's, and the noisy image's."""
    models: list[str] = field(default_factory=list)
    quality: dict[str, float] = field(default_factory=dict)

    @property
    def figures(self) -> dict[str, Any]:
        after, before = np.sum(self.roughness, 0)
        figures = {"w_score": fmean(self.scores), "residual_rms": math.sqrt(fmean(self.energies))}
        return figures | self.quality | {"noisier": bool(after > _MOST_ROUGHNESS * before)}

    @property
    def worst_page(self) -> int:
        return int(np.argmax(self.scores))

    def as_json(self, patch_size: int) -> dict[str, Any]:
        pages = {"page_scores": self.scores} | ({"page_noise": self.models} if self.models else {})
        return {"noisy": self.names[0], "denoised": self.names[1], **self.figures, "patch_size": patch_size, **pages}


def _match_folders(folders: list[str]) -> tuple[list[list[str]], bool]:
    """Return each noisy file with its partners, and whether all of them had those."""
    for name in folders:
        if not Path(name).is_dir():
            raise ValueError(f"{folders[0]} is a folder, so {name} must be one too")
    partners = [Partners(*pair) for pair in zip(folders[1:], ("_denoised", "_clean"), strict=False)]
    groups, paths = [], noisy_files(folders[0])
    for path in paths:
        with reported(fatal=False):
            groups.append([str(path), *(str(each.of(path)) for each in partners)])
    return groups, len(groups) == len(paths)


def _score(names: list[str], pictures: list[Picture], noise: str, patch_size: int) -> tuple[_Scored, "Tensor"]:
    """Return the figures, and the residual of the page that scores worst."""
    from torchpatch.evaluation.quality import mean_square
    from torchpatch.noise.model import NoiseModel
    from torchpatch.whiteness import residual_under, w_score

    scored = _Scored(names)
    for pair in matching_pages(pictures[0], pictures[1], *names[:2]):
        result, original = images = in_same_units(*pair)
        model = NoiseModel.estimate(original) if noise == "real" else None
        residual = residual_under(model, result, original)
        scored.scores.append(w_score(residual, patch_size).item())
        scored.energies.append(mean_square(original - result))
        after, before = (mean_square(each.diff(dim=1)) + mean_square(each.diff(dim=2)) for each in images)
        scored.roughness.append((after, before))
        scored.models += [] if model is None else [str(model)]
        if scored.worst_page == len(scored.scores) - 1:
            worst = residual[0]
    if len(pictures) > 2:
        scored.quality = _quality(matching_pages(pictures[2], pictures[1], names[2], names[1]))
    return scored, worst


def _quality(pages: list[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
    """The PSNR and SSIM of pairs of a clean page and a result. An integer file's peak is its type's."""
    from torchpatch.evaluation.quality import decibels, mean_square, peak_of, ssim

    pairs, dtype = [[image[None] for image in in_same_units(*page)] for page in pages], pages[0][0].dtype
    peak = max(peak_of(clean) for _, clean in pairs) if dtype.kind == "f" else full_scale(dtype)
    error = fmean(mean_square(result - clean) for result, clean in pairs)
    return {"psnr": decibels(error, peak), "ssim": fmean(ssim(result, clean, peak) for result, clean in pairs)}


def _means(found: list[_Scored]) -> dict[str, float]:
    return {key: fmean(each.figures[key] for each in found) for key in _COLUMNS if key in found[0].figures}


def _say_verdict(scored: _Scored, noise: str) -> None:
    figures, removed = scored.figures, scored.figures["residual_rms"]
    say(f"W-score: {figures['w_score']:.3f} (about 1 is best)")
    if scored.models:
        page = f" of page {scored.worst_page + 1}" if len(scored.scores) > 1 else ""
        say(f"Noise{page}: {scored.models[scored.worst_page]}")
    if removed == 0:
        say("The two images are the same: nothing was removed.")
    elif figures["noisier"]:
        say(_NOISIER)
    else:
        say(next(verdict for limit, verdict in _VERDICTS[noise] if figures["w_score"] < limit))
        say(f"Its root mean square is {removed:.3g}. If that is well below the noise's sigma, noise remains.")
    if scored.quality:
        say(f"PSNR: {figures['psnr']:.2f} dB, SSIM: {figures['ssim']:.4f}")


def _say_table(found: list[_Scored]) -> None:
    means = _means(found)

    def say_row(figures: dict[str, Any], name: str) -> None:
        remark = " (noisier than its input)" if figures.get("noisier") else ""
        remark = remark if figures["residual_rms"] else " (nothing was removed)"
        say("".join(f"{figures[key]:>9{_COLUMNS[key][1]}}" for key in means) + f"  {name}{remark}")

    say("".join(f"{_COLUMNS[key][0]:>9}" for key in means) + "  File")
    for each in found:
        say_row(each.figures, each.names[1])
    say_row(means, f"Mean of {len(found)}")
    say("A W-score of about 1 is best. Removed is the root mean square, which should be near the noise's sigma.")
