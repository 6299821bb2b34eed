"""`tune`: how near it comes to the best bandwidth, what it does for the other denoisers, and how long it takes."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import mean
from typing import Any, Literal

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor, nn

import torchpatch as tp
from benchmarks.protocol import SPEED_SIGMA, add_noise, best_times, load_set, print_table, psnr, speed_image

LOSSES: tuple[Literal["whiteness", "sure"], ...] = ("whiteness", "sure")
_OTHERS: dict[str, Callable[[], nn.Module]] = {
    '`NLM(distance="wdm")`': lambda: tp.NLM(distance="wdm"),
    **{f"`{name}`": getattr(tp, name) for name in ("AdaptiveNLM", "CAWF", "Cascade", "CascadeNet", "WienerNet")},
}


@torch.no_grad()
def best_bandwidth(denoiser: tp.NLM, score: Callable[[], float]) -> tuple[float, float]:
    """Return the bandwidth at which `score` is highest, and that score."""

    def cost(logarithm: float) -> float:
        denoiser.bandwidth = math.exp(logarithm)
        return -score()

    found = minimize_scalar(cost, bounds=(-4, 2), options={"xatol": 0.02})
    return math.exp(found.x), -found.fun


def _shortfalls(clean: Tensor, sigma: float, seed: int, loss: Any) -> Iterator[float]:
    """dB lost against this image's best bandwidth, from 5 times too large and too small."""
    noisy, denoiser = add_noise(clean, sigma, seed), tp.NLM()
    score = torch.no_grad()(lambda: psnr(denoiser(noisy, sigma), clean))
    bandwidth, best = best_bandwidth(denoiser, score)
    for factor in (5, 1 / 5):
        denoiser.bandwidth = factor * bandwidth
        tp.tune(denoiser, noisy, sigma, loss, progress=False)
        yield best - score()


def bandwidths(data: Path) -> None:
    images, levels = load_set(data / "set12"), (15, 25, 50)

    def cell(loss: str, level: int) -> str:
        lost = [each for seed, clean in enumerate(images) for each in _shortfalls(clean, level / 255, seed, loss)]
        return f"{mean(lost):z.2f} ({max(lost):z.2f})"

    rows = ([f'`"{loss}"`', *(cell(loss, level) for level in levels)] for loss in LOSSES)
    title = "The dB that a tuned NLM loses on Set12: the mean, and the worst image"
    print_table(title, ["Loss", *(f"Sigma {level}" for level in levels)], rows)


def other_denoisers(data: Path) -> None:
    images, sigma = load_set(data / "set12")[:3], 25 / 255

    def results(build: Callable[[], nn.Module], loss: Any) -> Iterator[float]:
        for seed, clean in enumerate(images):
            noisy, denoiser = add_noise(clean, sigma, seed), build()
            if loss:
                tp.tune(denoiser, noisy, sigma, loss, progress=False)
            with torch.no_grad():
                result = psnr(denoiser(noisy, sigma), clean)
            yield result

    rows = ([name, *(mean(results(build, loss)) for loss in (None, *LOSSES))] for name, build in _OTHERS.items())
    header = ["Denoiser", "Untuned", *(f'`"{loss}"`' for loss in LOSSES)]
    print_table("PSNR after tuning from the defaults", header, rows)


def quality(data: Path) -> None:
    bandwidths(data)
    other_denoisers(data)


def speed(data: Path) -> None:
    noisy = speed_image(data)

    def tune() -> None:
        denoiser = tp.NLM()
        denoiser.bandwidth = 5 * denoiser.bandwidth
        tp.tune(denoiser, noisy, SPEED_SIGMA, progress=False)

    print_table("The time of `tp.tune`", ["Denoiser", "Seconds"], best_times({"`NLM`": tune}, rounds=3).items())
