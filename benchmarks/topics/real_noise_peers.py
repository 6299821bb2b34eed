"""BM3D and FFDNet on real noise. Both need a sigma, so each gets an estimated one, and then the best for the set."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import mean

import torch
from skimage.restoration import estimate_sigma
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop

from benchmarks import peers
from benchmarks.protocol import Method, print_table, psnr
from benchmarks.topics.real_noise import REAL_SETS, real_pairs

Pairs = Sequence[tuple[Tensor, ...]]

# A filter for white noise must be told several times the level of correlated noise.
_FIRST_FACTOR, _STEP = 2.0, 2 ** (1 / 3)
_SEARCH_SIDE = 128  # whole images would keep the bm3d package busy for an hour


def _score(method: Method, pairs: Pairs, sigma_for: Callable[[Tensor, Tensor], float]) -> float:
    return mean(psnr(method(noisy, sigma_for(noisy, clean)), clean) for noisy, clean in pairs)


def _estimated(noisy: Tensor, _: Tensor) -> float:
    return float(estimate_sigma(noisy[0].numpy(), average_sigmas=True, channel_axis=0))


def _true_times(factor: float) -> Callable[[Tensor, Tensor], float]:
    return lambda noisy, clean: factor * (noisy - clean).std().item()


def _best_factor(method: Method, pairs: Pairs) -> float:
    """Climb to the best multiple of each image's true noise level, on the images' centres."""
    centres = [tuple(center_crop(image, [_SEARCH_SIDE]) for image in pair) for pair in pairs]
    score = functools.cache(lambda steps: _score(method, centres, _true_times(_FIRST_FACTOR * _STEP**steps)))
    steps = 0
    for direction in (-1, 1):
        while score(steps + direction) > score(steps):
            steps += direction
    return _FIRST_FACTOR * _STEP**steps


@torch.no_grad()
def quality(data: Path) -> None:
    ffdnets = {1: peers.FFDNet(data), 3: peers.FFDNet(data, colour=True)}
    methods: dict[str, Method] = {"FFDNet": lambda noisy, sigma: ffdnets[noisy.shape[1]](noisy, sigma)}
    methods["BM3D"] = peers.bm3d

    def row(folder: str) -> list[object]:
        pairs = list(real_pairs(data / folder))
        cells: list[object] = [f"`{folder}`"]
        for method in methods.values():
            cells += (_score(method, pairs, each) for each in (_estimated, _true_times(_best_factor(method, pairs))))
        return cells

    header = ["Set", *(f"{name}, {sigma}" for name in methods for sigma in ("estimated", "best"))]
    print_table("Peers on real noise, PSNR", header, map(row, REAL_SETS))
