"""The W-score's time and memory."""

from pathlib import Path

import torch
from torch import Tensor, nn

import torchpatch as tp
from benchmarks.protocol import best_times, extra_memory, forward, forward_and_backward, print_table, speed_image


class _Score(nn.Module):
    """The W-score, called like a denoiser."""

    def __init__(self, stride: int = 1) -> None:
        super().__init__()
        self.score = tp.WScore(stride=stride)

    def forward(self, residual: Tensor, sigma: float) -> Tensor:
        return self.score(residual, torch.zeros_like(residual))


def speed(data: Path) -> None:
    def row(stride: int) -> list[object]:
        score, image = _Score(stride), speed_image(data)
        times = best_times({"forward": forward(score, image), "both": forward_and_backward(score, image)}, rounds=3)
        return [stride, *(round(1000 * seconds) for seconds in times.values())]

    print_table("The W-score's time", ["Stride", "Forward, ms", "With backward, ms"], map(row, (1, 3)))


def memory(_: Path) -> None:
    print_table("The W-score's extra memory", ["Stride", "MiB"], [[1, round(extra_memory(_Score()))]])
