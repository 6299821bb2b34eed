"""A colour space in which signals are decorrelated and the noise stays white."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpatch.backends.precision import matmul


@dataclass(frozen=True)
class ColourSpace:
    """Scales the channels to equal noise, then turns RGB onto a brightness axis and two opponent axes."""

    levels: Tensor
    """Each channel's noise level, `(B, C, 1, 1)`."""
    sigma: Tensor
    """The noise level in this space, the same in every channel: `(B, 1, 1 or H, 1 or W)`, about 1."""
    basis: Tensor | None
    """Orthonormal rows, `(B, 3, 3)`; `None` where the channels are only scaled."""

    @classmethod
    def of(cls, image: Tensor, sigma: Tensor, *, decorrelate: bool = True) -> "ColourSpace":
        levels = sigma.mean((2, 3), keepdim=True).expand(-1, image.shape[1], -1, -1)
        common = (sigma / levels).square().mean(1, keepdim=True).sqrt()
        if image.shape[1] != 3 or not decorrelate:
            return cls(levels, common, None)
        # Scaling moves the direction of grey, so the brightness axis follows it.
        brightness = torch.nn.functional.normalize(1 / levels.flatten(1))
        red, green, blue = brightness.unbind(1)
        red_blue = torch.nn.functional.normalize(torch.stack([blue, torch.zeros_like(green), -red], 1))
        return cls(levels, common, torch.stack([brightness, red_blue, torch.linalg.cross(red_blue, brightness)], 1))

    def encode(self, image: Tensor) -> Tensor:
        return self._turn(self.basis, image / self.levels)

    def decode(self, image: Tensor) -> Tensor:
        return self._turn(None if self.basis is None else self.basis.mT, image) * self.levels

    def decode_variance(self, variance: Tensor) -> Tensor:
        """Return the variance in each original channel, for errors that are independent in this space."""
        return self._turn(None if self.basis is None else self.basis.mT.square(), variance) * self.levels.square()

    @staticmethod
    def _turn(matrix: Tensor | None, image: Tensor) -> Tensor:
        return image if matrix is None else matmul(matrix, image.flatten(2)).view_as(image)


def opponent_basis(like: Tensor) -> Tensor:
    """Orthonormal rows for brightness, red - blue and green - magenta."""
    index = torch.arange(3, dtype=like.dtype, device=like.device)
    return torch.nn.functional.normalize(torch.stack([torch.ones_like(index), 1 - index, 3 * (1 - index) ** 2 - 2]))
