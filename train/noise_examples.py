"""Simulated frames as the noise estimator's network sees them, each with the truth about its noise."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchpatch.noise.colour import opponent_basis
from torchpatch.noise.estimate.blocks import Blocks, usable
from torchpatch.noise.estimate.features import BANDS, CORE, band_energies, measure
from torchpatch.noise.estimate.network import QUESTIONS, band_shares, brightness_scale
from train.noises import Shot, draw_shot
from train.photographs import PhonePairs, Photographs

Example = dict[str, Tensor]

KEPT_BLOCKS = 96
_MEASURED_BLOCKS = 260
_LEAST_CURVE = 0.08  # the deviation of the log variance over the blocks


def to_pages(image: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(np.moveaxis(image, 2, 0), np.float32))[None]


def _blocks_of(image: np.ndarray) -> Tensor:
    return Blocks.of(to_pages(image), _MEASURED_BLOCKS).pixels


def _chosen(energy: Tensor, brightness: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
    """Draw blocks, more of the quiet and the rare bright ones than is their share, and weights that make up for it."""
    ranks = [key.argsort().argsort() / len(key) for key in (energy, brightness)]
    odds = (1 + 3 * (-10 * ranks[0]).exp() + 3 * (20 * (ranks[1] - 1)).exp()).numpy().astype(float)
    order = rng.permutation(len(odds))
    marks = (np.arange(KEPT_BLOCKS) + rng.random()) * odds.sum() / KEPT_BLOCKS
    index = rng.permutation(order[np.searchsorted(odds[order].cumsum(), marks).clip(max=len(odds) - 1)])
    return torch.from_numpy(index), torch.from_numpy(1 / odds[index]).float()


def examples_of(shot: Shot, rng: Generator) -> Iterator[Example]:
    """One example, and for colours with their own noise a second, of one channel."""
    image = shot.image
    if rng.random() < 0.02:
        image = np.where(rng.random(image.shape) < rng.uniform(0.003, 0.3), np.nan, image)
    blocks = Blocks.of(to_pages(image), _MEASURED_BLOCKS)
    kept = usable(blocks.pixels)
    shows_noise = torch.ones(int(kept.sum()), dtype=torch.bool)
    if shot.covered is not None:
        shows_noise = _blocks_of(shot.covered[..., None])[0, kept][CORE].mean((1, 2)) < 0.2
    if not shows_noise.any():
        return
    is_colour = image.shape[2] == 3
    for channel in [None, int(rng.integers(3))][: 1 + (is_colour and not shot.linked and shot.noise is not None)]:
        own = slice(None) if channel is None else slice(channel, channel + 1)
        features = measure(blocks.pixels[own, kept], blocks.places[kept], blocks.area, kept.float().mean().item())
        answers = dict.fromkeys(QUESTIONS, float("nan")) | {"clean": float(shot.noise is None)}
        truth, spectra = torch.zeros_like(features.energy), torch.full((3, BANDS), torch.nan)
        if shot.noise is not None:
            noise = _blocks_of(shot.noise)[own, kept]
            if shot.variance is None:  # it is taken to depend on brightness alone
                scale = brightness_scale(features)
                near = (-(((scale[:, None] - scale) / 0.07) ** 2) / 2).exp() * shows_noise + 1e-12
                variance = near @ noise[CORE].square().mean((0, 2, 3)) / near.sum(1)
            else:
                variance = _blocks_of(shot.variance)[own if shot.variance.shape[2] == 3 else slice(1), kept][CORE].mean(
                    (0, 2, 3)
                )
            if not variance.max() > 0:
                return
            truth = (variance + 1e-3 * variance.median() + 1e-5 * variance.mean()).log()
            noise = torch.tensordot(opponent_basis(noise), noise, 1) if len(noise) == 3 else noise
            power = band_energies(noise[:, shows_noise] / (truth[shows_noise, None, None] / 2).exp()).mean(1) + 1e-12
            power = (power @ band_shares())[:, None].expand_as(power) if shot.white else power
            spectra[: len(power)] = (power / (power @ band_shares()).mean()).log()
            by_place = 0 if shot.factor is None else _blocks_of(shot.factor**2)[0, kept][CORE].mean((1, 2)).log()
            answers |= {"white": shot.white, "uneven": shot.factor is not None, "clipped": shot.clipped}
            answers["curved"] = float((truth - by_place)[shows_noise].std(correction=0) > _LEAST_CURVE)
            if is_colour and channel is None:
                answers["linked"] = shot.linked
        index, weights = _chosen(features.energy, features.brightness, rng)
        if shows_noise[index].any():
            example = {name: part[index] for name, part in features._asdict().items()} | {"weights": weights}
            example |= {"shapes": example["shapes"].half(), "brightness": example["brightness"].float()}
            example |= {"truth": truth[index], "shows_noise": shows_noise[index]}
            yield example | {"spectra": spectra, "answers": torch.tensor([float(each) for each in answers.values()])}


def draw_shots(data: Path, seeds: range, *, held_out: bool) -> Iterator[tuple[Shot, Generator]]:
    photographs, phones = Photographs(data, held_out=held_out), PhonePairs(data, held_out=held_out)
    for seed in seeds:
        rng = np.random.default_rng([seed, held_out])
        yield draw_shot(photographs, phones, rng), rng


def simulate(data: Path, seeds: range, *, held_out: bool = False) -> Example:
    examples = [each for drawn in draw_shots(data, seeds, held_out=held_out) for each in examples_of(*drawn)]
    return {name: torch.stack([example[name] for example in examples]) for name in examples[0]}
