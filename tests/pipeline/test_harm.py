"""With no options, a scientific frame comes out better, or as it was."""

import functools

import numpy as np
import pytest
import skimage.data
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy import ndimage, stats

import torchpatch as tp
from benchmarks import frames
from benchmarks.topics import noise_model
from tests.support.files import rms
from torchpatch.noise.clipping import unclip
from torchpatch.pipeline.mosaics import looks_like_mosaic

pytestmark = pytest.mark.slow

FRAMES = list(frames.draw_frames([skimage.data.camera() / 255], rounds=1, seed=1, sides=(32, 48, 64)))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def cells(side=96):
    picture = frames.cells(np.random.default_rng(3), side)
    return picture / picture.max()


@functools.cache
def score(index):
    return noise_model.Score.of(FRAMES[index])


@pytest.mark.parametrize("index", range(len(FRAMES)), ids=[str(frame) for frame in FRAMES])
def test_no_frame_gets_worse(index):
    assert score(index).ratio < 1.02


@pytest.mark.parametrize("noise", [name for name in frames.NOISES if name != "none"])
def test_each_kind_of_noise_is_removed_nearly_as_well_as_with_its_true_model(noise):
    scores = [score(index) for index, frame in enumerate(FRAMES) if frame.noise == noise]
    assert np.median([each.ratio for each in scores]) < 0.85
    assert np.median([each.lost for each in scores]) < 1.5


def test_few_of_these_small_frames_lose_much_and_most_lie_within_their_bounds():
    scores = [score(index) for index, frame in enumerate(FRAMES) if frame.noise != "none"]
    assert np.quantile([each.lost for each in scores], 0.9) < 2.5
    assert np.mean([each.is_bounded for each in scores]) > 0.82


@pytest.mark.parametrize("corner", [(90, 170), (200, 60), (350, 300)])
@pytest.mark.parametrize(("side", "sigma"), [(40, 1), (96, 3)])
def test_a_scene_that_the_colours_share_is_not_taken_for_a_cameras_noise(rng, corner, side, sigma):
    large = skimage.data.astronaut()[corner[0] :, corner[1] :].astype(float)
    clean = ndimage.gaussian_filter(large, (0.6, 0.6, 0))[:side, :side]
    noisy = rng.normal(clean, sigma)
    assert rms(tp.denoise(noisy), clean) <= rms(noisy, clean)


def test_a_chart_of_dense_dots_comes_back_unchanged(rng):
    figure = Figure((3, 3), dpi=100)
    figure.add_subplot().scatter(*rng.normal(size=(2, 800)), s=2)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    chart = np.array(canvas.buffer_rgba())
    np.testing.assert_array_equal(tp.denoise(chart), chart)


@pytest.mark.parametrize(("density", "smear", "most_grain"), [(0.01, 0, 0.5), (0.01, 0.7, 0.6), (0.2, 0, 1.01)])
def test_stars_keep_their_peaks_and_their_flux(rng, density, smear, most_grain):
    stars = 5000 * (frames.point_sources(rng, 128, density) - 0.02)
    grain = ndimage.gaussian_filter(rng.normal(size=stars.shape), smear)
    noisy = stars + 10 * grain / grain.std()
    result = tp.denoise(noisy)
    peaks = (stars == ndimage.maximum_filter(stars, 5)) & (stars > 200)
    assert (result[peaks] > 0.8 * stars[peaks]).all()
    before, after = (ndimage.uniform_filter(image, 7)[peaks].sum() for image in (noisy, result))
    assert after == pytest.approx(before, rel=0.01)
    assert rms(result, stars) < most_grain * rms(noisy, stars)


@pytest.fixture(scope="module")
def frame():
    clean = 1000 + 600 * cells()
    noisy = np.random.default_rng(1).poisson(clean).astype(np.float32)
    return clean, noisy, tp.denoise(noisy)


