import pytest
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import torchpatch as tp
from tests.support.images import add_noise, scene
from torchpatch.ops.eigenvalues import eigenvalues


def assert_sigma(noisy, expected, tolerance=0.05):
    assert tp.estimate_sigma(noisy).item() == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("name", ["brick", "coins", "text"])
@pytest.mark.parametrize("sigma", [15, 50])
def test_photographs(name, sigma):
    assert_sigma(add_noise(torch.from_numpy(getattr(skimage.data, name)()).float()[None], sigma), sigma, 0.04)


def test_fine_stripes_are_not_noise():
    stripes = torch.sin(2.5 * torch.arange(96.0)[:, None] + 2.2 * torch.arange(96.0))[None]
    assert_sigma(add_noise(stripes, 0.05), 0.05)


def test_each_image_is_measured_alone():
    noisy = add_noise(scene(48, 48, 3, batch=2)) * torch.tensor([1.0, 100.0]).view(2, 1, 1, 1)
    assert_close(tp.estimate_sigma(noisy), torch.cat([tp.estimate_sigma(image) for image in noisy]))


@pytest.mark.parametrize(("scale", "offset"), [(255, 0), (1e-25, 0), (1e25, 0), (1, 1000)])
def test_units_do_not_matter(scale, offset):
    noisy = add_noise(scene(64, 64))
    assert tp.estimate_sigma(scale * noisy + offset).item() / scale == pytest.approx(
        tp.estimate_sigma(noisy).item(), rel=0.01
    )


@given(st.integers(1, 5), st.integers(1, 20), st.integers(1, 20))
def test_any_size_is_finite_and_a_constant_is_zero(channels, height, width):
    noisy = add_noise(scene(height, width, channels))
    assert 0 <= tp.estimate_sigma(noisy).item() < 1
    assert tp.estimate_sigma(torch.full_like(noisy, 0.3)).item() == 0


def test_a_single_row():
    assert_sigma(add_noise(torch.zeros(1, 1, 8192)), 0.1)


def test_a_masked_scan_has_the_sigma_of_its_centre():
    image = torch.zeros(1, 1, 256, 256)
    image[..., 100:148, 100:148] = add_noise(scene(48, 48))
    assert_sigma(image, 0.1, 0.1)


@pytest.mark.parametrize("share", [0.001, 0.3, 0.5])
def test_missing_pixels_are_skipped(share):
    noisy = add_noise(scene(128, 128))
    noisy[torch.rand(noisy.shape) < share] = torch.nan
    noisy[..., 5, 5] = torch.inf
    assert_sigma(noisy, 0.1, 0.1)


def test_a_star_is_not_noise():
    sky = add_noise(torch.full((1, 64, 64), 1e-3), 1e-4)
    sky[0, 30, 30] = 1
    assert_sigma(sky, 1e-4)


def test_copied_and_constant_channels_change_nothing():
    grey = add_noise(scene(48, 48))
    assert_close(tp.estimate_sigma(torch.cat([grey, grey, grey, torch.ones_like(grey)], 1)), tp.estimate_sigma(grey))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(dtype):
    with torch.autocast("cpu"):
        assert_sigma(add_noise(scene(64, 64)).to(dtype), 0.1)


def test_an_empty_batch_and_no_gradient():
    assert tp.estimate_sigma(torch.empty(0, 3, 8, 8)).shape == (0,)
    assert not tp.estimate_sigma(torch.rand(1, 8, 8, requires_grad=True)).requires_grad


@pytest.mark.slow
def test_no_value_is_read_on_the_host():
    with FakeTensorMode():
        assert tp.estimate_sigma(torch.empty(2, 3, 40, 50)).shape == (2,)
    noisy = add_noise(scene())
    assert_close(torch.compile(tp.estimate_sigma, backend="eager", fullgraph=True)(noisy), tp.estimate_sigma(noisy))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1, 2, 24])
def test_eigenvalues_equal_lapacks(size, dtype):
    samples = torch.randn(5, size, 60, dtype=dtype)
    samples[1] *= torch.logspace(0, -12, size)[:, None]
    samples[2, : size // 2] = 0
    samples[3] = 0
    samples[4] = torch.eye(size, 60)
    matrices = samples @ samples.mT
    with tp.use_backend("torch"):
        errors = eigenvalues(matrices) - torch.linalg.eigvalsh(matrices.double())
    assert (errors.abs().amax(1) <= 10 * torch.finfo(dtype).eps * matrices.diagonal(0, 1, 2).sum(1)).all()


def test_images_of_one_batch_choose_their_own_patches(backend):
    noisy = add_noise(scene(60, 60, batch=3))
    noisy[1, :, ::5] = torch.nan
    noisy[2, :, :57] = torch.nan
    assert_close(tp.estimate_sigma(noisy), torch.cat([tp.estimate_sigma(image) for image in noisy]))
    assert_close(tp.estimate_sigma(noisy), torch.full((3,), 0.1), rtol=0.2, atol=0)
