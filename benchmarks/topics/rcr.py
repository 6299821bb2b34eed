"""RCR beside plain sparse coding and BM3D."""

from collections.abc import Iterator
from pathlib import Path

import piq
import torch
from torchmetrics.functional.image import structural_similarity_index_measure

import torchpatch as tp
from benchmarks import peers, protocol


def quality(data: Path) -> None:
    clean = protocol.load(data / "set12" / "09_barbara.png")
    methods: dict[str, protocol.Method] = {
        "RCR": tp.RCR(),
        "`correlation_weight=0`": tp.RCR(correlation_weight=0),
        '`stopping="power"`': tp.RCR(stopping="power"),
        "both": tp.RCR(stopping="power", correlation_weight=0),
        "BM3D": peers.bm3d,
    }

    @torch.no_grad()
    def rows() -> Iterator[list[object]]:
        for sigma in (25, 50, 75, 100):
            noisy = protocol.add_noise(clean, sigma / 255, seed=8)
            for name, method in methods.items():
                result = method(noisy, sigma / 255).clamp(0, 1)
                ssim, fsim = (
                    structural_similarity_index_measure(result, clean, data_range=1.0),
                    piq.fsim(result, clean, chromatic=False),
                )
                yield [sigma, name, protocol.psnr(result, clean), f"{ssim:.3f}", f"{fsim:.3f}"]

    protocol.print_table("RCR on Barbara", ["Sigma", "Method", "PSNR", "SSIM", "FSIM"], rows())


def speed(data: Path) -> None:
    noisy, layer = protocol.speed_image(data), tp.RCR()
    dictionary = layer.learn_dictionary(noisy, protocol.SPEED_SIGMA)
    calls = {
        "bm3d package": protocol.forward(peers.bm3d, noisy),
        "RCR": protocol.forward(layer, noisy),
        "RCR, given its dictionaries": protocol.forward(lambda image, sigma: layer(image, sigma, dictionary), noisy),
        "RCR, forward and backward": protocol.forward_and_backward(layer, noisy),
    }
    times = protocol.best_times(calls, rounds=2)
    rows = ([name, seconds, times["bm3d package"] / seconds] for name, seconds in times.items())
    protocol.print_table("RCR's speed", ["Method", "Seconds", "Times as fast as bm3d"], rows)


def memory(_: Path) -> None:
    protocol.print_memory("RCR", {"RCR": tp.RCR()})
