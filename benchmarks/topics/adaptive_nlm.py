"""Adaptive search region NLM, beside its paper's Table I."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

import torchpatch as tp
from benchmarks import protocol
from benchmarks.protocol import Method, beside
from benchmarks.topics.nlm import best_psnr

# The paper's NLM, and its PSNR with the uniform kernel, the Box kernel, and the uncorrelated and correlated models.
PAPER_NLM: dict[str, Any] = {"patch_size": 5, "search_size": 11, "self_weight": "max", "subtract_noise": False}
PAPER = {
    ("Pirate", "11_man.png", 15): (30.55, 31.02, 31.08, None, 31.12),
    ("Barbara", "09_barbara.png", 30): (26.92, 26.94, 27.16, None, 27.18),
}


@torch.no_grad()
def _rows(data: Path) -> Iterator[list[object]]:
    methods: list[Method] = [
        tp.NLM(bandwidth=0.5, **PAPER_NLM),
        tp.NLM(bandwidth=0.5, patch_kernel="box", **PAPER_NLM),
        tp.AdaptiveNLM(correlated=False),
        tp.AdaptiveNLM(),
        tp.AdaptiveNLM(min_region_size=1),
    ]
    paths = sorted((data / "set12").glob("*.png"))
    for (title, name, level), published in PAPER.items():
        clean, sigma = protocol.load(data / "set12" / name), level / 255
        noisy = protocol.add_noise(clean, sigma, paths.index(data / "set12" / name))
        ours = [protocol.psnr(method(noisy, sigma), clean) for method in methods]
        cells = (one if paper is None else beside(one, paper) for one, paper in zip(ours, published, strict=True))
        tuned = (best_psnr(noisy, clean, sigma, **options) for options in (PAPER_NLM, {"search_size": 11}))
        yield [f"{title}, sigma {level}", *cells, *tuned]
    images = protocol.load_set(data / "set12")
    for level in (15, 25, 50):
        scores = (protocol.mean_psnr(method, images, level / 255) for method in methods)
        yield [f"Set12, sigma {level}", *scores, "", ""]


def quality(data: Path) -> None:
    header = ["Image", "Uniform kernel", "Box kernel", "Adaptive, uncorrelated", "Adaptive, correlated"]
    header += ["The same, by the paper's rule", "Uniform, best bandwidth", "`NLM`'s own weights, best bandwidth"]
    protocol.print_table("Adaptive search regions, PSNR", header, _rows(data))
