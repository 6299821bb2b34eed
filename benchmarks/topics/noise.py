"""`estimate_sigma` beside scikit-image's wavelet median."""

from collections.abc import Callable
from pathlib import Path
from statistics import mean

import torch
from skimage.restoration import estimate_sigma as wavelet_sigma
from torch import Tensor

import torchpatch as tp
from benchmarks.protocol import add_noise, best_times, load_set, print_table, speed_image

SIGMAS = (5, 15, 25, 35, 50)
ESTIMATORS: dict[str, Callable[[Tensor], float]] = {
    "`tp.estimate_sigma`": lambda noisy: tp.estimate_sigma(noisy).item(),
    "scikit-image": lambda noisy: float(wavelet_sigma(noisy[0, 0].numpy())),
}


def quality(data: Path) -> None:
    images = load_set(data / "bsd68")

    def error(estimator: Callable[[Tensor], float], sigma: float) -> float:
        return 100 * mean(
            abs(estimator(add_noise(clean, sigma, seed)) / sigma - 1) for seed, clean in enumerate(images)
        )

    print_table(
        "Mean relative error of the estimated sigma on BSD68, %",
        ["Estimator", *(f"sigma {sigma}" for sigma in SIGMAS)],
        ([name, *(error(estimator, sigma / 255) for sigma in SIGMAS)] for name, estimator in ESTIMATORS.items()),
    )


def speed(data: Path) -> None:
    images = {"512×512 grey": speed_image(data), "24 megapixels, colour": torch.rand(1, 3, 4000, 6000)}

    def milliseconds(noisy: Tensor) -> list[float]:
        calls = {"white": lambda: tp.estimate_sigma(noisy), "real": lambda: tp.NoiseModel.estimate(noisy)}
        return [1000 * seconds for seconds in best_times(calls, rounds=3).values()]

    print_table(
        "Time to estimate the noise, ms",
        ["Image", "`tp.estimate_sigma`", "`tp.NoiseModel.estimate`"],
        ([name, *milliseconds(noisy)] for name, noisy in images.items()),
    )
