"""The default denoiser beside FFDNet and `CascadeNet`, on white noise."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop

import torchpatch as tp
from benchmarks import peers, protocol
from benchmarks.protocol import psnr

FFDNET_SIGMAS = (10, 15, 25, 35, 50)
EXTREME_SIGMAS = (2, 5, 75, 100)
KODAK_SIDE = 256  # as in the cascades' own table


@torch.no_grad()
def _leads(peer: protocol.Method, images: Sequence[Tensor], sigma: float) -> list[float]:
    pairs = ((protocol.add_noise(clean, sigma, seed), clean) for seed, clean in enumerate(images))
    return [psnr(tp.denoise(noisy, sigma), clean) - psnr(peer(noisy, sigma), clean) for noisy, clean in pairs]


def _print_leads(name: str, peer: protocol.Method, sets: dict[str, list[Tensor]], levels: Sequence[int]) -> None:
    def row(images: list[Tensor]) -> list[float]:
        leads = np.array([_leads(peer, images, level / 255) for level in levels])
        return [*leads.mean(1), leads.min()]

    header = ["Set", *(f"Sigma {level}" for level in levels), "Worst image"]
    protocol.print_table(f"The default's lead over {name}, dB", header, ([key, *row(sets[key])] for key in sets))


def quality(data: Path) -> None:
    set12, bsd68, kodak = (protocol.load_set(data / name) for name in ("set12", "bsd68", "kodak24"))
    ffdnets = {1: peers.FFDNet(data), 3: peers.FFDNet(data, colour=True)}
    sets = {"Set12": set12, "BSD68": bsd68, "Kodak24, colour": kodak}
    _print_leads("FFDNet", lambda noisy, sigma: ffdnets[noisy.shape[1]](noisy, sigma), sets, FFDNET_SIGMAS)
    sets = {"Set12": set12, "Kodak24's centres, colour": [center_crop(image, [KODAK_SIDE]) for image in kodak]}
    _print_leads("`CascadeNet`", tp.CascadeNet(), sets, EXTREME_SIGMAS)
