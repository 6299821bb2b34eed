"""The scripts that train and calibrate the noise estimator, on a few frames."""

import sys

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

pytest.importorskip("cv2")

from torchpatch.noise.estimate.blocks import Blocks
from torchpatch.noise.estimate.features import measure
from torchpatch.noise.estimate.network import NoiseNetwork
from torchpatch.noise.estimate.verdict import Calibration
from train import noise_calibration, noise_reader, noises, patterns

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    clean = skimage.data.coffee()[:128, :128]
    noisy = np.random.default_rng(0).normal(clean, 5).clip(0, 255).astype("u1")
    for name, image in {
        "photos/a/{}": clean,
        "phone_noise/train/{}_clean": clean,
        "phone_noise/train/{}_noisy": noisy,
    }.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for number in range(2):
            Image.fromarray(image).save(folder / f"{name.format(number)}.webp", lossless=True)
    return folder


def test_the_simulated_variance_is_that_of_the_noise():
    rngs = map(np.random.default_rng, range(40))
    shots = [noises.instrument(0.3 + 0.5 * patterns.plain(rng, 128), rng) for rng in rngs]
    ratios = [np.mean(shot.noise**2 / shot.variance) for shot in shots if shot.variance is not None]
    assert np.quantile(ratios, [0.1, 0.9]) == pytest.approx([1, 1], abs=0.1)


def test_the_augmentation_gives_the_features_of_a_transposed_frame():
    blocks = Blocks.of(torch.randn(1, 3, 64, 64).cumsum(3), 100)
    shapes, turned = (measure(each, blocks.places, 64**2, 1).shapes for each in (blocks.pixels, blocks.pixels.mT))
    assert (shapes[:, noise_reader.transposition(shapes.shape[1])] - turned).abs().mean() < 0.1 * (
        shapes - turned
    ).abs().mean()


def test_training_writes_weights_that_fit_the_network(data, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["", str(data), "--images=12", "--steps=2", f"--output={tmp_path / 'weights.pt'}"])
    noise_reader.main()
    weights = torch.load(tmp_path / "weights.pt", weights_only=True)
    NoiseNetwork().load_state_dict(weights)
    assert all(weight.isfinite().all() for weight in weights.values())


def test_calibration_prints_a_table(data, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", str(data), "--images=30"])
    noise_calibration.main()
    table = eval(capsys.readouterr().out.splitlines()[0].removeprefix("CALIBRATION = "), {"Calibration": Calibration})
    assert 0.2 < table.lower_scale < 5
