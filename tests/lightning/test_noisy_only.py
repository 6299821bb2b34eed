"""From a folder of noisy files to a model, with no clean image."""

import os
import re
import shlex
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from lightning.pytorch import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from typer.testing import CliRunner

import torchpatch as tp
from tests.support.images import add_noise, scene
from torchpatch.cli import app
from torchpatch.io import read_image, write_image
from torchpatch.lightning import DenoisingData, DenoisingModule, ResidualCNN
from torchpatch.lightning.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval|args parameter|no logger)")
RUN = Path("runs/noisy_only/lightning_logs/version_0")
CLEAN = 0.2 + 0.6 * scene(96, 96, batch=3)
QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}
SMALL_CNN = "{class_path: torchpatch.lightning.ResidualCNN, init_args: {width: 8, depth: 3}}"
OWN_NETWORKS = """
import torch

class Plain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.filter = torch.nn.Conv2d(1, 1, 3, padding=1, padding_mode="reflect", bias=False)
        torch.nn.init.zeros_(self.filter.weight)

    def forward(self, images):
        return images + self.filter(images - images.mean((2, 3), keepdim=True))

class Told(Plain):
    def forward(self, images, sigma):
        return images + sigma * (super().forward(images / sigma) - images / sigma)
"""


@pytest.fixture(autouse=True)
def _workspace(tmp_path, monkeypatch):
    """Three files whose noise grows with brightness. Lightning leaves its seed in the environment."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    for index, clean in enumerate(CLEAN):
        write_image(f"in/{index}.png", clean + 0.1 * clean.sqrt() * torch.randn_like(clean))
    with mock.patch.dict(os.environ):
        yield


def fit(*arguments, model=SMALL_CNN, steps=60):
    options = [f"--trainer.{name}={str(value).lower()}" for name, value in QUIET.items()]
    options += [f"--model.model={model}", "--model.learning_rate=0.02", "--model.warmup_steps=0", "--data.crop_size=24"]
    options += [f"--trainer.max_steps={steps}", "--data.steps_per_epoch=20"]
    main(["fit", "--config=noisy_only", "--data.noisy_dir=in", *options, *arguments])


def suggested_command(capsys):
    return shlex.split(re.search("To use the result: torchpatch (.*)", capsys.readouterr().out)[1])


def share_of_error_left(path):
    after, before = ((read_image(one).to_tensor() - CLEAN[0]).square().mean() for one in (path, "in/0.png"))
    return after / before


@pytest.mark.slow
def test_the_best_checkpoint_denoises_and_the_log_has_pictures(capsys):
    fit()
    command = suggested_command(capsys)
    assert command[-1] == str(RUN / "checkpoints" / "best.ckpt")
    result = CliRunner().invoke(app, [*(word.replace("IMAGE", "in/0.png") for word in command), "-o", "out.png"])
    assert result.exit_code == 0, result.output
    assert share_of_error_left("out.png") < 0.45
    log = EventAccumulator(str(RUN)).Reload()
    assert "image_0/w_map" in log.Tags()["images"]
    best = min(log.Scalars("val/loss"), key=lambda event: event.value)
    assert torch.load(command[-1], weights_only=True)["global_step"] == best.step + 1


@pytest.mark.slow
@pytest.mark.parametrize("network", ["Plain", "Told"])
def test_any_module_can_be_the_model(network, capsys):
    Path("own_networks.py").write_text(OWN_NETWORKS)
    fit(model=f"{{class_path: own_networks.{network}}}", steps=40)
    _, *command = suggested_command(capsys)
    main([word.replace("FOLDER", "in") for word in command])
    assert share_of_error_left("denoised/0.png") < 0.7


@pytest.mark.slow
def test_it_stops_when_the_held_out_loss_does():
    fit("--model.learning_rate=0", "--data.steps_per_epoch=1", "--trainer.log_every_n_steps=1")
    losses = [event.value for event in EventAccumulator(str(RUN)).Reload().Scalars("val/loss")]
    assert losses == losses[:1] * 9  # every epoch adds the same noise


def test_a_lone_file_is_validated_on_rows_that_are_not_trained_on():
    write_image("lone/a.tif", torch.arange(100.0)[:, None].expand(1, 100, 30).numpy()[0])
    data = DenoisingData(noisy_dir="lone", crop_size=16, batch_size=256)
    data.setup("fit")
    assert next(iter(data.val_dataloader()))["noisy"].unique().tolist() == list(range(16))
    assert 16 <= next(iter(data.train_dataloader()))["noisy"].min() < 20


@pytest.mark.slow
def test_a_file_too_small_to_share_still_gives_a_checkpoint(capsys):
    write_image("lone/a.png", add_noise(scene(40, 40), 0.05)[0])
    with pytest.warns(Warning, match="val/loss"):
        fit("--data.noisy_dir=lone", steps=2)
    assert suggested_command(capsys)[-1] == str(RUN / "checkpoints" / "last.ckpt")


def train(module, folder="in", steps=1):
    data = DenoisingData(noisy_dir=folder, crop_size=24, batch_size=4, validation_share=0)
    Trainer(max_steps=steps, logger=False, enable_checkpointing=False, **QUIET).fit(module, data)


def test_a_denoiser_is_trained_as_it_would_be_inside_blind():
    weights = []
    for wrap in (lambda network: network, tp.Blind):
        torch.manual_seed(0)
        network = ResidualCNN(width=4, depth=2)
        train(DenoisingModule(wrap(network), losses={"recorruption": 1.0}), steps=3)
        weights.append(network.state_dict())
    torch.testing.assert_close(*weights)


def test_photons_are_dropped_before_the_noise_is_whitened():
    write_image("counts/a.tif", torch.poisson(torch.linspace(0.3, 3, 160).expand(160, 160)).numpy())
    seen, model = [], tp.Blind(ResidualCNN(width=4, depth=2))
    model.register_forward_pre_hook(lambda _, arguments: seen.append(arguments[0]))
    train(DenoisingModule(model, losses={"recorruption": 1.0}), "counts")
    photons = torch.cat(seen) / (1 + tp.RecorruptionLoss().added_noise ** 2)
    torch.testing.assert_close(photons, photons.round(), atol=1e-3, rtol=0)


def test_whiteness_alone_on_a_network_gets_a_warning():
    with pytest.warns(UserWarning, match="train with 'recorruption'"):
        train(DenoisingModule(nn.Conv2d(1, 1, 3, padding=1), losses={"whiteness": 1.0}))
