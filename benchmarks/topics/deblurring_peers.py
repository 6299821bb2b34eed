"""DeepInverse's DPIR with BM3D as its prior, on one of the cases of `deblurring`, since it is slow."""

from pathlib import Path

import deepinv
import torch

from benchmarks import peers
from benchmarks.topics.deblurring import PEERS, Case, captures, padded, table

_SIGMA_OF_CAPTURES = 2 / 255


def dpir(case: Case) -> float:
    """Its closed-form step is periodic, so it gets the same faded margin as the other peers."""
    (image, inside), white = padded(case), 255 if case.sigma is None else 1
    blurred, psf = peers.to_tensor(image / white), peers.to_tensor(case.psf / case.psf.sum())
    solver = deepinv.optim.DPIR(case.sigma or _SIGMA_OF_CAPTURES, lambda noisy, sigma: peers.bm3d(noisy, float(sigma)))
    with torch.no_grad():
        result = solver(blurred, deepinv.physics.BlurFFT(blurred.shape[1:], psf))
    return case.score(white * peers.to_array(result)[inside])


def quality(data: Path) -> None:
    groups = {"The second capture": captures(data)[1:2]}
    table("Against DPIR with BM3D", groups, PEERS | {"DPIR with BM3D": dpir})
