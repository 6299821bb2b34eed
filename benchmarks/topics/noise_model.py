"""`NoiseModel.estimate` against the true noise: the dB that it loses, the harm that it does, and its bounds."""

import functools
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage

import torchpatch as tp
from benchmarks import cameras, frames
from benchmarks.protocol import load_set, print_table

ROUNDS, SEED = 10, 2027
WORSE = 1.02  # the result's error over the input's
_KNOTS, _FREQUENCIES = 24, 17


def true_model(truth: frames.Noise) -> tp.NoiseModel:
    darkest = np.quantile(truth.clean[truth.clean > 0], 0.01)
    counted = bool(truth.gain > 0 and truth.read_variance == 0 and darkest < 3)
    darkest *= not counted
    values = darkest + (truth.noisy.max() - darkest) * np.linspace(0, 1, _KNOTS) ** 3
    variances = truth.read_variance + truth.gain * (values - truth.offset) + 3 / 8 * truth.gain**2
    impulse = np.zeros([2 * _FREQUENCIES - 2] * 2)
    impulse[0, 0] = 1
    power = np.abs(np.fft.fft2(ndimage.gaussian_filter(impulse, truth.smear, mode="wrap"))) ** 2
    spectrum = (1 - truth.white_share) * power[:_FREQUENCIES, :_FREQUENCIES] / power.mean() + truth.white_share + 1e-6
    values, sigmas, spectrum, limits = (
        torch.tensor(part, dtype=torch.float32)[None, None] for part in (values, variances**0.5, spectrum, truth.limits)
    )
    model = tp.NoiseModel(values, sigmas, spectrum, torch.tensor([False]), limits, torch.tensor([[counted]]))
    return (
        model if truth.factor is None else replace(model, frame_factor=torch.tensor(truth.factor)[None, None].float())
    )


def denoise(pixels: np.ndarray, **options: Any) -> tuple[np.ndarray, bool]:
    """Also return whether a warning asked for the noise's level."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = tp.denoise(pixels, progress=False, **options)
    return result, any("--sigma" in str(warning.message) for warning in caught or ())


def error_if_told(frame: frames.Frame) -> float:
    return frame.error(denoise(frame.pixels, noise=true_model(frame.truth))[0])


def as_image(pixels: np.ndarray) -> torch.Tensor:
    return torch.tensor(np.atleast_3d(pixels).astype(np.float32)).movedim(-1, 0)


def levels(model: tp.NoiseModel, clean: np.ndarray, where: np.ndarray | slice = slice(None)) -> list[float]:
    """The noise's deviation over a clean frame by the lower bound, by the estimate and by the upper bound."""
    curves = (model.complete().lower, model.sigmas, model.complete().upper)
    maps = (replace(model, sigmas=curve).sigma_map(as_image(clean))[:, where] for curve in curves if curve is not None)
    return [sigma.square().mean().sqrt().item() for sigma in maps]


def is_within_bounds(frame: frames.Frame) -> bool:
    model, noisy = tp.NoiseModel.estimate(as_image(frame.pixels)), frame.truth.clean != 0
    rounding = (frame.pixels.dtype.kind != "f" and frame.truth.offset + (frame.truth.gain == 0) > 0) / 12
    # The curve of photon counts holds the 3/8 of the Anscombe transform.
    variance = frame.truth.variance()[noisy].mean() + rounding + 3 / 8 * bool(model.complete().parts()["counted"])
    lower, _, upper = levels(model, frame.truth.clean, noisy)
    return lower <= math.sqrt(variance) <= upper


@dataclass(frozen=True)
class Score:
    frame: frames.Frame
    ratio: float
    """The result's error over the input's."""
    warned: bool
    lost: float | None
    """In dB, against the true model."""
    is_bounded: bool | None

    @classmethod
    def of(cls, frame: frames.Frame) -> "Score":
        result, warned = denoise(frame.pixels)
        error = frame.error(result)
        if frame.noise == "none":
            return cls(frame, error / frame.input_error, warned, None, None)
        lost = 20 * math.log10(error / error_if_told(frame))
        return cls(frame, error / frame.input_error, warned, lost, is_within_bounds(frame))


