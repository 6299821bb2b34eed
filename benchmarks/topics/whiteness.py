"""The W-score's time and memory."""

from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

import torchpatch as tp
from benchmarks.protocol import best_times, extra_memory, forward, forward_and_backward, print_table, speed_image

_BACKENDS = ("auto", "torch")


class _Score(nn.Module):
    """The W-score, called like a denoiser."""

    def __init__(self, backend: str, stride: int = 1) -> None:
        super().__init__()
        self.backend, self.stride = backend, stride

    def forward(self, residual: Tensor, sigma: float) -> Tensor:
        with tp.use_backend("torch" if self.backend == "torch" else "auto"):
            return tp.WScore(stride=self.stride)(residual, torch.zeros_like(residual))


def speed(data: Path) -> None:
    def row(backend: str, stride: int) -> list[object]:
        score, image = _Score(backend, stride), speed_image(data)
        times = best_times({"forward": forward(score, image), "both": forward_and_backward(score, image)}, rounds=3)
        return [backend, stride, *(round(1000 * seconds) for seconds in times.values())]

    rows = (one for backend in _BACKENDS for one in map(partial(row, backend), (1, 3)))
    print_table("W-score, 512×512, ms", ["Back end", "Stride", "Forward", "Forward and backward"], rows)


def memory(data: Path) -> None:
    rows = ([backend, round(extra_memory(_Score(backend)))] for backend in _BACKENDS)
    print_table("W-score, 1024×1024, forward and backward", ["Back end", "Extra MiB"], rows)
