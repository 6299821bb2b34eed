"""Non-local means with the L2 and WDM distances, beside OpenCV and scikit-image."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

import torchpatch as tp
from benchmarks import protocol
from benchmarks.peers import opencv_nlm, skimage_nlm
from benchmarks.protocol import Method

# Each image of the paper's Table 1 that we have, with WDM's gain there.
PAPER_GAINS = {
    "set12/08_lena.png": 0.55,
    "classic/baboon.png": 0.23,
    "set12/02_house.png": 0.84,
    "classic/fingerprint.png": 0.69,
    "classic/flintstones.png": 0.76,
    "set12/10_boat.png": 0.65,
    "set12/09_barbara.png": 0.77,
}


@torch.no_grad()
def best_psnr(noisy: Tensor, clean: Tensor, sigma: float, **options: Any) -> float:
    """NLM's PSNR at the best bandwidth for this image, which is how the papers compare filters."""

    def loss(log_bandwidth: float) -> float:
        return -protocol.psnr(tp.functional.nlm(noisy, sigma, bandwidth=math.exp(log_bandwidth), **options), clean)

    return -float(minimize_scalar(loss, bounds=(-3, 2), method="bounded", options={"xatol": 0.03}).fun)


def _paper_rows(data: Path) -> Iterator[list[object]]:
    sigma, table = 25 / 255, []
    for seed, (name, paper_gain) in enumerate(PAPER_GAINS.items()):
        clean = protocol.load(data / name)
        best = partial(best_psnr, protocol.add_noise(clean, sigma, seed), clean, sigma, patch_size=5, search_size=21)
        l2, wdm = (best(distance=distance, subtract_noise=False) for distance in ("l2", "wdm"))
        figures = [l2, wdm, wdm - l2, paper_gain, best(distance="l2"), best(distance="wdm")]
        table.append(figures)
        yield [Path(name).stem.split("_")[-1].title(), *figures]
    yield ["Mean", *np.mean(table, 0).tolist()]


def quality(data: Path) -> None:
    protocol.print_table(
        "WDM against L2, PSNR",
        ["Image", "L2", "WDM", "Gain", "The paper's gain", "L2, noise subtracted", "WDM, noise subtracted"],
        _paper_rows(data),
    )
    methods: list[Method] = [tp.NLM(), tp.NLM(distance="wdm"), opencv_nlm, skimage_nlm]
    sets = {"Set12": protocol.load_set(data / "set12"), "Kodak 1-8, colour": protocol.load_set(data / "kodak24")[:8]}
    cases = [*(("Set12", sigma) for sigma in (5, 15, 50, 75)), ("Kodak 1-8, colour", 25)]
    protocol.print_table(
        "NLM at its defaults, PSNR",
        ["Set", "Sigma", "L2", "WDM", "OpenCV", "scikit-image"],
        (
            [name, sigma, *(protocol.mean_psnr(method, sets[name], sigma / 255) for method in methods)]
            for name, sigma in cases
        ),
    )
