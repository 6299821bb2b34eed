"""RCR beside plain sparse coding and BM3D."""

from pathlib import Path

import piq
import torch
from torchmetrics.functional.image import structural_similarity_index_measure

import torchpatch as tp
from benchmarks import peers, protocol


def quality(data: Path) -> None:
    clean = protocol.load(data / "set12" / "09_barbara.png")
    methods: dict[str, protocol.Method] = {
        "`RCR()`": tp.RCR(),
        "`correlation_weight=0`": tp.RCR(correlation_weight=0),
        "The bm3d package": peers.bm3d,
    }
    as_in_the_paper = tp.RCR(stopping="power"), tp.RCR(stopping="power", correlation_weight=0)

    def scores(result: torch.Tensor) -> str:
        ssim = structural_similarity_index_measure(result, clean, data_range=1.0)
        return f"{protocol.psnr(result, clean):.2f} / {ssim:.3f} / {piq.fsim(result, clean, chromatic=False):.3f}"

    @torch.no_grad()
    def row(level: int) -> list[object]:
        noisy, sigma = protocol.add_noise(clean, level / 255, seed=8), level / 255
        papers = ", ".join(f"{protocol.psnr(method(noisy, sigma), clean):.2f}" for method in as_in_the_paper)
        return [level, *(scores(method(noisy, sigma).clamp(0, 1)) for method in methods.values()), papers]

    header = ["Sigma", *methods, "PSNR with the paper's stopping rule, with and without the penalty"]
    protocol.print_table("RCR on Barbara, PSNR / SSIM / FSIM", header, map(row, (25, 50, 75, 100)))
