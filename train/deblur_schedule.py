"""Fit the table of `Deblur`'s steps on photographs with simulated blurs, and print it.

python -m train.deblur_schedule PHOTOGRAPHS
"""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.func import functional_call
from torch.nn.functional import avg_pool1d, conv2d, interpolate

import torchpatch as tp
from torchpatch.denoisers.deblur.schedule import KNOTS, LEGAL_FACTORS, Step
from torchpatch.denoisers.tunable import between

_FRAME, _PSF_SIDE = 112, 25
_SIGMAS = (0.7 / 255, 14 / 255)
_LEARNING_RATE = 0.05


def shake(generator: np.random.Generator) -> Tensor:
    """A camera's path, whose velocity is a smooth random walk."""
    velocity = generator.normal(size=(2, 212)).cumsum(1) / 4 + generator.normal(size=(2, 1))
    path = avg_pool1d(torch.from_numpy(velocity), 13, 1).cumsum(1)
    path = path - (path.amax(1, keepdim=True) + path.amin(1, keepdim=True)) / 2
    path = path * generator.uniform(4, _PSF_SIDE // 2 - 1) / path.abs().max()
    down, across = torch.exp(-(torch.arange(_PSF_SIDE) - _PSF_SIDE // 2 - path[..., None]).square() / 0.6)
    return down.T @ across


def example(path: Path, generator: np.random.Generator) -> tuple[Tensor, Tensor, Tensor, float]:
    """A sharp crop, its blurred and noisy form, the PSF and sigma."""
    picture, side = Image.open(path).convert("L"), _FRAME + _PSF_SIDE - 1
    scale = generator.uniform(400, 700) / max(picture.size)
    picture = picture.resize((max(round(scale * picture.width), side), max(round(scale * picture.height), side)))
    top, left = (generator.integers(length - side + 1) for length in (picture.height, picture.width))
    scene = torch.from_numpy(np.array(picture)[top : top + side, left : left + side])[None, None] / 255
    kind = generator.integers(6)
    width = generator.uniform(0.6, 2.2)
    psf = (
        shake(generator)
        if kind > 1
        else (tp.disc_psf(3 * width, size=_PSF_SIDE) if kind else tp.gaussian_psf(width, size=_PSF_SIDE))
    )
    psf, sigma = (psf / psf.sum()).float(), math.exp(generator.uniform(*np.log(_SIGMAS)))
    blurred = conv2d(scene, psf.flip(0, 1)[None, None])
    inside = slice(_PSF_SIDE // 2, -(_PSF_SIDE // 2))
    return scene[..., inside, inside], blurred + sigma * torch.randn_like(blurred), psf, sigma


def fit(paths: list[Path], rounds: int) -> list[Tensor]:
    """Start from the shipped table, and raise the mean PSNR."""
    generator, deblur = np.random.default_rng(0), tp.Deblur().requires_grad_(False)
    torch.manual_seed(0)
    table = [torch.tensor(row, requires_grad=True) for row in KNOTS]
    optimizer = torch.optim.Adam(table, _LEARNING_RATE, (0.9, 0.97))
    for done in range(rounds):
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * (1 - done / rounds)
        level, weight, *others = (
            interpolate(row[None, None], deblur.steps, mode="linear", align_corners=True)[0, 0] for row in table
        )
        deblur._plan = [Step(step.progress, 1, 1, *values) for step, *values in zip(deblur._plan, *others, strict=True)]
        natural = {"raw_levels": level.exp(), "raw_weights": weight.exp()}
        raw = {name: between(*LEGAL_FACTORS).to_raw(values) for name, values in natural.items()}
        sharp, blurred, psf, sigma = example(paths[generator.integers(len(paths))], generator)
        error = (functional_call(deblur, raw, (blurred, sigma), {"psf": psf}) - sharp).square().mean()
        optimizer.zero_grad()
        (error + 1e-4).log().backward()  # a flat crop's PSNR would count for too much
        optimizer.step()
    return table


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m train.deblur_schedule", description=__doc__)
    parser.add_argument("photographs", type=Path, help="a folder of sharp photographs")
    parser.add_argument("--rounds", type=int, default=300)
    arguments = parser.parse_args()
    paths = sorted(path for path in arguments.photographs.rglob("*") if path.suffix in (".png", ".jpg", ".webp"))
    if not paths:
        parser.error(f"no photographs in {arguments.photographs}")
    for row in fit(paths, arguments.rounds):
        print(f"{tuple(round(value, 2) for value in row.tolist())},")


if __name__ == "__main__":
    main()
