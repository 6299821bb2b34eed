"""`tp.denoise(frame)` with no options on stars, bad pixels and photon counts."""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from astropy.io import fits
from scipy import ndimage

import torchpatch as tp
from benchmarks import frames
from benchmarks.protocol import load_set, print_table

SEED = 2026
SIDE = 256
APERTURE, PEAK_SIGMAS = 4, 20
STAR_MEASURES = (
    "Stars that lose a fifth of their height, %",
    "Change in their total flux, %",
    "Change in one star's flux, %",
    "The sky's noise, over the input's",
)


def denoise(pixels: np.ndarray, **options: Any) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        return tp.denoise(pixels, progress=False, **options)


def simulated_skies() -> Iterator[tuple[str, np.ndarray, np.ndarray, float]]:
    """Yield a name, the truth, the noisy frame and the sky's sigma."""
    for seed, (density, crowding) in enumerate([(0.002, "Sparse"), (0.02, "Dense"), (0.12, "Crowded")]):
        for noise, smear in (("white", 0.0), ("Poisson", 0.0), ("resampled", 0.7)):
            rng = np.random.default_rng([SEED, seed, len(noise)])
            clean = 100 + 3000 * (frames.point_sources(rng, SIDE, density) - 0.02)
            grain = ndimage.gaussian_filter(rng.normal(size=clean.shape), smear)
            noisy = rng.poisson(clean) if noise == "Poisson" else clean + 10 * grain / grain.std()
            yield f"{crowding}, {noise}", clean, noisy.astype(np.float32), 10.0


def star_figures(reference: np.ndarray, noisy: np.ndarray, sigma: float) -> list[float]:
    """Compare the stars with the truth, or with the noisy frame itself if it is a real one."""
    result, sky = denoise(noisy).astype(float), ndimage.median_filter(reference, 21)
    is_peak = (reference == ndimage.maximum_filter(reference, 5)) & (reference - sky > PEAK_SIGMAS * sigma)
    heights = (result - sky)[is_peak] / (reference - sky)[is_peak]
    disc = (np.hypot(*np.mgrid[-APERTURE : APERTURE + 1, -APERTURE : APERTURE + 1]) <= APERTURE).astype(float)
    before, after = (ndimage.convolve(image - sky, disc)[is_peak] for image in (noisy, result))
    change = 100 * np.abs(after / before - 1)
    is_sky = ndimage.uniform_filter(reference, 5) - sky < sigma
    grain = [(image - (sky if reference is noisy else reference))[is_sky].std() for image in (noisy, result)]
    total = 100 * abs(after.sum() / before.sum() - 1)
    return [100 * np.mean(heights < 0.8), total, change.max(), grain[1] / grain[0]]


def star_fields(data: Path) -> None:
    fields = list(simulated_skies())
    for path in sorted((data / "sky").glob("*.fits")):
        image = fits.getdata(path).astype(np.float32)
        sigma = 1.4826 * np.median(np.abs(image - ndimage.median_filter(image, 21)))
        fields.append((f"`{path.name}`", image, image, sigma))

    def rows() -> Iterator[list[object]]:
        figures = np.array([star_figures(*field[1:]) for field in fields])
        for measure, column in zip(STAR_MEASURES, figures.T, strict=True):
            yield [measure, column.max(), fields[column.argmax()][0]]

    print_table(f"Stars {PEAK_SIGMAS} sigma above the sky", ["Measure", "Worst", "Field"], rows())


def bad_pixels(data: Path) -> None:
    rng = np.random.default_rng(SEED)
    scenes = {"Cells": 1000 + 400 * frames.cells(rng, SIDE), "Flat": np.full((SIDE, SIDE), 1000.0)}
    scenes["Photograph"] = 1000 + 600 * load_set(data / "bsd68")[0][0, 0, :SIDE, :SIDE].double().numpy()
    scattered, rows = rng.random((SIDE, SIDE)) < 0.002, np.zeros((SIDE, SIDE), bool)
    rows[100:106] = True
    faults = {"Hot": (scattered, 65535), "Warm": (scattered, 1800), "Dead": (scattered, 0), "NaN": (scattered, np.nan)}
    faults |= {"Rows of 0": (rows, 0), "Rows of NaN": (rows, np.nan), "Rows of -9999": (rows, -9999)}

    def row(name: str) -> list[object]:
        noisy = rng.poisson(scenes[name]).astype(np.float32)
        errors = denoise(noisy) - scenes[name]
        spoilt = ((bad, denoise(np.where(bad, np.float32(value), noisy))) for bad, value in faults.values())
        return [
            name,
            *(
                float(np.linalg.norm((image - scenes[name])[~bad]) / np.linalg.norm(errors[~bad]))
                for bad, image in spoilt
            ),
        ]

    print_table("The good pixels' error, over that with no bad pixels", ["Scene", *faults], map(row, scenes))


def photon_counts() -> None:
    def row(dtype: str) -> list[object]:
        errors, lights = [], []
        for peak, seed in itertools.product((0.3, 0.5, 1.0, 3.0), range(5)):
            rng = np.random.default_rng([SEED, seed])
            clean = frames.cells(rng, 160)
            clean *= peak / clean.max()
            noisy = rng.poisson(clean).astype(np.uint16)
            result = denoise(noisy, dtype=dtype)
            errors.append(float(np.linalg.norm(result - clean) / np.linalg.norm(noisy - clean)))
            lights.append(100 * abs(result.sum(dtype=float) / noisy.sum() - 1))
        return [f"`{dtype}`", max(errors), f"{max(lights):.1f}"]

    header = ["Result's type", "Error, over the input's", "Change in the total light, %"]
    print_table("Photon counts with peaks of 0.3 to 3: the worst frame", header, map(row, ("float32", "uint16")))


@torch.no_grad()
def quality(data: Path) -> None:
    star_fields(data)
    bad_pixels(data)
    photon_counts()
