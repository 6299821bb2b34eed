"""The W-score and the whiteness loss under a noise model."""

import json

import pytest
import torch
from torch.testing import assert_close
from torchvision.transforms.functional import gaussian_blur
from typer.testing import CliRunner

import torchpatch as tp
from tests.support.images import scene
from torchpatch.cli import app
from torchpatch.io import write_image


@pytest.fixture(scope="module")
def shot():
    """A clean image, the same with correlated noise that grows with brightness, and its estimated model."""
    clean = 0.2 + 0.6 * scene(128, 128, 3)
    white = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    noise = gaussian_blur(white + white.mean(1, keepdim=True), 3, 0.6) * torch.tensor([1.4, 0.8, 1]).view(3, 1, 1)
    noisy = clean + 0.03 * clean.sqrt() * noise
    return clean, noisy, tp.NoiseModel.estimate(noisy)


def test_a_perfect_result_scores_about_one_and_a_blurred_one_worse(shot):
    clean, noisy, model = shot
    score = tp.WScore(stride=5)
    assert score(clean, noisy) > 2
    assert 0.95 < score(clean, noisy, model) < 1.25
    assert score(gaussian_blur(noisy, 9, 2.0), noisy, model) > 1.5


def test_the_map_and_the_metric_agree(shot):
    metric = tp.metrics.WScore(stride=5)
    metric.update(*shot)
    assert_close(metric.compute(), tp.WScore(stride=5)(*shot))
    assert_close(metric.compute(), tp.WMap(stride=5)(*shot).mean())


def test_an_untouched_area_scores_one(shot):
    clean, noisy, model = shot
    scores = tp.WMap(stride=5)(torch.where(torch.arange(128) < 64, clean, noisy), noisy, model)
    assert_close(scores[..., 85:], torch.ones_like(scores[..., 85:]))


def test_the_loss_is_least_when_all_of_the_noise_is_removed(shot):
    clean, noisy, model = shot
    losses = [tp.WhitenessLoss(stride=5)(noisy.lerp(clean, share), noisy, model) for share in (0.0, 0.6, 1.0, 1.4)]
    assert losses[0] > losses[1] > losses[2] < losses[3]


def test_the_loss_has_the_right_gradient(shot):
    clean, noisy = (image[..., :20, :20].double() for image in shot[:2])
    loss = tp.WhitenessLoss(stride=5)
    assert torch.autograd.gradcheck(lambda x: loss(x, noisy, shot[2]), clean.requires_grad_(), fast_mode=True)


def test_a_sigma_is_no_model(shot):
    with pytest.raises(TypeError, match="NoiseModel"):
        tp.WScore()(*shot[:2], 0.1)


def test_on_the_command_line(shot, tmp_path):
    clean, noisy = (str(tmp_path / name) for name in ("clean.png", "noisy.png"))
    write_image(clean, shot[0][0])
    write_image(noisy, shot[1][0])
    assert "--noise real" in " ".join(CliRunner().invoke(app, ["score", noisy, clean]).output.split())
    figures = json.loads(CliRunner().invoke(app, ["score", noisy, clean, "--noise", "real", "--json"]).output)
    assert figures["w_score"] < 1.3
    assert "correlate" in figures["page_noise"][0]