class TestPixelsThatAreNotData:
    @pytest.mark.parametrize("value", [65535, 1900, 0, -9999, np.finfo("f4").min, np.finfo("f4").max])
    @pytest.mark.parametrize("layout", ["scattered", "rows", "track"])
    def test_they_stay_and_cost_the_others_nothing(self, frame, rng, value, layout):
        clean, noisy, expected = frame
        bad = rng.random(clean.shape) < 0.003 * (layout == "scattered")
        bad[40:43] = layout == "rows"
        bad[np.arange(10, 17), np.arange(7) // 2 + 20] = layout == "track"
        result = tp.denoise(np.where(bad, np.float32(value), noisy))
        assert rms(result[~bad], clean[~bad]) < 1.2 * rms(expected[~bad], clean[~bad])
        assert rms(expected, clean) < rms(noisy, clean) / 2
        assert value == 1900 or (result[bad] == np.float32(value)).all()

    def test_a_lone_bright_pixel_stays_unless_it_is_masked(self, frame):
        clean, noisy, _ = frame
        noisy = noisy.copy()
        noisy[5, 5] = 3000
        assert tp.denoise(noisy)[5, 5] == 3000
        assert tp.denoise(noisy, mask=noisy != 3000)[5, 5] == pytest.approx(clean[5, 5], abs=30)

    def test_a_declared_value_inside_the_range_stays_and_no_other_pixel_takes_it(self, frame):
        noisy = frame[1].astype(np.int16)
        result = tp.denoise(noisy, nodata=1012)
        np.testing.assert_array_equal(result == 1012, noisy == 1012)
        assert rms(result, frame[0]) < rms(noisy, frame[0]) / 2

    def test_a_frame_with_no_data_comes_back(self):
        np.testing.assert_array_equal(tp.denoise(np.full((9, 9), -1.0), nodata=-1), -1)

    @pytest.mark.parametrize("method", ["auto", "nlm", "cawf"])
    def test_without_filling_holes_stay(self, frame, rng, method):
        clean, noisy, _ = frame
        valid = rng.random(clean.shape) > 0.01
        holed = np.where(valid, noisy, np.nan)
        result = tp.denoise(holed, method=method, fill=False)
        np.testing.assert_array_equal(np.isnan(result), ~valid)
        assert rms(result[valid], clean[valid]) < rms(noisy, clean) / 2
        np.testing.assert_array_equal(tp.denoise(noisy, mask=valid, method=method, fill=False)[~valid], noisy[~valid])

    @pytest.mark.parametrize(("hole", "star_width"), [(30, 1.3), (30, 6), (10, 1.3)])
    def test_a_wide_hole_gets_the_background_and_not_its_neighbour(self, rng, hole, star_width):
        y, x = np.mgrid[:128, :128]
        noisy = rng.normal(10 + 2000 * np.exp(-((y - 64) ** 2 + (x - 32) ** 2) / star_width**2 / 2), 1)
        noisy[:, 30 - hole : 30] = np.nan
        assert np.abs(tp.denoise(noisy)[:, 30 - hole : 30] - 10).max() < 2


class TestOneNoisePath:
    @pytest.fixture
    def clean(self):
        return 5 + 2000 * cells()

    @pytest.mark.parametrize(("share", "most"), [(0.0005, 1.05), (0.05, 1.3), (0.3, 2.0)])
    def test_missing_pixels(self, clean, rng, share, most):
        noisy, valid = rng.poisson(clean).astype(np.float32), rng.random(clean.shape) > share
        whole = tp.denoise(noisy, method="auto" if share < 0.1 else "cawf")
        assert rms(tp.denoise(noisy, mask=valid)[valid], clean[valid]) < most * rms(whole, clean)
        assert rms(whole, clean) < 0.75 * rms(noisy, clean)

    def test_a_blur(self, clean, rng):
        psf = tp.gaussian_psf(1.2).double().numpy()
        noisy = rng.poisson(ndimage.convolve(clean, psf, mode="mirror")).astype(np.float32)
        white = float(tp.estimate_sigma(torch.from_numpy(noisy)[None]))
        assert rms(tp.denoise(noisy, psf=psf), clean) < 0.8 * min(
            rms(noisy, clean), rms(tp.denoise(noisy, white, psf=psf), clean)
        )

    def test_a_blur_with_no_noise(self, clean):
        psf = tp.gaussian_psf(1.0).double().numpy()
        blurred = ndimage.convolve(clean, psf, mode="mirror")
        assert rms(tp.denoise(blurred, psf=psf), clean) < 0.7 * rms(blurred, clean)


class TestPhotonCounts:
    @pytest.mark.parametrize("peak", [0.3, 1, 3])
    def test_floats_are_clean_and_keep_the_light(self, rng, peak):
        clean = peak * cells(128)
        noisy = rng.poisson(clean).astype(np.uint16)
        result = tp.denoise(noisy, dtype="float32")
        assert result.dtype == np.float32
        assert rms(result, clean) < rms(noisy, clean) / 3
        assert result.sum() == pytest.approx(noisy.sum(), rel=0.02)

    def test_lone_photons_in_a_dark_field_are_not_kept_as_detail(self, rng):
        clean = frames.cells(rng, 128)
        clean = 0.3 * clean / clean.max()
        noisy = rng.poisson(clean).astype(np.uint16)
        assert rms(tp.denoise(noisy, dtype="float32"), clean) < rms(noisy, clean) / 4

    def test_integers_keep_the_light_and_get_a_warning(self, rng):
        noisy = rng.poisson(cells(128)).astype(np.uint8)
        with pytest.warns(UserWarning, match="--dtype float32"):
            assert tp.denoise(noisy).mean() == pytest.approx(noisy.mean(), rel=0.02)

    def test_units_do_not_matter(self, rng):
        counts = rng.poisson(cells()).astype(float)
        np.testing.assert_allclose((tp.denoise(100 + 7 * counts) - 100) / 7, tp.denoise(counts), atol=1e-4)

    def test_black_and_white_text_is_not_counts(self, rng):
        page = (frames.text(rng, 96) < 0.5).astype(np.uint8)
        np.testing.assert_array_equal(tp.denoise(page), page)


class TestClipping:
    def test_the_formula_agrees_with_scipy(self):
        for height in (0.0, 0.7, 2.5):
            mean = stats.norm(height).expect(lb=0)
            observed, sigma = torch.full((1, 1, 1, 1), 255 - 10 * mean), torch.tensor(10.0)
            signal = unclip(observed, sigma, torch.tensor([[[-torch.inf, 255]]]))
            assert signal.item() == pytest.approx(255 - 10 * height, abs=0.05)

    def test_paper_that_clips_at_white(self, rng):
        clean = np.pad(frames.text(rng, 64) * 268, 32, "maximum")
        noisy = rng.normal(clean, 12).clip(0, 255).round().astype(np.uint8)
        result, paper = tp.denoise(noisy), clean == clean.max()
        assert rms(result, clean) < 0.7 * rms(noisy, clean)
        assert abs((result - clean)[paper].mean()) < 1 < abs((noisy - clean)[paper].mean()) / 3

    def test_noise_that_clips_at_black(self, rng):
        clean = 150 * cells(128)
        noisy = rng.normal(clean, 20).clip(0, 255).round().astype(np.uint8)
        dark = clean < 8
        assert abs((tp.denoise(noisy) - clean)[dark].mean()) < (noisy - clean)[dark].mean() / 3


class TestBayerMosaics:
    @pytest.mark.parametrize("shape", [(160, 160), (131, 147)])
    def test_each_colour_plane_is_denoised_alone(self, rng, shape):
        colours = skimage.data.astronaut()[30 : 30 + shape[0], 130 : 130 + shape[1]] * [1.0, 2.0, 1.2] + 20
        clean = colours[..., 1].copy()
        clean[::2, ::2], clean[1::2, 1::2] = colours[::2, ::2, 0], colours[1::2, 1::2, 2]
        noisy = rng.poisson(clean).astype(np.uint16)
        result = tp.denoise(noisy)
        np.testing.assert_array_equal(result[1::2, ::2], tp.denoise(noisy[1::2, ::2]))
        assert rms(result, clean) < 0.75 * rms(noisy, clean)

    def test_no_other_frame_is_taken_for_one(self):
        assert not [str(each) for each in FRAMES if looks_like_mosaic(torch.from_numpy(each.pixels.astype(float)))]


def test_a_result_that_fails_widely_names_the_option_to_give(rng):
    noisy = rng.normal(100 * frames.periodic(rng, 64), 3)
    with pytest.warns(UserWarning, match="--sigma"):
        result = tp.denoise(noisy, method=lambda image, sigma: torch.zeros_like(image) + image.mean())
    assert rms(result, noisy) < 3


@pytest.mark.parametrize("angle", [0.3, 1.2])
def test_a_faint_lattice_is_not_taken_for_correlated_noise(rng, angle):
    y, x = np.mgrid[:160, :160]
    clean = 100 + 10 * np.cos(2 * np.pi * (y * np.sin(angle) + x * np.cos(angle)) / 3.3)
    noisy = rng.poisson(clean).astype("f4")
    assert rms(tp.denoise(noisy), clean) < rms(noisy, clean) / 2


def test_noise_that_rings_along_the_rows_is_no_lattice(rng):
    taps = 0.8 ** np.arange(12) * np.cos(2 * np.arange(12))
    noise = torch.tensor(ndimage.convolve1d(rng.normal(size=(1, 256, 256)), taps))
    assert tp.NoiseModel.estimate(noise).sigmas.mean() == pytest.approx(noise.std().item(), rel=0.15)


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_an_empty_background_does_not_hide_a_photomultipliers_noise(seed):
    rng = np.random.default_rng(seed)
    scene = frames.cells(rng, 192)
    scene = (scene - np.quantile(scene, rng.uniform(0.3, 0.6))).clip(0)
    photons, gain = rng.poisson(scene / scene.max() * rng.uniform(3, 12) + 0.002), rng.uniform(8, 20)
    pulses = rng.gamma(4 * photons + 1e-9, 0.25)  # each photon's height has a variance of a quarter
    frame = torch.tensor(np.rint(3 + gain * pulses + rng.normal(0, 0.45, scene.shape))).float()[None, None]
    at_four_photons = tp.NoiseModel.estimate(frame).sigma_map(torch.full((1, 1, 1, 1), 3 + 4 * gain)).item()
    assert at_four_photons == pytest.approx(gain * (4 * 1.25) ** 0.5, rel=0.15)


@pytest.mark.parametrize("smear", [0.8, 0.95])
def test_a_crowd_of_faint_stars_is_not_taken_for_smooth_noise(smear):
    rng = np.random.default_rng([5, 5])
    clean = 3000 + rng.uniform(3e3, 2e4) * frames.point_sources(rng, 160, rng.uniform(0.05, 0.15))
    grain = ndimage.gaussian_filter(rng.normal(size=clean.shape), smear)
    noisy = (clean + rng.uniform(20, 80) * grain / grain.std()).astype("f4")
    assert np.std(tp.denoise(noisy) - clean) < 1.02 * np.std(noisy - clean)
