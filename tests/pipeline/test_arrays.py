import numpy as np
import pytest
import tifffile
import torch

import torchpatch as tp
from tests.support.files import photo, random_pixels, rms
from torchpatch.io import Picture, read_image
from torchpatch.pipeline.methods import METHODS


def nlm(image, sigma=15, **options):
    return tp.denoise(image, sigma, method="nlm", **options)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [15, None])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_removes_noise(method, sigma):
    clean = photo(64, 64, sigma=0)
    assert rms(tp.denoise(photo(64, 64), sigma, method=method), clean) < 8


def test_a_named_method_is_its_module():
    noisy = torch.from_numpy(photo(channels=3)).movedim(-1, 0).float()
    torch.testing.assert_close(nlm(noisy), tp.NLM()(noisy, 15))
    torch.testing.assert_close(nlm(noisy, None, strength=0.7), tp.Blind(tp.NLM(), strength=0.7)(noisy))
    torch.testing.assert_close(tp.denoise(noisy, 15), tp.WienerNet()(noisy, 15))


@pytest.mark.parametrize("dtype", ["u1", "u2", ">u2", "i2", "u4", "i8", "u8", "f2", "f4", "f8"])
def test_an_array_keeps_its_dtype_and_is_left_alone(dtype):
    noisy = photo().astype(dtype)
    noisy.flags.writeable = False
    result = nlm(noisy)
    assert (type(result), result.dtype, result.shape) == (np.ndarray, noisy.dtype, noisy.shape)
    assert np.abs(result - nlm(photo().astype("f4"))).max() < 0.51


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.int32, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("leading", [(), (1,), (2, 1), (1, 2, 1)])
def test_a_tensor_keeps_its_dtype_and_shape(dtype, leading):
    noisy = torch.from_numpy(photo()).to(dtype).expand(*leading, -1, -1)
    result = nlm(noisy)
    assert (result.dtype, result.shape) == (dtype, noisy.shape)
    assert (result.float() - torch.from_numpy(nlm(photo().astype("f4")))).abs().max() < 0.51


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), (1e-50, 0), (1e50, 0)])
def test_values_that_float32_cannot_hold_are_computed_in_float64(scale, offset):
    noisy = photo(20, 20).astype("f8")
    with tp.use_backend("torch"):
        np.testing.assert_allclose((nlm(scale * noisy + offset, scale * 15) - offset) / scale, nlm(noisy), atol=1e-3)


def test_noiseless_pixels_keep_every_digit():
    noisy = photo() / 255
    np.testing.assert_array_equal(nlm(noisy, 0.06 * (np.arange(56) >= 28))[:, :28], noisy[:, :28])


def test_the_layouts_of_an_array():
    colour = photo(channels=3)
    expected = nlm(colour)
    np.testing.assert_array_equal(np.moveaxis(nlm(np.moveaxis(colour, -1, 0), channel_axis=0), 0, -1), expected)
    np.testing.assert_array_equal(nlm(torch.from_numpy(colour), channel_axis=-1), expected)
    np.testing.assert_array_equal(nlm(np.broadcast_to(colour, (2, 2, *colour.shape)))[1, 0], expected)
    np.testing.assert_array_equal(nlm(np.moveaxis(colour, -1, 0))[1], nlm(colour[..., 1]))  # three pages
    np.testing.assert_array_equal(nlm(colour[..., :1])[..., 0], nlm(colour[..., 0]))
    np.testing.assert_array_equal(nlm(colour[::-1]), nlm(colour[::-1].copy()))


def test_alpha_passes_through():
    rgba = np.dstack([photo(channels=3), random_pixels((48, 56))])
    expected = np.dstack([nlm(rgba[..., :3]), rgba[..., 3]])
    np.testing.assert_array_equal(nlm(rgba), expected)
    np.testing.assert_array_equal(nlm(Picture.from_array(rgba)).pixels, expected)


@pytest.mark.parametrize("sigma", [15, None])
def test_grey_in_three_channels_is_grey(sigma):
    np.testing.assert_array_equal(nlm(np.dstack([photo()] * 3), sigma), np.dstack([nlm(photo(), sigma)] * 3))


def test_the_forms_of_sigma():
    stack = np.stack([photo(channels=3, seed=seed) for seed in range(3)])
    by_page = nlm(stack, [15, 0, 30])
    for page, sigma, result in zip(stack, (15, 0, 30), by_page, strict=True):
        np.testing.assert_array_equal(result, nlm(page, sigma))
    np.testing.assert_array_equal(nlm(stack[0], [15, 0, 30])[..., 1], stack[0, ..., 1])  # no pages, so per channel
    half = nlm(stack, np.tile(15.0 * (np.arange(56) >= 28), (48, 1)))
    assert rms(half[:, :, :28], stack[:, :, :28]) == 0 < rms(half[:, :, 28:], stack[:, :, 28:]) - 10
    np.testing.assert_array_equal(nlm(stack, 10, strength=1.5), nlm(stack, 15))


@pytest.mark.parametrize("options", [{"sigma": 0}, {"strength": 0}])
def test_no_noise_returns_a_copy(options):
    result = tp.denoise(image := random_pixels((9, 9), "i8"), **options)
    np.testing.assert_array_equal(result, image)
    assert not np.shares_memory(result, image)


