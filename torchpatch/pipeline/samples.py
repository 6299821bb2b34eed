"""A sample of a page's noise, which tells whether two pages may be averaged.

A search across pages takes whatever repeats for signal. That is wrong for a sensor's fixed pattern, for a duplicated
page and for pages that were interpolated from the same ones.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchpatch.denoisers.base import uneven
from torchpatch.noise.model import NoiseModel
from torchpatch.noise.transform import Whitened
from torchpatch.ops.grid import binomial_blur
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.tiling import Tile, plan_tiles

_CROP_SIDE, _MOST_CROPS, _BLOCK_SIDE, _LEAST_BLOCKS = 192, 9, 16, 4
_DETAIL_VARIANCE = 1 - 2 * 36 / 256 + (70 / 256) ** 2  # of unit white noise, less its binomial blur
_LEAST_POWER = 0.05  # a block with less is blank or clipped
_BAND_VARIANCE = 0.0403  # of unit white noise, in the octave below that
_TEXTURE_FALL, _MOST_TEXTURE = 4, 0.25  # a texture's power falls by about this factor from one octave to the next
_MOST_LEVEL_RATIO = 1.4
_SHORTFALL = 1.05  # a level is estimated cautiously, and one that is too low hides a shared pattern


def busiest_crop(page: NoisyPage) -> Tile:
    """The part of a page with the fewest missing and constant pixels, and of those the most central."""
    _, height, width = page.pixels.shape
    tiles = plan_tiles(height, width, size=_CROP_SIDE, reach=0)
    tiles = tiles[:: 1 + len(tiles) // _MOST_CROPS]
    middle_first = tiles[len(tiles) // 2 :] + tiles[: len(tiles) // 2]
    return max(middle_first, key=lambda tile: int((page.read(tile).as_batch().diff().abs() > 0).sum()))


@dataclass(frozen=True)
class NoiseSample:
    detail: Tensor
    """The finest detail, `(1, C, H, W)`, in units that give the noise a variance of 1. It is 0 at missing pixels."""
    spectrum: Tensor
    texture: Tensor
    """For each block, how much of that detail a texture would explain, to judge by the octave below."""
    level: float
    """The noise's level, in a unit that pages with one transform share."""
    model: NoiseModel | None

    @classmethod
    def of(cls, page: NoisyPage) -> "NoiseSample | None":
        """Return `None` if the page shows no noise."""
        batch = page.encoded()
        if page.sigma is None:
            whitened = Whitened.of(batch, page.model)
            image = whitened.image.masked_fill(~whitened.known, torch.nan)
            sigma = uneven(_SHORTFALL * whitened.deviation, whitened.unevenness)
        else:
            image, sigma = batch, page.sigma.to(batch)
        smooth = binomial_blur(image)
        bands = image - smooth, smooth - binomial_blur(smooth, 2)
        detail, coarser = ((band / sigma).nan_to_num(0, 0, 0).float().cpu() for band in bands)
        detail, texture = detail / _DETAIL_VARIANCE**0.5, (_block_power(coarser) / _BAND_VARIANCE - 1) / _TEXTURE_FALL
        power = _block_power(detail)
        flattest = _flattest(power)
        if not len(flattest):
            return None
        level = sigma.mean().cpu() * (power[flattest].mean().sqrt() if page.sigma is None else 1)
        return cls(detail, torch.fft.rfft2(detail.clamp(-4, 4)), texture, level.item(), page.model)

    def is_as_noisy_as(self, other: "NoiseSample") -> bool:
        """Pages that are made white in different ways no longer show the same scene."""
        if self.model is not None and other.model is not None and not self.model.shares_transform_with(other.model):
            return False
        return max(self.level, other.level) < _MOST_LEVEL_RATIO * min(self.level, other.level)

    def shared_with(self, other: "NoiseSample") -> float:
        """The share of the noise's variance that the two have in common, as they lie or at their best alignment."""
        size = self.detail.shape[2:]
        correlation = torch.fft.irfft2((self.spectrum * other.spectrum.conj()).sum((0, 1)), size)
        shifts = {(0, 0), divmod(int(correlation.argmax()), size[1])}
        return max(self._shared_with(other.detail.roll(shift, (2, 3))) for shift in shifts)

    def _shared_with(self, detail: Tensor) -> float:
        power = (_block_power(self.detail) + _block_power(detail)) / 2
        flattest = _flattest(power)
        if not len(flattest):
            return 0.0
        # A block's power is its noise's and more, so it corrects a level that was put too high.
        independent = _block_power(self.detail - detail)[flattest] / (2 * power[flattest].clamp_max(1))
        # An estimated level takes in some of a fine texture, which repeats and rightly so.
        texture = self.texture[flattest].quantile(0.5).clamp(0, _MOST_TEXTURE)
        return (1 - independent.quantile(0.5) - texture).item()


def _block_power(detail: Tensor) -> Tensor:
    sides = [min(_BLOCK_SIDE, side) for side in detail.shape[2:]]
    return avg_pool2d(detail.square().mean(1), sides).flatten()


def _flattest(power: Tensor) -> Tensor:
    """The indices of the third of the blocks with the least detail, among those that hold noise."""
    order = power.argsort(stable=True)
    noisy = order[power[order] > _LEAST_POWER]
    return noisy[: max(len(noisy) // 3, _LEAST_BLOCKS)]
