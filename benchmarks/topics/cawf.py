"""CAWF and AWF: the paper's tables, the dense system, missing pixels and the error map."""

from collections.abc import Iterator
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
from benchmarks.protocol import add_noise, beside, print_table, psnr
from tests.support.cawf_reference import dense_cawf

# The paper calls River "Kodak 11", but its blurred PSNRs are those of Kodak 13, which shows one.
IMAGES = {"Bridge": "classic/bridge.png", "River": "kodak24/kodim13.png"}
# The paper's PSNR for AWF and CAWF by sigma, and then by blur and sigma.
TABLE_2 = {
    "Bridge": {10: (30.58, 31.11), 20: (26.87, 27.31), 30: (25.09, 25.50), 40: (23.90, 24.33)},
    "River": {10: (29.96, 30.48), 20: (25.90, 26.32), 30: (23.90, 24.35), 40: (22.61, 23.11)},
}
SCENARIOS = ((1.0, 10), (1.5, 10), (1.0, 20), (1.5, 20))
TABLE_5 = {
    "Bridge": ((25.78, 25.94), (24.43, 24.56), (24.39, 24.48), (23.45, 23.48)),
    "River": ((23.29, 23.48), (21.78, 21.93), (22.06, 22.21), (21.06, 21.15)),
}
MISSING_SHARE = 0.2


def _denoising_rows(data: Path) -> Iterator[list[object]]:
    images = {name: rgb_to_grayscale(protocol.load(data / path)) for name, path in IMAGES.items()}
    for level in TABLE_2["Bridge"]:
        layers = [kind.preset("low-noise" if level < 20 else "high-noise") for kind in (tp.AWF, tp.CAWF)]
        cells: list[object] = [level]
        for name, clean in images.items():
            ours = (protocol.mean_psnr(layer, [clean], level / 255) for layer in layers)
            cells += map(beside, ours, TABLE_2[name][level])
        yield cells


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
            ours = (psnr(layer(noisy, sigma), clean) for layer in layers)
            yield [name, str(width), level, *map(beside, ours, published), *_skimage_deblurring(noisy, clean, psf)]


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
        yield [name, f"{difference:.2g}", abs(psnr(fast, clean) - psnr(dense, clean))]


def _missing_rows(data: Path) -> Iterator[list[object]]:
    layer, sigma, scores = tp.CAWF(), 15 / 255, []
    for seed, clean in enumerate(protocol.load_set(data / "set12")):
        noisy, valid = add_noise(clean, sigma, seed), _valid(clean, seed)
        inpainted = peers.to_tensor(restoration.inpaint_biharmonic(peers.to_array(noisy * valid), ~valid.numpy()))
        results = layer(noisy * valid, sigma, mask=valid), layer(inpainted, sigma)
        scores.append([psnr(result, clean) for result in results])
    masked, filled_first = map(mean, zip(*scores, strict=True))
    yield ["`CAWF` with `mask=`", masked]
    yield ["scikit-image's biharmonic inpainting, and then `CAWF`", filled_first]


def _error_rows(data: Path) -> Iterator[list[object]]:
    layer, sigma, expected, measured = tp.CAWF(), 25 / 255, [], []
    for seed, clean in enumerate(protocol.load_set(data / "bsd68")):
        restored, error = layer.with_error(add_noise(clean, sigma, seed), sigma)
        expected.append(255**2 * error.flatten())
        measured.append(255**2 * (restored - clean).square().flatten())
    predicted, order = torch.cat(expected).sort()
    for name, errors in (("Expected", predicted), ("Measured", torch.cat(measured)[order])):
        yield [name, *(round(fifth.mean().item()) for fifth in errors.tensor_split(5))]


@torch.no_grad()
def quality(data: Path) -> None:
    header = ["Sigma", *(f"{image}, {method}" for image in IMAGES for method in ("AWF", "CAWF"))]
    print_table("Denoising with CAWF, PSNR", header, _denoising_rows(data))
    header = ["Image", "Blur", "Sigma", "AWF", "CAWF", "Wiener", "Richardson-Lucy"]
    print_table("Deblurring with CAWF, PSNR", header, _deblurring_rows(data))
    header = ["Case", "RMS difference, in sigmas", "Difference in PSNR"]
    print_table("The fast solution against the paper's dense system", header, _dense_rows(data))
    title = f"Set12 at sigma 15, with {MISSING_SHARE:.0%} of the pixels missing"
    print_table(title, ["Method", "PSNR"], _missing_rows(data))
    header = ["Fifth of the pixels, by the map", *"12345"]
    print_table("The error map on BSD68 at sigma 25, squared error", header, _error_rows(data))
