import pytest
import torch
from torch.testing import assert_close

import torchpatch as tp
from tests.support.images import add_noise, scene

PIXELS = [(0, 0), (5, 7), (11, 12), (11, 0)]


def noisy_batch(channels=1):
    return add_noise(scene(12, 13, channels, batch=2, dtype=torch.float64))


def apply(weights, coordinates, noisy):
    """Return `(B, C, N)`."""
    triples = zip(weights, coordinates, noisy, strict=True)
    return torch.stack([(weight * image[:, *places.unbind(-1)]).sum(-1) for weight, places, image in triples])


@pytest.mark.parametrize(
    "options",
    [{}, {"distance": "wdm"}, {"patch_kernel": "box", "self_weight": "max", "subtract_noise": False, "bandwidth": 0.4}],
)
@pytest.mark.parametrize("channels", [1, 3])
def test_the_weights_give_the_filters_estimate(options, channels):
    noisy = noisy_batch(channels)
    sigma = 0.08 + 0.04 * torch.rand_like(noisy)
    sigma[..., 5, 7] = 0
    weights, coordinates = tp.NLMWeights(**options)(noisy, PIXELS, sigma)
    rows, columns = torch.tensor(PIXELS).T
    assert_close(apply(weights, coordinates, noisy), tp.NLM(**options)(noisy, sigma)[..., rows, columns])
    assert_close(weights.sum(-1), noisy.new_ones(2, len(PIXELS)))


def test_coordinates_are_mirrored_and_the_batch_axis_is_optional():
    weights, coordinates = tp.NLMWeights(search_size=3)(noisy_batch()[0].half(), torch.tensor([[0, 12]]))
    assert (weights.shape, weights.dtype) == ((1, 9), torch.float16)
    assert coordinates.tolist() == [[[row, column] for row in (1, 0, 1) for column in (11, 12, 11)]]


def test_gradients_reach_the_image_sigma_and_the_bandwidth():
    layer = tp.NLMWeights(patch_size=3, search_size=5).double()
    inputs = noisy_batch().requires_grad_(), torch.tensor(0.1).double().requires_grad_(), layer.raw_bandwidth

    def run(noisy, sigma, raw):
        return torch.func.functional_call(layer, {"raw_bandwidth": raw}, (noisy, PIXELS, sigma))[0]

    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_no_pixels_or_no_images():
    layer = tp.NLMWeights(search_size=3)
    assert [part.shape for part in layer(noisy_batch(), [], 0.1)] == [(2, 0, 9), (2, 0, 9, 2)]
    assert [part.shape for part in layer(noisy_batch()[:0], PIXELS, 0.1)] == [(0, 4, 9), (0, 4, 9, 2)]


@pytest.mark.parametrize(
    ("pixels", "error", "message"),
    [
        ([(12, 0)], ValueError, r"rows 0 to 11 and columns 0 to 12, got \(12, 0\)"),
        ([(0, -1)], ValueError, r"got \(0, -1\)"),
        ([1, 2], ValueError, r"shape \(N, 2\)"),
        ([(0.5, 1)], TypeError, "integers"),
        ("centre", TypeError, "pairs"),
    ],
)
def test_bad_pixels_are_refused(pixels, error, message):
    with pytest.raises(error, match=message):
        tp.NLMWeights()(noisy_batch(), pixels, 0.1)
