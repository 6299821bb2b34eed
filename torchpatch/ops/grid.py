"""Borders and grids: where patches lie."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.backends.inference import shortcut
from torchpatch.ops.adjoints import with_adjoint


def mirror_index(index: Tensor, size: int) -> Tensor:
    """Fold any coordinates into `range(size)` by mirroring about the edge pixels: -1 is 1, and `size` is `size - 2`."""
    period = max(2 * size - 2, 1)
    folded = index.remainder(period)
    return torch.minimum(folded, period - folded)


def mirror_pad(image: Tensor, before: int, after: int | None = None) -> Tensor:
    """Mirror the last two axes of `(B, C, H, W)` outwards, repeatedly if the image is smaller than the margin."""
    after = before if after is None else after
    is_plain = (
        image.ndim == 4 and image.is_floating_point() and all(max(before, after) < size for size in image.shape[2:])
    )
    if is_plain and not torch.are_deterministic_algorithms_enabled():  # on CUDA its gradient adds atomically
        return pad(image, (before, after, before, after), mode="reflect")
    for axis in (-1, -2):
        size = image.shape[axis]
        if max(before, after) < size:
            ends = image.narrow(axis, 1, before), image.narrow(axis, size - 1 - after, after)
            image = torch.cat([ends[0].flip(axis), image, ends[1].flip(axis)], axis)
        else:
            image = image.index_select(
                axis, mirror_index(torch.arange(-before, size + after, device=image.device), size)
            )
    return image


def covering_positions(count: int, stride: int, device: torch.device) -> Tensor:
    """Return every `stride`-th of `range(count)`, and the last one too, so that no row or column is left out."""
    return torch.arange(0, count - 1 + stride, stride, device=device).clamp_max(count - 1)


class PatchGrid(NamedTuple):
    """Patches that cover an image: every `stride`-th along each axis, and the last. It has any number of axes.

    A patch is named by its corner: the flat index of its first pixel.
    """

    shape: tuple[int, ...]
    """The image's size, without its batch and channels."""
    side: int
    stride: int = 1
    margin: int = 0
    """A border of the image that the patches stay out of."""

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of patches along each axis."""
        return tuple((places + self.stride - 2) // self.stride + 1 for places in self._places())

    def starts(self, device: torch.device) -> list[Tensor]:
        """Return where the patches start along each axis."""
        return [self.margin + covering_positions(places, self.stride, device) for places in self._places()]

    def corners(self, device: torch.device) -> Tensor:
        """Return every patch's corner, in raster order."""
        return self._flat(self.starts(device))

    def pixels(self, corners: Tensor) -> Tensor:
        """Return the flat indices of the pixels of the patches at any `corners`, on a new last axis."""
        return corners[..., None] + self._flat([torch.arange(self.side, device=corners.device)] * len(self.shape))

    def _places(self) -> list[int]:
        return [length - 2 * self.margin - self.side + 1 for length in self.shape]

    def _flat(self, coordinates: list[Tensor]) -> Tensor:
        flat = coordinates[0]
        for length, along in zip(self.shape[1:], coordinates[1:], strict=True):
            flat = (flat[:, None] * length + along).flatten()
        return flat


@with_adjoint(
    lambda values, gradient, axis, size, step: [
        torch.ops.aten.unfold_backward(gradient, values.shape, axis, size, step)
    ],
    lambda values, axis, size, step: values.unfold(axis, size, step),
)
def sliding(values: Tensor, *, axis: int, size: int, step: int) -> Tensor:
    """`values.unfold(axis, size, step)` for an axis from 0 up, with a gradient that `vmap` can batch."""
    starts = torch.arange(0, values.shape[axis] - size + 1, step, device=values.device)
    index = starts[:, None] + torch.arange(size, device=values.device)
    return values.index_select(axis, index.flatten()).unflatten(axis, (-1, size)).movedim(axis + 1, -1)


@shortcut("binomial_blur")
def binomial_blur(image: Tensor, spacing: int = 1) -> Tensor:
    """Blur with the 5×5 binomial kernel, its taps `spacing` apart. Its standard deviation is `spacing` pixels."""
    blurred = mirror_pad(image, 2 * spacing)
    for axis in (-1, -2):
        a, b, c, d, e = (blurred.narrow(axis, tap * spacing, image.shape[axis]) for tap in range(5))
        blurred = (a + e).add(b + d, alpha=4).add(c, alpha=6)
    return blurred / 256
