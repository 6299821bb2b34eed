"""CAWF and AWF: the paper's tables, the dense system, missing pixels and the error map."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import torch
from skimage import restoration
from torch import Tensor
from torchvision.transforms.v2.functional import rgb_to_grayscale

import torchpatch as tp
from benchmarks import peers, protocol
from benchmarks.protocol import add_noise, print_table, psnr
from tests.support.cawf_reference import dense_cawf

# The paper calls River "Kodak 11", but its blurred PSNRs are those of Kodak 13, which shows one.
IMAGES = {"Bridge": "classic/bridge.png", "River": "kodak24/kodim13.png"}
# The paper's PSNR for AWF and CAWF by sigma, and for the input, AWF and CAWF by blur and sigma.
TABLE_2 = {
    "Bridge": {10: (30.58, 31.11), 20: (26.87, 27.31), 30: (25.09, 25.50), 40: (23.90, 24.33)},
    "River": {10: (29.96, 30.48), 20: (25.90, 26.32), 30: (23.90, 24.35), 40: (22.61, 23.11)},
}
SCENARIOS = ((1.0, 10), (1.5, 10), (1.0, 20), (1.5, 20))
TABLE_5 = {
    "Bridge": ((24.19, 25.78, 25.94), (22.80, 24.43, 24.56), (20.76, 24.39, 24.48), (20.07, 23.45, 23.48)),
    "River": ((22.14, 23.29, 23.48), (20.66, 21.78, 21.93), (19.69, 22.06, 22.21), (18.79, 21.06, 21.15)),
}
MISSING_SHARE = 0.2


def _beside(ours: float, published: float) -> str:
    return f"{ours:.2f} ({published:.2f})"


def _denoising_rows(data: Path) -> Iterator[list[object]]:
    for name, path in IMAGES.items():
        clean = rgb_to_grayscale(protocol.load(data / path))
        for level, published in TABLE_2[name].items():
            layers = (kind.preset("low-noise" if level < 20 else "high-noise") for kind in (tp.AWF, tp.CAWF))
            ours = (protocol.mean_psnr(layer, [clean], level / 255) for layer in layers)
            yield [name, level, *map(_beside, ours, published)]


def _skimage_deblurring(noisy: Tensor, clean: Tensor, psf: Tensor) -> list[float]:
    """Wiener's and Richardson-Lucy's PSNR, each with the setting that suits this image best."""
    margin = 16  # they wrap around or pad with zeros
    padded = np.pad(peers.to_array(noisy), margin, "reflect")

    def best(results: Iterator[np.ndarray]) -> float:
        return max(psnr(peers.to_tensor(result[margin:-margin, margin:-margin]), clean) for result in results)

    return [
        best(restoration.wiener(padded, psf.numpy(), balance) for balance in np.geomspace(0.01, 3, 16)),
        best(restoration.richardson_lucy(padded.clip(1e-3), psf.numpy(), count) for count in (1, 2, 3, 4, 6, 9)),
    ]


def _deblurring_rows(data: Path) -> Iterator[list[object]]:
    for name, path in IMAGES.items():
        clean = rgb_to_grayscale(protocol.load(data / path))
        for (width, level), published in zip(SCENARIOS, TABLE_5[name], strict=True):
            psf, sigma = tp.gaussian_psf(width), level / 255
            layers = [kind.preset("blur", psf=psf) for kind in (tp.AWF, tp.CAWF)]
            noisy = add_noise(layers[0].blur(clean), sigma, seed=0)
            ours = [psnr(result, clean) for result in (noisy, *(layer(noisy, sigma) for layer in layers))]
            aggregated = psnr(tp.CAWF.preset("blur", psf=psf, aggregate=True)(noisy, sigma), clean)
            yield [
                name,
                width,
                level,
                *map(_beside, ours, published),
                aggregated,
                *_skimage_deblurring(noisy, clean, psf),
            ]


def _valid(image: Tensor, seed: int) -> Tensor:
    return torch.rand(image.shape[-2:], generator=torch.Generator().manual_seed(1000 + seed)) >= MISSING_SHARE


def _dense_rows(data: Path) -> Iterator[list[object]]:
    clean, sigma = protocol.load(data / IMAGES["Bridge"])[..., 200:232, 200:232].double(), 15 / 255
    noisy = add_noise(clean, sigma, seed=0)
    cases: dict[str, dict[str, Any]] = {
        "Noise": {},
        "Noise and blur": {"psf": tp.gaussian_psf(1.0)},
        f"{MISSING_SHARE:.0%} missing": {"mask": _valid(noisy, 0)},
    }
    for name, options in cases.items():
        fast = tp.functional.cawf(noisy, sigma, **options)
        holed = noisy.where(options.pop("mask", torch.tensor(True)), torch.nan)
        dense = torch.from_numpy(dense_cawf(holed[0, 0].numpy(), sigma, **options)[0]).view_as(fast)
        difference = (fast - dense).square().mean().sqrt() / sigma
        yield [name, f"{difference:.2g}", psnr(fast, clean), psnr(dense, clean)]


def _missing_row(data: Path) -> list[float]:
    layer, sigma, scores = tp.CAWF.preset("low-noise"), 15 / 255, []
    for seed, clean in enumerate(protocol.load_set(data / "set12")):
        noisy, valid = add_noise(clean, sigma, seed), _valid(clean, seed)
        inpainted = peers.to_tensor(restoration.inpaint_biharmonic(peers.to_array(noisy * valid), ~valid.numpy()))
        layers = (layer, tp.CAWF())
        results = [one(noisy * valid, sigma, mask=valid) for one in layers] + [one(inpainted, sigma) for one in layers]
        scores.append([psnr(result, clean) for result in results])
    return [mean(column) for column in zip(*scores, strict=True)]


def _error_rows(data: Path) -> Iterator[list[object]]:
    layer, sigma, expected, measured = tp.CAWF(), 25 / 255, [], []
    for seed, clean in enumerate(protocol.load_set(data / "bsd68")):
        restored, error = layer.with_error(add_noise(clean, sigma, seed), sigma)
        expected.append(255**2 * error.flatten())
        measured.append(255**2 * (restored - clean).square().flatten())
    predicted, order = torch.cat(expected).sort()
    actual = torch.cat(measured)[order]
    for low, high in pairwise(range(0, 101, 20)):
        part = slice(len(order) * low // 100, len(order) * high // 100)
        means = predicted[part].mean().item(), actual[part].mean().item()
        yield [f"{low} to {high}", *means, means[1] / means[0]]


@torch.no_grad()
def quality(data: Path) -> None:
    print_table("Denoising: PSNR (the paper's Table 2)", ["Image", "Sigma", "AWF", "CAWF"], _denoising_rows(data))
    print_table(
        "Deblurring: PSNR (the paper's Table 5)",
        ["Image", "Blur", "Sigma", "Input", "AWF", "CAWF", "CAWF, aggregated", "Wiener", "Richardson-Lucy"],
        _deblurring_rows(data),
    )
    print_table(
        "Against the dense system: 32×32 of Bridge, sigma 15, float64",
        ["Case", "RMS difference, in sigmas", "PSNR", "PSNR, dense"],
        _dense_rows(data),
    )
    print_table(
        f"Set12, sigma 15, {MISSING_SHARE:.0%} of the pixels missing: PSNR",
        [f"{way}, {preset}" for way in ("`mask=`", "Biharmonic first") for preset in ("low-noise", "high-noise")],
        [_missing_row(data)],
    )
    print_table(
        "The error map on BSD68, sigma 25: mean squared error, of 255",
        ["Percentile of the map", "Expected", "Measured", "Ratio"],
        _error_rows(data),
    )


def speed(data: Path) -> None:
    noisy = protocol.speed_image(data)
    layers = {
        "CAWF": tp.CAWF(),
        "CAWF, stride 2": tp.CAWF(stride=2),
        "CAWF, deblurring": tp.CAWF.preset("blur", psf=tp.gaussian_psf(1.0)),
        "AWF": tp.AWF(),
    }
    protocol.print_speeds("CAWF speed", layers, noisy, {"bm3d": partial(peers.bm3d, noisy, protocol.SPEED_SIGMA)})


def memory(_: Path) -> None:
    protocol.print_memory("CAWF", {"CAWF": tp.CAWF(), "AWF": tp.AWF()})