@pytest.mark.slow
def test_a_stack_fits_one_noise_model_to_its_pages_but_a_batch_does_not():
    stack = np.stack([photo(96, 96, sigma=sigma, seed=sigma) for sigma in (10, 11, 25)]).astype("f4")
    batch = torch.from_numpy(stack)[:, None]
    pooled = tp.NoiseModel.estimate(batch, pooled=True)
    shared, by_page = (
        tp.Blind(tp.NLM())(batch, model).detach()
        for model in (pooled, tp.NoiseModel.cat([*map(pooled.for_page, batch)]))
    )
    assert rms(nlm(stack, None), by_page[:, 0]) < 0.4  # but for the spikes, which only `denoise` sets aside
    assert rms(by_page[2, 0], photo(96, 96, sigma=0)) < 10
    torch.testing.assert_close(nlm(batch, None)[2], nlm(batch[2], None))
    assert rms(nlm(batch, None), shared) > 1


def test_each_channel_of_a_hyperstack_has_its_own_noise(tmp_path):
    channels = [np.stack([photo(sigma=sigma, seed=seed) for seed in range(2)]) for sigma in (4, 25)]
    tifffile.imwrite(tmp_path / "a.tif", np.stack(channels, 1), imagej=True, metadata={"axes": "ZCYX"})
    result = nlm(read_image(tmp_path / "a.tif"), None).pixels
    for index, channel in enumerate(channels):
        np.testing.assert_array_equal(result[index::2], nlm(channel, None))


def test_overshoot_is_clamped_to_the_dtype_and_to_12_bits(monkeypatch):
    monkeypatch.setattr(tp.NLM, "forward", lambda self, noisy, sigma, spread: 3 * noisy - 200.4)
    assert nlm(np.uint8([[0, 100, 255]])).tolist() == [[0, 100, 255]]
    assert nlm(np.uint16([[0, 100, 4000]])).tolist() == [[0, 100, 4095]]
    assert nlm(np.int16([[-30_000, 0, 30_000]])).tolist() == [[-32_768, -200, 32_767]]
    assert nlm(np.int64([[-(2**62), 2**62]])).tolist() == [[-(2**63), 2**63 - 1024]]


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [15, None])
def test_missing_pixels_are_filled_however_they_are_marked(sigma):
    noisy, valid = photo(64, 64).astype("f4"), random_pixels((64, 64)) > 50
    result = tp.denoise(np.where(valid, noisy, 0), sigma, mask=valid)
    assert rms(result, photo(64, 64, sigma=0)) < 9
    np.testing.assert_array_equal(tp.denoise(np.where(valid, noisy, np.nan), sigma), result)
    np.testing.assert_array_equal(tp.denoise(np.where(valid, noisy, np.inf), sigma), result)
    np.testing.assert_array_equal(tp.denoise(np.ma.masked_array(noisy, ~valid), sigma), result)


