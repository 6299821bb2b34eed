"""What `NonLocal` gives a small CNN, and what it costs."""

import time
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import torch
from torch import Tensor, nn

import torchpatch as tp
from benchmarks.protocol import best_times, extra_memory, load_set, mean_psnr, print_table, slashed
from benchmarks.topics.training import train

_SIGMA = 25 / 255
_SEEDS = (0, 1, 2)
_STEPS, _TRIAL_STEPS = 1250, 250
# On held-out training images the plain CNN does equally well at rates of 0.01 and 0.02, and worse at 0.005.
_PLAIN = ("--model.model.init_args.nonlocal_after=[]", "--model.learning_rate=0.015")


def _timed(data: Path, steps: int, *options: str, seed: int = 0) -> tuple[Any, float]:
    """Return the trained model, and the CPU seconds that it took."""
    start = time.process_time()
    model = train("cnn_nonlocal", data, seed, f"--trainer.max_steps={steps}", *options)
    return model, time.process_time() - start


def quality(data: Path) -> None:
    images, seconds = load_set(data / "set12"), {}

    def row(name: str, steps: int, *options: str) -> list[object]:
        models, times = zip(*(_timed(data, steps, *options, seed=seed) for seed in _SEEDS), strict=True)
        scores, seconds[name] = [mean_psnr(model, images, _SIGMA) for model in models], mean(times)
        weights = sum(value.numel() for value in models[0].parameters())
        return [name, weights, steps, round(mean(times)), slashed(scores), mean(scores)]

    def equal_time() -> list[object]:
        setup, trial = (_timed(data, steps, *_PLAIN)[1] for steps in (1, _TRIAL_STEPS))
        steps = round(_TRIAL_STEPS * (seconds["With one `NonLocal`"] - setup) / (trial - setup))
        return row("Plain, for as much time", steps, *_PLAIN)

    _timed(data, 1)  # loads the kernels
    rows = (
        partial(row, "With one `NonLocal`", _STEPS),
        partial(row, "Plain, one channel wider", _STEPS, *_PLAIN, "--model.model.init_args.width=17"),
        equal_time,
    )
    header = ["CNN", "Weights", "Steps", "Processor seconds", "PSNR, three seeds", "Mean"]
    print_table("A CNN with and without the block", header, (measure() for measure in rows))


def speed(data: Path) -> None:
    features, gradient = torch.randn(4, 32, 64, 64).relu().requires_grad_(), torch.randn(4, 32, 64, 64)
    layers = {
        "3×3 convolution": nn.Conv2d(32, 32, 3, padding=1),
        "`NonLocal(32)`": tp.NonLocal(32),
        '`NonLocal(32, distance="wdm")`': tp.NonLocal(32, distance="wdm"),
    }

    def both_passes(layer: nn.Module) -> None:
        layer(features).backward(gradient)

    times = best_times({name: partial(both_passes, layer) for name, layer in layers.items()}, rounds=10)
    convolution = times["3×3 convolution"]
    rows = ([name, round(1000 * seconds), f"{seconds / convolution:.1f}"] for name, seconds in times.items())
    print_table("Forward and backward on 4×32×64×64", ["Layer", "ms", "Over the convolution"], rows)


class _OnFeatures(nn.Module):
    """The block, called like a denoiser."""

    def __init__(self, search_size: int) -> None:
        super().__init__()
        self.block = tp.NonLocal(32, search_size=search_size)

    def forward(self, image: Tensor, sigma: float) -> Tensor:
        return self.block(image.expand(-1, 32, -1, -1))


def memory(data: Path) -> None:
    rows = ([side, round(extra_memory(_OnFeatures(side), 512))] for side in (11, 31))
    print_table("The extra memory of `NonLocal(32)` on 512×512 features", ["Window", "MiB"], rows)
