"""Clean scenes for the simulated sensors, as float32 arrays of `(H, W, C)` in [0, 1]. None is from a test set."""

import string
from pathlib import Path

import cv2
import numpy as np
import skimage.data
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont

from train.sensors import blur, log_uniform


class Photographs:
    """Random crops of `train400` and of scikit-image's colour samples, split into a training and a held-out part."""

    def __init__(self, data: Path, *, held_out: bool) -> None:
        paths = sorted((data / "train400").glob("*.png"))
        if not paths:
            raise SystemExit(f"no PNG images in {data / 'train400'}")
        paths = [path for index, path in enumerate(paths) if (index % 10 == 0) == held_out]
        samples = skimage.data
        colour = (
            [samples.astronaut(), samples.chelsea()]
            if held_out
            else [samples.coffee(), samples.stereo_motorcycle()[0], samples.rocket(), samples.immunohistochemistry()]
        )
        self.grey = [np.atleast_3d(np.asarray(Image.open(path), np.float32)) / 255 for path in paths]
        if not held_out:
            colour += [
                cv2.resize(image, None, None, 0.5, 0.5, cv2.INTER_AREA)
                for image in (samples.hubble_deep_field(), samples.retina())
            ]
            textures = (samples.grass(), samples.gravel(), samples.brick(), samples.coins())
            self.grey += 4 * [np.atleast_3d(image / np.float32(255)) for image in textures]
        self.colour = [cv2.resize(image / np.float32(255), None, None, 0.6, 0.6, cv2.INTER_AREA) for image in colour]

    def draw(self, rng: Generator, side: int, *, colour: bool, most_zoom: float = 4) -> np.ndarray:
        """A square scene. It is enlarged by up to `most_zoom`, as a large photograph is softer than a small one."""
        zoom = log_uniform(rng, 1, most_zoom) if rng.random() < 0.75 else 1
        if not colour:
            scene = _crop(self.grey, rng, side, zoom)
        elif rng.random() < 0.25:
            scene = _crop(self.colour, rng, side, zoom)[..., rng.permutation(3)]
        else:
            scene = _paint(_crop(self.grey, rng, side, zoom), _crop(self.grey, rng, side, 4 * zoom), rng)
        scene = _defocus(scene, rng) if rng.random() < 0.3 else scene
        scene = (1 - scene if rng.random() < 0.15 else scene).clip(0, 1) ** log_uniform(rng, 0.7, 1.5)
        return np.ascontiguousarray((scene * rng.uniform(0.5, 1.2)).clip(0, 1))


def _crop(images: list[np.ndarray], rng: Generator, side: int, zoom: float) -> np.ndarray:
    source, size = images[rng.integers(len(images))], int(side / zoom)
    source = np.pad(source, [(0, max(0, size - length)) for length in source.shape[:2]] + [(0, 0)], "symmetric")
    top, left = (rng.integers(length - size + 1) for length in source.shape[:2])
    piece = np.rot90(source[top : top + size, left : left + size], int(rng.integers(4)))
    return np.atleast_3d(cv2.resize(np.ascontiguousarray(piece), (side, side), interpolation=cv2.INTER_CUBIC))


def _defocus(scene: np.ndarray, rng: Generator) -> np.ndarray:
    """Blur some or all of a scene, as a sky or a background is smooth."""
    field = cv2.resize(rng.normal(rng.uniform(-0.5, 1.5), 1, (3, 3)), scene.shape[:2], interpolation=cv2.INTER_CUBIC)
    return scene + (4 * field[..., None]).clip(0, 1).astype(np.float32) * (blur(scene, log_uniform(rng, 2, 16)) - scene)


def _paint(grey: np.ndarray, other: np.ndarray, rng: Generator) -> np.ndarray:
    """Invent colours that change at the picture's own edges, and slowly elsewhere."""
    own, slow, phase = rng.normal(0, [[5], [3], [3]], (3, 3)).astype(np.float32)
    tint = np.sin(blur(grey, rng.uniform(0.5, 3)) * own + other * slow + phase)
    return grey * (1 + log_uniform(rng, 0.04, 0.6) * (tint - tint.mean(2, keepdims=True)))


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
