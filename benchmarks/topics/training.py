"""What the configs learn on train400, measured on Set12 at sigma 25."""

import logging
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import mean
from typing import Any

import torch
from torch import Tensor
from torchmetrics.functional.image import structural_similarity_index_measure

import torchpatch as tp
from benchmarks.protocol import add_noise, load_set, mean_psnr, print_table, psnr, slashed
from benchmarks.topics.tuning import best_bandwidth
from torchpatch.lightning.cli import TrainingCLI

_SIGMA = 25 / 255
_SEEDS = (0, 1, 2)
_QUIET = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")


def train(config: str, data: Path, seed: int = 0, *options: str) -> Any:
    """Run a config on train400, keeping no files, and return its model."""
    arguments = ["fit", f"--config={config}", f"--data.clean_dir={data / 'train400'}", *options]
    arguments += [f"--seed_everything={seed}", f"--data.seed={seed}", "--trainer.limit_val_batches=0"]
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    logging.getLogger("lightning.fabric").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        arguments.append(f"--trainer.default_root_dir={folder}")
        run = TrainingCLI([*arguments, *(f"--trainer.{name}=false" for name in _QUIET)])
    return run.model.model.cpu().eval()


def filters(data: Path) -> None:
    images, nlm = load_set(data / "set12"), tp.NLM()

    def best_for(seed: int, clean: Tensor) -> float:
        noisy = add_noise(clean, _SIGMA, seed)
        return best_bandwidth(nlm, lambda: psnr(nlm(noisy, _SIGMA), clean))[1]

    models = {
        "CAWF, the paper's settings": lambda: tp.CAWF(),
        "CAWF, `cawf_supervised`": lambda: train("cawf_supervised", data),
        "NLM, `nlm_whiteness`, which sees no clean image": lambda: train("nlm_whiteness", data),
        "NLM, a bandwidth for each pixel, `nlm_bandwidth_cnn`": lambda: train("nlm_bandwidth_cnn", data),
    }

    def rows() -> Iterator[tuple[str, float]]:
        yield from ((name, mean_psnr(build(), images, _SIGMA)) for name, build in models.items())
        yield "NLM, the best bandwidth for the set", best_bandwidth(nlm, lambda: mean_psnr(nlm, images, _SIGMA))[1]
        yield "NLM, the best bandwidth for each image", mean(best_for(*item) for item in enumerate(images))

    print_table("Trained filters", ["Filter", "PSNR"], rows())


@torch.no_grad()
def _scores(model: Any, images: Sequence[Tensor]) -> list[float]:
    rows = []
    for seed, clean in enumerate(images):
        noisy = add_noise(clean, _SIGMA, seed)
        result = model(noisy, _SIGMA)
        similarity: Any = structural_similarity_index_measure(result.clamp(0, 1), clean, data_range=1.0)
        rows.append((psnr(result, clean), similarity.item(), tp.WScore()(result, noisy).item()))
    return [mean(column) for column in zip(*rows, strict=True)]


def losses(data: Path) -> None:
    images = load_set(data / "set12")

    def row(config: str) -> list[object]:
        ratios, similarities, scores = zip(
            *(_scores(train(config, data, seed), images) for seed in _SEEDS), strict=True
        )
        return [f"`{config}`", slashed(ratios), f"{mean(similarities):.3f}", f"{mean(scores):.3f}"]

    header = ["Config", "PSNR, three seeds", "Mean SSIM", "Mean W-score"]
    print_table("A small CNN under three losses", header, map(row, ("cnn", "cnn_whiteness", "cnn_wdm")))


def quality(data: Path) -> None:
    filters(data)
    losses(data)
