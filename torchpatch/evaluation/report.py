"""What `evaluate` found, as numbers, text, HTML, CSV and a figure."""

import base64
import html
import io
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from torchpatch.extras import MissingExtraError, needs_extra
from torchpatch.io.csv_files import as_csv, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Scores(NamedTuple):
    """A denoiser's figures on one image, or their means."""

    estimated_psnr: float
    w_score: float
    residual_energy: float
    seconds: float
    psnr: float | None = None
    ssim: float | None = None


_COLUMNS = {
    "estimated_psnr": ("Estimated PSNR (dB)", ".2f"),
    "psnr": ("PSNR (dB)", ".2f"),
    "ssim": ("SSIM", ".4f"),
    "w_score": ("W-score", ".3f"),
    "residual_energy": ("Residual energy", ".2f"),
    "seconds": ("Seconds", ".3f"),
}


@dataclass(frozen=True, repr=False)
class Evaluation:
    """The result of `evaluate`. It prints as a table, and a notebook shows that with a figure.

    `evaluation[name]` holds a denoiser's means over the images, as these attributes:

    - `estimated_psnr`, in dB. It is NaN if the denoiser returned values that are not finite.
    - `w_score`: about 1 if what was removed looks like the noise, and higher if structure went with it.
    - `residual_energy`: the energy that was removed, over the noise's. A little under 1 is right.
    - `seconds`: the time for one image.
    - `psnr` and `ssim`, which are `None` without clean images.
    """

    per_image: Mapping[str, Sequence[Scores]]
    """The same figures for each denoiser and image."""
    examples: Mapping[str, Tensor]
    """Each denoiser's result for the first image, `(C, H, W)`."""
    data_range: float
    """The peak of PSNR and SSIM."""

    @cached_property
    def ranking(self) -> list[str]:
        """The names from the best to the worst: by the true PSNR if there are clean images, or else by its estimate."""

        def shortfall(name: str) -> float:
            value = getattr(self[name], self._criterion)
            return math.inf if math.isnan(value) else -value

        return sorted(self.per_image, key=shortfall)

    @property
    def best(self) -> str:
        """The first name of the `ranking`."""
        return self.ranking[0]

    def __getitem__(self, name: str) -> Scores:
        means: list[Any] = [None if None in each else fmean(each) for each in zip(*self.per_image[name], strict=True)]
        return Scores(*means)

    def to_csv(self, path: str | os.PathLike[str] | None = None, *, per_image: bool = False) -> str:
        """Return the table as CSV, and write it to `path` if there is one.

        Args:
            path: The file, which is replaced if it exists.
            per_image: Whether each denoiser gets a row for each image, in place of their mean.
        """
        rows: list[list[object]] = [["denoiser", *(["image"] if per_image else []), *self._fields]]
        for name in self.ranking:
            for index, scores in enumerate(self.per_image[name] if per_image else [self[name]]):
                rows.append([name, *([index] if per_image else []), *(getattr(scores, key) for key in self._fields)])
        text = as_csv(rows)
        if path is not None:
            write_csv(Path(path), text, overwrite=True)
        return text

    def plot(self) -> "Figure":
        """Draw each denoiser's PSNR, W-score and time on a new pyplot figure. It needs the `plot` extra."""
        with needs_extra("plot"):
            from matplotlib import pyplot

        return self._draw(pyplot.figure())

    def __repr__(self) -> str:
        rows = self._table()
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]
        return "\n".join([*lines, self._caption])

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        header, *rows = self._table()
        body = "".join(row(cells, "td") for cells in rows)
        # The classes keep MathJax from reading the dollar signs in a name.
        table = f'<table class="tex2jax_ignore mathjax_ignore"><thead>{row(header, "th")}</thead>{body}</table>'
        return f"{table}<p>{self._caption}</p>{self._picture()}"

    @property
    def _criterion(self) -> str:
        return "psnr" if "psnr" in self._fields else "estimated_psnr"

    @property
    def _fields(self) -> list[str]:
        scores = next(iter(self.per_image.values()))[0]
        return [key for key in _COLUMNS if getattr(scores, key) is not None]

    @property
    def _caption(self) -> str:
        count, order = len(next(iter(self.per_image.values()))), "true" if self._criterion == "psnr" else "estimated"
        images = "One image" if count == 1 else f"The means of {count} images"
        return f"{images}, best first by the {order} PSNR, whose peak is {self.data_range:.4g}."

    def _table(self) -> list[list[str]]:
        return [["Denoiser", *(_COLUMNS[key][0] for key in self._fields)]] + [
            [_one_line(name), *(format(getattr(self[name], key), _COLUMNS[key][1]) for key in self._fields)]
            for name in self.ranking
        ]

    def _picture(self) -> str:
        """The figure as an HTML element, or nothing without matplotlib."""
        try:
            with needs_extra("plot"):
                from matplotlib.figure import Figure
        except MissingExtraError:
            return ""
        self._draw(Figure()).savefig(file := io.BytesIO(), format="png", dpi=80)
        data = base64.b64encode(file.getvalue()).decode()
        return f'<img alt="The PSNR, W-score and time of each denoiser" src="data:image/png;base64,{data}">'

    def _draw(self, figure: "Figure") -> "Figure":
        places = range(len(self.ranking))
        figure.set(layout_engine="constrained", size_inches=(10, 1.2 + 0.3 * len(places)))
        quality, whiteness, time = figure.subplots(1, 3, sharey=True, width_ratios=(3, 2, 2))

        def dots(ax: Any, key: str, **style: Any) -> None:
            ax.plot([getattr(self[name], key) for name in self.ranking], places, linestyle="", **style)
            ax.set_xlabel(_COLUMNS[key][0])
            ax.grid(visible=True, axis="y", alpha=0.3)

        dots(quality, "estimated_psnr", marker="o", label="estimated")
        if self._criterion == "psnr":
            dots(quality, "psnr", marker="x", color="black", label="true")
            quality.legend()
        dots(whiteness, "w_score", marker="o")
        whiteness.axvline(1, color="grey", linewidth=0.8)
        dots(time, "seconds", marker="o")
        time.set_xlim(0, 1.05 * time.get_xlim()[1])
        quality.set_yticks(places, [_one_line(name) for name in self.ranking], parse_math=False)
        quality.set_ylim(len(places) - 0.5, -0.5)
        return figure


def _one_line(name: object) -> str:
    """A name as it was typed, except for characters that would steer a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(name))
