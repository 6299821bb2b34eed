"""The DataModule: clean images with synthetic noise, noisy and clean pairs, or noisy images alone."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler
from torchvision.transforms.v2.functional import crop, horizontal_flip

from torchpatch.checks import check_size
from torchpatch.lightning.folders import Scenes, find_files, find_images, read_pages

_DEFAULT_SIGMA = 25 / 255
_TRAINING, _VALIDATION, _SPLIT = range(3)  # independent streams of random numbers


class DenoisingData(LightningDataModule):
    """Random crops for training, held-out images for validation, and whole files for prediction.

    Every crop, with its noise, depends only on `seed` and its place in the run. So a run is the same on any number of
    workers, and on any number of processes whose batches add up to the same size.

    Args:
        clean_dir: Clean images. Alone, they get white Gaussian noise. With no folder, scikit-image's samples do.
        noisy_dir: Noisy images. With `clean_dir`, each needs a partner of the same name there.
        sigma: The noise level in the files' own units, such as 25 for 8-bit files. For synthetic noise it may be a
            range to draw each crop's from, and is 25/255 of white by default. For noisy files it is estimated by
            default.
        channels: 1 makes colour images grey, and 3 repeats grey ones.
        crop_size: The side of a training crop.
        batch_size: Crops in each process's batch.
        steps_per_epoch: Batches between one validation and checkpoint and the next.
        augment: Whether to flip and turn crops at random.
        validation_share: The share of the files that is held out: unless it is 0, at least one, and never all.
        validation_size: Held-out images are cut to their central square of this side.
        num_workers: Processes that prepare batches.
        seed: Fixes the split, the crops and the noise.
    """

    def __init__(
        self,
        *,
        clean_dir: str | Path | None = None,
        noisy_dir: str | Path | None = None,
        sigma: float | tuple[float, float] | None = None,
        channels: int = 1,
        crop_size: int = 48,
        batch_size: int = 16,
        steps_per_epoch: int = 100,
        augment: bool = True,
        validation_share: float = 0.1,
        validation_size: int = 256,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.clean_dir, self.noisy_dir, self.sigma, self.channels = clean_dir, noisy_dir, sigma, channels
        self.crop_size, self.batch_size, self.steps_per_epoch = crop_size, batch_size, steps_per_epoch
        self.augment, self.validation_share, self.validation_size = augment, validation_share, validation_size
        self.num_workers, self.seed = num_workers, seed
        for name in ("channels", "crop_size", "batch_size", "steps_per_epoch", "validation_size"):
            check_size(name, getattr(self, name))
        check_size("num_workers", num_workers, least=0)
        check_size("seed", seed, least=0)
        if not 0 <= validation_share < 1:
            raise ValueError(f"validation_share must be at least 0 and below 1, got {validation_share!r}")
        self._sigma_range = None if sigma is None else _as_range(sigma)
        if noisy_dir is not None and isinstance(sigma, list | tuple):
            raise ValueError(f"with a noisy_dir, sigma must be one number, or null to estimate it, got {sigma!r}")
        self._scenes: Scenes | None = None

    def setup(self, stage: str) -> None:
        if stage == "predict":
            if self.noisy_dir is None:
                raise ValueError("prediction needs a noisy_dir")
            self._inputs = find_images(self.noisy_dir)
        elif self._scenes is None:
            files = find_files(self.clean_dir, self.noisy_dir, self.channels)
            estimate = self.noisy_dir is not None and self.sigma is None
            self._scenes = Scenes(files, channels=self.channels, least_size=self.crop_size, estimate_noise=estimate)

    def train_dataloader(self) -> DataLoader:
        assert self._scenes is not None
        crops = _Crops(self._scenes, self._split()[0], self._sigma_range, self.seed, self.crop_size, self.augment)
        items = _Items(crops.draw, self.steps_per_epoch * self.batch_size * self._processes)
        sampler = _CountingOn(items, self.batch_size, self.trainer)
        return DataLoader(items, self.batch_size, sampler=sampler, num_workers=self.num_workers)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        held_out = self._split()[1]
        return self._centres(held_out, self.validation_size) if held_out else []

    def test_dataloader(self) -> DataLoader:
        """Every image, whole: for a folder that training has not seen."""
        assert self._scenes is not None
        return self._centres(list(range(len(self._scenes))), None)

    def predict_dataloader(self) -> DataLoader:
        assert self.noisy_dir is not None
        read = partial(_read_input, self._inputs, Path(self.noisy_dir), self._sigma_range, self.channels)
        return self._one_by_one(read, len(self._inputs))

    @property
    def _processes(self) -> int:
        return self.trainer.world_size if self.trainer else 1

    def _split(self) -> tuple[list[int], list[int]]:
        assert self._scenes is not None
        count = len(self._scenes)
        held_out = min(math.ceil(self.validation_share * count - 1e-9), count - 1)
        order = np.random.default_rng([self.seed, _SPLIT]).permutation(count).tolist()
        return sorted(order[held_out:]), sorted(order[:held_out])

    def _centres(self, chosen: list[int], size: int | None) -> DataLoader:
        assert self._scenes is not None
        crops = _Crops(self._scenes, chosen, self._sigma_range, self.seed, size, augment=False)
        return self._one_by_one(crops.centre, len(chosen))

    def _one_by_one(self, make: Callable[[int], dict[str, Any]], count: int) -> DataLoader:
        """Lightning shards these. Items marked as padding even the shards out, so that no image counts twice."""
        items = _Items(partial(_or_padding, make, count), math.ceil(count / self._processes) * self._processes)
        return DataLoader(items, batch_size=None, num_workers=self.num_workers)


class _Items(Dataset):
    def __init__(self, make: Callable[[int], dict[str, Any]], count: int) -> None:
        self.make, self.count = make, count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self.make(index)


class _CountingOn(DistributedSampler):
    """Starts each epoch after the crops that the run has used, so that none comes twice, also after resuming.

    It counts steps because Lightning's own count of epochs can skip one on resuming.
    """

    def __init__(self, items: _Items, batch_size: int, trainer: Trainer | None) -> None:
        super().__init__(items, *((trainer.world_size, trainer.global_rank) if trainer else (1, 0)), shuffle=False)
        self.batch_size, self.trainer = batch_size, trainer

    def __iter__(self) -> Iterator[int]:
        batches = self.trainer.global_step * self.trainer.accumulate_grad_batches if self.trainer else 0
        for index in super().__iter__():
            yield batches * self.batch_size * self.num_replicas + index


class _Crops:
    """Cuts items from some of the scenes, and adds noise to those that have none."""

    def __init__(
        self,
        scenes: Scenes,
        chosen: list[int],
        sigma: tuple[float, float] | None,
        seed: int,
        size: int | None,
        augment: bool,
    ) -> None:
        self.scenes, self.chosen, self.sigma = scenes, chosen, sigma
        self.seed, self.size, self.augment = seed, size, augment

    def draw(self, index: int) -> dict[str, Tensor]:
        rng = np.random.default_rng([self.seed, _TRAINING, index])
        return self._cut(self.chosen[rng.integers(len(self.chosen))], rng.random(3), rng.random(), rng)

    def centre(self, index: int) -> dict[str, Tensor]:
        """A batch of one, with the set's sigmas spread evenly over the range."""
        rng = np.random.default_rng([self.seed, _VALIDATION, index])
        item = self._cut(self.chosen[index], np.full(3, 0.5), (index + 0.5) / len(self.chosen), rng)
        return {name: value[None] for name, value in item.items()}

    def _cut(self, number: int, place: np.ndarray, noisiness: float, rng: np.random.Generator) -> dict[str, Tensor]:
        """`place` holds the page, row and column, and `noisiness` the sigma, each as a share of its range."""
        scene = self.scenes[number]
        pages, _, height, width = next(iter(scene.images.values())).shape
        rows, columns = min(self.size or height, height), min(self.size or width, width)
        page, top, left = (place * [pages, height - rows + 1, width - columns + 1]).astype(int).tolist()
        item = {name: crop(image[page], top, left, rows, columns) for name, image in scene.images.items()}
        if self.augment:
            turns, flip = int(rng.integers(4)), rng.random() < 0.5
            item = {name: (horizontal_flip(one) if flip else one).rot90(turns, (1, 2)) for name, one in item.items()}
        if self.sigma is not None:
            low, high = self.sigma
            sigma = (low + noisiness * (high - low)) * scene.noise_share / scene.white
        else:
            sigma = float(self.scenes.estimated_sigmas[number][page]) if "noisy" in item else _DEFAULT_SIGMA
        if "noisy" not in item:
            noise = torch.from_numpy(rng.standard_normal(item["clean"].shape, np.float32))
            item["noisy"] = item["clean"] + sigma * noise
        return {name: image.clone() for name, image in item.items()} | {"sigma": torch.tensor(sigma)}


def _or_padding(make: Callable[[int], dict[str, Any]], count: int, index: int) -> dict[str, Any]:
    return make(index % count) | {"padding": index >= count}


def _read_input(
    paths: list[Path], folder: Path, sigma: tuple[float, float] | None, channels: int, index: int
) -> dict[str, Any]:
    """A file's pages as a batch. A grey model gets each channel as an image, so that colour is kept."""
    path = paths[index]
    pages, white = read_pages(path)
    if channels == 1:
        pages = pages.flatten(0, 1)[:, None]
    elif pages.shape[1] == 1:
        pages = pages.expand(-1, channels, -1, -1)
    item = {"noisy": pages, "path": str(path), "name": str(path.relative_to(folder))}
    return item if sigma is None else item | {"sigma": torch.full((len(pages),), sigma[0] / white)}


def _as_range(sigma: float | tuple[float, float]) -> tuple[float, float]:
    bounds = tuple(sigma) if isinstance(sigma, list | tuple) else (sigma, sigma)
    if len(bounds) != 2 or not 0 <= bounds[0] <= bounds[1] < math.inf:
        raise ValueError(f"sigma must be a finite number of at least 0, or a range [low, high], got {sigma!r}")
    return bounds[0], bounds[1]
