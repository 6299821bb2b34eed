"""Large images: the memory and time that 24 megapixels take, and tiled against untiled results."""

import functools
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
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

    def row(method: str, sigma: float | None) -> list[object]:
        whole, tiled = (tp.denoise(noisy, sigma, method=method, tile_size=size) for size in (4096, TILE_SIZE))
        squares = (255 * (tiled - whole)).square()
        worst_line = max(squares.mean((0, 1, axis)).max().sqrt().item() for axis in (2, 3))
        scores = [f"{psnr(result, clean):.3f}" for result in (whole, tiled)]
        return [method, "estimated" if sigma is None else "given", *scores, f"{worst_line:.4f}"]

    print_table(
        f"Tiles of {TILE_SIZE} against none: Kodak's first image, sigma {SIGMA}",
        ["Method", "Noise", "Untiled, dB", "Tiled, dB", "RMS difference along the worst row or column, of 255"],
        (row(method, sigma) for method in methods for sigma in (SIGMA / 255, None)),
    )


def speed(data: Path, methods: Sequence[str] = LARGE_METHODS) -> None:
    def row(method: str) -> list[object]:
        small, large = (_measure(data, method, size)[0] / (size[0] * size[1] / 1e6) for size in SIZES)
        return [method, small, large, large / small]

    print_table(
        "Seconds a megapixel for `torchpatch denoise` on a colour JPEG, with the noise estimated",
        ["Method", "2.4 megapixels", "24 megapixels", "Ratio"],
        map(row, methods),
    )
    print_table("A header past the pixel limit, under a 2 GiB cap", ["Seconds to refuse it"], [[_refusal_time()]])


def memory(data: Path, methods: Sequence[str] = LARGE_METHODS) -> None:
    print_table(
        "Peak memory of the whole `torchpatch denoise` process, MiB",
        ["Method", "2.4 megapixels", "24 megapixels"],
        ([method, *(round(_measure(data, method, size)[1]) for size in SIZES)] for method in methods),
    )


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
    """Return a new process's seconds and peak MiB. A small file goes first, so that loading is not timed."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/small.jpg", f"{folder}/large.jpg"]
        mosaic = _mosaic(data, *size)
        write_image(paths[0], mosaic[:256, :256])
        write_image(paths[1], mosaic)
        return in_new_process(_run_commands, paths, method, torch.get_num_threads())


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
