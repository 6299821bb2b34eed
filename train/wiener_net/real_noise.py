"""A bank of colour pictures with real and simulated noise, as `Blind` hands them to its denoiser.

Estimating a noise model takes longer than a training step, so it is done once for each picture.
"""

from concurrent.futures import Executor
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchpatch import NoiseModel
from torchpatch.noise.colour import ColourSpace
from torchpatch.noise.safeguards import restore
from torchpatch.noise.transform import Whitened
from torchpatch.noise.whitening import RealNoise, apply_gain
from train import sensors
from train.photographs import PhonePairs, Photographs
from train.wiener_net.white_noise import Batch, to_tensor

Picture = dict[str, Tensor]

_SIDE, _SHOTS = 208, 5  # each shot in turn is the input, and the mean of the others is its target
_SHARES = {"camera": 0.5, "phone": 0.1, "recorded phone": 0.24, "gaussian": 0.135, "perfect": 0.025}
_SHARP_SHARE = 0.45
_TYPICAL_ERROR = 0.12  # as a share of the noise's variance


def _sensor(kind: str, photographs: Photographs, rng: Generator) -> sensors.Sensor:
    scene = photographs.draw(rng, _SIDE, colour=True, most_zoom=3 if kind in ("camera", "phone") else 1.5)
    return getattr(sensors, kind)(scene, rng)


def _target_for(problem: Whitened, reference: Tensor) -> Tensor:
    """The denoised image from which `Blind` would restore the reference, with all of its corrections."""
    target = wanted = Whitened.of(reference, problem.model).image
    for _ in range(2):
        target = target + wanted - Whitened.of(restore(problem, target), problem.model).image
    return target


def _take(photographs: Photographs, phones: PhonePairs, rng: Generator) -> Picture | None:
    """`None` if no noise is found, or if the sensor is a monochrome one."""
    kind, reference = str(rng.choice([*_SHARES], p=[*_SHARES.values()])), None
    if kind == "recorded phone":
        shots, reference = to_tensor([*phones.draw(rng, photographs)]).split(1)
        scene = reference
    else:
        sensor = _sensor(kind, photographs, rng)
        shots, scene = to_tensor([sensor(rng) for _ in range(_SHOTS)]), to_tensor([sensor(None)])
    model = NoiseModel.estimate(shots[:1])
    if shots.shape[1] != 3 or not model.sigmas.all():
        return None
    problem = Whitened.of(shots, model)
    # Shots are averaged after the transform. `Blind` removes the bias of its curve, so the network must not as well.
    centre = problem.image.mean(0, keepdim=True) if reference is None else _target_for(problem, reference)
    space = ColourSpace.of(centre, problem.peak[:1].view(1, 1, 1, 1))
    log_gain, rise = problem.real_noise.map(lambda part: part[:1])
    # A weight that came from the shots would favour their upward errors, and teach the network to brighten.
    level = model.sigma_map(scene).square().mean(1, keepdim=True)
    return {
        "centre": space.encode(centre - centre.median()),
        "noise": space.encode(problem.image - centre).clamp(-1e3, 1e3).half(),
        "level": (level / level.mean() / (-2 * log_gain).exp().mean()).sqrt().half(),
        "log_gain": log_gain,
        "rise": rise,
    }


def make_bank(data: Path, count: int, *, held_out: bool, pool: Executor) -> list[Picture]:
    photographs, phones = Photographs(data, held_out=held_out), PhonePairs(data, held_out=held_out)
    generators = (np.random.default_rng([seed, held_out, 1]) for seed in range(count))
    pictures = pool.map(lambda rng: _take(photographs, phones, rng), generators)
    return [picture for picture in pictures if picture is not None]


def _crop(picture: Picture, rng: Generator, side: int) -> list[Tensor]:
    shots = len(picture["noise"])
    top, left = (rng.integers(length - side + 1) for length in picture["centre"].shape[2:])
    parts = picture["centre"], picture["noise"][rng.integers(shots), None], picture["level"]
    flips = [axis for axis in (2, 3) if rng.random() < 0.5]
    centre, noise, level = (part[..., top : top + side, left : left + side].float().flip(flips) for part in parts)
    views = centre + noise, centre - noise / (shots - 1) if shots > 1 else centre, level, picture["log_gain"]
    return [*(view.mT if top % 2 else view for view in views), picture["rise"]]


def real_batch(bank: list[Picture], rng: Generator, count: int, side: int) -> Batch:
    crops = [_crop(bank[index], rng, side) for index in rng.integers(len(bank), size=count)]
    noisy, clean, level, log_gain, rise = (torch.cat(parts).contiguous() for parts in zip(*crops, strict=True))
    return Batch(noisy, clean, torch.full((count,), _TYPICAL_ERROR), RealNoise(log_gain, rise), level)


def with_sharp_detail(batch: Batch, photographs: Photographs, rng: Generator, least_noise: float) -> Batch:
    """A simulated camera's scenes are soft. From them alone, a network learns to take all fine texture for noise.

    The noise estimate also counts some fine texture as noise, so these crops may get less noise than is described.
    """
    assert batch.real_noise is not None
    count, _, side, _ = batch.clean.shape
    crops = [photographs.crop(rng, side, colour=True) for _ in range(count)]
    scales = [255 / sensors.log_uniform(rng, 2, 12) * (rng.random() < _SHARP_SHARE) for _ in crops]
    detail = to_tensor([(crop - sensors.blur(crop, 4)) * scale for crop, scale in zip(crops, scales, strict=True)])
    detail = apply_gain(ColourSpace.of(detail, torch.ones(count, 1, 1, 1)).encode(detail), batch.real_noise.log_gain)
    shares = torch.tensor([rng.uniform(least_noise, 1) if scale else 1.0 for scale in scales]).view(-1, 1, 1, 1)
    return batch._replace(noisy=batch.clean.lerp(batch.noisy, shares) + detail, clean=batch.clean + detail)


def squared_errors(estimate: Tensor, batch: Batch) -> Tensor:
    """Each crop's error, as it is once `Blind` has undone its changes."""
    error = estimate - batch.clean
    if batch.real_noise is not None and batch.level is not None:
        error = apply_gain(error, -batch.real_noise.log_gain) * batch.level
    return error.square().mean((1, 2, 3))
