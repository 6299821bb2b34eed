"""The W-score of real noise, with and without a noise model."""

import io
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision.transforms.functional import gaussian_blur, to_pil_image, to_tensor

import torchpatch as tp
from benchmarks.protocol import print_table
from benchmarks.topics.real_noise import real_pairs


def _as_jpeg(image: Tensor, quality: int) -> Tensor:
    file = io.BytesIO()
    to_pil_image((255 * image[0]).round().byte()).save(file, "JPEG", quality=quality)
    return to_tensor(Image.open(file))[None]


def _scores(noisy: Tensor, clean: Tensor) -> list[float]:
    score, model, blurred = tp.WScore(stride=3), tp.NoiseModel.estimate(noisy), gaussian_blur(noisy, 19, 3.0)
    scores = score(clean, noisy), score(clean, noisy, model), score(blurred, noisy, model)
    return [value.item() for value in scores]


@torch.no_grad()
def quality(data: Path) -> None:
    sets = {
        f"`{name}`": list(real_pairs(data / name)) for name in ("phone_noise/test", "camera_noise", "microscope_noise")
    }
    some_phones = sets["`phone_noise/test`"][::3]
    for level in (95, 75):
        sets[f"A third of the phones, JPEG {level}"] = [(_as_jpeg(noisy, level), clean) for noisy, clean in some_phones]

    def row(name: str) -> list[object]:
        plain, reference, blurred = np.array([_scores(*pair) for pair in sets[name]]).T
        ranked = f"{(blurred > reference).sum()} of {len(plain)}"
        return [name, plain.mean(), reference.mean(), reference.max(), blurred.mean(), ranked]

    header = ["Set", "With no model", "Under the model", "Worst image", "Blurred", "Blurred scores worse"]
    print_table("The W-score of the clean references", header, map(row, sets))
