"""Training data for the shipped cascades: grey crops, some of which are swapped for colour ones."""

from functools import cache
from typing import Any

import skimage.data
import torch
from torch import Tensor
from torch.nn.functional import interpolate
from torchvision.transforms import v2

from torchpatch.lightning import DenoisingData
from torchpatch.patches.grid import binomial_blur


class GreyAndColourData(DenoisingData):
    """`DenoisingData` on clean grey images, in which a share of the training batches is made colour.

    Args:
        colour_share: That share. Half of it is the grey crops painted, and half is scikit-image's photographs.
    """

    def __init__(self, *, colour_share: float = 0.25, **options: Any) -> None:
        super().__init__(**options)
        self.colour_share = colour_share

    def on_before_batch_transfer(self, batch: dict[str, Any], dataloader_idx: int) -> dict[str, Any]:
        is_training = self.trainer is not None and self.trainer.training
        return in_colour(batch) if is_training and torch.rand(()) < self.colour_share else batch


def in_colour(batch: dict[str, Any]) -> dict[str, Any]:
    """A colour batch with the size and the noise levels of a grey one."""
    make = _paint if torch.rand(()) < 0.5 else _photograph_like
    clean = torch.cat([make(grey[None]) for grey in batch["clean"]])
    return batch | {"clean": clean, "noisy": clean + batch["sigma"].view(-1, 1, 1, 1) * torch.randn_like(clean)}


def _paint(grey: Tensor) -> Tensor:
    """Invent colours that change at the picture's own edges, and slowly elsewhere."""
    edges = grey.lerp(binomial_blur(binomial_blur(grey)), torch.rand(()))
    slow = interpolate(torch.randn(1, 3, 4, 4), grey.shape[-2:], mode="bicubic")
    tint = torch.sin(4 * torch.randn(3, 1, 1) * edges + torch.rand(()) * slow + 6.3 * torch.rand(3, 1, 1))
    return (grey * (1 + 0.4 * torch.rand(()) * (tint - tint.mean(1, keepdim=True)))).clamp(0, 1)


def _photograph_like(grey: Tensor) -> Tensor:
    """A crop of a photograph, shrunk a little to hide its compression, with its channels shuffled half of the time."""
    photograph = _photographs()[int(torch.randint(len(_photographs()), ()))]
    side = grey.shape[-1]
    source = v2.RandomCrop(min(int(side * (1 + torch.rand(()))), *photograph.shape[-2:]))(photograph)
    shuffle = v2.RandomApply([v2.RandomChannelPermutation()])
    return shuffle(v2.functional.resize(source, [side, side], v2.InterpolationMode.BICUBIC)).clamp(0, 1)


@cache
def _photographs() -> list[Tensor]:
    """The astronaut is left out, since the demo shows it."""
    samples = skimage.data
    motorcycle = samples.stereo_motorcycle()[0]
    arrays = [
        samples.coffee(),
        samples.chelsea(),
        samples.rocket(),
        samples.immunohistochemistry(),
        motorcycle,
        motorcycle,
    ]
    return [torch.from_numpy(array).permute(2, 0, 1)[None] / 255 for array in arrays]
