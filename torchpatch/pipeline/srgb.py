"""Whether a photograph's blur happened in linear light, as a lens's does, or in its stored values."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchpatch.ops.neighbourhoods import local_mean

_TOE = 0.04045
_LEAST_SIDE = 128
_CLEAR_GAIN = 0.975  # where the two are closer, so are their results
_FAINTEST_STEP = 0.003


def white_of(batch: Tensor, dtype: torch.dtype) -> float | None:
    """The value of white, if the pixels may be those of an 8-bit photograph."""
    if dtype == torch.uint8:
        return 255.0
    levels = 255 * batch.nan_to_num(0, 0, 0)
    is_8_bit = dtype.is_floating_point and (levels - levels.round().clamp(0, 255)).abs().max() < 1e-3
    return 1.0 if is_8_bit else None


def to_linear(values: Tensor, white: float) -> Tensor:
    """Undo the sRGB curve. White stays white."""
    return torch.where(values > _TOE * white, white * _base(values, white) ** 2.4, values / 12.92)


def slope(values: Tensor, white: float) -> Tensor:
    """That of `to_linear`, which scales the noise."""
    return 2.4 / 1.055 * _base(values, white) ** 1.4


def _base(values: Tensor, white: float) -> Tensor:
    return ((values / white).clamp_min(_TOE) + 0.055) / 1.055


def from_linear(light: Tensor, white: float) -> Tensor:
    curved = white * (1.055 * (light / white).clamp_min(0) ** (1 / 2.4) - 0.055)
    return torch.where(light > _TOE / 12.92 * white, curved, 12.92 * light)


def busiest_part(batch: Tensor, psf_side: int) -> tuple[slice, slice]:
    """The rows and columns of the square with the strongest edges, where the curve matters most."""
    side = [min(max(_LEAST_SIDE, 4 * psf_side), length) for length in batch.shape[2:]]
    step = max(min(side) // 8, 1)
    coarse = avg_pool2d(batch.mean(1, keepdim=True), step)
    energy = (coarse - local_mean(coarse, 1)).nan_to_num(0, 0, 0).square()
    sums = avg_pool2d(energy, [length // step for length in side], 1)[0, 0]
    top, left = (step * place for place in divmod(int(sums.argmax()), sums.shape[1]))
    return slice(top, top + side[0]), slice(left, left + side[1])


def rings_less(first: Tensor, second: Tensor, *, white: float) -> bool:
    """Deblurring in the wrong units rings along strong edges, which makes the gradients less sparse."""

    def roughness(image: Tensor) -> Tensor:
        image = (image / white).clamp(0, 1)
        squares = image.diff(dim=-1)[..., 1:, :].square() + image.diff(dim=-2)[..., 1:].square()
        return ((squares + _FAINTEST_STEP**2) ** 0.25).mean()

    return bool(roughness(first) < _CLEAR_GAIN * roughness(second))
