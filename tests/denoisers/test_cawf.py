import numpy as np
import pytest
import scipy.ndimage
import torch
from torch.nn.functional import interpolate
from torch.testing import assert_close

import torchpatch as tp
from tests.support.budget import set_budget
from tests.support.cawf_reference import dense_cawf
from tests.support.images import add_noise, psnr, scene
from torchpatch.denoisers import missing
from torchpatch.functional import cawf

SMALL = {"patch_size": 3, "search_size": 5, "num_patches": 6}
LOPSIDED_PSF = torch.tensor([[0.1, 0.5, 0.2, 0.0], [0.3, 0.9, 1.4, 0.2]], dtype=torch.float64)


def noisy_scene(height=9, width=11, channels=1):
    return add_noise(scene(height, width, channels, dtype=torch.float64))


@pytest.mark.slow
@pytest.mark.parametrize("aggregate", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"psf": LOPSIDED_PSF},
        {"distance_offset": 1.0, "alpha": 0.3},  # makes E indefinite
        {"num_patches": 1},
        {"patch_size": 5, "num_patches": 10, "distance_offset": 0.0},
    ],
)
def test_the_fast_solve_equals_the_dense_system(backend, aggregate, options):
    noisy, options = noisy_scene(), SMALL | options | {"aggregate": aggregate}
    expected, _ = dense_cawf(noisy[0, 0].numpy(), 0.1, **options)
    np.testing.assert_allclose(cawf(noisy, 0.1, **options)[0, 0], expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("distance", ["l1", "l10", "wdm"])
def test_other_distances_equal_the_dense_system(distance):
    noisy = noisy_scene()
    expected, _ = dense_cawf(noisy[0, 0].numpy(), 0.1, distance=distance, **SMALL)
    np.testing.assert_allclose(cawf(noisy, 0.1, distance=distance, **SMALL)[0, 0], expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("blur", [{}, {"psf": LOPSIDED_PSF}])
@pytest.mark.parametrize("stride", [1, 2])
def test_the_error_map_equals_equation_26(blur, stride):
    noisy, layer = noisy_scene(), tp.CAWF(stride=stride, **SMALL, **blur)
    restored, error = layer.with_error(noisy, 0.1)
    np.testing.assert_allclose(
        error.detach()[0, 0], dense_cawf(noisy[0, 0].numpy(), 0.1, **SMALL, **blur)[1], rtol=1e-5
    )
    assert_close(restored, layer(noisy, 0.1))


def test_the_error_map_of_colour_has_the_size_of_the_error():
    clean = scene(40, 40, 3)
    restored, error = tp.CAWF(aggregate=False).with_error(255 * add_noise(clean), 25.5)
    assert 0.5 < error.mean() / (restored - 255 * clean).square().mean() < 2


@pytest.mark.parametrize("channels", [1, 3])
def test_the_weights_give_the_single_pixel_estimate(channels):
    noisy, pixels, options = noisy_scene(channels=channels), [(0, 0), (4, 7), (8, 10)], SMALL | {"psf": LOPSIDED_PSF}
    sigma = 0.08 + 0.04 * torch.rand_like(noisy)
    layer = tp.CAWFWeights(**options)
    weights, coordinates = layer(noisy, pixels, sigma)
    estimates = (weights[0] * noisy[0][:, *coordinates[0].unbind(-1)]).sum(-1)
    expected = tp.CAWF(aggregate=False, decorrelate=False, **options)(noisy, sigma)
    assert_close(estimates, expected[0][:, *torch.tensor(pixels).T])
    weights.square().sum().backward()
    assert all(parameter.grad.abs() > 0 for parameter in layer.parameters())


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"aggregate": False, "stride": 2}, {"distance": "wdm"}, {"masked": True}])
def test_gradcheck_on_indefinite_groups_with_a_psf(backend, options):
    options = dict(options)
    mask = torch.rand(9, 11) > 0.2 if options.pop("masked", False) else None
    per_pixel = 0.3 + 0.1 * torch.rand(9, 11, dtype=torch.float64)
    values = [
        noisy_scene(channels=2),
        per_pixel / 4,
        LOPSIDED_PSF.clone(),
        torch.tensor(0.6).double(),
        per_pixel,
        per_pixel * 3,
    ]

    def run(noisy, sigma, psf, rho, alpha, offset):
        return cawf(noisy, sigma, psf=psf, rho=rho, alpha=alpha, distance_offset=offset, mask=mask, **SMALL, **options)

    assert torch.autograd.gradcheck(run, [value.requires_grad_() for value in values], eps=1e-7, fast_mode=True)


