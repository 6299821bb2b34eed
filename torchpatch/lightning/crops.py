"""Cuts the items of a batch from scenes, and adds noise to those that have none."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate
from torchvision.transforms.v2.functional import crop, horizontal_flip

from torchpatch.lightning.folders import Scenes, Summary

TRAINING, VALIDATION, SPLIT = range(3)  # independent streams of random numbers


@dataclass(frozen=True)
class NoiseLevels:
    """The ranges that `DenoisingData` was given."""

    sigma: tuple[float, float] | None
    sigma_8bit: tuple[float, float]

    def at(self, noisiness: float, summary: Summary, page: int, range_in_use: float) -> float:
        """The sigma of one page, in the units of its batch. `noisiness` is its place in the range, from 0 to 1."""
        if self.sigma is None and summary.sigmas:
            return summary.sigmas[page]
        low, high = self.sigma or self.sigma_8bit
        level = low + noisiness * (high - low)
        return level * summary.noise_share / summary.white if self.sigma else level / 255 * range_in_use


@dataclass(frozen=True)
class Cropper:
    scenes: Scenes
    chosen: list[int]
    levels: NoiseLevels
    seed: int
    size: int | None
    augment: bool
    rows: tuple[int, int | None] = (0, None)
    """The first row that may be used, and the end."""

    def draw(self, index: int) -> dict[str, Any]:
        rng = np.random.default_rng([self.seed, TRAINING, index])
        return self._cut(self.chosen[rng.integers(len(self.chosen))], rng.random(3), rng.random(), rng)

    def centre(self, index: int) -> dict[str, Any]:
        """A batch of one, with the set's sigmas spread evenly over the range."""
        rng = np.random.default_rng([self.seed, VALIDATION, index])
        return collate([self._cut(self.chosen[index], np.full(3, 0.5), (index + 0.5) / len(self.chosen), rng)])

    def _cut(self, number: int, place: np.ndarray, noisiness: float, rng: np.random.Generator) -> dict[str, Any]:
        """`place` holds the page, row and column, and `noisiness` the sigma, each as a share of its range."""
        scene, summary = self.scenes[number], self.scenes.summaries[number]
        usable = slice(*self.rows)
        pages, _, height, width = scene.best[:, :, usable].shape
        rows, columns = min(self.size or height, height), min(self.size or width, width)
        page, top, left = (place * [pages, height - rows + 1, width - columns + 1]).astype(int).tolist()
        images = {name: torch.from_numpy(image[page, :, usable]) for name, image in scene.images.items()}
        images = {name: crop(image, top, left, rows, columns) for name, image in images.items()}
        if self.augment:
            turns, flip = int(rng.integers(4)), rng.random() < 0.5
            if summary.noise is not None:  # a sensor's noise differs between its rows and its columns
                turns -= turns % 2
            images = {name: _turned(image, turns, flip) for name, image in images.items()}
        sigma = self.levels.at(noisiness, summary, page, self.scenes.ranges[summary.white])
        if "noisy" not in images:
            noise = torch.from_numpy(rng.standard_normal(images["clean"].shape, np.float32))
            images["noisy"] = images["clean"] + sigma * noise
        item = {name: image.clone() for name, image in images.items()} | {"sigma": torch.tensor(sigma)}
        return item if summary.noise is None else item | {"noise": summary.noise}


def _turned(image: Tensor, turns: int, flip: bool) -> Tensor:
    return (horizontal_flip(image) if flip else image).rot90(turns, (1, 2))


def collate(items: list[dict[str, Any]]) -> dict[str, Any]:
    columns = {name: [item[name] for item in items] for name in items[0]}
    return {name: column if name == "noise" else default_collate(column) for name, column in columns.items()}
