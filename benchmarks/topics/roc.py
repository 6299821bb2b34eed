"""The WDM paper's detection experiment: which dissimilarity best tells noisy copies of one patch from other pairs?"""

from collections.abc import Callable
from pathlib import Path

import torch
from scipy.cluster.vq import kmeans2
from torch import Tensor

import torchpatch as tp
from benchmarks import protocol

PATCHES, PATCH_SIZE, REPEATS = 196, 8, 20
FALSE_ALARMS = 0.1
MEASURES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "WDM": tp.functional.wdm,
    "L1": lambda a, b: (a - b).abs().sum((-2, -1)),
    "L2": lambda a, b: (a - b).square().sum((-2, -1)),
    "L4": lambda a, b: (a - b).pow(4).sum((-2, -1)),
}


def cluster_centres(image: Tensor) -> Tensor:
    """Return the k-means centres of a grey image's patches, taken at every third pixel."""
    patches = torch.nn.functional.unfold(image, PATCH_SIZE, stride=3)[0].T.contiguous()
    centres, _ = kmeans2(patches.numpy(), PATCHES, iter=30, minit="points", seed=0)
    return torch.from_numpy(centres).view(PATCHES, PATCH_SIZE, PATCH_SIZE)


def false_alarm_rates(measure: Callable[[Tensor, Tensor], Tensor], centres: Tensor, sigma: float) -> Tensor:
    """For each pair of copies of one patch, return the share of the other pairs that seem closer.

    The ROC curve is the distribution function of these shares, so its area is one minus their mean.
    """
    copies = protocol.add_noise(centres.expand(REPEATS, 2, -1, -1, -1), sigma, seed=0)
    scores = torch.stack([measure(first[:, None], second) for first, second in copies])
    same = torch.eye(len(centres), dtype=torch.bool)
    others = scores[:, ~same].flatten().sort().values
    return torch.searchsorted(others, scores[:, same].flatten()) / len(others)


def quality(data: Path) -> None:
    centres = cluster_centres(protocol.load(data / "set12" / "09_barbara.png"))

    def cells(measure: Callable[[Tensor, Tensor], Tensor], sigma: int) -> list[str]:
        rates = false_alarm_rates(measure, centres, sigma / 255)
        return [f"{1 - rates.mean():.3f}", f"{100 * (rates <= FALSE_ALARMS).float().mean():.0f}"]

    header = ["Measure", *(f"{name}, sigma {sigma}" for sigma in (100, 50) for name in ("ROC area", "% detected"))]
    rows = ([name, *cells(measure, 100), *cells(measure, 50)] for name, measure in MEASURES.items())
    protocol.print_table("Detecting similar patches", header, rows)