def print_scores(crossed: Sequence[frames.Frame]) -> None:
    scores = functools.cache(lambda: [Score.of(frame) for frame in crossed])

    def row(name: str) -> list[object]:
        own = [score for score in scores() if name in (score.frame.noise, "all")]
        lost = [score.lost for score in own if score.lost is not None]
        bounded = [score.is_bounded for score in own if score.is_bounded is not None]
        return [
            name[0].upper() + name[1:],
            *(map(float, np.quantile(lost, [0.5, 0.9, 1])) if lost else [""] * 3),
            round(100 * np.mean([score.warned for score in own])),
            round(100 * np.mean(bounded)) if bounded else "",
        ]

    def harmed() -> Iterator[list[object]]:
        worse = [score for score in scores() if score.ratio > WORSE]
        silent = [score.ratio for score in worse if not score.warned]
        yield [len(crossed), len(worse), len(silent), max(silent, default="")]

    header = ["Noise", "Median", "Worst tenth", "Worst", "Warned, %", "True level within the bounds, %"]
    print_table("The dB lost against the true noise model", header, map(row, [*frames.NOISES, "all"]))
    header = ["Frames", "Came out worse", "Of those, with no warning", "Their worst error, over the input's"]
    print_table("Frames that were harmed", header, harmed())


def moved(pixels: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    yield "Flipped or transposed", pixels[::-1, ::-1]
    yield "Flipped or transposed", pixels.swapaxes(0, 1)
    yield "Shifted or cropped by a few pixels", np.roll(pixels, (3, 3), (0, 1))
    yield "Shifted or cropped by a few pixels", pixels[1:, 5:]


def stability_rows(some: Sequence[frames.Frame]) -> Iterator[list[object]]:
    changes: dict[str, list[float]] = {}
    for frame in some:
        middle = as_image(np.median(frame.truth.clean, keepdims=True))
        before = tp.NoiseModel.estimate(as_image(frame.pixels)).sigma_map(middle).item()
        for name, pixels in moved(frame.pixels):
            after = tp.NoiseModel.estimate(as_image(pixels)).sigma_map(middle).item()
            changes.setdefault(name, []).append(100 * abs(after - before) / (max(after, before) or 1))
    for name, values in changes.items():
        yield [name, *(f"{change:.1f}" for change in np.quantile(values, [0.5, 0.9, 1]))]


def camera_rows(data: Path) -> Iterator[list[object]]:
    photographs = [(255 * image[0]).round().byte().movedim(0, -1).numpy() for image in load_set(data / "kodak24")]
    shares: dict[str, list[float]] = {}
    for name, shots in cameras.draw_shots(photographs, seed=SEED):
        mean, truth = shots[1:].mean(0), math.sqrt(shots.var(0, ddof=1).mean())
        level = tp.NoiseModel.estimate(as_image(shots[0])).sigma_map(as_image(mean)).square().mean().sqrt().item()
        shares.setdefault(name, []).append(level / truth)
    for name, found in shares.items():
        yield [name, *np.quantile(found, [0.5, 0.1]).tolist()]


@torch.no_grad()
def quality(data: Path) -> None:
    photographs = [image[0, 0].double().numpy() for image in load_set(data / "bsd68")]
    crossed = list(frames.draw_frames(photographs, rounds=ROUNDS, seed=SEED))
    print_scores(crossed)
    rows = stability_rows([frame for frame in crossed[: len(crossed) // 5] if frame.noise != "none"])
    print_table("The change in a frame's estimated sigma, %", ["Frame", "Median", "Worst tenth", "Worst"], rows)
    header = ["Camera's smoothing", "Median", "Lowest tenth"]
    print_table("The level found in a camera's JPEG, over the true one", header, camera_rows(data))