def test_gradcheck_of_the_error_map():
    layer = tp.CAWF(**SMALL)
    assert torch.autograd.gradcheck(
        lambda y: layer.with_error(y, 0.1)[1], noisy_scene().requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("sigma", [0.0, 0.1])
def test_gradients_are_finite_on_flat_and_striped_images(backend, sigma):
    images = torch.stack([torch.ones(12, 12), torch.arange(12.0).repeat(12, 1) % 2])[:, None].requires_grad_()
    layer = tp.CAWF(psf=torch.nn.Parameter(tp.gaussian_psf(1.0)), distance_offset=0.0)
    sum(part.square().sum() for part in layer.with_error(images, sigma)).backward()
    assert all(tensor.grad.isfinite().all() for tensor in (images, *layer.parameters()))


@pytest.mark.slow
def test_an_offset_of_zero_is_stored_and_trained():
    layer = tp.CAWF.preset("blur")
    layer(noisy_scene(), 0.1).square().sum().backward()
    assert layer.distance_offset == 0
    assert layer.raw_distance_offset.grad != 0


@pytest.mark.parametrize("kind", [tp.CAWF, tp.AWF])
@pytest.mark.parametrize("aggregate", [True, False])
@pytest.mark.parametrize("stride", [2, 3, 4, 5])
def test_every_stride_covers_the_last_row_and_column(kind, aggregate, stride):
    layer, flat, clean = kind(stride=stride, aggregate=aggregate), torch.full((1, 17, 19), 0.4), scene(17, 19)
    assert_close(layer(flat, 0.1), flat)
    assert psnr(layer(add_noise(clean), 0.1), clean) > 22


def test_blur_is_a_convolution_and_deblurring_undoes_it():
    clean, layer = scene(40, 40, dtype=torch.float64), tp.CAWF.preset("blur", psf=LOPSIDED_PSF)
    blurred = layer.blur(clean)
    expected = scipy.ndimage.convolve(clean[0, 0], LOPSIDED_PSF / LOPSIDED_PSF.sum(), mode="mirror")
    np.testing.assert_allclose(blurred[0, 0], expected)
    assert psnr(layer(add_noise(blurred, 0.005), 0.005), clean) > psnr(blurred, clean) + 4


def test_blur_in_strips_is_the_same(monkeypatch):
    layer, image = tp.CAWF(psf=LOPSIDED_PSF), noisy_scene(channels=2)
    expected = layer.blur(image)
    set_budget(monkeypatch, 300)
    assert_close(layer.blur(image), expected)


def test_a_psf_is_stored_as_the_parameters_are():
    assert tp.CAWF(psf=tp.gaussian_psf(1.0)).psf.dtype == tp.CAWF(psf=np.ones((3, 3))).psf.dtype == torch.float32


def test_the_gaussian_psf_has_its_width():
    psf, steps = tp.gaussian_psf(1.5), torch.arange(-6, 7)
    assert psf.sum().item() == pytest.approx(1)
    assert (psf.sum(0) * steps**2).sum().sqrt().item() == pytest.approx(1.5, rel=1e-3)


def test_presets_follow_table_1():
    low, blur = tp.CAWF.preset("low-noise", stride=2), tp.AWF.preset("blur")
    assert (low.patch_size, low.search_size, low.num_patches, low.stride) == (3, 17, 10, 2)
    assert [low.rho.item(), low.alpha.item(), low.distance_offset.item()] == pytest.approx([0.65, 2, 0.25])
    assert (blur.patch_size, blur.num_patches, blur.aggregate) == (9, 1, False)


class TestMask:
    @pytest.mark.slow
    def test_it_is_close_to_the_dense_system(self):
        clean = scene(14, 14, dtype=torch.float64)
        noisy, options = (
            torch.where(torch.rand(14, 14) > 0.2, add_noise(clean, 0.05), torch.nan),
            SMALL | {"patch_size": 5},
        )
        expected = torch.from_numpy(dense_cawf(noisy[0, 0].numpy(), 0.05, **options)[0])
        result = cawf(noisy, 0.05, mask=noisy.isfinite(), **options)
        assert (result - expected).square().mean().sqrt() < 0.25 * 0.05

    @pytest.mark.parametrize("size", [(1, 6), (7, 2), (9, 12)])
    def test_the_first_guess_resizes_as_torch_does(self, size):
        image = torch.rand(1, 2, *size, dtype=torch.float64)
        half = missing._halved(image)
        assert_close(half, interpolate(image, [(length + 1) // 2 for length in size], mode="area"))
        assert_close(missing._enlarged(half, size), interpolate(half, size, mode="bilinear"))

    @pytest.mark.slow
    def test_forward_mode_and_vmap_with_a_psf_and_no_sigma(self):
        layer, mask = tp.CAWF(psf=LOPSIDED_PSF, **SMALL).double(), torch.rand(9, 11) > 0.2
        noisy = torch.stack([noisy_scene(), noisy_scene().flip(-1)]).requires_grad_()
        tangent, cotangent = torch.randn(2, *noisy.shape, dtype=torch.float64)
        expected = torch.stack([layer(image, mask=mask) for image in noisy])
        result, change = torch.func.jvp(torch.vmap(lambda image: layer(image, mask=mask)), (noisy,), (tangent,))
        assert_close(result, expected)
        assert_close((change * cotangent).sum(), (torch.autograd.grad(expected, noisy, cotangent)[0] * tangent).sum())

    def test_hidden_values_have_no_effect(self):
        noisy, mask = noisy_scene(30, 30, 3).requires_grad_(), torch.rand(30, 30) > 0.2
        mask[5:20, 5:20] = False
        result = tp.CAWF()(noisy, mask=mask)
        assert_close(result, tp.CAWF()(noisy.masked_fill(~mask, torch.inf), mask=mask))
        result.sum().backward()
        assert noisy.grad.isfinite().all()
        assert not noisy.grad[..., ~mask].any()

    def test_without_noise_only_the_gaps_change(self):
        clean, mask = scene(), torch.rand(32, 32) > 0.2
        result, error = tp.CAWF().with_error(clean * mask, 0, mask=mask)
        assert torch.equal(result[..., mask], clean[..., mask])
        assert psnr(result, clean) > 30
        assert not error[..., mask].any()

    def test_sigma_is_estimated_through_the_gaps(self):
        noisy, mask = add_noise(scene(96, 96)), torch.rand(96, 96) > 0.3
        assert psnr(tp.CAWF()(noisy * mask, mask=mask), tp.CAWF()(noisy * mask, 0.1, mask=mask)) > 45

    @pytest.mark.parametrize(("mask", "cause"), [(torch.ones(9, 10), "shape"), (torch.zeros(9, 11), "no valid pixel")])
    def test_a_bad_one_is_refused(self, mask, cause):
        with pytest.raises(ValueError, match=f"mask has {cause}"):
            tp.CAWF()(noisy_scene(), 0.1, mask=mask)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"psf": torch.ones(0, 3)}, "psf .* empty"),
        ({"psf": torch.tensor([[1, torch.nan]])}, "psf must be finite"),
        ({"psf": [[1, -1]]}, "psf sums to zero"),
        ({"search_size": 10}, "search_size must be an odd"),
        ({"search_size": 3}, "num_patches must be .* 1 to 9"),
        ({"stride": 6}, "stride must be .* 1 to 5"),
        ({"distance": "l3"}, "distance must be one of 'l1'"),
        ({"rho": 1.0}, "rho must be above 0 and below 1"),
        ({"alpha": 0.0}, "alpha must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tp.CAWF(**options)
    with pytest.raises(ValueError, match=message):
        cawf(noisy_scene(), 0.1, **options)


class TestSteering:
    PSFS = torch.stack([tp.gaussian_psf(std, size=5) for std in (0.5, 1.0)])

    @pytest.mark.parametrize("axis", [0, 1])
    def test_each_image_or_channel_may_have_its_own_psf(self, axis):
        noisy, sigma = add_noise(scene(9, 11, 2, 2, torch.float64)), 0.05 + 0.1 * torch.rand(2, 2, 1, 1).double()
        layer = tp.CAWF(psf=self.PSFS[:, None] if axis == 0 else self.PSFS, **SMALL)
        parts = zip(self.PSFS, noisy.split(1, axis), sigma.split(1, axis), strict=True)
        alone = [(*(own := tp.CAWF(psf=psf, **SMALL)).with_error(y, s), own.blur(y)) for psf, y, s in parts]
        expected = [torch.cat(each, axis) for each in zip(*alone, strict=True)]
        assert_close([*layer.with_error(noisy, sigma), layer.blur(noisy)], expected)

    def test_psfs_that_do_not_fit_are_refused(self):
        with pytest.raises(ValueError, match=r"\(B, 1 or C, rows, columns\) for one an image"):
            cawf(torch.rand(2, 1, 9, 9), 0.1, psf=self.PSFS)
        with pytest.raises(ValueError, match="Deblur takes a 3-D one"):
            cawf(torch.rand(1, 1, 4, 9, 9), 0.1, psf=self.PSFS)

    @pytest.mark.parametrize("channels", [1, 3])
    def test_the_image_as_its_own_guide_changes_nothing(self, channels):
        noisy = noisy_scene(channels=channels)
        assert_close(cawf(noisy, 0.1, guide=noisy, **SMALL), cawf(noisy, 0.1, **SMALL))

    def test_a_clean_guide_helps(self):
        clean = (torch.rand(1, 1, 8, 8) > 0.5).float().repeat_interleave(3, 2).repeat_interleave(3, 3)
        noisy = add_noise(clean, 0.4)
        assert psnr(tp.CAWF()(noisy, 0.4, guide=2 * clean), clean) > psnr(tp.CAWF()(noisy, 0.4), clean) + 1

    def test_a_guiding_network_gets_its_gradient(self):
        layer, noisy = tp.CAWF(guide=torch.nn.Conv2d(1, 2, 3, padding=1), **SMALL).double(), noisy_scene()

        def run(weight):
            return torch.func.functional_call(layer, {"guide.weight": weight}, (noisy, 0.1))

        assert torch.autograd.grad(run(layer.guide.weight).square().sum(), layer.guide.weight)[0].abs().min() > 0
        assert torch.autograd.gradcheck(run, layer.guide.weight, eps=1e-7, fast_mode=True)
