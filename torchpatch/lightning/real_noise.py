"""Training under the noise model that `denoise` applies. It is fitted to each whole file, since a crop is too small."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchpatch.noise.model import NoiseModel


class FileNoise:
    """One file's `NoiseModel`, as arrays. In that form it passes to workers cheaply, and Lightning never rounds it."""

    def __init__(self, pages: Tensor, white: float) -> None:
        stored = pages if white == 1 else (pages * white).round()  # what `denoise` would see
        model = NoiseModel.estimate(stored, pooled=True).scaled(1 / white)
        # A crop does not say where in the frame it lay.
        self.arrays = {name: part.numpy() for name, part in replace(model, frame_factor=None).parts().items()}


def batch_noise(noises: Sequence[FileNoise]) -> NoiseModel:
    parts = ({name: torch.from_numpy(array) for name, array in noise.arrays.items()} for noise in noises)
    return NoiseModel.cat([NoiseModel(**each) for each in parts])
