"""Scenes that are easily taken for noise, as float32 arrays of `(H, W, 1)` in [0, 1]."""

import cv2
import numpy as np
from numpy.random import Generator

from train.sensors import blur, log_uniform


def unit_range(scene: np.ndarray) -> np.ndarray:
    return np.atleast_3d((scene - scene.min()) / (np.ptp(scene) + 1e-9)).astype(np.float32)


def waves(rng: Generator, side: int, length: float) -> np.ndarray:
    """A smooth random field that changes over about `length` pixels, with a deviation of about 1."""
    frequencies, phases = rng.normal(0, 1 / length, (2, 12, 1)), rng.uniform(0, 2 * np.pi, (12, 1))
    down, across = np.exp(1j * (frequencies * np.arange(side) + phases))
    return np.asarray((down.T @ across).real / 6**0.5, np.float32)


def _coordinate(rng: Generator, side: int) -> np.ndarray:
    """The distance along a direction or from a point, in pixels. It may be warped."""
    y, x = np.mgrid[:side, :side].astype(np.float32) - (side * rng.uniform(0, 1, (2, 1, 1))).astype(np.float32)
    angle = float(rng.uniform(0, np.pi) if rng.random() < 0.7 else np.pi / 2 * rng.integers(2))
    distance = np.hypot(y, x) if rng.random() < 0.3 else y * np.sin(angle) + x * np.cos(angle)
    length = log_uniform(rng, 8, 60)
    return distance + (rng.random() < 0.55) * length * log_uniform(rng, 0.02, 0.6) * waves(rng, side, length)


def _shaded(rng: Generator, scene: np.ndarray) -> np.ndarray:
    shade = waves(rng, len(scene), log_uniform(rng, 6, 80))
    return unit_range(scene * np.exp(rng.uniform(0, 0.5) * shade) + (rng.random() < 0.4) * scene.std() * shade.T)


def lattice(rng: Generator, side: int) -> np.ndarray:
    """Crossed gratings, as of a crystal, a cloth or a halftone screen."""
    periods = (log_uniform(rng, 2.1, 12) for _ in range(rng.integers(1, 5)))
    scene = np.sum([rng.uniform(0.5, 1) * np.sin(2 * np.pi * _coordinate(rng, side) / each) for each in periods], 0)
    return _shaded(rng, np.exp(rng.uniform(0.2, 1.2) * scene) if rng.random() < 0.3 else scene)


def streaks(rng: Generator, side: int) -> np.ndarray:
    """Random profiles drawn out along lines or curves, as in a spectrum, a sinogram, a gel or tree rings."""
    scene = np.zeros((side, side), np.float32)
    for _ in range(rng.choice([1, 1, 1, 2, 5])):
        peaks = rng.lognormal(0, rng.uniform(0.3, 1.4), 16 * side) * (rng.random(16 * side) < log_uniform(rng, 0.01, 1))
        profile = blur(peaks[:, None].astype(np.float32), 4 * log_uniform(rng, 0.45, 4))[:, 0]
        layer = np.interp(4 * _coordinate(rng, side), np.arange(16 * side) - 8 * side, profile)
        scene += layer * np.exp((rng.random() < 0.5) * rng.uniform(0, 0.5) * waves(rng, side, log_uniform(rng, 1, 12)))
    return _shaded(rng, scene)


def leaves(rng: Generator, side: int) -> np.ndarray:
    """Overlapping ellipses of many sizes: a phantom if they are few, and gravel if they are many."""
    canvas, least = np.zeros((2 * side, 2 * side), np.float32), log_uniform(rng, 2, 30)
    count = min(600, int(3 + (side / least) ** 2 * log_uniform(rng, 0.05, 2)))
    for radius in np.sort(least * (1 + rng.pareto(1.5, count)))[::-1].clip(max=side):
        axes = int(radius), int(radius * rng.uniform(0.3, 1)) + 1
        thickness = -1 if rng.random() < 0.8 else 3
        cv2.ellipse(
            canvas, rng.integers(0, 2 * side, 2).tolist(), axes, rng.uniform(0, 180), 0, 360, rng.random(), thickness
        )
    scene = blur(cv2.resize(canvas, (side, side), interpolation=cv2.INTER_AREA), log_uniform(rng, 0.15, 2.5))
    mottle = blur(rng.standard_normal((side, side), np.float32), rng.uniform(1.2, 4))
    return unit_range(scene * (1 + (rng.random() < 0.5) * log_uniform(rng, 0.03, 0.3) * mottle / mottle.std()))


def scribbles(rng: Generator, side: int) -> np.ndarray:
    """Strokes so dense that they may leave no paper, drawn large and then shrunk."""
    zoom = int(rng.integers(1, 4))
    page, length = np.full((zoom * side, zoom * side), 255, np.uint8), zoom * log_uniform(rng, 3, 60)
    width, has_shades = int(rng.integers(1, zoom + 2)), rng.random() < 0.3
    count = int(min(2500, 2 + page.size * log_uniform(rng, 0.05, 2) / length / width / 3))
    paths = rng.uniform(0, len(page), (count, 1, 2)) + rng.normal(0, length, (count, 3, 2))
    for some in np.array_split(paths.astype(np.int32), 4):
        cv2.polylines(page, list(some), False, (int(has_shades * rng.integers(200)),), width)
    method = int(rng.choice([cv2.INTER_AREA, cv2.INTER_AREA, cv2.INTER_CUBIC]))
    return unit_range(cv2.resize(page, (side, side), interpolation=method))


def plain(rng: Generator, side: int) -> np.ndarray:
    """A flat field, a ramp or a slow swell."""
    if rng.random() < 0.25:
        return np.full((side, side, 1), 0.5, np.float32)
    return unit_range(waves(rng, side, side * log_uniform(rng, 0.05, 3)))


def clouds(rng: Generator, side: int) -> np.ndarray:
    """A Gaussian random field, of one scale or of several. Only its coarseness and strength tell it from noise."""
    width, slope = log_uniform(rng, 1.0, 6), rng.uniform(0.6, 1.6)
    layers = [
        2 ** (slope * octave) * blur(rng.standard_normal((side, side), np.float32), width * 2**octave)
        for octave in range(rng.choice([1, 1, 3]))
    ]
    return unit_range(np.sum(layers, 0))
