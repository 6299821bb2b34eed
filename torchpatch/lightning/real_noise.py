"""Training under the noise model that `denoise` applies. It is fitted to each whole file, since a crop is too small."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchpatch.denoisers.blind import Blind
from torchpatch.noise.model import NoiseModel

_IN_IMAGE_UNITS = ("values", "sigmas", "limits")


def models_noise(model: object) -> bool:
    """Whether a model is a filter for white noise inside a noise model, as `Blind` is."""
    return isinstance(model, Blind)


class FileNoise:
    """One file's `NoiseModel`, as arrays. In that form it passes to workers cheaply, and Lightning never rounds it."""

    def __init__(self, pages: Tensor, white: float) -> None:
        stored = pages if white == 1 else (pages * white).round()  # what `denoise` would see
        model = NoiseModel.estimate(stored, pooled=True)
        arrays = {name: part.numpy() for name, part in model.parts().items()}
        self.arrays = {name: array / white if name in _IN_IMAGE_UNITS else array for name, array in arrays.items()}


def batch_noise(noises: Sequence[FileNoise]) -> NoiseModel:
    joined = {name: np.concatenate([noise.arrays[name] for noise in noises]) for name in noises[0].arrays}
    return NoiseModel(**{name: torch.from_numpy(array) for name, array in joined.items()})
