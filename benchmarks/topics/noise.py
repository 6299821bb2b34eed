"""`estimate_sigma` beside scikit-image's wavelet median."""

from collections.abc import Callable
from functools import partial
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
        ["Estimator", *(f"Sigma {sigma}" for sigma in SIGMAS)],
        (
            [name, *(f"{error(estimator, sigma / 255):.1f}" for sigma in SIGMAS)]
            for name, estimator in ESTIMATORS.items()
        ),
    )


def speed(data: Path) -> None:
    images = {"512×512, grey": speed_image(data), "24 megapixels, colour": torch.rand(1, 3, 4000, 6000)}

    for name, estimate in (("tp.estimate_sigma", tp.estimate_sigma), ("NoiseModel.estimate", tp.NoiseModel.estimate)):
        times = best_times({size: partial(estimate, noisy) for size, noisy in images.items()}, rounds=3)
        rows = ([size, round(1000 * seconds)] for size, seconds in times.items())
        print_table(f"The time of `{name}`", ["Image", "ms"], rows)
