"""The DataModule: clean images with synthetic noise, noisy and clean pairs, or noisy images alone."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchpatch.checks import check_size
from torchpatch.denoisers.blind import models_noise
from torchpatch.io import ImageFileError
from torchpatch.lightning import advice
from torchpatch.lightning.crops import SPLIT, Cropper, NoiseLevels, collate
from torchpatch.lightning.folders import Scenes, find_files, find_images, read_pages


class DenoisingData(LightningDataModule):
    """Random crops for training, held-out images for validation, and whole files for prediction.

    Every crop, with its noise, depends only on `seed` and its place in the run. So a run is the same on any number of
    workers, and on any number of processes whose batches add up to the same size.

    Args:
        clean_dir: Clean images. Alone, they get white Gaussian noise. With no folder, scikit-image's samples do.
        noisy_dir: Noisy images. With `clean_dir`, each needs a partner of the same name there.
        sigma: The level of white noise in the files' own units, such as 25 for 8-bit files. For synthetic noise it may
            be a range to draw each crop's from. For noisy files it is measured by default, and a `Blind` model or
            the `recorruption` loss gets the `NoiseModel` of each whole file.
        sigma_8bit: The level or range of synthetic noise when `sigma` is not given, on a scale where the range that
            the files use is 255. So it suits 8-bit, 12-bit and floating-point files alike.
        channels: 1 makes colour images grey, and 3 repeats grey ones.
        crop_size: The side of a training crop. Smaller images are left out, with a warning.
        batch_size: Crops in each process's batch.
        steps_per_epoch: Batches between one validation and checkpoint and the next.
        augment: Whether to flip and turn crops at random.
        validation_share: The share of the files that is held out: unless it is 0, at least one, and never all.
            Of a single noisy file with no clean partner, it is the share of the rows, and at least `crop_size` of them.
        validation_size: Held-out images are cut to their central square of this side.
        num_workers: Processes that prepare batches.
        seed: Fixes the split, the crops and the noise.
    """

    sigma_8bit: float | tuple[float, float] = 25

    def __init__(
        self,
        *,
        clean_dir: str | Path | None = None,
        noisy_dir: str | Path | None = None,
        sigma: float | tuple[float, float] | None = None,
        sigma_8bit: float | tuple[float, float] = 25,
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
        self.sigma_8bit, self.num_workers, self.seed = sigma_8bit, num_workers, seed
        for name in ("channels", "crop_size", "batch_size", "steps_per_epoch", "validation_size"):
            check_size(name, getattr(self, name))
        check_size("num_workers", num_workers, least=0)
        check_size("seed", seed, least=0)
        if not 0 <= validation_share < 1:
            raise ValueError(f"validation_share must be at least 0 and below 1, got {validation_share!r}")
        self._sigma_range = None if sigma is None else _as_range("sigma", sigma)
        _as_range("sigma_8bit", sigma_8bit)
        if noisy_dir is not None and isinstance(sigma, list | tuple):
            raise ValueError(f"with a noisy_dir, sigma must be one number, or null to estimate it, got {sigma!r}")
        self._scenes: Scenes | None = None

    def setup(self, stage: str) -> None:
        if stage == "predict":
            if self.noisy_dir is None:
                raise ValueError("prediction needs a noisy_dir")
            self._inputs = find_images(self.noisy_dir)
            return
        module = self.trainer and self.trainer.lightning_module
        is_wanted = getattr(module, "_wants_noise_models", models_noise(getattr(module, "model", None)))
        model_noise = self.noisy_dir is not None and self.sigma is None and is_wanted
        if self._scenes is None or model_noise != (self._scenes.summaries[0].noise is not None):
            files = find_files(self.clean_dir, self.noisy_dir, self.channels)
            self._scenes = Scenes(files, channels=self.channels, model_noise=model_noise)
        if stage != "test" and not self._croppable():
            largest = max(self._scenes.summaries, key=lambda summary: min(summary.size))
            size = "x".join(map(str, largest.size))
            raise ImageFileError.about(largest.path, f"is {size} pixels, and no image fits crop_size {self.crop_size}")
        if self.trainer is None or self.trainer.is_global_zero:
            self._advise(self._scenes, stage)

    def _advise(self, scenes: Scenes, stage: str) -> None:
        if self.clean_dir is not None or self.noisy_dir is not None:
            advice.warn_of_lost_colour(scenes)
        if stage != "test":
            advice.warn_of_small_images(scenes, self.crop_size)
        if self._sigma_range is not None:
            advice.warn_of_unlikely_sigma(scenes, self._sigma_range[1])

    def train_dataloader(self) -> DataLoader:
        crops = self._cropper(self._split()[0], self.crop_size, augment=self.augment)
        crops = replace(crops, rows=(self._held_out_rows(), None))
        items = _Items(crops.draw, self.steps_per_epoch * self.batch_size * self._processes)
        sampler = _CountingOn(items, self.batch_size, self.trainer)
        return DataLoader(items, self.batch_size, sampler=sampler, collate_fn=collate, **self._workers)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        if rows := self._held_out_rows():
            strip = replace(self._cropper(self._croppable(), self.validation_size, augment=False), rows=(0, rows))
            return self._one_by_one(strip.centre, 1)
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

    @property
    def _workers(self) -> dict[str, Any]:
        """Unless it is forked, a new worker must import torch and receive every image, so workers are kept."""
        return {"num_workers": self.num_workers, "persistent_workers": self.num_workers > 0}

    def _croppable(self) -> list[int]:
        assert self._scenes is not None
        return [index for index, summary in enumerate(self._scenes.summaries) if min(summary.size) >= self.crop_size]

    def _cropper(self, chosen: list[int], size: int | None, *, augment: bool) -> Cropper:
        assert self._scenes is not None
        levels = NoiseLevels(self._sigma_range, _as_range("sigma_8bit", self.sigma_8bit))
        return Cropper(self._scenes, chosen, levels, self.seed, size, augment)

    def _split(self) -> tuple[list[int], list[int]]:
        croppable = self._croppable()
        count = len(croppable)
        held_out = min(math.ceil(self.validation_share * count - 1e-9), count - 1)
        order = np.random.default_rng([self.seed, SPLIT]).permutation(croppable).tolist()
        return sorted(order[held_out:]), sorted(order[:held_out])

    def _held_out_rows(self) -> int:
        """A lone noisy file has nothing else to be validated on than a strip of its own, if it can spare one."""
        assert self._scenes is not None
        if self.clean_dir is not None or len(croppable := self._croppable()) != 1 or not self.validation_share:
            return 0
        height = self._scenes.summaries[croppable[0]].size[0]
        rows = max(round(self.validation_share * height), self.crop_size)
        return rows if height - rows >= max(self.crop_size, rows) else 0

    def _centres(self, chosen: list[int], size: int | None) -> DataLoader:
        return self._one_by_one(self._cropper(chosen, size, augment=False).centre, len(chosen))

    def _one_by_one(self, make: Callable[[int], dict[str, Any]], count: int) -> DataLoader:
        """Lightning shards these. Items marked as padding even the shards out, so that no image counts twice."""
        items = _Items(partial(_or_padding, make, count), math.ceil(count / self._processes) * self._processes)
        return DataLoader(items, batch_size=None, **self._workers)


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


def _or_padding(make: Callable[[int], dict[str, Any]], count: int, index: int) -> dict[str, Any]:
    return make(index % count) | {"padding": index >= count}


def _read_input(
    paths: list[Path], folder: Path, sigma: tuple[float, float] | None, channels: int, index: int
) -> dict[str, Any]:
    """A file's name and, if they make one, its pages as a batch with the channels that the model was trained on."""
    path = paths[index]
    item: dict[str, Any] = {"path": str(path), "name": str(path.relative_to(folder)), "channels": channels}
    item |= {} if sigma is None else {"file_sigma": sigma[0]}
    try:
        pages, white = read_pages(path)
    except ImageFileError:
        return item  # `predict_step` reads the file itself, and either copes or reports it
    if channels == 1:
        pages = pages.flatten(0, 1)[:, None]
    elif pages.shape[1] == 1:
        pages = pages.expand(-1, channels, -1, -1)
    return item | {"noisy": pages} | ({} if sigma is None else {"sigma": torch.full((len(pages),), sigma[0] / white)})


def _as_range(name: str, sigma: float | tuple[float, float]) -> tuple[float, float]:
    bounds = tuple(sigma) if isinstance(sigma, list | tuple) else (sigma, sigma)
    if len(bounds) != 2 or not 0 <= bounds[0] <= bounds[1] < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, or a range [low, high], got {sigma!r}")
    return bounds[0], bounds[1]