def test_a_psf_deblurs():
    clean, psf = torch.from_numpy(photo(sigma=0)).float(), tp.gaussian_psf(1.5)
    padded = torch.nn.functional.pad(clean[None], [len(psf) // 2] * 4, mode="reflect")
    blurred = torch.nn.functional.conv2d(padded, psf[None, None].float())[0] + torch.randn(clean.shape)
    assert rms(tp.denoise(blurred, 1, psf=psf.numpy()), clean) < 0.8 * rms(tp.denoise(blurred, 1, method="cawf"), clean)


@pytest.mark.parametrize("shape", [(1, 1), (1, 32), (3, 3, 3), (2, 2, 4), (0, 8, 8)])
@pytest.mark.parametrize("sigma", [15, None])
def test_tiny_and_constant_images_come_back(shape, sigma):
    np.testing.assert_array_equal(tp.denoise(np.full(shape, 77, "u1"), sigma), np.full(shape, 77, "u1"), strict=True)


def test_channels_that_would_be_read_as_columns_get_a_warning():
    with pytest.warns(UserWarning, match="channel_axis=-1"):
        nlm(photo(17, 5, channels=2))


@pytest.mark.parametrize(
    ("image", "options", "error", "message"),
    [
        ("photo.png", {}, TypeError, "read_image"),
        (np.zeros((8, 8), bool), {}, TypeError, "integers or floats"),
        (torch.zeros(8, 8, dtype=torch.complex64), {}, TypeError, "integers or floats"),
        (np.zeros(8), {}, ValueError, "rows and columns"),
        (np.zeros((8, 8)), {"method": "bm3d"}, ValueError, "method must be one of 'auto'"),
        (np.zeros((8, 8)), {"sigma": -1}, ValueError, "sigma must be finite and at least 0"),
        (np.zeros((8, 8)), {"sigma": "high"}, TypeError, "sigma must hold real numbers"),
        (np.zeros((8, 8)), {"sigma": [1, 2]}, ValueError, r"sigma must .* got shape \(2,\)"),
        (np.zeros((8, 8)), {"strength": np.nan}, ValueError, "strength"),
        (np.zeros((8, 8)), {"tile_size": 0}, ValueError, "tile_size"),
        (np.zeros((8, 8, 2)), {"channel_axis": 3}, ValueError, "channel_axis"),
        (np.zeros((8, 8)), {"mask": np.ones((8, 7))}, ValueError, r"mask must have the shape \(8, 8\)"),
        (np.zeros((8, 8)), {"mask": np.zeros((8, 8))}, ValueError, "no pixel is valid"),
        (np.zeros((8, 8)), {"psf": np.ones((3, 3)), "method": "nlm"}, ValueError, "nlm cannot handle a blur"),
        (np.zeros((8, 8)), {"method": tp.NLM}, TypeError, r"write NLM\(\)"),
        (np.zeros((8, 8)), {"margin": -1}, ValueError, "margin"),
        (np.zeros((8, 8)), {"nodata": "none"}, TypeError, "nodata must be a number"),
        (np.zeros((8, 8)), {"dtype": "text"}, TypeError, "dtype must be a type of integers or floats"),
        (np.zeros((8, 8)), {"dtype": torch.bfloat16}, TypeError, "one that NumPy has"),
        (np.diag([np.nan, 1]), {"dtype": "uint8", "fill": False}, ValueError, "uint8 cannot hold nan"),
        (np.diag([-9999, 1]), {"dtype": "uint8", "nodata": -9999}, ValueError, "uint8 cannot hold -9999"),
    ],
)
def test_bad_input_is_named(image, options, error, message):
    with pytest.raises(error, match=message):
        tp.denoise(image, **options)


class TestResultType:
    def test_floats_keep_the_units_and_the_fractions(self):
        rgba = np.dstack([photo(channels=3), random_pixels((48, 56))])
        expected = nlm(rgba.astype("f4"))
        np.testing.assert_allclose(nlm(rgba, dtype=np.float32), expected, atol=1e-4, strict=True)
        np.testing.assert_allclose(nlm(Picture.from_array(rgba), dtype="f4").pixels, expected, atol=1e-4, strict=True)
        assert nlm(torch.from_numpy(photo()), dtype=torch.bfloat16).dtype == torch.bfloat16

    def test_integers_are_rounded(self):
        np.testing.assert_array_equal(nlm(photo().astype("f8"), dtype="u1"), nlm(photo()), strict=True)

    @pytest.mark.parametrize("image", [photo() / 255, 200 * photo().astype("u2")])
    def test_a_type_that_loses_the_values_gets_a_warning(self, image):
        with pytest.warns(UserWarning, match="uint8 cannot hold values from"):
            nlm(image, dtype="u1")


class TestOwnMethod:
    @pytest.mark.parametrize(("scale", "offset"), [(1 / 255, 0), (1, 0), (16, 1000)])
    def test_a_foreign_network_sees_about_0_to_1(self, scale, offset):
        seen, image = [], scale * photo().astype("f4") + offset
        result = tp.denoise(image, 15 * scale, method=lambda noisy, sigma: seen.append((noisy, sigma)) or noisy)
        np.testing.assert_allclose(result, image, rtol=1e-5, atol=1e-6)
        (noisy, sigma), *_ = seen
        assert -0.2 < noisy.min() < 0.6 < noisy.max() < 1.2
        assert (sigma / noisy.std()).item() == pytest.approx(15 / photo().std(), rel=1e-3)

    def test_a_network_that_needs_even_sides_is_padded(self):
        def halve(noisy, sigma):
            return torch.nn.functional.pixel_shuffle(torch.nn.functional.pixel_unshuffle(noisy, 4), 4)

        np.testing.assert_array_equal(tp.denoise(photo(45, 51), 15, method=halve), photo(45, 51))

    def test_the_margin_is_what_a_tile_sees(self):
        shapes = []
        tp.denoise(photo(20, 128), 15, method=lambda y, _: shapes.append(y.shape[-1]) or y, tile_size=64, margin=32)
        assert shapes == [96, 96]

    def test_the_users_module_is_not_changed(self):
        module = tp.NLM(bandwidth=20.0)
        tp.denoise(photo(), 15, method=module, tune=True)
        assert module.training
        assert module.bandwidth.item() == pytest.approx(20)

    @pytest.mark.parametrize(
        ("method", "message"), [(lambda y, _: y[..., 1:], "returned"), (lambda y, _: y / 0, "NaN")]
    )
    def test_a_wrong_result_is_named(self, method, message):
        with pytest.raises(ValueError, match=message):
            tp.denoise(photo(), 15, method=method)


def test_a_fourth_channel_that_is_named_a_channel_is_said_to_be_alpha():
    with pytest.warns(UserWarning, match="taken for alpha"):
        nlm(photo(channels=3)[..., [0, 1, 2, 0]], channel_axis=-1)


def test_the_defaults_of_torch_do_not_matter():
    noisy = photo(channels=3).astype("f4")
    noisy[:12, :12] = np.nan
    expected = nlm(noisy, None)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"), torch.inference_mode():
            np.testing.assert_allclose(nlm(noisy, None), expected, atol=0.01)
    finally:
        torch.set_default_dtype(torch.float32)
