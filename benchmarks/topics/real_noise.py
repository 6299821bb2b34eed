"""`tp.denoise(image)` with no other argument: on real noise, on white noise, and on clean pictures."""

from collections.abc import Iterator
from pathlib import Path
from statistics import mean

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

import torchpatch as tp
from benchmarks import frames
from benchmarks.peers import to_tensor
from benchmarks.protocol import add_noise, load, load_set, print_table, psnr

REAL_SETS = ("camera_noise", "microscope_noise", "phone_noise/test")
WHITE_SIGMAS = (15, 25, 50)


def denoise_bytes(image: Tensor) -> Tensor:
    """Denoise as a user with an 8-bit file would: integers in, integers out."""
    return tp.denoise((255 * image).round().to(torch.uint8)) / 255


def real_pairs(folder: Path) -> Iterator[tuple[Tensor, Tensor]]:
    paths = sorted(folder.glob("*_noisy.*"))
    if not paths:
        raise SystemExit(f"no *_noisy images in {folder}")
    for path in paths:
        yield load(path), load(path.with_name(path.name.replace("_noisy", "_clean")))


def real_noise(data: Path) -> None:
    def row(name: str) -> list[object]:
        scores = np.array(
            [(psnr(noisy, clean), psnr(denoise_bytes(noisy), clean)) for noisy, clean in real_pairs(data / name)]
        )
        return [f"`{name}`", *scores.mean(0), np.diff(scores).min()]

    print_table("Real noise, PSNR", ["Set", "Input", "Result", "Least gain on one image"], map(row, REAL_SETS))


def white_noise(data: Path) -> None:
    images = load_set(data / "set12")

    def row(level: int) -> list[object]:
        sigma = level / 255
        pairs = ((add_noise(clean, sigma, seed), clean) for seed, clean in enumerate(images))
        lost = [psnr(tp.denoise(noisy, sigma), clean) - psnr(tp.denoise(noisy), clean) for noisy, clean in pairs]
        return [f"Set12, sigma {level}", mean(lost), max(lost)]

    header = ["White noise on", "Mean", "Worst image"]
    print_table("The dB lost by not giving sigma", header, map(row, WHITE_SIGMAS))


def chart(seed: int) -> Tensor:
    """Lines, dots, hatching and labels, as matplotlib draws them."""
    rng, canvas = np.random.default_rng(seed), FigureCanvasAgg(Figure((5, 4), dpi=100))
    lines, dots, bars, contours = canvas.figure.subplots(2, 2).flatten()
    lines.plot(rng.normal(size=(200, 3)).cumsum(0), linewidth=0.7)
    dots.scatter(*rng.normal(size=(2, 500)), s=2)
    bars.bar(range(5), rng.random(5), hatch="////", color="white", edgecolor="black")
    contours.contour(frames.rings(rng, 48), linewidths=0.6)
    canvas.draw()
    return to_tensor(np.array(canvas.buffer_rgba())[..., :3]) / 255


def clean_pictures(data: Path) -> None:
    kinds = {
        "Photographs (Kodak24)": load_set(data / "kodak24"),
        "Pages of text": [to_tensor(frames.text(np.random.default_rng(seed), 384)) for seed in range(8)],
        "Charts": [chart(seed) for seed in range(8)],
    }

    def row(name: str) -> list[object]:
        scores = [psnr(denoise_bytes(image), image) for image in kinds[name]]
        return [name, len(scores), scores.count(np.inf), min(scores) if min(scores) < np.inf else ""]

    header = ["Pictures", "Count", "Unchanged", "Worst PSNR against itself"]
    print_table("Clean pictures", header, map(row, kinds))


@torch.no_grad()
def quality(data: Path) -> None:
    real_noise(data)
    white_noise(data)
    clean_pictures(data)
