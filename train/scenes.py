"""Simulated scenes, as float32 arrays of `(H, W, C)` in [0, 1]."""

import string

import cv2
import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont

from train.sensors import blur, log_uniform


def _colour(rng: Generator, low: int, high: int) -> tuple[int, ...]:
    return tuple(rng.integers(low, high, 3).tolist())


def screenshot(rng: Generator, side: int) -> np.ndarray:
    """Overlapping panels full of small text."""
    page = Image.new("RGB", (side, side), _colour(rng, 200, 256))
    pen = ImageDraw.Draw(page)
    pen.fontmode = "L" if rng.random() < 0.8 else "1"
    letters = list(string.ascii_lowercase * 2 + string.digits + " " * 12)
    for left, top in [(0, 0), *rng.integers(0, side, (rng.integers(4), 2)).tolist()]:
        paper, ink = [_colour(rng, 200, 256), _colour(rng, 0, 90)][:: rng.choice([1, -1])]
        pen.rectangle((left, top, side, side), paper, ink)
        size = int(rng.integers(9, 20))
        font = ImageFont.load_default(size)
        for row in range(top + 3, side, int(size * rng.uniform(1, 1.8))):
            pen.text((left + 3, row), "".join(rng.choice(letters, rng.integers(4, 4 + side // 4))), ink, font)
    return np.asarray(page, np.float32) / 255


def line_drawing(rng: Generator, side: int) -> np.ndarray:
    """Dark lines, circles and hatching on white."""
    page = np.full((side, side, 3), 255, np.uint8)
    style = cv2.LINE_AA if rng.random() < 0.6 else cv2.LINE_8
    for _ in range(int(side * log_uniform(rng, 0.03, 0.3))):
        start, end = rng.integers(0, side, (2, 2))
        width = int(rng.choice([1, 1, 2, 3]))
        if rng.random() < 0.3:
            cv2.circle(page, start.tolist(), int(end[0]) // 3, (0, 0, 0), width, style)
            continue
        for shift in np.arange(12 if rng.random() < 0.1 else 1) * rng.integers(3, 8):
            cv2.line(page, (start + shift).tolist(), (end + shift).tolist(), (0, 0, 0), width, style)
    return page.astype(np.float32) / 255


def _field(rng: Generator, side: int, width: float) -> np.ndarray:
    """Smooth random values, with a deviation of 1."""
    field = blur(rng.standard_normal((side, side, 1), np.float32), width)
    return (field - field.mean()) / field.std()


def _points(rng: Generator, side: int, heights: np.ndarray, width: float) -> np.ndarray:
    """Gaussian spots at random places, with these peak heights."""
    down, across = np.exp(-(((np.arange(side) - rng.uniform(0, side, (2, len(heights), 1))) / width) ** 2) / 2)
    return ((down.T * heights) @ across)[..., None].astype(np.float32)


def star_field(rng: Generator, side: int) -> np.ndarray:
    """Many faint points and a few bright ones, on a sky that may hold a nebula. The faintest are 1e-4 high."""
    count = 1 + int(side**2 * log_uniform(rng, 3e-4, 2e-2))
    heights = (1e-4 * (1 + rng.pareto(rng.uniform(0.35, 1), count))).clip(max=1)
    nebula = log_uniform(rng, 1e-5, 1e-3) * np.exp(_field(rng, side, rng.uniform(3, 12))) * (rng.random() < 0.5)
    return _points(rng, side, heights, log_uniform(rng, 0.55, 2.5)) + nebula


def cluster(rng: Generator, side: int) -> np.ndarray:
    """Points so crowded that they leave no sky. Their spectrum is that of correlated noise."""
    count = 1 + int(side**2 * log_uniform(rng, 0.01, 0.4))
    scene = _points(rng, side, rng.lognormal(0, rng.uniform(0.5, 1.8), count), log_uniform(rng, 0.5, 2))
    return scene / scene.max()


def specimen(rng: Generator, side: int) -> np.ndarray:
    """Stained cells on a dark ground: mottled bodies, filaments and granules, each of which may be absent."""
    outline = _field(rng, side, rng.uniform(4, 14)) - rng.uniform(-0.5, 1)
    bodies = (outline * log_uniform(rng, 1, 10)).clip(0, 1) * np.exp(0.3 * _field(rng, side, rng.uniform(1, 4)))
    filaments = np.zeros((side, side, 1), np.uint8)
    for _ in range(int(side * log_uniform(rng, 0.05, 1))):
        heading = rng.uniform(0, 2 * np.pi) + rng.normal(0, log_uniform(rng, 0.03, 0.5), rng.integers(3, 40)).cumsum()
        path = rng.uniform(0, side, 2) + 3 * np.stack([np.cos(heading), np.sin(heading)], 1).cumsum(0)
        brightness = int(rng.integers(40, 256))
        cv2.polylines(filaments, [(16 * path).astype(np.int32)], False, (brightness,), 1, cv2.LINE_AA, 4)
    heights = rng.exponential(0.7, 1 + int(side**2 * log_uniform(rng, 3e-4, 1e-2)))
    parts = bodies, blur(filaments / np.float32(128), rng.uniform(0.3, 1.5)), _points(rng, side, heights, 1.3)
    scene = sum(share * part for share, part in zip(rng.dirichlet([0.7, 0.7, 0.5]), parts, strict=True))
    scene = scene * (0.1 + (outline + 1).clip(0, 1))
    return (scene / (scene.max() + 1e-6)).astype(np.float32)
