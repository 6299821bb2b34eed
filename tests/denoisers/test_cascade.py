from importlib import resources

import pytest
import skimage.data
import torch
from torch.testing import assert_close

import torchpatch as tp
from tests.support.cascade_reference import literal_cascade
from tests.support.images import add_noise, psnr, scene
from torchpatch.denoisers.cascade.stages import STAGES


def test_it_equals_the_literal_loop(backend):
    values = {"ridge": 0.6, "gain": 1.1, "keep": 0.7, "step": 0.9, "smoothing": 0.4, "residual": 0.1}
    layer, noisy = tp.Cascade(pretrained=False).double(), add_noise(scene(17, 19, dtype=torch.float64))
    for name, value in values.items():
        setattr(layer, name, value)
    assert_close(layer(noisy, 0.1).detach()[0, 0].numpy(), literal_cascade(noisy[0, 0].numpy(), 0.1, STAGES, **values))


@pytest.mark.slow
@pytest.mark.parametrize("channels", [slice(1, 2), slice(3)], ids=["grey", "colour"])
@pytest.mark.parametrize("sigma", [5, 25, 75])
@torch.no_grad()
def test_the_shipped_weights_gain_on_a_photograph_that_training_never_saw(channels, sigma):
    clean = torch.from_numpy(skimage.data.astronaut()[20:212, 130:322, channels]).movedim(-1, 0) / 255
    noisy = add_noise(clean, sigma / 255)
    layers = tp.CAWF(), tp.Cascade(pretrained=False), tp.Cascade(), tp.CascadeNet()
    cawf, untrained, cascade, net = (psnr(layer(noisy, sigma / 255), clean) for layer in layers)
    assert max(cawf, untrained) < cascade < net


def test_an_untrained_network_corrects_nothing():
    noisy = add_noise(scene(channels=3))
    assert_close(tp.CascadeNet(pretrained=False)(noisy, 0.1), tp.Cascade()(noisy, 0.1))


@pytest.mark.parametrize(("kind", "rate"), [(tp.Cascade, 0.05), (tp.CascadeNet, 3e-4)])
def test_fine_tuning_adapts_to_noise_that_is_stronger_than_stated(kind, rate):
    layer, clean = kind(), scene()
    noisy, optimizer, losses = add_noise(clean), torch.optim.Adam(layer.parameters(), rate), []
    for _ in range(6):
        optimizer.zero_grad()
        losses.append((layer(noisy, 0.07) - clean).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.9 * losses[0]


def test_the_weights_are_small():
    files = [file for file in resources.files("torchpatch.weights").iterdir() if file.name.startswith("cascade")]
    assert 0 < sum(len(file.read_bytes()) for file in files) < 1_000_000
    assert sum(parameter.numel() for parameter in tp.CascadeNet().parameters()) < 105_000
