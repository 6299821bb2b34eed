"""Batches with white noise, as the network meets them: in opponent colours, and in units of sigma."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import interpolate

from torchpatch.noise.colour import ColourSpace
from torchpatch.noise.whitening import RealNoise
from train import scenes
from train.photographs import Photographs
from train.sensors import blur, log_uniform

_SIMULATED_SHARE, _SOFT_SHARE = 0.06, 0.4


class Batch(NamedTuple):
    noisy: Tensor
    clean: Tensor
    typical_error: Tensor
    """`(B,)`: a squared error below which a crop counts for little."""
    real_noise: RealNoise | None = None
    level: Tensor | None = None
    """What an error at each pixel is worth in the image's own units."""


def to_tensor(images: list[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.stack(images).astype(np.float32)).movedim(3, 1).contiguous()


def _simulated(rng: Generator, side: int, colour: bool) -> np.ndarray:
    """What photographs lack: stars, cells, text and drawings. Stars come in units of about 25 sigmas."""
    kind = rng.choice(4, p=[0.35, 0.3, 0.2, 0.15])
    if kind == 0:
        scene = scenes.star_field(rng, side) * log_uniform(rng, 200, 3000)
    elif kind == 1:
        scene = scenes.specimen(rng, side)
    else:
        scene = blur((scenes.screenshot if kind == 2 else scenes.line_drawing)(rng, side), rng.uniform(0, 0.9))
    return scene * rng.uniform(0.5, 1, 3) if colour else scene[..., :1]


def white_batch(
    photographs: Photographs, rng: Generator, count: int, side: int, spread: float, *, colour: bool
) -> Batch:
    sigmas = np.exp(rng.normal(np.log(24), spread, count)).clip(2, 110)
    images = [
        _simulated(rng, side, colour) if rng.random() < _SIMULATED_SHARE else photographs.crop(rng, side, colour=colour)
        for _ in range(count)
    ]
    clean = to_tensor(
        [(image - np.median(image[::8, ::8])) * (255 / sigma) for image, sigma in zip(images, sigmas, strict=True)]
    )
    clean = ColourSpace.of(clean, torch.ones(count, 1, 1, 1)).encode(clean)
    noise = torch.from_numpy(rng.standard_normal(clean.shape, np.float32))
    return Batch(clean + noise, clean, torch.from_numpy((0.03 if colour else 0.045) * (25 / sigmas) ** 0.8).float())


def with_soft_colours(batch: Batch, rng: Generator) -> Batch:
    """JPEG, video and most scans keep colour at about half the resolution, which shrunken photographs do not show."""
    clean, side = batch.clean.clone(), batch.clean.shape[3]
    for chroma in clean[:, 1:].split(1):
        if rng.random() < _SOFT_SHARE:
            small = interpolate(chroma, round(side / rng.uniform(1.5, 2.5)), mode="bilinear", antialias=True)
            chroma.copy_(interpolate(small, side, mode="bicubic"))
    return batch._replace(noisy=batch.noisy - batch.clean + clean, clean=clean)
