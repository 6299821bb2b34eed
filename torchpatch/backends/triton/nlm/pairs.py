"""The pairs of pixels in a band of the guide: their distances, and the way back from those distances' gradients.

Every plane is flat, with the padded image's geometry, so a neighbour is a fixed step away. Two pixels are the same
distance apart from either end, so only the half of the window after its centre is measured. The distances of as many
offsets as the budget allows are kept as `(images, offsets, span)`, by the first pixel of each pair. A step that runs
off a row's end pairs two pixels of the margin, and such pairs never count.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from triton import cdiv, next_power_of_2

from torchpatch.backends.conventions import spectrum_basis
from torchpatch.backends.triton.nlm import distances
from torchpatch.backends.triton.runtime import launch, runs

PIXELS = 512  # of a program, four for each thread
_ROWS = 16  # of a tile of patch means


class Pairs:
    def __init__(self, guide: Tensor, patch_size: int, search_size: int, measure: str, *, finite: bool = False) -> None:
        """The backward pass makes the guide `finite`, since it multiplies the pairs that do not count by 0."""
        self.patch_size, self.search_size, self.measure, self._like = patch_size, search_size, measure, guide
        self.images, self.channels, self.height, self.width = guide.shape
        self.area, self.span = self.height * self.width, (self.height - search_size // 2) * self.width
        self._room, self._finite = (search_size + patch_size + _ROWS) * (self.width + 1) + PIXELS, finite
        self.features = self._planes(self.channels)
        """The guide, or for WDM each patch's spectrum."""
        if finite:
            largest = torch.finfo(guide.dtype).max ** 0.4
            torch.clamp(guide.nan_to_num(), -largest, largest, out=self.features)
        else:
            self.features.copy_(guide)
        if measure == "wdm":
            self._basis = spectrum_basis(patch_size, guide)
            spectra = self._planes(self.channels * len(self._basis))
            self.features = self._correlate(self.features, self._basis[:, None], spectra)

    def buffer(self, *shape: int, zeroed: bool = False) -> Tensor:
        """Return `(images, *shape)`, with room on both sides for the loads that run off it."""
        size, room = self.images * math.prod(shape), self._room
        whole = (self._like.new_zeros if zeroed else self._like.new_empty)(size + 2 * room)
        return whole[room:-room].view(self.images, *shape)

    def launch(self, function: Any, programs_an_image: int, offsets: slice, *arguments: Any, **options: Any) -> None:
        geometry = self.width, self.area, self.span, offsets.start, offsets.stop - offsets.start
        launch(function, self.images * programs_an_image, *arguments, *geometry, SEARCH=self.search_size, **options)

    def in_runs(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield each run of offsets, and its distances."""
        for offsets in runs(self.search_size**2 // 2, self.images * self.span):
            measured = self.buffer(offsets.stop - offsets.start, self.span)
            if self.measure == "wdm":
                programs, frequencies = (
                    cdiv(measured.shape[1], 8) * cdiv(self.span, PIXELS),
                    self.features.shape[1] // 2,
                )
                arguments = self.features, measured, frequencies
                self.launch(distances.whiteness, programs, offsets, *arguments, OFFSETS=8, PIXELS=PIXELS)
            else:
                self._patch_means(offsets, self.features, measured, of_squares=True)
            yield offsets, measured

    def zero_gradient(self) -> Tensor:
        shape = self.features.shape
        return self.buffer(*shape[1:], zeroed=True) if self.measure == "wdm" else self.features.new_zeros(shape)

    def add_gradient(self, offsets: slice, slopes: Tensor, d_features: Tensor, *, spare: Tensor) -> None:
        """Add what the distances' gradients, `slopes`, mean for the features. `spare` may be overwritten."""
        by_spectra = self.measure == "wdm"
        if not by_spectra:
            self._patch_means(offsets, slopes, spare, of_squares=False)
        count = self.features.shape[1] // (1 + by_spectra)
        block = min(next_power_of_2(count), 4)
        programs = cdiv(count, block) * cdiv(self.area, PIXELS)
        arguments = slopes if by_spectra else spare, self.features, d_features, count
        self.launch(distances.pull, programs, offsets, *arguments, SPECTRA=by_spectra, FEATURES=block, PIXELS=PIXELS)

    def guide_gradient(self, d_features: Tensor) -> Tensor:
        if self.measure != "wdm":
            return d_features
        return self._correlate(d_features, self._basis.flip(1)[None], self._like.new_empty(self._like.shape))

    def _planes(self, count: int) -> Tensor:
        planes = self.buffer(count, self.height, self.width)
        if self._finite:
            planes.as_strided((2, self._room), (planes.numel() + self._room, 1), 0).zero_()
        return planes

    def _patch_means(self, offsets: slice, source: Tensor, result: Tensor, *, of_squares: bool) -> None:
        side, at_once = self.patch_size, 16
        tiles = cdiv(self.span // self.width, _ROWS) * cdiv(self.width, distances.LANES.value - side + 1)
        options = {"SIDE": side, "LEAST_SIDE": min(side, 3) if self.measure == "box" else side, "SQUARES": of_squares}
        options |= {"ROWS": _ROWS, "OFFSETS": at_once, "threads": 256}
        programs = cdiv(result.shape[1], at_once) * tiles
        self.launch(distances.patch_means, programs, offsets, source, result, self.channels, **options)

    def _correlate(self, source: Tensor, filters: Tensor, result: Tensor) -> Tensor:
        """Apply `(outputs, inputs, s²)` filters to each channel's `inputs` planes."""
        outputs, inputs = filters.shape[:2]
        block = min(next_power_of_2(outputs), 8)
        programs = self.images * self.channels * cdiv(outputs, block) * cdiv(self.area, PIXELS)
        arguments = source, filters.contiguous(), result, inputs, outputs, self.width, self.area
        launch(distances.correlate, programs, *arguments, SIDE=self.patch_size, OUTPUTS=block, PIXELS=PIXELS)
        return result
