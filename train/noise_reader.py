"""Rebuild `torchpatch/weights/noise_reader.pt`: `python -m train.noise_reader DATA`.

It needs the `benchmarks` extra for OpenCV. It sees simulated noise on `DATA/photos`, and `DATA/phone_noise/train`.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from torchpatch.noise import blocks as sampling
from torchpatch.noise.spectrum import LEAST_ENERGY, NoiseReader, Reading, describe, log_variance
from train import scenes, sensors
from train.photographs import PhonePairs, Photographs

Example = tuple[Tensor, Tensor, Tensor, Tensor]  # spectra, scalars, the true log energies, whether it is drawn

_ROUNDING_VARIANCE = 1 / 12 / 255**2
_BANDS_PER_AXIS = len(sampling.BAND_EDGES) - 1
_BATCH_SIZE = 256
_PHONE_SHARE, _CLUSTER_SHARE = 0.05, 0.2


def draw_sensor(photographs: Photographs, rng: np.random.Generator) -> tuple[sensors.Sensor, bool]:
    """A random sensor pointed at a random scene, and whether its pictures are noiseless graphics."""
    side = 2 * int(sensors.log_uniform(rng, 20, 64) if rng.random() < 0.15 else rng.integers(64, 150))
    kinds = [sensors.camera, sensors.phone, sensors.microscope, sensors.gaussian, sensors.perfect]
    kind = kinds[rng.choice(5, p=[0.37, 0.08, 0.16, 0.25, 0.14])]
    is_camera = kind in (sensors.camera, sensors.phone)
    colour = is_camera or (kind is not sensors.microscope and rng.random() < 0.45)
    drawn = rng.random() < (0.4 if kind is sensors.perfect else 0.04)
    if drawn:
        scene = (scenes.screenshot if rng.random() < 0.6 else scenes.line_drawing)(rng, side)
        scene = scene if colour else scene[..., :1].copy()
    elif not colour and rng.random() < _CLUSTER_SHARE:
        scene = scenes.cluster(rng, side)
    elif kind is sensors.microscope and rng.random() < 0.4:
        scene = scenes.specimen(rng, side)
    else:
        scene = photographs.draw(rng, side, colour=colour, most_zoom=4 if is_camera else 1.5)
    if kind is not sensors.perfect and rng.random() < 0.08:
        scene = scene.mean() + (scene - scene.mean()) * sensors.log_uniform(rng, 0.01, 0.5)
    return kind(scene, rng), drawn and kind is sensors.perfect


def examples_of(image: np.ndarray, its_noise: np.ndarray, drawn: bool, rng: np.random.Generator) -> Iterator[Example]:
    """Examples of both uses: narrow ranges of brightness, and a whole image with its noise curve divided out."""
    (pixels, area), (noise, _) = (
        sampling.sample_blocks(torch.from_numpy(array.astype(np.float32)).permute(2, 0, 1)[None])
        for array in (image, its_noise)
    )
    if not sampling.channels_are_linked(pixels):
        channel = rng.integers(len(pixels))
        pixels, noise = pixels[channel, None], noise[channel, None]
    chosen = sampling.usable(pixels)
    if not chosen.any():
        return
    pixels, _, unit = sampling.to_unit_range(pixels[:, chosen])
    blocks = sampling.Blocks(pixels, area, chosen.float().mean().item() * (1 if rng.random() < 0.9 else rng.random()))
    noise, least = noise[:, chosen] / unit, _ROUNDING_VARIANCE / unit**2 + LEAST_ENERGY

    def example(index: Tensor, scale: Tensor | None = None) -> Example:
        some = index[:: 1 + len(index) // 300]
        scaled = noise[:, some] if scale is None else noise[:, some] / scale[:, some, None, None]
        truth = sampling.band_energies(sampling.to_opponent(scaled)).mean(1).clamp_min(least).log()
        return (
            *describe(blocks.subset(index), None if scale is None else scale[:, index]),
            truth,
            torch.full((len(truth),), float(drawn)),
        )

    order = blocks.brightness.argsort()
    bins = order.tensor_split(min(len(order), int(rng.integers(4, 16))))
    for index in rng.permutation(len(bins))[:2]:
        yield example(bins[index])
    brightness, variance = blocks.brightness, noise.square().mean((0, 2, 3)) + least
    centres = [brightness[index].mean() for index in bins]
    levels = np.array([variance[index].mean().log() / 2 for index in bins])
    # The estimated curve is smoother than the true one.
    log_scale = np.interp(pixels.mean((2, 3)), centres, (levels - levels.mean()) * rng.uniform(0.6, 1))
    scale = torch.from_numpy(log_scale).float().exp()
    yield example(order, scale)
    yield example(torch.arange(len(order)).tensor_split(min(len(order), 3))[-rng.integers(2)], scale)


def simulate(data: Path, seeds: range, *, held_out: bool = False) -> list[Tensor]:
    photographs, phones = Photographs(data, held_out=held_out), PhonePairs(data, held_out=held_out)
    examples: list[Example] = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        if rng.random() < _PHONE_SHARE:
            noisy, clean = phones.draw(rng, photographs)
            bias = sensors.blur(noisy - clean, 16)
            examples.extend(examples_of(noisy, noisy - clean - bias, False, rng))
        else:
            sensor, drawn = draw_sensor(photographs, rng)
            first, second = sensor(rng), sensor(rng)
            examples.extend(examples_of(first, (first - second) / 2**0.5, drawn, rng))
    return [torch.cat(column) for column in zip(*examples, strict=True)]


def loss_of(reading: Reading, truth: Tensor, drawn: Tensor) -> Tensor:
    # Bands far below a channel's strongest hardly matter to the result.
    negligible = truth.amax(1, keepdim=True) - 5
    bands = smooth_l1_loss(
        reading.log_energies.logaddexp(negligible), truth.logaddexp(negligible), reduction="none", beta=0.05
    ).mean(1)
    error = (reading.log_variance - log_variance(truth)).abs()
    calibration = error.detach() / reading.log_error.exp() + reading.log_error
    noisy = (1 - drawn) * (bands + 0.3 * error + 0.05 * calibration)
    return noisy.mean() + 0.5 * binary_cross_entropy_with_logits(reading.drawn, drawn)


def _transposed(bands: Tensor) -> Tensor:
    return bands.unflatten(-1, (_BANDS_PER_AXIS, _BANDS_PER_AXIS)).mT.flatten(-2)


def _random_filters() -> Tensor:
    """Log gains for each band: a change of contrast, and at times a blur or a sharpening. They keep examples true."""
    edges = torch.tensor(sampling.BAND_EDGES) / sampling.BLOCK_SIZE
    squares = ((edges[1:] + edges[:-1]) / 2).square()
    level, tilt = torch.randn(2, _BATCH_SIZE, 1)
    return 0.7 * level + 0.7 * tilt * (torch.rand_like(tilt) < 0.3) * (squares[:, None] + squares).flatten()


def _resaturated(spectra: Tensor) -> Tensor:
    """Scale the other channels of a colour example, so that the network does not lean on their relative level."""
    own, others = spectra[:, :-2], spectra[:, -2:]
    is_colour = (others != own[:, 1:3]).any(2, keepdim=True)
    return torch.cat([own, others + 0.7 * is_colour * torch.randn(_BATCH_SIZE, 1, 1)], 1)


def fit(examples: list[Tensor], steps: int) -> NoiseReader:
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    reader = NoiseReader()
    optimiser = torch.optim.AdamW(reader.parameters(), weight_decay=0.2, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, total_steps=steps, pct_start=0.05)
    for step in range(steps):
        index = torch.randint(len(examples[0]), (_BATCH_SIZE,))
        spectra, scalars, truth, drawn = (column[index] for column in examples)
        if step % 2:
            spectra, truth = _transposed(spectra), _transposed(truth)
        shift = _random_filters()
        optimiser.zero_grad()
        loss_of(reader(_resaturated(spectra + shift[:, None]), scalars), truth + shift, drawn).backward()
        torch.nn.utils.clip_grad_norm_(reader.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return reader.eval()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m train.noise_reader", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds photos/ and phone_noise/train/")
    parser.add_argument("--output", type=Path, default=Path("noise_reader.pt"))
    parser.add_argument("--images", type=int, default=12000)
    parser.add_argument("--steps", type=int, default=16000)
    arguments = parser.parse_args()
    reader = fit(simulate(arguments.data, range(arguments.images)), arguments.steps)
    spectra, scalars, truth, drawn = simulate(arguments.data, range(10**6, 10**6 + 300), held_out=True)
    print(f"held-out loss: {loss_of(reader(spectra, scalars), truth, drawn):.3f}")
    torch.save(reader.half().state_dict(), arguments.output)


if __name__ == "__main__":
    main()
