"""The grid on which a blur is undone. It is wider than the frame, because light enters from beyond the borders."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.denoisers.psf import normalised
from torchpatch.ops.grid import mirror_index


@dataclass(frozen=True)
class Canvas:
    """A periodic grid with the frame in its middle, and enough room around it that no light wraps into the frame."""

    frame: tuple[int, ...]
    before: tuple[int, ...]
    size: tuple[int, ...]
    margin: int
    near: tuple[int, ...]
    """The size of the part that starts `margin` before the frame, and ends at least as far after it."""

    @classmethod
    def around(cls, frame: Sequence[int], psf: Sequence[int], margin: int = 0, period: int = 1) -> "Canvas":
        """`near` is a whole number of periods, so that a flipped tile still shares the image's grid of patches."""
        before = tuple(max(side // 2, margin) for side in psf)
        near = tuple(-(-(length + 2 * margin) // period) * period for length in frame)
        size = tuple(
            _quick_length(max(length + 2 * start, start - margin + wider))
            for length, start, wider in zip(frame, before, near, strict=True)
        )
        return cls(tuple(frame), before, size, margin, near)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.frame), 0))

    def extend(self, image: Tensor, *, mirrored: bool = False) -> Tensor:
        """Continue an image, or a map that broadcasts to it, with the values at its borders."""
        for axis, length, before, size in zip(self.axes, self.frame, self.before, self.size, strict=True):
            if image.shape[axis] > 1 or length == 1:
                places = torch.arange(-before, size - before, device=image.device)
                image = image.index_select(
                    axis, mirror_index(places, length) if mirrored else places.clamp(0, length - 1)
                )
        return image

    def embed(self, image: Tensor, margin: int = 0) -> Tensor:
        """Surround with zeros an image that starts `margin` before the frame."""
        sides = zip(image.shape[2:], self.before, self.size, strict=True)
        margins = [(before - margin, size - before + margin - length) for length, before, size in sides]
        return pad(image, [each for pair in margins[::-1] for each in pair])

    def crop(self, image: Tensor) -> Tensor:
        return self._part(image, 0, self.frame)

    def near_frame(self, image: Tensor) -> Tensor:
        return self._part(image, self.margin, self.near)

    def with_near_frame(self, image: Tensor, part: Tensor) -> Tensor:
        return image + self.embed(part - self.near_frame(image), self.margin)

    def _part(self, image: Tensor, margin: int, size: Sequence[int]) -> Tensor:
        for axis, length, before in zip(self.axes, size, self.before, strict=True):
            image = image.narrow(axis, before - margin, length)
        return image

    def spectrum(self, image: Tensor) -> Tensor:
        return torch.fft.rfftn(image, dim=self.axes)

    def image(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, self.size, self.axes)

    def transfer(self, psf: Tensor, like: Tensor) -> Tensor:
        """The spectrum of a PSF that has been scaled to sum to 1."""
        sides = psf.shape[-len(self.frame) :]
        margins = [each for side, size in zip(sides[::-1], self.size[::-1], strict=True) for each in (0, size - side)]
        kernel = pad(normalised(psf, like, len(sides)), margins)
        return self.spectrum(kernel.roll([-(side // 2) for side in sides], self.axes))

    def frequencies(self, like: Tensor) -> list[Tensor]:
        """The cycles a pixel along each axis of a spectrum, from 0 to 0.5, shaped to broadcast."""
        lines = []
        for axis, size in zip(self.axes, self.size, strict=True):
            steps = torch.arange(size // 2 + 1 if axis == -1 else size, dtype=like.dtype, device=like.device)
            lines.append((torch.minimum(steps, size - steps) / size).view(-1, *[1] * (-1 - axis)))
        return lines


def _quick_length(least: int) -> int:
    """The next length that is a power of two times a small factor, which every FFT library does quickly."""
    return min(
        factor << max(math.ceil(least / factor) - 1, 0).bit_length() for factor in (1, 3, 5, 7, 9, 15, 25, 27, 35, 45)
    )
