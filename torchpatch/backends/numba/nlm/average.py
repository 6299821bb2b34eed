"""The non-local average on arrays: cutting them into tiles for the sweeps, and putting the results together."""

import math
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from torchpatch.backends.numba.nlm.layout import (
    ADAPTIVE,
    BLOCK,
    BOX,
    LANES,
    UNIFORM,
    WDM,
    Canvas,
    Tile,
    aligned_zeros,
    strips,
    tiles,
)
from torchpatch.backends.numba.nlm.spectra import spread_whiteness, transform, transform_adjoint, whiteness_distances
from torchpatch.backends.numba.nlm.squares import spread_squares, square_distances
from torchpatch.backends.numba.nlm.sweep import sweep, sweep_backward
from torchpatch.backends.numba.nlm.weights import USES_BOX
from torchpatch.backends.threads import run_tasks

_MEASURES = {"uniform": UNIFORM, "box": BOX, "wdm": WDM}
_WIDEST_TILE = 512
_SPECTRA_ACROSS = 8192  # lines times columns: a tile with deep spectra is narrower, so that a row's stay in cache
_NARROWEST_TILE = 96


@dataclass(frozen=True)
class Average:
    """One call's inputs. `terms` broadcasts to `(B, K, H, W)`.

    `values` and `guide` are `(B, C, pages, rows, columns)`, padded by the reach. The first page is the one to estimate.
    """

    values: ndarray
    guide: ndarray
    terms: ndarray
    basis: ndarray
    patch_size: int
    search_size: int
    measure: str
    least_self_weight: float | None
    """`None` gives a pixel the weight 1; a number gives it the largest of that and its neighbours' weights."""

    def forward(self) -> tuple[ndarray, ndarray]:
        """Return the average, and what `backward` needs: the total weight, then any own weight and its place."""
        takes_best = self.least_self_weight is not None
        average = np.empty((*self.values.shape[:2], *self._size), self.values.dtype)
        summary = np.empty((len(average), 3 if takes_best else 1, *self._size), average.dtype)
        measure = self._distance_pass()

        def run(tile: Tile) -> None:
            canvas = self._canvas(tile)
            values, guide, terms = self._load(canvas)
            sums, best = canvas.planes(len(values) + 1), canvas.planes(2 * takes_best)
            if takes_best:
                best[0], best[1] = self.least_self_weight, -1
            scratch, own = self._scratch(canvas), slice(canvas.layout.area // canvas.pages)
            for layout in canvas.windows():
                sweep(measure, (values, guide, terms), sums, best, scratch, layout)
            with np.errstate(all="ignore"):
                sums[:-1, own] += values[:, own] * best[0, own] if takes_best else values[:, own]
                sums[-1, own] += best[0, own] if takes_best else 1
                np.divide(canvas.view(sums[:-1]), canvas.view(sums[-1:]), out=canvas.cut(average))
            canvas.cut(summary)[:1] = canvas.view(sums[-1:])
            if takes_best:
                canvas.cut(summary)[1:] = canvas.view(best)

        run_tasks(run, [tile for strip in self._strips() for tile in self._tiles(strip)])
        return average, summary

    def backward(
        self, gradient: ndarray, average: ndarray, summary: ndarray, wants_values: bool, wants_guide: bool
    ) -> tuple[ndarray, ndarray, ndarray]:
        """Return the gradients of the values, the guide (zero unless wanted), and each pixel's rate and threshold."""
        totals = np.zeros(self.values.shape, average.dtype), np.zeros(self.guide.shape, average.dtype)
        by_terms = np.zeros((len(average), 2, *self._size), average.dtype)
        passes, lock = (self._distance_pass(), self._adjoint_pass()), threading.Lock()

        # Strips overlap, but at most two at a time, and the order of two additions to zero cannot change the result.
        def run(strip: tuple[int, slice]) -> None:
            image, rows = strip
            padded_rows = slice(rows.start, rows.stop + 2 * self.reach)
            parts = [np.zeros_like(total[image, :, :, padded_rows]) for total in totals]
            with np.errstate(all="ignore"):
                for tile in self._tiles(strip):
                    canvas = self._canvas(tile)
                    upstream = canvas.cut(gradient), canvas.cut(average), canvas.cut(summary)
                    *by_images, by_tile_terms = self._differentiate(
                        passes, canvas, *upstream, wants_values, wants_guide
                    )
                    if self._shares_weights:  # only the sum matters, and some of it lies in the margins
                        canvas.cut(by_terms)[:, 0, 0] = by_tile_terms.sum(1)
                    else:
                        canvas.cut(by_terms)[:] = canvas.view(by_tile_terms)
                    for part, planes in zip(parts, by_images, strict=True):
                        if len(planes):
                            columns = slice(tile.columns.start, tile.columns.stop + 2 * self.reach)
                            part[..., columns] += canvas.view_pages(planes, self.reach)
                with lock:
                    for total, part in zip(totals, parts, strict=True):
                        total[image, :, :, padded_rows] += part

        run_tasks(run, self._strips())
        return *totals, by_terms

    def _differentiate(
        self,
        passes: tuple[Any, Any],
        canvas: Canvas,
        gradient: ndarray,
        average: ndarray,
        summary: ndarray,
        wants_values: bool,
        wants_guide: bool,
    ) -> tuple[ndarray, ndarray, ndarray]:
        values, guide, terms = self._load(canvas)
        channels, guide_channels = len(values), self.guide.shape[1] * wants_guide
        pulls, extras = canvas.planes(channels), canvas.planes(len(summary))
        pull, extra = np.divide(gradient, summary[0], out=canvas.view(pulls)), canvas.view(extras)
        extra[0] = -(pull * average).sum(0)
        if len(summary) > 1:  # the best neighbour's weight is also the pixel's own
            extra[1], extra[2] = extra[0] + (pull * canvas.view(values)).sum(0), summary[2]
        by_values, by_terms = canvas.planes((channels + 1) * wants_values), canvas.planes(2)
        if self.measure == "wdm":
            by_guide = aligned_zeros(len(guide) * wants_guide, guide.shape[1], canvas.dtype)
        else:
            by_guide = canvas.planes(guide_channels + wants_guide)
        scratch = *self._scratch(canvas), *self._backward_scratch(canvas)
        gradients = by_values, by_guide, by_terms
        for layout in canvas.windows():
            sweep_backward(*passes, (values, guide, terms), (pulls, extras), gradients, scratch, layout)
        if wants_values:
            canvas.view(by_values[:-1])[:] += pull * summary[1] if len(summary) > 1 else pull
        if self.measure != "wdm":
            return by_values[:-1], guide[:guide_channels] * by_guide[-1:] - by_guide[:-1], by_terms
        by_pixels = canvas.planes(guide_channels)
        for layout in canvas.windows():
            transform_adjoint(by_pixels, *self._waves(canvas), by_guide, layout)
        return by_values[:-1], 4 * by_pixels, by_terms

    @property
    def reach(self) -> int:
        return self.patch_size // 2 + self.search_size // 2

    @property
    def _size(self) -> tuple[int, int]:
        return self.values.shape[3] - 2 * self.reach, self.values.shape[4] - 2 * self.reach

    @property
    def _spectrum_lines(self) -> int:
        return self.guide.shape[1] * len(self.basis)

    def _strips(self) -> list[tuple[int, slice]]:
        return strips(len(self.values), self._size[0], self.reach)

    def _tiles(self, strip: tuple[int, slice]) -> list[Tile]:
        widest = max(_SPECTRA_ACROSS // max(self._spectrum_lines, 1), _NARROWEST_TILE)
        return list(tiles(strip, self._size[1], min(widest, _WIDEST_TILE)))

    @property
    def _code(self) -> int:
        return ADAPTIVE if self.terms.shape[1] > USES_BOX else _MEASURES[self.measure]

    @property
    def _with_box(self) -> bool:
        return self._code in (BOX, ADAPTIVE) and self.patch_size > 3

    @property
    def _shares_weights(self) -> bool:
        return self.terms.shape[2:] == (1, 1) and self._code != ADAPTIVE

    def _distance_pass(self) -> Any:
        if self.measure == "wdm":
            return whiteness_distances(self.values.dtype)
        return square_distances(self.patch_size // 2, self.values.dtype, self._with_box)

    def _adjoint_pass(self) -> Any:
        if self.measure == "wdm":
            return spread_whiteness(self.values.dtype)
        return spread_squares(self.patch_size // 2, self.values.dtype, self._with_box)

    def _canvas(self, tile: Tile) -> Canvas:
        return Canvas(tile, self._code, self.patch_size, self.search_size, self.values.dtype, self.values.shape[2])

    def _scratch(self, canvas: Canvas) -> tuple[ndarray, ndarray, ndarray]:
        kernels = 2 if canvas.layout.measure == ADAPTIVE else 1
        return canvas.lines(BLOCK), canvas.lines(kernels * BLOCK * self.search_size), canvas.lines(self.search_size)

    def _backward_scratch(self, canvas: Canvas) -> tuple[ndarray, ...]:
        """Each pixel's own slopes, the ring of the pairs' slopes, and their sums down columns and over squares."""
        blocks = 1 if self.measure == "wdm" else 1 + math.ceil((self.patch_size - 1) / BLOCK)
        block = BLOCK * self.search_size
        ring = blocks * block * (2 if canvas.layout.box_offset else 1)
        return tuple(map(canvas.lines, (2 * self.search_size, ring, BLOCK, block)))

    def _load(self, canvas: Canvas) -> tuple[ndarray, ndarray, ndarray]:
        values = canvas.copy(self.values, self.reach)
        guide = values if self.guide is self.values else canvas.copy(self.guide, self.reach)
        if self.measure == "wdm":
            rows = canvas.pages * canvas.page_rows
            pixels, guide = guide, aligned_zeros(rows, self._spectrum_lines * canvas.layout.stride, canvas.dtype)
            for layout in canvas.windows():
                transform(pixels, *self._waves(canvas), guide, layout)
        if self._shares_weights:
            return values, guide, np.repeat(self.terms[canvas.tile.image, :, 0], LANES, 1)
        return values, guide, canvas.copy(np.broadcast_to(self.terms, (*self.terms.shape[:2], *self._size)))

    def _waves(self, canvas: Canvas) -> tuple[ndarray, ndarray]:
        """The basis on half a patch, `(frequencies, pixels, 2)`, and the steps from the centre to those pixels."""
        half, radius = self.patch_size**2 // 2, self.patch_size // 2
        waves = self.basis.reshape(-1, 2, self.patch_size**2)[..., half:].transpose(0, 2, 1).copy()
        waves[:, 0] /= 2  # the centre is its own opposite
        rows, columns = np.divmod(np.arange(half, self.patch_size**2), self.patch_size)
        return waves, (rows - radius) * canvas.layout.stride + columns - radius
