"""`predict`: a file goes through `denoise`, with the trained model as its method."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma
from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.wrapped import as_denoiser
from torchpatch.io import ImageFileError, Picture, read_image
from torchpatch.io.picture import full_scale
from torchpatch.noise.level import resolve_sigma
from torchpatch.pipeline.arrays import denoise


class _AsTrained(Denoiser):
    """Shows a network its images as training did: divided by the file's white, and with the same channels."""

    def __init__(self, model: nn.Module, call: Callable[..., Tensor], white: float, channels: int) -> None:
        super().__init__()
        self.call, self.white, self.channels = call, white, channels
        self.reach, self.period = as_denoiser(model).reach, as_denoiser(model).period
        self.dtype = next((weight.dtype for weight in model.parameters()), torch.float32)

    def forward(self, noisy: Tensor, sigma: Sigma = None, **_: Any) -> Tensor:
        level = resolve_sigma(sigma, noisy)
        if self.channels == 1 and noisy.shape[1] > 1:
            levels = level.expand(-1, noisy.shape[1], -1, -1)
            return torch.cat([self(*pair) for pair in zip(noisy.split(1, 1), levels.split(1, 1), strict=True)], 1)
        image = noisy.expand(-1, self.channels, -1, -1) if noisy.shape[1] == 1 else noisy
        result = self.white * self.call((image / self.white).to(self.dtype), level / self.white).to(noisy.dtype)
        if count := int((~result.isfinite()).sum()):
            raise ValueError(f"the model gave {count:,} NaN or infinite values")
        return result.mean(1, keepdim=True) if noisy.shape[1] == 1 else result


def predict_file(
    model: nn.Module, own_forward: nn.Module | None, batch: dict[str, Any], device: torch.device
) -> Tensor | list[Tensor] | None:
    """Denoise the file that a batch names, and return a result shaped like its `noisy`, or else one for each page.

    Two notes may be left in the batch for `PredictionWriter`: the `error` for which the file was skipped, or the
    denoised `picture`, if a float32 batch cannot hold it.
    """
    try:
        picture = read_image(batch["path"])
        result = _denoise(picture, model, own_forward, batch, device)
    except (ImageFileError, ValueError) as error:
        batch["error"] = str(error if isinstance(error, OSError) else ImageFileError.about(batch["path"], error))
        warnings.warn(f"skipped {batch['error']}", stacklevel=2)
        return None
    if "noisy" not in batch or not all(np.can_cast(page.colour.dtype, np.float32) for page in result.page_records):
        batch["picture"] = result
    if "noisy" not in batch:
        return [page.to_tensor() for page in result.pages]
    pages = result.to_tensor().to(device)
    shape = batch["noisy"].shape
    return pages.expand(shape) if pages.shape[1] == 1 else pages.reshape(shape)


def _denoise(
    picture: Picture, model: nn.Module, own_forward: nn.Module | None, batch: dict[str, Any], device: torch.device
) -> Picture:
    sigma = batch.get("file_sigma")
    if own_forward is None and isinstance(model, Denoiser):
        return denoise(picture, sigma, method=model, device=device, progress=False)
    takes_sigma = "sigma" in inspect.signature(model.forward).parameters
    if not takes_sigma and own_forward is None:
        sigma = 1.0  # it was trained on the noise as it comes, and any sigma keeps the noise model out

    def call(noisy: Tensor, level: Tensor) -> Tensor:
        if own_forward is not None:
            return own_forward(noisy, level)
        return model(noisy, sigma=level) if takes_sigma else model(noisy)

    method = _AsTrained(model, call, full_scale(picture.page_records[0].colour.dtype), batch["channels"])
    return denoise(picture, sigma, method=method, device=device, progress=False)
