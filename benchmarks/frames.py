"""Scenes crossed with noises, types and sizes, for the harm benchmark. It shares no code with the training."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import matplotlib
import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

SIDES = (32, 48, 64, 96, 128, 192)
_FONTS = Path(matplotlib.get_data_path()) / "fonts" / "ttf"


def _between(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def photograph(rng: Generator, side: int, photographs: Sequence[np.ndarray]) -> np.ndarray:
    """A crop of a grey photograph at half its size, which averages much of its own grain away."""
    source = photographs[int(rng.integers(len(photographs)))]
    source = np.pad(source, [(0, max(0, 2 * side - length)) for length in source.shape], "symmetric")
    top, left = (rng.integers(length - 2 * side + 1) for length in source.shape)
    return source[top : top + 2 * side, left : left + 2 * side].reshape(side, 2, side, 2).mean((1, 3))


def cells(rng: Generator, side: int) -> np.ndarray:
    """Oval bodies with a brighter membrane and a mottled inside."""
    y, x = np.mgrid[:side, :side]
    bodies = np.zeros((side, side))
    for _ in range(2 + side**2 // 2500):
        (row, column), (height, width) = rng.uniform(0, side, 2), rng.uniform(6, 20, 2)
        radius = np.hypot((y - row) / height, (x - column) / width)
        bodies += rng.uniform(0.3, 1) * (np.exp(-(radius**8)) + 0.6 * np.exp(-(((radius - 0.9) / 0.12) ** 2)))
    mottle = ndimage.gaussian_filter(rng.normal(size=bodies.shape), 2)
    return 0.03 + bodies * (1 + mottle)


def point_sources(rng: Generator, side: int, density: float) -> np.ndarray:
    """Gaussian spots at any position, with many faint ones for each bright one."""
    count, width, axis = max(3, round(density * side**2)), rng.uniform(0.5, 1.6), np.arange(side)
    down, across = (np.exp(-(((axis - rng.uniform(0, side, (count, 1))) / width) ** 2) / 2) for _ in range(2))
    spots = (down * (1 / rng.uniform(0.01, 1, (count, 1)))).T @ across
    return 0.02 + spots / spots.max()


def rings(rng: Generator, side: int) -> np.ndarray:
    """Powder diffraction: thin, grainy rings on a halo."""
    y, x = np.mgrid[:side, :side] - rng.uniform(0.3, 0.7, (2, 1, 1)) * side
    radius, angle = np.hypot(y, x), np.arctan2(y, x)
    pattern = 0.05 + 0.3 * np.exp(-radius / side * 4)
    for place in rng.uniform(3, 0.7 * side, 3 + side // 12):
        grains = 1 + 0.5 * np.sin(rng.integers(3, 4 + place) * angle + place)
        pattern += rng.uniform(0.1, 1) * grains * np.exp(-(((radius - place) / rng.uniform(0.7, 2)) ** 2))
    return pattern


def line_scan(rng: Generator, side: int) -> np.ndarray:
    """One sharp profile, repeated down the rows while it drifts and its brightness changes."""
    profile = ndimage.gaussian_filter1d(rng.exponential(size=2 * side) ** 2, rng.uniform(0.6, 2))
    drift = side / 2 + ndimage.gaussian_filter1d(rng.normal(size=side), 6).cumsum()
    rows = ndimage.map_coordinates(profile, [np.arange(side) + drift[:, None]], mode="mirror").clip(0)
    return 0.1 + rows * (1 + 0.3 * np.sin(np.arange(side) / rng.uniform(3, 20)))[:, None]


def text(rng: Generator, side: int) -> np.ndarray:
    size = int(rng.integers(9, 22))
    font = ImageFont.truetype(_FONTS / str(rng.choice(["DejaVuSerif.ttf", "STIXGeneral.ttf", "cmtt10.ttf"])), size)
    page = Image.new("L", (side, side), 240)
    for row in range(0, side, int(1.4 * size)):
        words = "".join(rng.choice(list("etaoinshrdlucmfwgypbTHE0123      "), side // 3))
        ImageDraw.Draw(page).text((1, row), words, 30, font)
    return np.asarray(page) / 255


def periodic(rng: Generator, side: int) -> np.ndarray:
    """A lattice of one to three gratings with periods of a few pixels, as in a crystal or a weave."""
    y, x = np.mgrid[:side, :side]
    waves = np.zeros((side, side))
    for angle in rng.uniform(0, np.pi, rng.integers(1, 4)):
        waves += np.cos(2 * np.pi * (y * np.sin(angle) + x * np.cos(angle)) / rng.uniform(2.3, 7) + angle)
    return 4 + waves * (0.7 + 0.3 * np.sin(x / 23 + y / 31))


def sinogram(rng: Generator, side: int) -> np.ndarray:
    """The light that passes through a few discs, from every angle."""
    angle, place = np.linspace(0, np.pi, side)[:, None], np.linspace(-1, 1, side)
    depth = np.zeros((side, side))
    for radius in 0.6 * rng.random(12) ** 3 + 0.02:
        centre = rng.uniform(0, 0.8 - radius) * np.cos(angle + rng.uniform(0, 2 * np.pi))
        depth += rng.uniform(0.3, 1) * np.sqrt((radius**2 - (place - centre) ** 2).clip(0))
    return np.exp(-2 * depth / depth.max())


@dataclass(frozen=True)
class Noise:
    """A scene's counts with their noise, and the truth about that noise."""

    clean: np.ndarray
    noisy: np.ndarray
    gain: float = 0.0
    read_variance: float = 0.0
    offset: float = 0.0
    """The variance is `read_variance + gain * (value - offset)`."""
    smear: float = 0.0
    """The width of the Gaussian that correlates the noise."""
    limits: tuple[float, float] = (-math.inf, math.inf)
    outliers: np.ndarray | None = None
    white_share: float = 0.0
    """The share of the variance that the Gaussian does not touch."""
    factor: np.ndarray | None = None
    """On the noise's deviation at each pixel."""

    def variance(self) -> np.ndarray:
        """At each pixel, before any clipping."""
        by_brightness = self.read_variance + self.gain * (self.clean - self.offset).clip(0)
        return by_brightness if self.factor is None else by_brightness * self.factor**2


