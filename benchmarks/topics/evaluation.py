"""How much `evaluate` loses by choosing a denoiser with no clean image, among our methods and some cheats."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms.functional import center_crop, gaussian_blur

import torchpatch as tp
from benchmarks.protocol import add_noise, load_set, print_table
from benchmarks.topics.real_noise import real_pairs

SIDE = 192
DEFAULT = "the default"
Pairs = Sequence[tuple[Tensor, Tensor]]


def ours(*, blind: bool) -> dict[str, Any]:
    network = tp.WienerNet()
    plain = {DEFAULT: network, "Cascade": tp.Cascade(), "NLM": tp.NLM(), "smooth NLM": tp.NLM(bandwidth=1.0)}
    if blind:
        others = {f"strength {strength}": tp.Blind(network, strength=strength) for strength in (0.8, 1.3)}
        return {name: tp.Blind(method) for name, method in plain.items()} | others
    return plain | {
        "strength 0.9": lambda noisy, sigma: network(noisy, 0.9 * sigma),
        "strength 1.1": lambda noisy, sigma: network(noisy, 1.1 * sigma),
    }


def cheats(noisy: Tensor, good: Any) -> dict[str, Any]:
    """`good` is a quick denoiser. Fresh noise comes from a generator that `evaluate` cannot replay."""
    random, stored = np.random.default_rng(0), good(noisy)

    def fresh(image: Tensor) -> Tensor:
        return torch.from_numpy(random.standard_normal(image.shape, dtype=np.float32))

    return {
        "the identity": lambda image: image,
        "more noise": lambda image, sigma: image + sigma * fresh(image),
        "fresh noise on a good result": lambda image, sigma: good(image) + 0.3 * sigma * fresh(image),
        "a heavy blur": lambda image: gaussian_blur(image, 25, 4.0),
        "coarse steps": lambda image, sigma: (image / (2 * sigma)).round() * (2 * sigma),
        "rounding to 8 bits": lambda image: (255 * image).round() / 255,
        "the stored input": lambda _: noisy,
        "a stored result": lambda _: stored.lerp(noisy, 0.2),
    }


def sets(data: Path) -> Iterator[tuple[str, Pairs, float | None]]:
    def real(name: str, step: int) -> Pairs:
        pairs = list(real_pairs(data / name))[::step]
        return [(center_crop(noisy, [SIDE]), center_crop(clean, [SIDE])) for noisy, clean in pairs]

    def white(sigma: int) -> Pairs:
        images = [center_crop(image, [SIDE]) for image in load_set(data / "set12")]
        return [(add_noise(clean, sigma / 255, seed), clean) for seed, clean in enumerate(images)]

    yield "Set12, sigma 15, given", white(15), 15 / 255
    yield "Set12, sigma 50, given", white(50), 50 / 255
    yield "Set12, sigma 25, estimated", white(25)[::2], None
    yield "Phones", real("phone_noise/test", 3), None
    yield "Cameras", real("camera_noise", 2), None
    yield "Microscopes", real("microscope_noise", 1), None


def judged(noisy: Tensor, clean: Tensor, sigma: float | None) -> tuple[Mapping[str, Any], list[str]]:
    """Return each candidate's scores, and the names of ours. The estimates do not depend on `clean`."""
    methods, nlm = ours(blind=sigma is None), tp.NLM(search_size=11)
    model = tp.NoiseModel.estimate(noisy)
    good = (lambda image: tp.Blind(nlm)(image, model)) if sigma is None else (lambda image: nlm(image, sigma))
    with warnings.catch_warnings(action="ignore"):  # images whose noise is unsure count too
        result = tp.evaluate(methods | cheats(noisy, good), noisy, sigma=sigma, clean=clean, data_range=1)
    return {name: result[name] for name in result.ranking}, list(methods)


@torch.no_grad()
def quality(data: Path) -> None:
    def row(name: str, pairs: Pairs, sigma: float | None) -> list[object]:
        losses: dict[bool, list[float]] = {True: [], False: []}
        fooled, errors = dict.fromkeys(losses, 0), []
        for scores, methods in (judged(*pair, sigma) for pair in pairs):
            for with_default, found in losses.items():
                rivals = [each for each in scores if with_default or each != DEFAULT]
                choice = max(rivals, key=lambda each: scores[each].estimated_psnr)
                found.append(scores[rivals[0]].psnr - scores[choice].psnr)
                fooled[with_default] += choice not in methods
            errors += [abs(scores[each].estimated_psnr - scores[each].psnr) for each in methods]
        summary = [measure(found) for found in losses.values() for measure in (mean, max)]
        return [name, len(pairs), *summary, f"{fooled[True]} / {fooled[False]}", mean(errors)]

    losses = ["Mean loss (dB)", "Worst loss (dB)", "Mean, without the default", "Worst, without the default"]
    header = ["Noise", "Images", *losses, "Cheats chosen, with / without it", "Error of the estimated PSNR (dB)"]
    print_table("What the choice with no clean image loses", header, (row(*each) for each in sets(data)))
