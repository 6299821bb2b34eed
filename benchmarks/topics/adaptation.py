"""`adapt`: its gain on brain slices, and the harm that it does elsewhere."""

import time
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from statistics import mean

import numpy as np
import torch
from torch import Tensor, nn

import torchpatch as tp
from benchmarks.protocol import add_noise, load_set, print_table, psnr
from benchmarks.topics.real_noise import real_pairs
from torchpatch.adaptation.adapting import Adaptation, adapt_to
from torchpatch.adaptation.training import Budget

SIGMA = 25 / 255
Pairs = list[tuple[Tensor, Tensor]]


def slices(volume: np.ndarray) -> Tensor:
    """The slices across the last axis that show something, `(N, 1, H, W)` in [0, 1]."""
    pages = torch.tensor(volume / volume.max()).float().movedim(-1, 0)[:, None]
    return pages[pages.std((1, 2, 3)) > 0.05].contiguous()


def scores(model: nn.Module, pairs: Pairs, sigma: float | None) -> np.ndarray:
    return np.array([psnr(tp.denoise(noisy, sigma, method=model, progress=False), clean) for noisy, clean in pairs])


def _adapted(pairs: Pairs, sigma: float | None, seconds: float) -> tuple[Adaptation, int]:
    """Adapt to the noisy half of each pair. The budget is CPU time, so that more cores do not raise the figure."""
    budget = Budget(seconds, clock=time.process_time)
    result = adapt_to([(noisy, sigma) for noisy, _ in pairs], None, budget, progress=False)
    return result, round(seconds * budget.spent())


def _row(name: str, result: Adaptation, seconds: object, pairs: Pairs, sigma: float | None) -> list[object]:
    if not result.improved:
        return [name, seconds, "", "Unchanged", "", ""]
    before = scores(tp.WienerNet(), pairs, sigma)
    gains = scores(result.model, pairs, sigma) - before
    return [name, seconds, before.mean(), gains.mean(), gains.min(), result.summary]


def _brain_rows(data: Path) -> Iterator[list[object]]:
    clean = slices(np.load(data / "volumes" / "brainweb_t1.npz")["volume"])
    noisy = add_noise(clean, SIGMA, 0)
    pairs = list(zip(noisy.split(1), clean.split(1), strict=True))
    result, seconds = _adapted(pairs, SIGMA, 300)
    yield _row("BrainWeb, every sixth slice", result, seconds, pairs[3::6], SIGMA)

    slab = slice(len(clean) // 2 - 6, len(clean) // 2 + 6)

    def across_pages(model: nn.Module) -> float:
        denoised = tp.denoise(noisy[slab, 0].numpy(), SIGMA, method=model, frames=7, progress=False)
        return mean(map(psnr, torch.from_numpy(denoised), clean[slab, 0]))

    before, after = across_pages(tp.WienerNet()), across_pages(result.model)
    yield ["The same model, 12 slices with `frames=7`", "", before, after - before, "", ""]


def _other_rows(data: Path) -> Iterator[list[object]]:
    photos = [(add_noise(clean, SIGMA, seed), clean) for seed, clean in enumerate(load_set(data / "set12"))]
    cases = {
        "Set12": (photos, SIGMA),
        "Set12, told a sigma 20 % too low": (photos, 0.8 * SIGMA),
        "`camera_noise`, noise modelled": (list(real_pairs(data / "camera_noise"))[::3], None),
        "`microscope_noise`, noise modelled": (list(real_pairs(data / "microscope_noise")), None),
        "One image of 256×256": (photos[1:2], SIGMA),
    }
    for name, (pairs, sigma) in cases.items():
        yield _row(name, *_adapted(pairs, sigma, 30), pairs, sigma)


def quality(data: Path) -> None:
    header = ["Data", "Processor seconds", "PSNR before", "Gain", "Least gain", "Its own verdict"]
    print_table("What `adapt` gains, dB", header, chain(_brain_rows(data), _other_rows(data)))
