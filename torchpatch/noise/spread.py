"""The robust centre and spread of an image, and the one measure of how noisy it is."""

import torch
from torch import Tensor

from torchpatch.backends.tracing import is_exporting_to_onnx, is_free

_SAMPLES_PER_SIDE = 64
_GAUSSIAN_5_TO_95 = 3.2897


def centre_and_spread(batch: Tensor) -> tuple[Tensor, Tensor]:
    """Return each channel's median, `(B, C, 1, 1)`, and each image's spread, `(B, 1, 1, 1)`.

    The spread is the range from the 5th to the 95th percentile, averaged over the channels and scaled to equal the
    standard deviation of Gaussian values. Both come from a regular sample of the finite pixels.
    """
    sample = batch
    for axis, side in enumerate(batch.shape[2:], 2):  # a slice would tie an exported program to the image's size
        step = side // _SAMPLES_PER_SIDE // 2 * 2 + 1
        if is_free(side):  # a fixed number of places, of which those past the end are missing
            places = (torch.arange(2 * _SAMPLES_PER_SIDE, device=batch.device) * step).clamp_max(side)
            sample = torch.cat([sample, torch.full_like(sample.narrow(axis, 0, 1), torch.nan)], axis)
        else:
            places = torch.arange(0, side, step, device=batch.device)
        sample = sample.index_select(axis, places)
    sample = sample.flatten(2)
    finite = sample.isfinite()
    keys = torch.where(finite, sample, torch.inf)
    ordered = (keys.sort() if is_exporting_to_onnx() else keys.sort(stable=True)).values  # all of its sorts are stable
    last = (finite.sum(-1, keepdim=True) - 1).clamp_min(0)
    ranks = torch.cat([last // 20, last // 2, last - last // 20], -1)
    low, median, high = ordered.gather(-1, ranks).nan_to_num(posinf=0.0)[..., None].split(1, 2)
    return median, (high - low).mean(1, keepdim=True) / _GAUSSIAN_5_TO_95


def relative_noise(sigma: Tensor, spread: Tensor) -> Tensor:
    """Return an image's mean sigma over its spread, `(B, 1, 1, 1)`: 0 when clean, 1 when it is all noise."""
    level = sigma.mean((1, 2, 3), keepdim=True)
    return level / torch.maximum(spread, level).clamp_min(torch.finfo(level.dtype).tiny)
