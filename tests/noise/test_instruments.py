"""`noise=`, `stripes=`, salt and pepper, and overlays: the noise that instruments have."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import linalg, stats
from scipy.ndimage import gaussian_filter

import torchpatch as tp
from torchpatch.noise.impulses import find_impulses
from torchpatch.noise.magnitudes import KINDS
from torchpatch.noise.stripes import _solve_tridiagonal, find_stripes

SIDE = 128
FAST = tp.NLM(search_size=9)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def scene(seed=0, shape=(SIDE, SIDE)):
    """Smooth shading with blobs that have sharp edges, from about 60 to 200."""
    shading, blobs = (gaussian_filter(np.random.default_rng(seed + step).normal(size=shape), 7) for step in (1, 2))
    return (110 + 12 * shading / shading.std() + 50 * (blobs > 0)).astype("f4")


def psnr(result, truth):
    return 10 * np.log10(255**2 / np.mean((np.asarray(result, float) - truth) ** 2))


def blind(noisy, denoiser=FAST, **options):
    with torch.no_grad():
        return tp.Blind(denoiser, **options)(torch.from_numpy(noisy).float()[None])[0].numpy()


def rician(clean, sigma, rng):
    return np.hypot(rng.normal(clean, sigma), rng.normal(0, sigma, clean.shape)).astype("f4")


def speckled(clean, rng, looks=1, power=2):
    return (clean * rng.gamma(looks, 1 / looks, clean.shape) ** (1 / power)).astype("f4")


class TestRician:
    BODY = np.pad(scene()[24:-24, 24:-24], 24)

    @pytest.mark.parametrize("sigma", [None, 15])
    def test_the_air_comes_back_empty(self, sigma, rng):
        result = tp.denoise(rician(self.BODY, 15, rng), sigma, noise="rician")
        assert result[:18].mean() < 0.2 * 15
        assert result.min() >= 0
        assert psnr(result, self.BODY) > 35

    def test_a_noisy_middle_is_not_taken_for_noise_that_grows_with_brightness(self, rng):
        body = np.pad(scene(), 40)
        sigma = 10 + 12 * np.exp(-2 * np.square(np.indices(body.shape) / 104 - 1).sum(0))
        noisy = rician(body, sigma, rng)
        found, told = (tp.denoise(noisy, level, noise="rician", method=FAST) for level in (None, sigma))
        assert psnr(found, body) > max(psnr(told, body) - 1.5, psnr(noisy, body) + 8)

    def test_faint_tissue_is_not_taken_for_air(self, rng):
        clean = np.where(self.BODY > 0, self.BODY, 22).astype("f4")
        assert tp.denoise(rician(clean, 15, rng), noise="rician")[:18].mean() == pytest.approx(22, rel=0.1)

    def test_the_inverse_agrees_with_scipy(self):
        signal = torch.tensor([1.5, 2, 3, 6, 20], dtype=torch.float64)
        mean = torch.from_numpy(stats.rice.mean(signal.numpy(), scale=2.0)).view(1, 1, 1, -1)
        found = KINDS["rician"].decode(mean, mean, torch.tensor(2.0, dtype=torch.float64))
        torch.testing.assert_close(found.flatten(), 2 * signal, rtol=2e-3, atol=0)


class TestSpeckle:
    @pytest.mark.parametrize(("name", "power"), [("speckle-intensity", 1), ("speckle-amplitude", 2)])
    @pytest.mark.parametrize("looks", [1, 4])
    def test_the_brightness_is_kept(self, name, power, looks, rng):
        clean = scene()
        noisy = speckled(clean, rng, looks, power)
        result = tp.denoise(noisy, noise=name)
        assert result.mean() == pytest.approx(clean.mean(), rel=0.03)
        assert psnr(result, clean) > psnr(noisy, clean) + 10

    @pytest.mark.parametrize("seed", range(3))
    def test_the_level_is_found_on_a_faint_scene(self, seed):
        kind, clean = KINDS["speckle-intensity"], scene(5)
        encoded = kind.encode(torch.from_numpy(speckled(clean, np.random.default_rng(seed), power=1))[None, None])
        true = (encoded - torch.from_numpy(clean).log()).std().item()
        assert kind.fit(encoded).sigmas.mean().item() == pytest.approx(true, rel=0.05)

    def test_the_black_around_a_scan_stays_and_holes_are_filled(self, rng):
        clean = np.pad(scene()[:, 30:], ((0, 0), (30, 0)))
        noisy = speckled(clean, rng).round()
        noisy[60, 60] = np.nan
        result = tp.denoise(noisy, noise="speckle-amplitude")
        assert not result[:, :30].any()
        assert result[:, 30:34].mean() == pytest.approx(clean[:, 30:34].mean(), rel=0.06)
        assert result[60, 60] == pytest.approx(clean[60, 60], rel=0.3)


class TestStripes:
    @pytest.mark.slow
    @pytest.mark.parametrize("direction", ["columns", "rows", "both"])
    def test_they_go_when_asked_and_are_pointed_out_otherwise(self, direction, rng):
        clean = scene()
        columns, rows = (
            rng.normal(0, 8, SIDE) * (direction != "rows"),
            rng.normal(0, 8, (SIDE, 1)) * (direction != "columns"),
        )
        noisy = (rng.normal(clean, 8) + columns + rows).astype("f4")
        with pytest.warns(UserWarning, match=f'stripes="{direction}"'):
            plain = tp.denoise(noisy)
        as_white = tp.denoise(noisy, 8)
        assert psnr(tp.denoise(noisy, stripes=direction), clean) > max(
            psnr(as_white, clean) + 4, psnr(plain, clean), 34.5
        )

    def test_the_scenes_own_edges_and_slopes_stay(self, rng):
        """A sinogram of a centred cylinder is the same in every row. A few of its detectors are off."""
        clean = np.tile(200 * np.sqrt(np.clip(1 - np.linspace(-1.3, 1.3, 200) ** 2, 0, 1)), (96, 1))
        clean[:, 120:] += 40
        offsets = np.zeros(200)
        offsets[[10, 60, 61, 90, 150]] = 30, -20, -20, 8, 15
        found = find_stripes(torch.from_numpy(rng.normal(clean, 2) + offsets)[None], "columns").columns
        assert np.std(found.numpy().ravel() - offsets) < 0.25 * offsets.std()

    def test_a_frame_without_them_loses_nothing_and_gets_no_hint(self, rng):
        noisy = rng.normal(scene(), 8).astype("f4")
        with warnings.catch_warnings(action="error"):
            plain = tp.denoise(noisy, method=FAST)
        assert psnr(tp.denoise(noisy, method=FAST, stripes="both"), scene()) > psnr(plain, scene()) - 0.05
        assert psnr(plain, scene()) > psnr(noisy, scene()) + 5

    def test_they_can_be_all_that_is_removed(self, rng):
        noisy = scene() + rng.normal(0, 6, SIDE).astype("f4")
        noisy[40:44, 50:54], noisy[:20] = np.nan, 0
        result = tp.denoise(noisy, 0, stripes="columns", method=FAST)
        assert not result[:20].any()
        assert (result - scene())[24:].std() < 3

    @pytest.mark.parametrize("count", [2, 16, 37])
    def test_the_solver_agrees_with_scipy(self, count, rng):
        beside, target = -rng.random(count - 1), rng.normal(size=count)
        below, above = np.r_[0, beside], np.r_[beside, 0]
        diagonal = 0.01 - below - above
        found = _solve_tridiagonal(*map(torch.from_numpy, (below, diagonal, above, target)))
        np.testing.assert_allclose(found, linalg.solve_banded((1, 1), [below, diagonal, above], target))


class TestSaltAndPepper:
    @pytest.mark.parametrize(("dtype", "white", "scale"), [("f4", 255, 1), ("u1", 255, 1), ("u2", 65535, 16)])
    def test_it_goes_with_no_option(self, dtype, white, scale, rng):
        clean = scene()
        noisy = np.where(
            rng.random(clean.shape) < 0.05, white * rng.integers(0, 2, clean.shape), scale * rng.normal(clean, 5)
        )
        assert psnr(tp.denoise(noisy.astype(dtype)) / scale, clean) > 36

    def test_saturated_areas_and_black_lines_stay_and_so_does_a_declared_value(self, rng):
        clean = scene()
        clean[20:50, 20:50], clean[0] = 255, 0
        noisy = np.where(
            rng.random(clean.shape) < 0.05, 255 * rng.integers(0, 2, clean.shape), rng.normal(clean, 5).clip(0, 255)
        )
        result = tp.denoise(noisy, method=FAST)
        assert result[21:49, 21:49].min() > 225
        assert np.median(result[0]) < 10
        np.testing.assert_array_equal(tp.denoise(noisy, method=FAST, nodata=0) == 0, noisy == 0)

    @pytest.mark.parametrize("name", ["stars", "photons", "single photons", "few photons", "clipped", "lines"])
    def test_other_things_are_not_taken_for_it(self, name, rng):
        shape = (256, 256)
        points = (rng.random(shape) < 0.01) * 40 / rng.random(shape)
        lines = np.where((np.indices(shape) % 16 == 0).any(0), 0, rng.normal(200, 3, shape))
        frames = {
            "stars": (rng.normal(20, 3, shape) + points).clip(0, 255).round(),
            "photons": rng.poisson(0.02, shape),
            "single photons": 255 * (rng.random(shape) < 0.1),
            "few photons": 100 + 3 * rng.poisson(scene(shape=shape) / 120),
            "clipped": rng.normal(scene(shape=shape), 70).clip(0, 255),
            "lines": lines,
        }
        assert find_impulses(torch.from_numpy(frames[name]).float()[None, None]) == ()


def test_a_grey_scan_keeps_its_overlay_and_stays_grey(rng):
    clean = np.pad(scene()[16:], ((16, 0), (0, 0)))
    scan = np.repeat(np.where(clean > 0, rng.normal(clean, 10), 0)[..., None], 3, -1).round().astype("u1")
    scan[4:12, 8:120:4] = 255  # lettering
    scan[50:80, 50:80] = np.stack(
        [rng.integers(120, 256, (30, 30)), rng.integers(0, 60, (30, 30)), np.zeros((30, 30))], -1
    )
    result, is_grey = tp.denoise(scan), np.ptp(scan, axis=-1) == 0
    np.testing.assert_array_equal(result[~is_grey], scan[~is_grey])
    assert not np.ptp(result[is_grey], axis=-1).any()
    assert np.abs(result[:14].astype(int) - scan[:14]).max() < 16
    assert (result[16:, :, 0] - clean[16:])[is_grey[16:]].std() < 5


def cases(rng):
    clean = scene(shape=(64, 200))
    return {
        "rician": (rician(clean * (np.arange(200) > 40), 12, rng), {"noise": "rician"}),
        "speckle": (speckled(clean, rng), {"noise": "speckle-amplitude"}),
        "stripes": ((rng.normal(clean, 8) + rng.normal(0, 8, 200)).astype("f4"), {"stripes": "columns"}),
    }


@pytest.mark.parametrize("name", ["rician", "speckle", "stripes"])
class TestEveryOption:
    @pytest.mark.slow
    def test_blind_tiles_and_a_stored_blind_agree(self, name, rng, tmp_path):
        noisy, options = cases(rng)[name]
        expected = blind(noisy, **options)
        tp.save(tp.Blind(FAST, **options), tmp_path / "model.pt")
        for result in (
            tp.denoise(noisy, method=FAST, tile_size=64, **options),
            tp.denoise(noisy, method=tp.load(tmp_path / "model.pt")),
        ):
            np.testing.assert_allclose(result, expected, atol=0.01)
        assert np.abs(expected - blind(noisy)).mean() > 2

    @pytest.mark.slow
    def test_gradients_are_right_and_finite(self, name, rng):
        noisy, options = cases(rng)[name]
        noisy = torch.from_numpy(noisy[None, None, :32, 24:72]).double()
        layer = tp.Blind(tp.NLM(search_size=3), **options).double()
        model = layer.image_statistics(noisy)["model"]
        if "stripes" not in options:  # which are a constant
            assert torch.autograd.gradcheck(lambda y: layer(y, model), noisy.clone().requires_grad_(), fast_mode=True)
        noisy[..., :8], noisy[..., 20, 20] = 0, 0
        layer(noisy.requires_grad_()).square().sum().backward()
        assert noisy.grad.isfinite().all()
        assert 0 < layer.denoiser.raw_bandwidth.grad.abs() < torch.inf

    def test_units_do_not_matter(self, name, rng):
        noisy, options = cases(rng)[name]
        np.testing.assert_allclose(1e4 * blind(noisy / 1e4, **options), blind(noisy, **options), atol=0.01)

    @pytest.mark.slow
    def test_flat_tiny_and_colour_images(self, name, rng):
        noisy, options = cases(rng)[name]
        for flat in (np.zeros((40, 40), "f4"), np.full((40, 40), 7, "u1"), np.ones((1, 1), "f4")):
            np.testing.assert_allclose(tp.denoise(flat, method=FAST, **options), flat, rtol=1e-5)
        for odd in (noisy[:5, 60:63], np.stack([noisy, noisy[::-1], 2 * noisy], -1)):
            assert np.isfinite(tp.denoise(odd, method=FAST, **options)).all()


class TestGivenModel:
    def test_it_takes_the_place_of_the_estimate(self, rng, tmp_path):
        """Noise as fine as this texture cannot be measured on it."""
        model = tp.NoiseModel.estimate(torch.from_numpy(rng.normal(scene(), 10)).float()[None])
        clean = 128 + 30 * np.sign(np.sin(np.indices((64, 64)).sum(0) * 1.3)).astype("f4")
        noisy = rng.normal(clean, 10).astype("f4")
        result = tp.denoise(noisy, method=FAST, noise=model)
        assert psnr(result, clean) == pytest.approx(psnr(tp.denoise(noisy, 10, method=FAST), clean), abs=0.5)
        tp.save(tp.Blind(FAST, noise=model), tmp_path / "model.pt")
        for layer in (tp.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(tp.Blind(FAST, noise=model)))):
            np.testing.assert_allclose(layer(torch.from_numpy(noisy)[None]).detach()[0], result, atol=0.01)

    def test_each_page_or_image_gets_its_entry(self, rng):
        noisy = np.stack([rng.normal(scene(), sigma) for sigma in (4, 20)]).astype("f4")
        model = tp.NoiseModel.estimate(batch := torch.from_numpy(noisy)[:, None])
        expected = np.stack([tp.denoise(page, method=FAST) for page in noisy])
        np.testing.assert_allclose(tp.denoise(noisy, method=FAST, noise=model), expected, atol=0.01)
        np.testing.assert_allclose(tp.denoise(batch, method=FAST, noise=model)[:, 0], expected, atol=0.01)


def test_bad_arguments_name_their_cause(rng):
    noisy = rng.normal(scene(shape=(32, 32)), 10)
    model = tp.NoiseModel.estimate(torch.from_numpy(noisy).expand(2, 1, -1, -1))
    for image, sigma, options, words in [
        (noisy, None, {"noise": "poisson"}, "noise must be one of 'rician'"),
        (noisy, None, {"noise": 10}, "a level goes in sigma"),
        (noisy, None, {"stripes": True}, "stripes must be one of 'columns'"),
        (noisy, 10, {"noise": "speckle-intensity"}, "use strength"),
        (noisy, 10, {"noise": model[0]}, "use strength"),
        (noisy, None, {"noise": model}, "describes 2"),
        (np.stack([noisy, noisy.T, -noisy], -1), None, {"noise": model[0]}, "1 channel.*has 3"),
        (noisy - 130, None, {"noise": "rician"}, "are negative"),
        (noisy, None, {"noise": "speckle-intensity", "psf": tp.gaussian_psf(1.0)}, "blur cannot be undone"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            tp.denoise(image, sigma, **options)


def test_every_tile_gets_its_own_part_of_an_uneven_noise(rng):
    clean, sigma = scene(shape=(96, 320)), np.tile(np.linspace(3, 30, 320, dtype="f4"), (96, 1))
    noisy = rng.normal(clean, sigma).astype("f4")
    whole, tiled = (tp.denoise(noisy, method=FAST, tile_size=size) for size in (320, 64))
    np.testing.assert_allclose(tiled, whole, atol=0.01)
    assert psnr(tiled, clean) > psnr(tp.denoise(noisy, sigma, method=FAST), clean) - 0.5 > psnr(noisy, clean) + 5


@pytest.mark.parametrize(("sure", "level"), [(True, 0), (False, 0), (False, 0.5)])
def test_cannot_tell_is_not_clean(sure, level, rng, monkeypatch):
    noisy = rng.normal(scene(), 10).astype("f4")
    found = tp.NoiseModel.estimate(torch.from_numpy(noisy)[None])
    verdict = replace(found, sigmas=level * found.sigmas, sure=torch.tensor([[sure]]))
    monkeypatch.setattr(tp.NoiseModel, "estimate", lambda *_, **__: verdict)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = tp.denoise(noisy, method=FAST)
    assert np.array_equal(result, noisy) == (level == 0)
    said = [each for each in caught if "unsure" in str(each.message)]
    assert len(said) == (not sure)
    assert all("--sigma" in str(each.message) and each.filename == __file__ for each in said)
