"""Training data for the shipped cascades: grey crops, some of which are coloured, enlarged or given real noise."""

from functools import cache
from typing import Any

import numpy as np
import skimage.data
import torch
from torch import Tensor
from torch.nn.functional import interpolate
from torchvision.transforms import v2

from torchpatch import NoiseModel
from torchpatch.lightning import DenoisingData
from torchpatch.noise.transform import Whitened
from torchpatch.ops.grid import binomial_blur

_SHOTS = 13  # one is the input, and the mean of the others is the target
_CAMERA_SHARE = 0.7  # the other sensors are microscopes
_FAINTEST_SIGMA, _MOST_GRAIN = 2 / 255, 3 / 255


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
    return _with_clean(batch, torch.cat([make(grey[None]) for grey in batch["clean"]]))


def enlarged(batch: dict[str, Any], most_zoom: float = 2) -> dict[str, Any]:
    """The batch zoomed in, with new noise. Most photographs are softer than the standard training crops."""
    side = batch["clean"].shape[-1]
    source = v2.RandomCrop(int(side / (1 + (most_zoom - 1) * torch.rand(()))))(batch["clean"])
    return _with_clean(batch, v2.functional.resize(source, [side, side], v2.InterpolationMode.BICUBIC))


def with_faint_noise(batch: dict[str, Any]) -> dict[str, Any]:
    """Weaken the noise, and give the clean images some grain, which compression took out of the standard crops."""
    clean = batch["clean"]
    grain = torch.randn_like(clean).lerp(torch.randn_like(clean[:, :1]), torch.rand(()).sqrt())
    grain = grain.lerp(binomial_blur(grain), 0.9 * torch.rand(()))
    fainter = batch | {"sigma": _FAINTEST_SIGMA + batch["sigma"] / 6}
    return _with_clean(fainter, clean + _MOST_GRAIN * torch.rand(()) * grain / grain.std())


def through_a_sensor(batch: dict[str, Any]) -> dict[str, Any]:
    """One image as `Blind` hands it to its denoiser, after a simulated camera or microscope has taken it.

    `log_gain` is the filter that undoes the whitening. If `Blind` finds no noise, the batch comes back as it is.
    """
    from train import sensors  # only this recipe needs OpenCV

    rng = np.random.default_rng(int(torch.randint(2**31, ())))
    is_camera = rng.random() < _CAMERA_SHARE
    scene = enlarged(in_colour(batch), 3.5) if is_camera else enlarged(batch)
    pixels = scene["clean"][0].clamp(0, 1).movedim(0, -1).contiguous().numpy()
    sensor = (sensors.camera if is_camera else sensors.microscope)(pixels, rng)
    shots = torch.from_numpy(np.stack([sensor(rng) for _ in range(_SHOTS)])).float().movedim(-1, 1).contiguous()
    model = NoiseModel.estimate(shots[:1])
    if not model.sigmas.all():
        return batch
    noisy = Whitened.of(shots[:1], model)
    # Average after the transform. `Blind` removes the bias of its curve, so the network must not learn to as well.
    clean = Whitened.of(shots[1:], model).image.mean(0, keepdim=True)
    sigma = noisy.peak
    return {"noisy": noisy.image, "clean": clean, "sigma": sigma, "log_gain": -noisy.whitening.log_gain}


def _with_clean(batch: dict[str, Any], clean: Tensor) -> dict[str, Any]:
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
