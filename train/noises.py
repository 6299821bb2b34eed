"""Random frames whose noise is known, for training and calibrating the noise estimator.

Images are float32 arrays of `(H, W, C)`.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from numpy.random import Generator

from train import patterns, scenes, sensors
from train.photographs import PhonePairs, Photographs
from train.sensors import blur, log_uniform


@dataclass(frozen=True)
class Shot:
    image: np.ndarray
    noise: np.ndarray | None
    """A draw of the noise, before any clipping. `None` for a clean frame."""
    variance: np.ndarray | None = None
    """At each pixel. `None` where only `noise` tells."""
    white: bool = False
    linked: bool = False
    clipped: bool = False
    factor: np.ndarray | None = None
    """The part of the deviation that depends on the place."""
    covered: np.ndarray | None = None
    """`(H, W)`: where a mask or an overlay hides the noise."""


def _bytes(image: np.ndarray) -> np.ndarray:
    return np.rint(255 * image.clip(0, 1)) / np.float32(255)


def _compressed(image: np.ndarray, quality: int) -> np.ndarray:
    file = cv2.imencode(".jpg", np.rint(255 * image.clip(0, 1)).astype(np.uint8), [cv2.IMWRITE_JPEG_QUALITY, quality])[
        1
    ]
    return np.atleast_3d(np.asarray(cv2.imdecode(file, cv2.IMREAD_UNCHANGED))) / np.float32(255)


def draw_scene(photographs: Photographs, rng: Generator, side: int, *, colour: bool) -> np.ndarray:
    if rng.random() < (0.85 if colour else 0.33):
        if rng.random() < 0.5:
            return photographs.draw(rng, side, colour=colour, most_zoom=2)
        large = photographs.crop(rng, int(side * rng.uniform(1, 2)), colour=colour)
        return np.atleast_3d(cv2.resize(large, (side, side), interpolation=cv2.INTER_AREA))
    kinds = [scenes.screenshot, scenes.line_drawing, scenes.star_field, scenes.cluster, scenes.specimen]
    kinds += [patterns.lattice, patterns.streaks, patterns.leaves, patterns.scribbles, patterns.plain, patterns.clouds]
    shares = np.array([3, 1, 4, 3.5, 2.5, 3.5, 4, 3.5, 1.5, 2.5, 3])
    kind = kinds[rng.choice(len(kinds), p=shares / shares.sum())]
    scene = kind(rng, side)
    if kind is scenes.star_field:
        scene = patterns.unit_range(scene.clip(max=scene.max() * log_uniform(rng, 0.03, 3)) ** rng.uniform(0.6, 1))
    if kind is scenes.screenshot and rng.random() < 0.5:
        scene = blur(scene, rng.uniform(0.3, 0.8))
    if not colour:
        return np.ascontiguousarray(scene[..., :1].swapaxes(0, rng.integers(2)))
    return scene if scene.shape[2] == 3 else (scene * rng.uniform(0.3, 1, 3)).astype(np.float32)


def _kernel(rng: Generator) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """A random correlation, as the shares of the variance and the separable taps of independent parts."""

    def bell(width: float) -> np.ndarray:
        return np.exp(-((np.arange(-int(3 * width + 1), int(3 * width + 1) + 1) / width) ** 2) / 2)

    one, choice = np.ones(1), rng.random()
    if choice < 0.22:
        width = rng.uniform(0.4, 1.3)
        return [(1, bell(width), bell(width * (log_uniform(rng, 0.5, 2) if rng.random() < 0.2 else 1)))]
    if choice < 0.38:  # interpolation, and then a little white noise from rounding or the read-out
        taps, floor = bell(rng.uniform(0.5, 1.0)), log_uniform(rng, 0.005, 0.15)
        if rng.random() < 0.6:
            steps = rng.uniform(0.45, 0.9) * np.arange(-7, 8)
            lobes = rng.uniform(1.5, 4)
            taps = np.sinc(steps) * np.sinc(steps / lobes) * (np.abs(steps) < lobes)
        return [(1 - floor, taps, taps), (floor, one, one)]
    if choice < 0.78:
        coarse, share = bell(log_uniform(rng, 0.8, 3)), rng.uniform(0.1, 0.6)
        return [(share, coarse, coarse), (1 - share, one, one)]
    if choice < 0.87:  # a shift by a fraction of a pixel, or a sharpening
        down, across = ([each, 1 - each] if rng.random() < 0.8 else [-each / 4, 1, -each / 4] for each in rng.random(2))
        return [(1, np.array(down), np.array(across))]
    taps = rng.uniform(0.2, 0.8) ** np.arange(8) * np.cos(rng.uniform(0, 2.5) * (rng.random() < 0.4) * np.arange(8))
    taps, share = (taps, 1.0) if choice < 0.96 else (np.ones(41), rng.uniform(0.1, 0.5))
    first, second = [one, taps][:: rng.choice([1, -1])]
    return [(share, first, second), (1 - share, one, one)]


def _field(rng: Generator, shape: tuple[int, ...], parts: list[tuple[float, np.ndarray, np.ndarray]]) -> np.ndarray:
    field, margin = np.zeros(shape, np.float32), max(len(taps) for part in parts for taps in part[1:])
    for share, *taps in (part for part in parts if part[0]):
        white = rng.standard_normal((shape[0] + margin, shape[1] + margin, shape[2]), np.float32)
        down, across = (each / np.linalg.norm(each) for each in taps)
        field += (
            share**0.5
            * np.atleast_3d(cv2.sepFilter2D(white, -1, across, down))[margin // 2 :, margin // 2 :][
                : shape[0], : shape[1]
            ]
        )
    return field


def _factor(rng: Generator, side: int) -> np.ndarray:
    """A level that drifts, has a peak or a trough, or steps at the seams of a mosaic."""
    y, x = np.mgrid[:side, :side] / side - rng.uniform(0.1, 0.9, (2, 1, 1))
    shapes = [
        patterns.waves(rng, side, side * log_uniform(rng, 0.2, 2)),
        np.exp(-(x**2 + y**2) / log_uniform(rng, 0.05, 2)) * rng.choice([1, -1]),
        np.cos(angle := rng.uniform(0, 2 * np.pi)) * x + np.sin(angle) * y,
        rng.random(4)[2 * (y > 0) + (x > 0) * (rng.random() < 0.5)].swapaxes(0, rng.integers(2)),
    ]
    factor = 1 + (log_uniform(rng, 1.5, 14) - 1) * patterns.unit_range(shapes[rng.integers(4)])
    return np.asarray(factor / factor.mean())


def instrument(scene: np.ndarray, rng: Generator) -> Shot:
    """Gaussian, photon or speckle noise. It may be correlated, uneven, clipped and rounded."""
    law = rng.choice(["even", "photons", "speckle", "magnitude"], p=[0.6, 0.33, 0.045, 0.025])
    is_white, is_colour = rng.random() < (0.45 if law == "even" else 0.82), scene.shape[2] == 3
    noise = _field(rng, scene.shape, [(1, np.ones(1), np.ones(1))] if is_white else _kernel(rng))
    is_linked = is_colour and rng.random() < 0.3
    if is_linked:
        own = log_uniform(rng, 0.02, 0.6) * (rng.random() < 0.8)
        noise = own**0.5 * noise + (1 - own) ** 0.5 * noise.sum(2, keepdims=True) / 3**0.5
    sigma = log_uniform(rng, 0.003, 0.3) if rng.random() < 0.9 else log_uniform(rng, 0.0005, 2)
    gains = np.exp(rng.normal(0, 0.4, 3)) if is_colour and not is_linked and rng.random() < 0.3 else np.ones(1)
    light = scene + log_uniform(rng, 0.003, 1) * (rng.random() < 0.85)
    variance, step = (
        np.zeros_like(scene) + (sigma * gains) ** 2,
        1 / 255 if rng.random() < 0.5 else sigma * log_uniform(rng, 0.01, 1.5),
    )
    if law == "photons":
        photon = gains / log_uniform(rng, 0.3 if rng.random() < 0.5 else 5, 12000)
        read, excess = log_uniform(rng, 0.03, 8) * (rng.random() < 0.55), rng.uniform(0.2, 1) * (rng.random() < 0.15)
        variance = photon * light * (1 + excess**2) + (photon * read) ** 2
        step = photon.min() / (log_uniform(rng, 0.5, 20) if read or excess else 1)
    elif law == "speckle":
        looks = log_uniform(rng, 1, 50)
        variance = light**2 / looks
    if law == "even" or is_linked or not is_white:
        noise = noise * np.sqrt(variance)
    elif law == "photons":
        counts = rng.poisson(light / photon)
        noise = photon * (counts + noise * np.sqrt(read**2 + excess**2 * counts)) - light
    elif law == "speckle":
        noise = light * (rng.gamma(looks, 1 / looks, scene.shape) - 1)
    else:
        image = np.hypot(scene + noise * np.sqrt(variance), np.sqrt(variance) * rng.standard_normal(scene.shape))
        second = np.hypot(*(np.sqrt(variance) * rng.standard_normal((2, *scene.shape)) + np.stack([scene, 0 * scene])))
        return Shot(image, (image - second) / 2**0.5, white=True)
    factor = _factor(rng, len(scene)) if rng.random() < (0.3 if law == "even" and is_white else 0.06) else None
    if factor is not None:
        noise, variance = noise * factor, variance * factor**2
    image = (scene if law == "even" else light) + noise
    is_clipped = (
        law == "even" and 0.01 < sigma < 0.25 and rng.random() < (0.35 if is_white and factor is None else 0.12)
    )
    if is_clipped:
        margin = rng.uniform(0, 0.05) * (rng.random() < 0.4)
        image, step = (
            image.clip(scene.min() + margin * np.ptp(scene) - 1e-3 - 3 * sigma * (np.ptp(scene) < 0.01), 1 - margin),
            1 / 255,
        )
    if rng.random() < 0.6 and step**2 < 3 * variance.mean():
        image = step * np.rint(image / step)
        variance = variance + step**2 / 12 * (law != "photons" or bool(read or excess))
    if rng.random() < 0.1:
        is_bad = rng.random(image.shape) < log_uniform(rng, 3e-4, 0.02)
        track = (rng.uniform(0, len(image), 2) + rng.normal(0, 0.7, 2) * np.arange(rng.integers(12))[:, None]) % len(
            image
        )
        is_bad[tuple(track.astype(int).T)] = True
        faults = step * np.rint(rng.uniform(-0.3, 1, image.shape) * log_uniform(rng, 1, 40) / step)
        image = np.where(is_bad, faults, image)
    return Shot(image, noise, variance, is_white, is_linked, is_clipped, factor)


def smoothing_camera(scene: np.ndarray, rng: Generator) -> sensors.Sensor:
    """A camera that wipes its noise from flat areas and leaves it in texture, then sharpens and saves a JPEG."""
    camera = sensors.camera(scene, rng, levels=(0.003, 0.05), is_processed=False)
    sigma = float((camera(rng) - camera(None)).std())
    widths = [rng.uniform(0.6, 1.2) * 2**octave for octave in range(rng.integers(1, 4))]
    threshold, window, power = sigma * log_uniform(rng, 0.4, 2.5), rng.uniform(0.3, 2.5), rng.uniform(1, 3)
    amount, chroma_width = rng.uniform(0.55, 1), log_uniform(rng, 0.3, 4)
    sharpening, quality = rng.uniform(0, 1), int(rng.integers(80, 100))

    def shoot(noise: Generator | None) -> np.ndarray:
        image = camera(noise)
        luma = image.mean(2, keepdims=True)
        chroma = blur(image - luma, chroma_width)
        for octave, width in enumerate(widths):
            detail = luma - blur(luma, width)
            luma = luma - amount * detail / (1 + (blur(detail**2, window) * (2.5**octave / threshold) ** 2) ** power)
        return _compressed(luma + sharpening * (luma - blur(luma, 1.0)) + chroma, quality)

    return shoot


def _covered(shot: Shot, rng: Generator) -> Shot:
    """Mask a part of the frame, and at times write on it or lay colours over it."""
    side, (low, high) = len(shot.image), np.quantile(shot.image[::3, ::3], [0, 0.999])
    outline = patterns.waves(rng, side, side * log_uniform(rng, 0.15, 2))
    covered = outline > np.quantile(outline, rng.uniform(0.3, 0.95))
    image = np.where(covered[..., None], rng.choice([low, high, low - (high - low) * rng.uniform(0, 3)]), shot.image)
    if rng.random() < 0.35:
        page = scenes.screenshot(rng, side)[..., 0]
        ink = (np.abs(page - np.median(page)) > 0.3) & (covered | (outline.T > 1))
        patches = (patterns.waves(rng, side, log_uniform(rng, 2, 10)) > rng.uniform(0.7, 2)) & (outline < 0)
        paint = (0.5 + patterns.waves(rng, side, 2)[..., None] * rng.normal(0, 0.3, image.shape[2])).clip(0, 1)
        image = np.where(ink[..., None], high, np.where(patches[..., None], low + (high - low) * paint, image))
        covered = covered | ink | patches
    return replace(shot, image=image, covered=covered)


def draw_shot(photographs: Photographs, phones: PhonePairs, rng: Generator) -> Shot:
    kind = rng.choice(["instrument", "camera", "phone", "microscope", "clean"], p=[0.61, 0.17, 0.04, 0.05, 0.13])
    side = 2 * int(log_uniform(rng, 40, 112) if kind == "camera" and rng.random() < 0.85 else log_uniform(rng, 12, 128))
    if kind == "phone":
        noisy, clean = phones.draw(rng, photographs)
        noise, side = noisy - clean - blur(noisy - clean, 16), int(rng.integers(64, len(noisy) + 1))
        return Shot(noisy[:side, :side], noise[:side, :side], linked=True)
    if kind in ("camera", "microscope"):
        scene = (
            photographs.draw(rng, side, colour=True)
            if kind == "camera"
            else draw_scene(photographs, rng, side, colour=False)
        )
        cameras = [sensors.camera, sensors.camera, sensors.phone, smoothing_camera, smoothing_camera]
        sensor = (cameras[rng.integers(5)] if kind == "camera" else sensors.microscope)(scene, rng)
        first, second = sensor(rng), sensor(rng)
        if kind == "camera" and rng.random() < 0.1:
            first, second = (_bytes(each.mean(2, keepdims=True)) for each in (first, second))
        return Shot(first, (first - second) / 2**0.5, linked=first.shape[2] == 3)
    scene = draw_scene(photographs, rng, side, colour=rng.random() < (0.35 if kind == "clean" else 0.13))
    if kind == "clean":
        image = _compressed(scene, int(rng.integers(80, 98))) if rng.random() < 0.12 else scene
        shot = Shot(_bytes(image) if rng.random() < 0.65 else image, None)
    else:
        shot = instrument(scene, rng)
        if scene.shape[2] == 1 and rng.random() < 0.03:  # a grey scan that was saved in colour
            grey = {
                name: np.repeat(part, 3, 2) for name in ("image", "noise") if (part := getattr(shot, name)) is not None
            }
            return _covered(replace(shot, image=grey["image"], noise=grey["noise"], linked=True), rng)
    return _covered(shot, rng) if rng.random() < 0.13 else shot
