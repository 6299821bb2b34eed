"""One small CNN, trained for the same steps on the same noisy images, with and without their clean partners."""

import logging
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn
from torchmetrics.functional.image import structural_similarity_index_measure

import torchpatch as tp
from benchmarks.protocol import add_noise, load, load_set, print_table, psnr
from torchpatch.denoisers.blind import white_noise_task
from torchpatch.lightning import DenoisingData, DenoisingModule, LossTerm, ResidualCNN
from torchpatch.lightning.real_noise import batch_noise

_SIGMA = 25 / 255
_PHOTONS, _READ_NOISE = 50, 0.03
_SEEDS, _STEPS, _TRAINING_IMAGES = (0, 1, 2), 600, 100
_EPOCH_STEPS, _FEW_IMAGES = 100, 2
_QUIET = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
_COLUMNS = ["Loss", "PSNR for each seed", "PSNR", "dB under clean targets", "On the worst image", "SSIM", "W-score"]

Pair = tuple[Tensor, Tensor]  # noisy, then clean


class _OnWhitenedTargets(DenoisingModule):
    """Clean targets, whitened as the noisy crops are. On a phone's noise this beats training through all of `Blind`."""

    def training_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        blind: Any = self.model
        noise = batch_noise(batch["noise"])
        task, target = (white_noise_task(blind, batch[kind], None, noise) for kind in ("noisy", "clean"))
        return ((blind.denoiser(task.image, task.told_sigma) - target.image) / task.sigma).square().mean()


class _DeepInverse(nn.Module):
    """DeepInverse's SURE or R2R loss at its defaults. The CNN is told the noise that R2R has added."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def forward(self, denoiser: Callable[..., Tensor], noisy: Tensor, sigma: Tensor) -> Tensor:
        import deepinv

        physics = deepinv.physics.Denoising(deepinv.physics.GaussianNoise(_SIGMA))
        if self.name == "SURE":
            loss = deepinv.loss.SureGaussianLoss(_SIGMA)
            return loss(x_net=denoiser(noisy, sigma), y=noisy, physics=physics, model=lambda y, _: denoiser(y, sigma))
        loss = deepinv.loss.R2RLoss()
        model = loss.adapt_model(lambda y, _: denoiser(y, sigma / math.sqrt(1 - loss.alpha)))
        return loss(x_net=model(noisy, physics, update_parameters=True), y=noisy, physics=physics, model=model)


@dataclass
class _Study:
    training: Sequence[Pair]
    test: Sequence[Pair]
    folder: Path
    sigma: float | None = None
    """Given for white noise. Otherwise each file's noise is estimated."""
    _data: dict[bool, DenoisingData] = field(default_factory=dict)
    _watched: dict[int, "_Run"] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for kind, images in zip(("noisy", "clean"), zip(*self.training, strict=True), strict=True):
            (self.folder / kind).mkdir()
            for index, image in enumerate(images):
                np.save(self.folder / kind / f"{index}.npy", image[0].movedim(0, -1).squeeze(-1).numpy())

    @cached_property
    def models(self) -> list[tp.NoiseModel | None]:
        return [tp.NoiseModel.estimate(noisy) if self.sigma is None else None for noisy, _ in self.test]

    def train(self, loss: Any, seed: int) -> "_Run":
        """Runs with the built-in `recorruption` are validated after each epoch, and kept."""
        is_watched = loss == "recorruption"
        if is_watched and seed in self._watched:
            return self._watched[seed]
        torch.manual_seed(seed)
        channels, is_supervised = self.test[0][0].shape[1], loss in ("mse", "log_mse", _OnWhitenedTargets)
        kind, losses = (loss, None) if loss is _OnWhitenedTargets else (DenoisingModule, loss)
        losses = {loss: 1.0} if isinstance(loss, str) else losses
        network = ResidualCNN(channels=channels)
        run = _Run(self, tp.Blind(network) if self.sigma is None else network)
        module = kind(run.model, losses=losses, learning_rate=0.005, warmup_steps=20)
        if is_supervised not in self._data:  # it keeps the noise models from one run to the next
            self._data[is_supervised] = DenoisingData(
                noisy_dir=self.folder / "noisy",
                clean_dir=self.folder / "clean" if is_supervised else None,
                sigma=self.sigma,
                channels=channels,
                crop_size=40,
                batch_size=4,
                steps_per_epoch=_EPOCH_STEPS,
            )
        self._data[is_supervised].seed = seed
        trainer = Trainer(
            max_steps=_STEPS,
            limit_val_batches=None if is_watched else 0,
            num_sanity_val_steps=0,
            gradient_clip_val=(self.sigma or 1) ** 2,  # with a sigma, every loss is in the image's units
            callbacks=run,
            accelerator="cpu",
            **_QUIET,  # type: ignore[arg-type]
        )
        with warnings.catch_warnings(action="ignore"):
            trainer.fit(module, self._data[is_supervised])
        return self._watched.setdefault(seed, run) if is_watched else run

    @torch.no_grad()
    def results(self, model: nn.Module) -> list[Tensor]:
        pairs = zip(self.test, self.models, strict=True)
        return [model(noisy, self.sigma if noise is None else noise) for (noisy, _), noise in pairs]

    def scores(self, model: nn.Module) -> list[list[float]]:
        """Each test image's PSNR, SSIM and W-score."""
        rows = []
        for result, (noisy, clean), noise in zip(self.results(model), self.test, self.models, strict=True):
            similarity: Any = structural_similarity_index_measure(result.clamp(0, 1), clean, data_range=1.0)
            rows.append([psnr(result, clean), similarity.item(), tp.WScore(stride=5)(result, noisy, noise).item()])
        return rows

    def rows(self, losses: dict[str, Any]) -> Iterator[list[Any]]:
        """The first loss is the one with clean targets."""
        reference = None
        for name, loss in losses.items():
            scores = torch.tensor([self.scores(self.train(loss, seed).model) for seed in _SEEDS])
            ratios = scores[..., 0]
            reference = ratios if reference is None else reference
            gaps, (ratio, similarity, whiteness) = (reference - ratios).mean(0), scores.mean((0, 1)).tolist()
            each = " / ".join(f"{value:.2f}" for value in ratios.mean(1))
            yield [name, each, ratio, gaps.mean().item(), gaps.max().item(), f"{similarity:.4f}", f"{whiteness:.3f}"]


