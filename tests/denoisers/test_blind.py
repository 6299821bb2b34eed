import copy
import pickle

import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.functional import avg_pool2d
from torch.testing import assert_close
from torchvision.transforms.v2.functional import gaussian_blur, pil_to_tensor

import torchpatch as tp
from tests.support import derivatives
from tests.support.audit import DeviceAudit
from tests.support.images import add_noise, psnr, scene
from torchpatch.noise.transform import Whitened


def box(noisy, sigma):
    return avg_pool2d(noisy, 5, 1, 2, count_include_pad=False)


def small_nlm():
    return tp.NLM(patch_size=5, search_size=11)


def ramp(side=192, channels=1):
    return torch.linspace(0.02, 1, side).expand(1, channels, side, side)


def photon_noise(clean, peak=50):
    return torch.poisson(peak * clean) / peak


def camera_noise(clean):
    """Blurred, shared between the colours, and stronger in the light."""
    white = torch.randn_like(clean[:, :1]) + 0.5 * torch.randn_like(clean)
    return clean + 0.2 * clean.sqrt() * gaussian_blur(white, 5, 0.8)


def level_at(model, value):
    return model.sigma_map(torch.full((model.values.shape[1], 1, 1), value)).flatten().tolist()


class TestNoiseModel:
    def test_white_noise_is_called_white(self):
        model = tp.NoiseModel.estimate(add_noise(255 * scene(160, 160), 20))
        assert level_at(model, 100.0) == pytest.approx([20], rel=0.04)
        assert str(model) == f"sigma {model.sigmas[0, 0, 0]:.3g}, white"

    def test_photon_noise_with_a_gain_for_each_channel(self):
        peaks = torch.tensor([30.0, 100.0, 400.0])
        model = tp.NoiseModel.estimate(photon_noise(ramp(channels=3), peaks.view(3, 1, 1)))
        assert not model.linked
        for value in (0.2, 0.8):
            assert level_at(model, value) == pytest.approx((value / peaks).sqrt().tolist(), rel=0.12)

    def test_correlation_along_a_scan(self):
        noise = torch.randn(1, 1, 160, 161)
        model = tp.NoiseModel.estimate(scene(160, 160) + 0.05 * (noise[..., 1:] + 0.5 * noise[..., :-1]))
        words = str(model).split()
        assert float(words[words.index("across") - 1]) == pytest.approx(0.4, abs=0.07)
        assert float(words[words.index("down") - 1]) == pytest.approx(0, abs=0.07)

    @pytest.mark.parametrize("fill", [0.0, 2.0, torch.nan])
    def test_borders_highlights_and_holes_do_not_mislead(self, fill):
        noisy = add_noise(scene(192, 192), 0.05)
        noisy[..., :70, :] = noisy[..., :60] = fill
        sigmas = tp.NoiseModel.estimate(noisy).sigmas
        assert_close(sigmas, torch.full_like(sigmas, 0.05), rtol=0.1, atol=0)

    def test_scattered_missing_pixels(self):
        noisy = add_noise(scene(96, 96))
        noisy[torch.rand(noisy.shape) < 0.1] = torch.nan
        assert level_at(tp.NoiseModel.estimate(noisy), 0.5) == pytest.approx([0.1], rel=0.1)

    def test_a_pooled_model_serves_every_page(self):
        pages = photon_noise(torch.linspace(0.1, 1, 10).view(10, 1, 1, 1).expand(10, 1, 64, 64))
        model = tp.NoiseModel.estimate(pages, pooled=True)
        assert len(model) == 1
        assert level_at(model, 0.5) == pytest.approx([0.1], rel=0.08)
        assert_close(tp.Blind(box)(pages, model)[3], tp.Blind(box)(pages[3], model))