def _none(rng: Generator, scene: np.ndarray) -> Noise:
    return Noise(255 * scene, 255 * scene)


def _white(rng: Generator, scene: np.ndarray, smear: float = 0.0) -> Noise:
    clean, sigma = 3000 + 3000 * scene, 3000 * _between(rng, 0.005, 0.2)
    noise = ndimage.gaussian_filter(rng.normal(size=scene.shape), smear, mode="wrap")
    return Noise(clean, clean + sigma * noise / noise.std(), read_variance=sigma**2, smear=smear)


def _fine_on_coarse(rng: Generator, scene: np.ndarray) -> Noise:
    coarse, share = _white(rng, scene, rng.uniform(1.2, 2.5)), rng.uniform(0.5, 0.85)
    fine = rng.normal(0, math.sqrt(share * coarse.read_variance), scene.shape)
    noisy = coarse.clean + math.sqrt(1 - share) * (coarse.noisy - coarse.clean) + fine
    return replace(coarse, noisy=noisy, white_share=share)


def _uneven(rng: Generator, scene: np.ndarray) -> Noise:
    """White noise under a ramp, corrected vignetting, a coil's profile or the seam of a mosaic."""
    y, x = np.mgrid[: len(scene), : len(scene)] / len(scene)
    radius = np.hypot(y - rng.uniform(0.3, 0.7), x - rng.uniform(0.3, 0.7))
    shape = [x, radius**2, np.exp(-(radius**2) / 0.1), 1.0 * (y > rng.uniform(0.2, 0.8))][rng.integers(4)]
    factor = 1 + (_between(rng, 2, 8) - 1) * shape / shape.max()
    white, factor = _white(rng, scene), factor / np.sqrt(np.mean(factor**2))
    return replace(white, noisy=white.clean + factor * (white.noisy - white.clean), factor=factor)


def _poisson(low: float, high: float) -> Callable[[Generator, np.ndarray], Noise]:
    def count(rng: Generator, scene: np.ndarray) -> Noise:
        clean = scene * _between(rng, low, high)
        return Noise(clean, rng.poisson(clean).astype(float), gain=1.0)

    return count


def _poisson_gaussian(rng: Generator, scene: np.ndarray) -> Noise:
    photons, gain, read = scene * _between(rng, 10, 3000), rng.uniform(0.5, 8), _between(rng, 1, 6)
    noisy = 400 + gain * rng.normal(rng.poisson(photons), read)
    return Noise(400 + gain * photons, noisy, gain, (gain * read) ** 2, 400)


