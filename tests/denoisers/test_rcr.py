import pytest
import torch
from torch.testing import assert_close

import torchpatch as tp
from tests.support import rcr_reference
from tests.support.budget import set_budget
from tests.support.images import add_noise, psnr, scene
from torchpatch.denoisers.rcr import coding as rcr_coding

SMALL = {"patch_size": 5, "num_atoms": 7, "iterations": 3, "segment_size": 14}


def noisy_scene(height=20, width=23, channels=1, batch=1):
    return add_noise(scene(height, width, channels, batch, torch.float64))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weight", "stride", "stopping"),
    [(1.0, 2, "projection"), (1.0, 1, "power"), (0.0, 2, "power"), (3.0, 3, "projection")],
)
def test_equals_the_literal_loops(weight, stride, stopping):
    noisy, options = (
        noisy_scene(*((7, 13) if stride == 1 else (13, 18))),
        {**SMALL, "stride": stride, "stopping": stopping},
    )
    # Sigma is a quarter of this spread, so λ is the weight times (1 + 1/4) / 2.
    result = tp.RCR(correlation_weight=weight, **options)(noisy, 0.08, spread=0.32)
    expected = rcr_reference.rcr(noisy[0, 0].numpy(), 0.08, 0.625 * weight, **options)
    assert_close(result[0, 0], torch.from_numpy(expected), rtol=0, atol=1e-6)


@pytest.mark.slow
def test_learning_helps_on_a_texture_and_leaves_no_seam():
    rows, columns = torch.arange(96.0)[:, None], torch.arange(140.0)
    clean = torch.sin(0.5 * rows + 0.73 * columns).expand(2, 1, -1, -1)
    noisy = add_noise(clean, 1.0)
    with torch.no_grad():
        result = tp.RCR()(noisy, 1.0)
        assert psnr(result, clean) > psnr(tp.RCR(iterations=0)(noisy, 1.0), clean) + 2
    # A seam would be a column where the error jumps more than it does elsewhere.
    jumps = (result - clean).diff(dim=3).square().mean((0, 1, 2)).sqrt()[15:-15]
    assert jumps.max() < 1.6 * jumps.median()


def test_light_noise_is_not_made_worse_by_too_few_atoms():
    clean = torch.rand(1, 1, 40, 40)
    noisy = add_noise(clean, 0.01, seed=1)
    assert psnr(tp.RCR(iterations=1)(noisy, 0.01), clean) > psnr(noisy, clean) - 0.1


@pytest.mark.parametrize("stride", [1, 2, 3, 4, 5])
def test_every_stride_covers_every_pixel(stride):
    flat = torch.full((1, 17, 19), 0.4)
    assert_close(tp.RCR(**SMALL, stride=stride)(flat, 0.1), flat)


@pytest.mark.parametrize("batched", [True, False])
def test_learned_dictionaries_can_be_passed_back(batched):
    noisy = noisy_scene(channels=3, batch=2)
    noisy, layer = noisy if batched else noisy[0], tp.RCR(**SMALL)
    dictionary = layer.learn_dictionary(noisy, 0.1)
    assert dictionary.shape == (*noisy.shape[:-2], 2, 3, 25, 7)
    assert_close(dictionary.norm(dim=-2), torch.ones_like(dictionary[..., 0, :]))
    assert_close(layer(noisy, 0.1, 3 * dictionary), layer(noisy, 0.1))
    assert not torch.allclose(layer(noisy, 0.1, dictionary.flip(-3)), layer(noisy, 0.1), atol=1e-3)


def test_an_empty_batch_has_no_dictionaries():
    assert tp.RCR(**SMALL).learn_dictionary(torch.empty(0, 1, 20, 23), 0.1).shape == (0, 1, 2, 3, 25, 7)


def test_more_atoms_than_pixels():
    clean = scene(32, 32)
    layer, noisy = tp.RCR(patch_size=4), add_noise(clean)
    assert layer.learn_dictionary(noisy, 0.1).shape[-2:] == (16, 35)
    assert psnr(layer(noisy, 0.1), clean) > psnr(noisy, clean) + 3


