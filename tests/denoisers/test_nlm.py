import pytest
import torch
from torch.testing import assert_close

import torchpatch as tp
from tests.support import nlm_reference
from tests.support.images import add_noise, psnr, scene

SIZES = {"patch_size": 5, "search_size": 5}


def noisy_image(channels=1):
    return add_noise(scene(6, 7, channels, dtype=torch.float64))[0]


def literal(noisy, sigma, bandwidth, **options):
    return torch.from_numpy(nlm_reference.nlm(noisy.numpy(), sigma, bandwidth, **SIZES, **options))


@pytest.mark.parametrize("measure", [{}, {"patch_kernel": "box"}, {"distance": "wdm"}])
@pytest.mark.parametrize(("self_weight", "subtract_noise", "channels"), [("one", True, 1), ("max", False, 2)])
def test_against_the_literal_loop(backend, measure, self_weight, subtract_noise, channels):
    noisy, options = noisy_image(channels), {**measure, "self_weight": self_weight, "subtract_noise": subtract_noise}
    layer = tp.NLM(bandwidth=1.0, **SIZES, **options)
    assert_close(layer(noisy, 0.1), literal(noisy, 0.1, 1.0, **options))


@pytest.mark.parametrize("distance", ["l2", "wdm"])
def test_colour_is_matched_in_opponent_channels(distance):
    noisy = noisy_image(3)
    axes = torch.nn.functional.normalize(noisy.new_tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]]))
    expected = literal(noisy, 0.1, 0.7, guide=torch.einsum("kc,chw->khw", axes, noisy).numpy(), distance=distance)
    assert_close(tp.functional.nlm(noisy, 0.1, bandwidth=0.7, distance=distance, **SIZES), expected)


@pytest.mark.parametrize("guide_channels", [1, 2, 4])
def test_a_guide_with_sigma_and_bandwidth_per_pixel(backend, guide_channels):
    noisy, guide = noisy_image(2), 5 + noisy_image(guide_channels).flip(-1)
    sigma, bandwidth = 0.05 + 0.1 * torch.rand_like(noisy[0]), 0.2 + torch.rand_like(noisy[0])
    expected = literal(noisy, sigma.numpy(), bandwidth.numpy(), guide=guide.numpy())
    assert_close(tp.functional.nlm(noisy, sigma, bandwidth=bandwidth, guide=guide, **SIZES), expected)


def test_gradients_reach_the_guide_and_a_bandwidth_map():
    def run(noisy, guide, bandwidth):
        return tp.functional.nlm(noisy, 0.1, bandwidth=bandwidth, guide=guide, **SIZES)

    inputs = noisy_image(2), noisy_image(1).flip(-1), 0.2 + torch.rand(6, 7, dtype=torch.float64)
    assert torch.autograd.gradcheck(run, [tensor.requires_grad_() for tensor in inputs], fast_mode=True)


def test_a_noisy_channel_does_not_drown_the_others():
    noisy, gains = noisy_image(2), torch.tensor([1.0, 50.0], dtype=torch.float64)[:, None, None]
    assert_close(tp.NLM(**SIZES)(gains * noisy, 0.1 * gains) / gains, tp.NLM(**SIZES)(noisy, 0.1))


@pytest.mark.parametrize(
    "options", [{}, {"distance": "wdm"}, {"subtract_noise": False}, {"patch_kernel": "box", "search_size": 9}]
)
def test_the_default_bandwidth_is_near_the_best(options):
    clean = scene(64, 64, dtype=torch.float64)
    noisy, default = add_noise(clean), tp.NLM(**options).bandwidth.item()
    scores = [psnr(tp.functional.nlm(noisy, 0.1, bandwidth=default * gain, **options), clean) for gain in (1, 0.2, 5)]
    assert scores[0] > max(scores[1:])
    assert_close(tp.functional.nlm(noisy, 0.1, **options), tp.NLM(**options)(noisy, 0.1))


def test_a_pixel_unlike_any_other_is_kept_with_the_largest_self_weight(backend):
    sky = add_noise(torch.zeros(1, 12, 12), 1e-4)
    sky[0, 6, 6] = 1
    result = tp.NLM(self_weight="max", **SIZES)(sky.requires_grad_(), 1e-4)
    assert result[0, 6, 6].item() == pytest.approx(1)
    assert torch.autograd.grad(1e6 * result.sum(), sky)[0].isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"search_size": 4}, "search_size must be an odd integer"),
        ({"patch_size": 4}, "patch_size must be an odd integer"),
        ({"distance": "l1"}, "distance must be one of 'l2', 'wdm'"),
        ({"patch_kernel": "gauss"}, "patch_kernel must be one of"),
        ({"self_weight": 1}, "self_weight must be one of"),
        ({"subtract_noise": "no"}, "subtract_noise must be one of"),
        ({"distance": "wdm", "patch_kernel": "box"}, "patch_kernel must be 'uniform'"),
        ({"bandwidth": 0}, "bandwidth must be finite and above 0"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tp.NLM(**options)
    with pytest.raises(ValueError, match=message):
        tp.functional.nlm(noisy_image(), 0.1, **options)


@pytest.mark.parametrize("name", ["guide", "bandwidth"])
def test_a_map_of_the_wrong_shape_is_refused(name):
    with pytest.raises(ValueError, match=f"{name} must"):
        tp.functional.nlm(noisy_image(), 0.1, **{name: torch.ones(1, 7, 6)})


@pytest.mark.slow
def test_export_with_a_dynamic_size(backend):
    layer, free = tp.NLM(search_size=3), torch.export.Dim.DYNAMIC
    program = torch.export.export(layer, (torch.rand(2, 1, 20, 24), 0.2), dynamic_shapes=({2: free, 3: free}, None))
    noisy = torch.rand(2, 1, 200, 150)
    torch.testing.assert_close(program.module()(noisy, 0.2), layer(noisy, 0.2))