def _clipped(rng: Generator, scene: np.ndarray) -> Noise:
    clean, sigma = 255 * (scene - scene.min()) / np.ptp(scene), _between(rng, 5, 35)
    return Noise(clean, rng.normal(clean, sigma).clip(0, 255), read_variance=sigma**2, limits=(0, 255))


def _with_outliers(rng: Generator, scene: np.ndarray) -> Noise:
    """Hot and dead pixels, and a cosmic ray's track."""
    white, draw = _white(rng, scene), rng.random(scene.shape)
    noisy = np.where(draw < 0.002, rng.uniform(9000, 65535, scene.shape), np.where(draw > 0.999, 0, white.noisy))
    start, steps = rng.integers(len(scene) - 8, size=2), np.arange(6)
    noisy[start[0] + steps, start[1] + steps // 2] += rng.uniform(5000, 20000, 6)
    return Noise(white.clean, noisy.clip(max=65535), read_variance=white.read_variance, outliers=noisy != white.noisy)


NOISES: dict[str, Callable[[Generator, np.ndarray], Noise]] = {
    "none": _none,
    "white": _white,
    "Poisson, 0.3 to 3": _poisson(0.3, 3),
    "Poisson, 3 to 300": _poisson(3, 300),
    "Poisson, 300 to 10,000": _poisson(300, 10_000),
    "Poisson-Gaussian": _poisson_gaussian,
    "correlated": lambda rng, scene: _white(rng, scene, rng.uniform(0.5, 1.1)),
    "clipped": _clipped,
    "outliers": _with_outliers,
    "fine on coarse": _fine_on_coarse,
    "uneven": _uneven,
}


@dataclass(frozen=True)
class Frame:
    scene: str
    noise: str
    pixels: np.ndarray
    truth: Noise
    judged: np.ndarray
    """The pixels whose error counts: all but the outliers."""

    def __str__(self) -> str:
        return f"{self.scene}, {self.noise}, {self.pixels.dtype}, {len(self.pixels)} pixels"

    def error(self, image: np.ndarray) -> float:
        return math.sqrt(np.square(image - self.truth.clean)[self.judged].mean())

    @property
    def input_error(self) -> float:
        """A frame with no noise has no error to divide by, so it is allowed that of rounding to 8 bits.

        A photograph holds some grain of its own, which is rightly removed. It is allowed 40 dB, as Kodak's are.
        """
        allowance = 2.55 if self.scene == "photograph" else 12**-0.5
        return max(self.error(self.pixels), allowance if self.noise == "none" else 0)


def draw_frames(
    photographs: Sequence[np.ndarray], *, rounds: int, seed: int, sides: Sequence[int] = SIDES
) -> Iterator[Frame]:
    """Yield every scene under every noise, `rounds` times over, at a random size and type each time."""
    scenes: dict[str, Callable[[Generator, int], np.ndarray]] = {
        "photograph": lambda rng, side: photograph(rng, side, photographs),
        "cells": cells,
        "sparse points": lambda rng, side: point_sources(rng, side, _between(rng, 0.001, 0.01)),
        "crowded points": lambda rng, side: point_sources(rng, side, _between(rng, 0.03, 0.25)),
        "rings": rings,
        "line scan": line_scan,
        "text": text,
        "periodic": periodic,
        "border": cells,
        "sinogram": sinogram,
    }
    for number, (_, scene_name, noise_name) in enumerate(itertools.product(range(rounds), scenes, NOISES)):
        rng = np.random.default_rng([seed, number])
        side = int(rng.choice(sides))
        scene = scenes[scene_name](rng, side)
        truth = NOISES[noise_name](rng, scene / scene.max())
        if scene_name == "border":
            outside = np.add.outer(np.arange(side), np.arange(side) * rng.random()) < side * rng.uniform(0.2, 0.6)
            truth.clean[outside] = truth.noisy[outside] = 0
        dtype = rng.choice(["float32", "float64", "uint8" if truth.noisy.max() <= 255 else "uint16", "int32"])
        pixels = (truth.noisy if "float" in dtype else truth.noisy.round().clip(0)).astype(dtype)
        judged = np.ones(pixels.shape, bool) if truth.outliers is None else ~truth.outliers
        yield Frame(scene_name, noise_name, pixels, truth, judged)
