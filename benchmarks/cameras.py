"""Cameras that smooth flat areas and save JPEG. They share no code with those that the estimator was trained on."""

import io
from collections.abc import Iterator, Sequence

import cv2
import numpy as np
from numpy.random import Generator
from PIL import Image

_SHOTS = 6


def _develop(raw: np.ndarray, smoother: str, strength: float, quality: int) -> np.ndarray:
    linear = cv2.cvtColor((65535 * raw.clip(0, 1)).astype(np.uint16), cv2.COLOR_BayerBG2RGB_EA) / 65535
    image = np.rint(255 * linear ** (1 / 2.2)).astype(np.uint8)
    if smoother == "bilateral":
        image = cv2.bilateralFilter(image, 5, 5 * strength, 1.2)
    elif smoother == "flat areas":
        smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), 1.5)
        activity = cv2.blur(np.square(image - smooth).mean(2), (7, 7))[..., None]
        image = np.rint(smooth + (image - smooth) * (activity / (2 * strength) ** 2).clip(0.2, 1)).astype(np.uint8)
    else:
        image = cv2.addWeighted(cv2.fastNlMeansDenoising(image, None, strength, 3, 7), 0.75, image, 0.25, 0)
    file = io.BytesIO()
    Image.fromarray(cv2.addWeighted(image, 1.4, cv2.GaussianBlur(image, (0, 0), 1), -0.4, 0)).save(
        file, "JPEG", quality=quality
    )
    return np.array(Image.open(file))


def shoot(rng: Generator, scene: np.ndarray, smoother: str) -> np.ndarray:
    """Return several shots of an 8-bit colour scene, `(N, H, W, 3)`."""
    light = (scene / 255) ** 2.2
    mosaic = light[..., 1].copy()
    mosaic[::2, ::2], mosaic[1::2, 1::2] = light[::2, ::2, 0], light[1::2, 1::2, 2]
    sigma = rng.uniform(5, 16)  # at mid-grey, in levels
    photons = 0.2 * (266 / sigma) ** 2
    settings = smoother, sigma * rng.uniform(0.5, 1), int(rng.integers(85, 98))
    raws = (rng.normal(rng.poisson(photons * mosaic), 1.5) / photons for _ in range(_SHOTS))
    return np.stack([_develop(raw, *settings) for raw in raws])


def draw_shots(photographs: Sequence[np.ndarray], *, seed: int, side: int = 256) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each camera's name and its shots of each photograph, which is enlarged as a large sensor would see it."""
    for number, photograph in enumerate(photographs):
        for smoother in ("bilateral", "non-local means", "flat areas"):
            rng = np.random.default_rng([seed, number, len(smoother)])
            zoom = rng.uniform(1.2, 2.5)
            large = cv2.resize(photograph, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC)
            top, left = (rng.integers(length - side + 1) for length in large.shape[:2])
            yield smoother, shoot(rng, large[top : top + side, left : left + side], smoother)
