"""Large images: the memory and time that 24 megapixels take, and tiled against untiled results."""

import functools
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import tifffile
import torch
from typer.testing import CliRunner

import torchpatch as tp
from benchmarks.protocol import add_noise, in_new_process, load, load_set, peak_mib, print_table, psnr
from torchpatch.cli import app
from torchpatch.io import write_image
from torchpatch.pipeline.methods import METHODS

SIZES = ((1265, 1897), (4000, 6000))
LARGE_METHODS = ("nlm", "auto")
SIGMA = 15
TILE_SIZE = 256


def quality(data: Path, methods: Sequence[str] = METHODS[1:]) -> None:
    clean = load(min((data / "kodak24").glob("*.png")))
    noisy = add_noise(clean, SIGMA / 255, seed=0)

    def change(method: str, sigma: float | None) -> float:
        whole, tiled = (tp.denoise(noisy, sigma, method=method, tile_size=size) for size in (4096, TILE_SIZE))
        return abs(psnr(tiled, clean) - psnr(whole, clean))

    rows = ([f"`{method}`", f"{max(change(method, sigma) for sigma in (SIGMA / 255, None)):.3f}"] for method in methods)
    print_table(f"Tiles of {TILE_SIZE} pixels against none", ["Method", "Change in PSNR, dB"], rows)


def _print_by_size(data: Path, title: str, cell: Callable[[float, float], str]) -> None:
    rows = ([f"`{method}`", *(cell(*_measure(data, method, size)) for size in SIZES)] for method in LARGE_METHODS)
    print_table(title, ["Method", "2.4 megapixels", "24 megapixels"], rows)


def speed(data: Path) -> None:
    _print_by_size(data, "The command's seconds a megapixel", lambda seconds, _: f"{seconds:.1f}")
    print_table("A header past the pixel limit", ["Seconds to refuse it"], [[f"{_refusal_time():.1f}"]])


def memory(data: Path) -> None:
    _print_by_size(data, "The command's peak memory, MiB", lambda _, mib: f"{mib:.0f}")


def _mosaic(data: Path, height: int, width: int) -> np.ndarray:
    """Kodak's landscape images side by side, with noise, in 8 bits."""
    images = [image for image in load_set(data / "kodak24") if image.shape[-2:] == (512, 768)]
    mosaic = np.empty((height, width, 3), np.uint8)
    corners = [(top, left) for top in range(0, height, 512) for left in range(0, width, 768)]
    for seed, (top, left) in enumerate(corners):
        noisy = add_noise(255 * images[seed % len(images)][0], SIGMA, seed).round().clamp(0, 255)
        mosaic[top : top + 512, left : left + 768] = noisy.movedim(0, -1)[: height - top, : width - left].numpy()
    return mosaic


@functools.cache
def _measure(data: Path, method: str, size: tuple[int, int]) -> tuple[float, float]:
    """Return a new process's seconds a megapixel and peak MiB. A small file goes first, to load the kernels."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/small.jpg", f"{folder}/large.jpg"]
        mosaic = _mosaic(data, *size)
        write_image(paths[0], mosaic[:256, :256])
        write_image(paths[1], mosaic)
        seconds, mib = in_new_process(_run_commands, paths, method, torch.get_num_threads())
    return seconds / (size[0] * size[1] / 1e6), mib


def _run_commands(paths: list[str], method: str, threads: int) -> tuple[float, float]:
    for path in paths:
        start = time.perf_counter()
        result = CliRunner().invoke(app, ["denoise", path, "--method", method, "--threads", str(threads)])
        if result.exit_code:
            raise RuntimeError(result.output) from result.exception
    return time.perf_counter() - start, peak_mib()


def _refusal_time() -> float:
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(path := f"{folder}/huge.tif", np.zeros((4, 4), np.uint8))
        with tifffile.TiffFile(path, mode="r+") as tiff:
            for name in ("ImageWidth", "ImageLength"):
                tiff.pages.first.tags[name].overwrite(50_000)
        cap = functools.partial(resource.setrlimit, resource.RLIMIT_AS, (2 << 30, 2 << 30))
        command = [sys.executable, "-m", "torchpatch", "denoise", path]
        start = time.perf_counter()
        result = subprocess.run(command, capture_output=True, text=True, preexec_fn=cap, check=False)
        if "past the limit" not in result.stderr:
            raise RuntimeError(f"the file was not refused: {result.stderr}")
        return time.perf_counter() - start
