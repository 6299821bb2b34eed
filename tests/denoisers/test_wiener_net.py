"""What the default denoiser promises beyond the contract."""

from importlib import resources

import numpy as np
import pytest
import torch
from skimage import data
from torch.testing import assert_close

import torchpatch as tp
from tests.support.images import add_noise, psnr, scene
from torchpatch.denoisers.wiener_net import denoiser
from torchpatch.denoisers.wiener_net.layers import fold, unfold
from torchpatch.noise.whitening import RealNoise
from torchpatch.ops.grid import binomial_blur
from train import sensors


@pytest.fixture(scope="module")
def model():
    return tp.WienerNet()


def through_a_phone(seed):
    """One shot of a photograph, and the mean of many."""
    rng = np.random.default_rng(seed)
    shoot = sensors.phone(data.astronaut()[64:192, 160:288].astype(np.float32) / 255, rng)
    shots = torch.from_numpy(np.stack([shoot(rng) for _ in range(33)])).movedim(3, 1).float()
    return shots[:1].contiguous(), shots[1:].mean(0, keepdim=True)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("sigma", [2 / 255, 25 / 255, 100 / 255])
def test_it_is_cleaner_than_the_best_method_of_the_papers(model, channels, sigma):
    clean = scene(64, 64, channels)
    noisy = add_noise(clean, sigma)
    assert psnr(model(noisy, sigma), clean) > psnr(tp.CAWF()(noisy, sigma), clean) + 1


def test_the_group_filter_finds_repeats_that_the_network_misses(model):
    clean = torch.rand(1, 1, 6, 6).repeat(1, 1, 12, 12)
    noisy = add_noise(clean, 0.1)
    pilot = model.pilot(noisy, torch.full((1, 1, 1, 1), 0.1), None)[0]
    assert psnr(model(noisy, 0.1), clean) > psnr(pilot, clean) + 2


@pytest.mark.parametrize("channels", [1, 3])
def test_noise_that_was_white_already_is_treated_as_white(model, channels, monkeypatch):
    if channels == 3:  # only the size of the groups may differ
        monkeypatch.setattr(denoiser, "CAMERA", denoiser.COLOUR)
    noisy = add_noise(scene(24, 24, channels))
    nothing = RealNoise(torch.zeros(1, channels, 17, 17), torch.zeros(1, 1, 1, 1))
    assert_close(model(noisy, 0.1, real_noise=nothing), model(noisy, 0.1))


@pytest.mark.slow
def test_being_told_about_a_phones_noise_helps(model):
    told, untold = tp.Blind(model), tp.Blind(lambda image, sigma: model(image, sigma))
    gains = [psnr(told(noisy), clean) - psnr(untold(noisy), clean) for noisy, clean in map(through_a_phone, range(5))]
    assert np.mean(gains) > 0.1


@pytest.mark.parametrize("channels", [1, 3])
def test_it_keeps_the_light_of_a_dim_frame(model, channels):
    photons = torch.poisson(0.3 + 12 * scene(128, 128, channels) ** 3)
    noisy = photons + 0.3 * photons.sqrt() * torch.randn_like(photons) + 0.1 * torch.randn_like(photons)
    assert tp.Blind(model)(noisy).sum().item() == pytest.approx(noisy.sum().item(), rel=0.015)


@pytest.mark.parametrize("channels", [1, 3])
def test_detail_far_above_the_noise_comes_to_no_harm(model, channels):
    clean = binomial_blur(torch.randn(1, channels, 64, 64)).sign()
    noisy = add_noise(clean, 0.003)
    assert psnr(model(noisy, 0.003), clean) > psnr(noisy, clean) - 0.1


@pytest.mark.parametrize("channels", [1, 3])
def test_no_pixel_moves_far_however_wild_the_image(model, channels):
    wild = torch.randn(1, channels, 48, 48).mul(3).exp()
    assert (model(wild, 0.01) - wild).abs().max() < 0.2


def test_a_plain_sky_gains_nothing_that_is_not_there(model):
    result = model(torch.randn(2, 1, 128, 128), 1.0)
    assert result[..., 4:-4, 4:-4].abs().max() < 0.6


def test_building_it_leaves_the_seed_alone():
    before = torch.get_rng_state()
    tp.WienerNet()
    assert torch.equal(torch.get_rng_state(), before)


def test_folding_is_a_pixel_unshuffle():
    features = torch.randn(2, 4, 6, 1)
    assert torch.equal(fold(features).movedim(3, 1), torch.nn.functional.pixel_unshuffle(features.movedim(3, 1), 2))
    features = torch.randn(2, 4, 6, 3)
    assert torch.equal(unfold(fold(features)), features)
    assert torch.equal(unfold(fold(features), skip=features.flip(1)), features + features.flip(1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:wiener-net is already trained")
def test_tuning_in_one_call_leaves_the_next_alone():
    noisy = add_noise(scene(24, 24))
    before = tp.denoise(noisy, 0.1)
    assert not torch.equal(tp.denoise(noisy, 0.1, tune=True), before)
    assert torch.equal(tp.denoise(noisy, 0.1), before)


def test_the_weights_stay_small():
    assert len((resources.files("torchpatch.weights") / "wiener_net.pt").read_bytes()) < 5_000_000
