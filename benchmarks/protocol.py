"""How every figure is measured and printed."""

import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import mean
from typing import Any
from unittest import mock

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torchmetrics.functional.image import peak_signal_noise_ratio

from benchmarks.tables import print_table as print_table
from benchmarks.timing import best_times as best_times

Method = Callable[[Tensor, float], Tensor]
SPEED_SIGMA = 25 / 255


def load(path: Path) -> Tensor:
    """Read an 8-bit image as `(1, C, H, W)` in [0, 1]."""
    pixels = torch.from_numpy(np.atleast_3d(np.array(Image.open(path))))
    return pixels.permute(2, 0, 1)[None].float().contiguous() / 255


def load_set(folder: Path) -> list[Tensor]:
    paths = sorted(folder.glob("*.png"))
    if not paths:
        raise SystemExit(f"no PNG images in {folder}")
    return [load(path) for path in paths]


def add_noise(clean: Tensor, sigma: float, seed: int) -> Tensor:
    return clean + sigma * torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed))


def psnr(estimate: Tensor, clean: Tensor) -> float:
    return peak_signal_noise_ratio(estimate.detach().clamp(0, 1), clean, data_range=1.0).item()


@torch.no_grad()
def mean_psnr(method: Method, images: Sequence[Tensor], sigma: float) -> float:
    """Mean PSNR over a set, with image `i`'s noise seeded by `i`."""
    return mean(psnr(method(add_noise(clean, sigma, seed), sigma), clean) for seed, clean in enumerate(images))


def beside(ours: float, published: float) -> str:
    return f"{ours:.2f} ({published:.2f})"


def slashed(figures: Iterable[float]) -> str:
    return " / ".join(f"{figure:.2f}" for figure in figures)


def speed_image(data: Path) -> Tensor:
    return add_noise(load(data / "set12" / "09_barbara.png"), SPEED_SIGMA, seed=8)


def forward(denoiser: Method, noisy: Tensor) -> Callable[[], object]:
    return torch.no_grad()(lambda: denoiser(noisy, SPEED_SIGMA))


def forward_and_backward(denoiser: Method, noisy: Tensor) -> Callable[[], object]:
    return lambda: denoiser(noisy.clone().requires_grad_(), SPEED_SIGMA).square().sum().backward()


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_mib() -> float:
    """This process's peak resident memory (Linux)."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def _extra_mib(denoiser: nn.Module, side: int) -> float:
    noisy = add_noise(torch.rand(1, 1, side, side), SPEED_SIGMA, seed=0)
    forward_and_backward(denoiser, noisy[..., :64, :64])()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = peak_mib()
    forward_and_backward(denoiser, noisy)()
    return peak_mib() - before


def extra_memory(denoiser: nn.Module, side: int = 1024) -> float:
    """MiB by which a forward and backward pass raise the peak memory of a new, warmed-up process."""
    return in_new_process(_extra_mib, denoiser, side)


def _first_call(denoiser: nn.Module, noisy: Tensor) -> float:
    start = time.perf_counter()
    forward(denoiser, noisy)()
    return time.perf_counter() - start


def first_call_times(denoiser: nn.Module, noisy: Tensor) -> tuple[float, float]:
    """Seconds for a new process's first call: compiling the kernels, then loading them from the cache."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        return in_new_process(_first_call, denoiser, noisy), in_new_process(_first_call, denoiser, noisy)