class _Run(Callback):
    """A model. It keeps each epoch's loss on the held-out noisy files, and its true PSNR on the test set."""

    def __init__(self, study: _Study, model: nn.Module) -> None:
        self.study, self.model, self.epochs = study, model, list[tuple[float, float]]()

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        results = zip(self.study.results(self.model), self.study.test, strict=True)
        ratio = mean(psnr(result, clean) for result, (_, clean) in results)
        self.epochs.append((trainer.callback_metrics["val/loss"].item(), ratio))


def _term(loss: nn.Module) -> dict[str, LossTerm]:
    return {"loss": LossTerm(loss)}


def _white(clean: Tensor, seed: int) -> Tensor:
    return add_noise(clean, _SIGMA, seed)


def _poisson_gaussian(clean: Tensor, seed: int) -> Tensor:
    photons = torch.poisson(_PHOTONS * clean, torch.Generator().manual_seed(2 * seed + 1))
    return add_noise(photons / _PHOTONS, _READ_NOISE, 2 * seed)


def _simulated(data: Path, corrupt: Callable[[Tensor, int], Tensor], count: int = _TRAINING_IMAGES) -> list[list[Pair]]:
    sets = (load_set(data / "train400")[:: 400 // count][:count], 1000), (load_set(data / "set12"), 0)
    return [[(corrupt(clean, seed), clean) for seed, clean in enumerate(images, first)] for images, first in sets]


def _phone(data: Path) -> list[list[Pair]]:
    folders = (sorted((data / "phone_noise" / part).glob("*_noisy.*")) for part in ("train", "test"))
    return [
        [(load(one), load(one.with_name(one.name.replace("noisy", "clean")))) for one in paths] for paths in folders
    ]


def _white_losses() -> dict[str, Any]:
    return {
        "Clean targets": "mse",
        "`RecorruptionLoss`": _term(tp.RecorruptionLoss()),
        **{f"With `whiteness_weight={w}`": _term(tp.RecorruptionLoss(whiteness_weight=w)) for w in (0.01, 0.1, 1.0)},
        "`SURELoss`": "sure",
        "DeepInverse's SURE": _term(_DeepInverse("SURE")),
        "DeepInverse's R2R": _term(_DeepInverse("R2R")),
    }


def _choices(name: str, study: _Study) -> Iterator[list[Any]]:
    for seed in _SEEDS:
        losses, ratios = zip(*study.train("recorruption", seed).epochs, strict=True)
        chosen = losses.index(min(losses))
        yield [f"{name}, seed {seed}", chosen + 1, ratios[chosen], max(ratios) - ratios[chosen]]


def quality(data: Path) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)

    def study(pairs: list[list[Pair]], sigma: float | None = None) -> _Study:
        return _Study(pairs[0], pairs[1], Path(tempfile.mkdtemp(dir=root)), sigma)

    with tempfile.TemporaryDirectory() as root:
        white, phone = study(_simulated(data, _white), _SIGMA), study(_phone(data))
        sensor, few = (study(_simulated(data, _poisson_gaussian, count)) for count in (_TRAINING_IMAGES, _FEW_IMAGES))
        losses = {"Clean targets": "log_mse", "`RecorruptionLoss`": "recorruption"}
        rows = phone.rows(losses | {"Clean targets": _OnWhitenedTargets})
        print_table("A CNN on a phone's noise with estimated models", _COLUMNS, rows)
        print_table("A CNN on Poisson-Gaussian noise with estimated models, Set12", _COLUMNS, sensor.rows(losses))
        print_table("A CNN on white noise of sigma 25, Set12", _COLUMNS, white.rows(_white_losses()))
        studies = {"Phone": phone, "Poisson-Gaussian": sensor, "Poisson-Gaussian, two files": few}
        rows = (row for name, each in studies.items() for row in _choices(name, each))
        header = ["Run", f"Chosen epoch of {_STEPS // _EPOCH_STEPS}", "Its PSNR", "dB under the best epoch"]
        print_table("The checkpoint that is chosen with no clean image", header, rows)