class TestQuality:
    def test_the_denoiser_sees_white_noise_of_the_stated_level(self):
        clean = ramp(channels=3)
        model = tp.NoiseModel.estimate(camera_noise(clean))
        first, second = (Whitened.of(camera_noise(clean), model) for _ in range(2))
        noise = (first.image - second.image) / 2**0.5 / first.deviation
        for part in (noise[..., 10:60], noise[..., -50:]):
            assert 0.8 < part.std() < 1.25
        assert (
            noise[..., 1:] * noise[..., :-1]
        ).mean() < 0.45 * noise.var()  # 0.67 before, and the finest has no noise

    def test_it_beats_the_bare_denoiser_on_camera_noise(self):
        clean = scene(128, 128, 3)
        noisy = camera_noise(clean)
        assert psnr(tp.Blind(small_nlm())(noisy), clean) > psnr(small_nlm()(noisy), clean) + 5

    def test_white_noise_costs_little(self):
        clean = torch.from_numpy(skimage.data.coins())[None] / 255
        noisy = add_noise(clean)
        assert psnr(tp.Blind(small_nlm())(noisy), clean) > psnr(small_nlm()(noisy, 0.1), clean) - 0.15

    def test_few_photons_keep_their_mean(self):
        noisy = torch.poisson(10 * ramp())
        assert (tp.Blind(box)(noisy) - noisy)[..., 10:-10].mean().abs() < 0.03  # the algebraic inverse loses 0.24

    def test_text_is_left_alone(self):
        page = Image.new("L", (200, 200), 40)
        for row in range(0, 200, 12):
            ImageDraw.Draw(page).text((row % 5, row), "Pack my box with five dozen liquor jugs, 1234"[row % 7 :], 220)
        image = pil_to_tensor(page).float()
        assert torch.equal(tp.Blind(box)(image), image)
        assert str(tp.NoiseModel.estimate(image)) == "no noise found"

    def test_dense_hatching_is_left_alone_until_it_is_noisy(self):
        page = Image.new("L", (256, 256), 255)
        for index, line in enumerate(torch.randint(256, (40, 4)).tolist()):
            for shift in range(0, 40 if index % 8 == 0 else 1, 3):
                ImageDraw.Draw(page).line([line[0] + shift, line[1], line[2] + shift, line[3]], 0)
        image = pil_to_tensor(page).float()
        assert str(tp.NoiseModel.estimate(image)) == "no noise found"
        assert tp.NoiseModel.estimate(add_noise(0.9 * image, 15).clamp(0, 255)).sigmas.mean() > 10

    def test_sparse_photons_and_a_small_scan_are_not_taken_for_drawings(self):
        scan = torch.nn.functional.pad(add_noise(torch.ones(1, 1, 32, 32)), [32] * 4)
        for image in (scan, torch.poisson(0.02 + 2 * ramp() ** 8)):
            assert tp.NoiseModel.estimate(image).sigmas.all()

    def test_the_last_check_puts_back_what_is_not_noise(self):
        clean = torch.zeros(1, 1, 96, 96)
        clean[..., 48:] = 30
        noisy = add_noise(clean, 1)
        assert (box(noisy, 1) - clean).abs().max() > 10
        error = tp.Blind(box)(noisy) - clean
        assert error.abs().max() < 4.5
        assert error[..., :40].std() < 0.25

    def test_strength_scales_sigma(self):
        seen, noisy = [], photon_noise(ramp(64))
        for strength in (1, 2):
            result = tp.Blind(lambda image, sigma: seen.append(sigma) or image, strength=strength)(noisy)
            assert_close(result, noisy)
        assert_close(seen[1], 2 * seen[0])
        assert torch.equal(tp.Blind(box, strength=0)(noisy), noisy)


