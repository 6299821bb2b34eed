"""Our denoisers as the prior of DeepInverse's solvers. `plug_and_play_peers` measures BM3D in the same way."""

import time
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from statistics import mean
from typing import Any

import deepinv
import torch
from deepinv.optim import DPIR, L2, PnP, optim_builder
from torch import Tensor

import torchpatch as tp
from benchmarks.protocol import Method, add_noise, load_set, print_table, psnr

DEBLURRING = "Deblurring, DPIR"
_SIDE, _SIGMA = 128, 0.03
_SHAPE = (1, _SIDE, _SIDE)


def _constant_sigma(denoiser: Method) -> Any:
    settings = {"g_param": 0.08, "stepsize": 1.0}
    return optim_builder("PGD", prior=PnP(denoiser), data_fidelity=L2(), params_algo=settings, max_iter=25)


def _tasks() -> dict[str, tuple[Any, Tensor | float, Callable[[Method], Any]]]:
    """For each, the operator, which pixels are measured, and the solver around a prior."""
    mask = (torch.rand(_SHAPE, generator=torch.Generator().manual_seed(100)) < 0.5).float()
    blur = deepinv.physics.BlurFFT(_SHAPE, tp.gaussian_psf(1.5)[None, None].float())
    holes = deepinv.physics.Inpainting(_SHAPE, mask)
    return {
        DEBLURRING: (blur, 1.0, lambda prior: DPIR(_SIGMA, prior)),
        "Inpainting, DPIR": (holes, mask, lambda prior: DPIR(_SIGMA, prior)),
        "Inpainting, PGD": (holes, mask, _constant_sigma),
    }


def _centre(image: Tensor) -> Tensor:
    top, left = ((side - _SIDE) // 2 for side in image.shape[-2:])
    return image[..., top : top + _SIDE, left : left + _SIDE]


@torch.no_grad()
def print_results(title: str, data: Path, priors: Mapping[str, Method], tasks: Collection[str]) -> None:
    crops = [_centre(image) for image in load_set(data / "set12")]
    for prior in priors.values():
        prior(crops[0][..., :32, :32], _SIGMA)  # loads the kernels

    def solve(task: str, prior: Method) -> tuple[list[float], float]:
        physics, seen, build = _tasks()[task]
        solver, start = build(prior), time.process_time()
        measured = (seen * add_noise(physics.A(clean), _SIGMA, seed) for seed, clean in enumerate(crops))
        scores = [psnr(solver(image, physics), clean) for image, clean in zip(measured, crops, strict=True)]
        return scores, (time.process_time() - start) / len(crops)

    def row(name: str) -> list[object]:
        scores, times = zip(*(solve(task, priors[name]) for task in tasks), strict=True)
        return [name, *map(mean, scores), min(map(min, scores)), times[0]]

    print_table(title, ["Prior", *tasks, "Worst crop", "Processor seconds to deblur a crop"], map(row, priors))


def quality(data: Path) -> None:
    bare = {"WienerNet()": tp.WienerNet(), "NLM()": tp.NLM()}
    wrapped = {f"Prior({name})": tp.Prior(denoiser) for name, denoiser in bare.items()}
    priors = {f"`{name}`": prior for name, prior in (wrapped | bare).items()}
    print_results("Our denoisers as priors, PSNR", data, priors, _tasks())
