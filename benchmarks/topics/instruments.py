"""Stripes, salt and pepper, Rician noise and speckle, each with and without the option that names it."""

import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
from numpy.random import Generator

import torchpatch as tp
from benchmarks.protocol import load_set, print_table

Corruption = Callable[[np.ndarray, Generator], np.ndarray]

_AIR = 32  # the width of the empty border around a magnitude's subject


def _striped(columns: float, rows: float, share: float = 1.0) -> Corruption:
    def corrupt(clean: np.ndarray, rng: Generator) -> np.ndarray:
        height, width = clean.shape
        offsets = rng.normal(0, columns, width) * (rng.random(width) < share) + rng.normal(0, rows, (height, 1))
        return rng.normal(clean, 8) + offsets

    return corrupt


def _peppered(share: float) -> Corruption:
    def corrupt(clean: np.ndarray, rng: Generator) -> np.ndarray:
        noisy = rng.normal(clean, 5).clip(0, 255)
        return np.where(rng.random(clean.shape) < share, 255 * rng.integers(0, 2, clean.shape), noisy)

    return corrupt


def _rician(sigma: float) -> Corruption:
    return lambda clean, rng: np.hypot(rng.normal(clean, sigma), rng.normal(0, sigma, clean.shape))


def _speckled(looks: int) -> Corruption:
    return lambda clean, rng: clean * np.sqrt(rng.gamma(looks, 1 / looks, clean.shape))


CASES: dict[str, tuple[Corruption, dict[str, Any]]] = {
    "Columns of 8, on sigma 8": (_striped(8, 0), {"stripes": "columns"}),
    "Columns and rows of 5, on sigma 8": (_striped(5, 5), {"stripes": "both"}),
    "One column in 20 off by about 25, on sigma 8": (_striped(25, 0, 0.05), {"stripes": "columns"}),
    "No stripes, sigma 8": (_striped(0, 0), {"stripes": "both"}),
    "5 % salt and pepper, on sigma 5": (_peppered(0.05), {}),
    "30 % salt and pepper, on sigma 5": (_peppered(0.3), {}),
    "Rician, sigma 15": (_rician(15), {"noise": "rician"}),
    "Rician, sigma 40": (_rician(40), {"noise": "rician"}),
    "Speckle's amplitude, 1 look": (_speckled(1), {"noise": "speckle-amplitude"}),
    "Speckle's amplitude, 4 looks": (_speckled(4), {"noise": "speckle-amplitude"}),
}


def quality(data: Path) -> None:
    images = [255 * image[0, 0].numpy() for image in load_set(data / "set12") if image.shape[-1] == 256]

    def row(name: str, corrupt: Corruption, options: dict[str, Any]) -> list[object]:
        figures = []
        for seed, image in enumerate(images):
            clean = np.pad(image, _AIR) if options.get("noise") == "rician" else image
            noisy = corrupt(clean, np.random.default_rng(seed)).astype(np.float32)
            with warnings.catch_warnings(action="ignore"):
                plain = tp.denoise(noisy, progress=False)
                told = tp.denoise(noisy, progress=False, **options) if options else plain
            errors = (np.square(each - clean).mean() for each in (noisy, plain, told))
            figures.append([*(float(10 * np.log10(255**2 / error)) for error in errors), told.mean() / clean.mean()])
        before, without, with_option, brightness = zip(*figures, strict=True)
        worst = max(abs(float(each) - 1) for each in brightness)
        return [name, mean(before), mean(without), mean(with_option), min(with_option), 100 * worst]

    header = ["Noise", "Input", "No option", "With its option", "Worst image", "Worst error of the mean, %"]
    print_table("The noise of instruments, PSNR", header, (row(name, *case) for name, case in CASES.items()))
