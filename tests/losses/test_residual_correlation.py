import math
from itertools import product

import pytest
import torch
from torch.testing import assert_close

import torchpatch as tp

LOSS = tp.ResidualCorrelationLoss(patch_size=4)


def images(*shape):
    return torch.randn(2, *shape, dtype=torch.float64).unbind()


def test_equals_the_literal_loop():
    denoised, noisy = images(2, 3, 7, 9)
    sigma = torch.rand(7, 9, dtype=torch.float64) + 0.5
    sigma[:2, :2] = 0
    expected = torch.zeros(2, dtype=torch.float64)
    for image, channel, top, left in product(range(2), range(3), range(1, 4), range(1, 6)):
        residual = torch.where(sigma > 0, (noisy - denoised)[image, channel] / sigma, 0)
        for row, column in ((top - 1, left), (top, left - 1)):
            products = residual[top : top + 4, left : left + 4] * residual[row : row + 4, column : column + 4]
            expected[image] += products.mean().abs() / (3 * 3 * 5)
    assert_close(tp.ResidualCorrelationLoss(patch_size=4, reduction="none")(denoised, noisy, sigma), expected)
    assert_close(LOSS(denoised, noisy, sigma), expected.mean())


def test_white_noise_scores_its_expectation_with_an_estimated_sigma():
    noise = 30 * torch.randn(1, 256, 256)
    score = tp.ResidualCorrelationLoss()(torch.zeros_like(noise), noise)
    assert score.item() == pytest.approx(2 * math.sqrt(2 / math.pi) / 15, rel=0.1)


def test_units_do_not_matter():
    denoised, noisy = images(1, 8, 8)
    assert_close(LOSS(255 * denoised - 9, 255 * noisy - 9, 255.0), LOSS(denoised, noisy, 1.0))


def test_gradcheck():
    inputs = *images(2, 1, 6, 7), torch.tensor([0.5, 2.0], dtype=torch.float64)
    assert torch.autograd.gradcheck(LOSS, [value.clone().requires_grad_() for value in inputs])


@pytest.mark.parametrize("sigma", [0.0, 0.1])
def test_a_zero_residual_scores_zero_with_a_finite_gradient(sigma):
    flat = torch.ones(1, 8, 8, requires_grad=True)
    score = LOSS(flat, flat.detach(), sigma)
    assert score == 0
    assert torch.autograd.grad(score, flat)[0].isfinite().all()


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_pixel_gives_nan_even_in_the_corner(bad):
    denoised, noisy = images(1, 8, 8)
    noisy[0, 0, 0] = bad
    assert LOSS(denoised, noisy, 1.0).isnan()


def test_half_precision_is_computed_in_float32():
    denoised, noisy = (image.bfloat16() for image in images(1, 8, 8))
    with torch.autocast("cpu"):
        result = LOSS(denoised, noisy, 1.0)
    assert_close(result, LOSS(denoised.float(), noisy.float(), 1.0))


def test_an_empty_batch():
    assert tp.ResidualCorrelationLoss(patch_size=4, reduction="none")(*images(0, 1, 8, 8), 1.0).shape == (0,)


def test_a_small_image_is_told_the_least_size():
    with pytest.raises(ValueError, match="at least 5x5"):
        LOSS(*images(1, 4, 9), 1.0)
