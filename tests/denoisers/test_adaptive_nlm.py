import pytest
import torch
from torch.testing import assert_close

import torchpatch as tp
from tests.support import nlm_reference
from tests.support.images import add_noise, scene
from torchpatch.denoisers.nlm import adaptive as adaptive_nlm


def noisy_batch(height=10, width=12, channels=1, batch=1):
    return add_noise(scene(height, width, channels, batch, torch.float64))


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize(("channels", "min_region_size"), [(1, 1), (2, 6)])
def test_against_the_literal_loop(backend, correlated, channels, min_region_size):
    noisy = noisy_batch(channels=channels)[0]
    options = {"patch_size": 5, "search_size": 7, "correlated": correlated, "min_region_size": min_region_size}
    expected = [torch.from_numpy(part) for part in nlm_reference.adaptive_nlm(noisy.numpy(), 0.1, 0.5, **options)]
    denoised, region_size, uses_box = tp.AdaptiveNLM(**options).with_maps(noisy, 0.1)
    assert_close([denoised, region_size[0], uses_box[0]], expected)
    assert 0 < uses_box.sum() < uses_box.numel()
    assert_close(tp.functional.adaptive_nlm(noisy, 0.1, **options), expected[0])


@pytest.mark.parametrize(("box_up_to", "patch_kernel"), [(0, "uniform"), (25, "box")])
def test_whole_windows_give_plain_nlm(box_up_to, patch_kernel):
    noisy = noisy_batch()
    plain = tp.NLM(search_size=5, bandwidth=0.5, patch_kernel=patch_kernel, self_weight="max", subtract_noise=False)
    assert_close(tp.AdaptiveNLM(search_size=5, min_region_size=25)(noisy, 0.1, box_up_to=box_up_to), plain(noisy, 0.1))


@pytest.mark.parametrize("sigma", [0.1, torch.linspace(0.05, 0.15, 45)[None]])
def test_tiles_get_the_whole_images_threshold(sigma, monkeypatch):
    monkeypatch.setattr(adaptive_nlm, "_SURVEY_SIDE", 16)
    layer, noisy = tp.AdaptiveNLM(search_size=7), noisy_batch(34, 45, batch=2)
    whole, region_size, uses_box = layer.with_maps(noisy, sigma)
    options = layer.image_statistics(noisy, sigma)
    assert torch.equal(options["box_up_to"], (region_size * uses_box).amax((1, 2, 3)))
    inside = 20 - layer.reach
    assert_close(layer(noisy[..., :20, :], sigma, **options)[..., :inside, :], whole[..., :inside, :])


def test_bad_pixels_do_not_move_the_threshold():
    layer, noisy = tp.AdaptiveNLM(search_size=7), noisy_batch(30, 30)
    beside_a_void = torch.cat([noisy, torch.full((1, 1, 30, 200), torch.nan)], 3)
    thresholds = [layer.image_statistics(image, 0.1)["box_up_to"] for image in (noisy, beside_a_void)]
    assert abs(thresholds[0] - thresholds[1]) <= 2


@pytest.mark.parametrize("batch", [0, 2])
def test_the_maps_have_one_channel(batch):
    denoised, region_size, uses_box = tp.AdaptiveNLM(search_size=5).with_maps(noisy_batch(channels=3, batch=batch), 0.1)
    assert denoised.shape == (batch, 3, 10, 12)
    assert region_size.shape == uses_box.shape == (batch, 1, 10, 12)


@pytest.mark.parametrize(
    "options", [{"search_size": 1}, {"patch_size": 4}, {"correlated": "yes"}, {"min_region_size": 0}, {"bandwidth": -1}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
        tp.AdaptiveNLM(**options)