def test_the_function_equals_the_module_and_takes_a_weight_for_each_image():
    noisy = noisy_scene(batch=2)
    result = tp.functional.rcr(noisy, 0.1, correlation_weight=torch.tensor([0.0, 2.0]), **SMALL)
    for index, weight in enumerate((0.0, 2.0)):
        assert_close(result[index], tp.RCR(correlation_weight=weight, **SMALL)(noisy[index], 0.1))


def test_gradcheck_reaches_the_dictionary_and_maps():
    noisy = noisy_scene(12, 16)
    dictionary = tp.RCR(**SMALL).learn_dictionary(noisy, 0.1)
    inputs = noisy, 0.06 + 0.04 * torch.rand_like(noisy), dictionary, 0.5 + torch.rand_like(noisy)

    def run(noisy, sigma, dictionary, weight):
        return tp.functional.rcr(noisy, sigma, dictionary, correlation_weight=weight, **SMALL)

    assert torch.autograd.gradcheck(run, [value.requires_grad_() for value in inputs], eps=1e-7, fast_mode=True)


def test_a_weight_of_zero_has_its_one_sided_gradient():
    noisy, layer = noisy_scene(), tp.RCR(correlation_weight=0, **SMALL).double()
    dictionary = layer.learn_dictionary(noisy, 0.1)
    at_zero = layer(noisy, 0.1, dictionary).square().sum()
    at_zero.backward()
    layer.correlation_weight = 1e-7
    slope = (layer(noisy, 0.1, dictionary).square().sum() - at_zero) / 1e-7
    assert slope.abs() > 1e-3
    assert_close(layer.raw_correlation_weight.grad, slope, rtol=1e-3, atol=0)  # the slope is a one-sided difference


@pytest.mark.parametrize("stopping", ["projection", "power"])
def test_chunks_and_the_path_of_other_devices_change_nothing(monkeypatch, stopping):
    noisy, layer = noisy_scene(channels=2).requires_grad_(), tp.RCR(**SMALL, stopping=stopping).double()

    def run():
        result = layer(noisy, 0.1)
        return result, *torch.autograd.grad(result.sin().sum(), (noisy, layer.raw_correlation_weight))

    expected = run()
    set_budget(monkeypatch, 1000)
    monkeypatch.setattr(rcr_coding, "is_inspectable", lambda _: False)
    assert_close(run(), expected)


def test_a_tile_with_its_margin_matches_the_whole_image():
    noisy, layer = noisy_scene(16, 90), tp.RCR(**SMALL)
    start, reach = 2 * layer.period, layer.reach
    tile = layer(noisy[..., start:75], 0.1, spread=0.3)
    assert_close(tile[..., reach:-reach], layer(noisy, 0.1, spread=0.3)[..., start + reach : 75 - reach])


@pytest.mark.parametrize(
    "option",
    [
        {"patch_size": 1},
        {"num_atoms": 0},
        {"iterations": -1},
        {"correlation_weight": -1},
        {"segment_size": 15},
        {"stride": 16},
        {"stopping": "never"},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must"):
        tp.RCR(**option)
    with pytest.raises(ValueError, match=f"{next(iter(option))} must"):
        tp.functional.rcr(noisy_scene(), 0.1, **option)


@pytest.mark.parametrize(
    ("dictionary", "error", "message"),
    [
        (torch.ones(7, 25), ValueError, r"\(25, K\)"),
        (torch.ones(25), ValueError, r"\(25, K\)"),
        (torch.ones(3, 3, 25, 7), ValueError, r"\(1, 1, 2, 3, 25, K\)"),
        (torch.zeros(25, 7), ValueError, "all zeros"),
        (torch.ones(25, 7).numpy(), TypeError, "ndarray"),
    ],
)
def test_bad_dictionaries_are_explained(dictionary, error, message):
    with pytest.raises(error, match=message):
        tp.RCR(**SMALL)(noisy_scene(), 0.1, dictionary)