class TestContract:
    @pytest.mark.slow
    @pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 40), (3, 3, 3), (4, 33, 47), (2, 5, 32, 32), (0, 3, 40, 40)])
    @pytest.mark.parametrize("dtype", [torch.float16, torch.float64])
    def test_shape_and_dtype_are_kept(self, shape, dtype):
        result = tp.Blind(box)(torch.rand(shape).to(dtype))
        assert (result.shape, result.dtype) == (shape, dtype)
        assert result.isfinite().all()

    @pytest.mark.parametrize(("scale", "offset"), [(65535, -300), (1e-20, 0), (1e20, 0)])
    def test_units_do_not_matter(self, scale, offset):
        noisy, blind = camera_noise(scene(80, 80, 3)), tp.Blind(small_nlm())
        assert_close((blind(scale * noisy + offset) - offset) / scale, blind(noisy), atol=2e-4, rtol=0)

    def test_each_image_is_treated_alone(self):
        clean = scene(64, 64, 3)
        images, blind = [camera_noise(clean), 100 * add_noise(clean), torch.ones_like(clean)], tp.Blind(small_nlm())
        assert_close(blind(torch.cat(images)), torch.cat([blind(image) for image in images]), atol=1e-3, rtol=1e-4)

    def test_masks_missing_pixels_and_constant_channels_pass_through(self):
        noisy = torch.cat([photon_noise(scene(96, 96)), torch.ones(1, 1, 96, 96)], 1)
        noisy[..., :20, :], noisy[0, 0, 50, 50] = 0, torch.nan
        result = tp.Blind(small_nlm())(noisy)
        assert torch.equal(result.isnan(), noisy.isnan())
        assert not result[..., :20, :].any()
        assert torch.equal(result[:, 1], noisy[:, 1])

    def test_a_star_survives(self):
        sky = add_noise(torch.full((1, 96, 96), 1e-3), 1e-4)
        clean = torch.full_like(sky, 1e-3)
        sky[0, 40, 40] = clean[0, 40, 40] = 1
        error = (tp.Blind(small_nlm())(sky) - clean).abs()
        assert error.max() < 1e-3
        assert error.mean() < 4e-5

    @pytest.mark.slow
    def test_gradients_with_the_model_a_constant(self):
        noisy = camera_noise(scene(96, 96, 3, dtype=torch.float64))
        model, blind = tp.NoiseModel.estimate(noisy), tp.Blind(small_nlm()).double()
        piece = noisy[..., :9, 44:52].clone().requires_grad_()
        assert torch.autograd.gradcheck(lambda image: blind(image, model), piece, fast_mode=True)
        blind(piece, model).square().sum().backward()
        assert blind.denoiser.raw_bandwidth.grad.abs() > 0

    @pytest.mark.slow
    @pytest.mark.parametrize("kind", ["camera", "counts", "clipped"])
    def test_every_kind_of_derivative(self, kind):
        clean = scene(64, 64, 3 if kind == "camera" else 1, dtype=torch.float64)
        noises = {"camera": camera_noise, "counts": torch.poisson, "clipped": lambda x: add_noise(x, 0.2).clamp(0, 0.8)}
        noisy = noises[kind](clean)
        model, blind = tp.NoiseModel.estimate(noisy), tp.Blind(tp.NLM(patch_size=3, search_size=5)).double()
        piece = noisy[..., :10, 30:41] + 0.01 * torch.rand(10, 11)
        derivatives.assert_modes_agree(lambda image: blind(image, model), piece)
        assert torch.autograd.gradcheck(lambda image: blind(image, model), piece.requires_grad_(), fast_mode=True)

    @pytest.mark.slow
    def test_transforms_and_defaults_with_the_noise_estimated(self):
        noisy, blind = camera_noise(scene(40, 40, 3)), tp.Blind(tp.NLM(patch_size=3, search_size=5))
        derivatives.assert_defaults_do_not_matter(blind, noisy)
        derivatives.assert_modes_agree(blind.double(), noisy.double())
        derivatives.assert_vmap_equals_a_loop(blind, torch.cat([noisy, add_noise(scene(40, 40, 3))]).double())

    @pytest.mark.slow
    def test_export_with_a_dynamic_batch(self):
        noisy, blind = photon_noise(scene(40, 40).expand(3, -1, -1, -1)), tp.Blind(box)
        program = torch.export.export(blind, (noisy[:2].clone(),), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
        assert_close(program.module()(noisy), blind(noisy))

    def test_every_op_suits_every_gpu(self, deterministic):
        model = tp.NoiseModel.estimate(camera_noise(scene(40, 40, 3))).matched_to(
            torch.empty(1, 3, 1, 1, device="meta")
        )
        image = torch.empty(2, 3, 21, 23, device="meta", requires_grad=True)
        with DeviceAudit() as audit:
            tp.Blind(lambda noisy, sigma: noisy.tanh())(image, model).sum().backward()
        assert not audit.findings

    def test_a_flat_image_has_finite_gradients(self):
        image = torch.zeros(1, 3, 40, 40, requires_grad=True)
        tp.Blind(small_nlm())(image).sum().backward()
        assert_close(image.grad, torch.ones_like(image))

    def test_a_tile_matches_the_whole_image(self):
        noisy, blind = camera_noise(scene(96, 224, 3)), tp.Blind(small_nlm())
        tile = blind(noisy[..., : 100 + blind.reach], **blind.image_statistics(noisy))
        assert_close(tile[..., :100], blind(noisy)[..., :100], atol=3e-4, rtol=0)

    @pytest.mark.slow
    def test_fake_tensors_compile_and_copies(self):
        noisy, blind = photon_noise(scene(48, 48, 3)), tp.Blind(box)
        with FakeTensorMode():
            assert blind(torch.empty(2, 3, 48, 48)).shape == (2, 3, 48, 48)
        compiled = torch.compile(blind, backend="aot_eager", fullgraph=True)
        for twin in (compiled, copy.deepcopy(blind), pickle.loads(pickle.dumps(blind))):
            assert_close(twin(noisy), blind(noisy))

    def test_mistakes_are_named(self):
        noisy = add_noise(scene(40, 40, 3))
        with pytest.raises(TypeError, match="denoiser"):
            tp.Blind(tp.NLM)
        with pytest.raises(ValueError, match="strength"):
            tp.Blind(box, strength=-1)
        with pytest.raises(TypeError, match="known sigma"):
            tp.Blind(box)(noisy, 0.1)
        with pytest.raises(ValueError, match="3 channel"):
            tp.Blind(box)(noisy[:, :1], tp.NoiseModel.estimate(noisy))
