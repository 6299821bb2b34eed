"""The parts of the noise estimator, on noise whose parameters are known."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw
from scipy import fft, ndimage

import torchpatch as tp
from benchmarks import cameras, frames
from benchmarks.topics.noise_model import as_image, denoise, levels, moved
from tests.support.files import rms
from torchpatch.noise.estimate.blocks import Blocks
from torchpatch.noise.estimate.channel import KNOTS, Estimate
from torchpatch.noise.estimate.features import BAND_EDGES, band_energies
from torchpatch.noise.estimate.network import regress
from torchpatch.noise.estimate.verdict import decide


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def photograph():
    """At half its size, which averages most of its own grain away."""
    return skimage.data.astronaut().reshape(256, 2, 256, 2, 3).mean((1, 3, 4))


def estimate(pixels):
    return tp.NoiseModel.estimate(as_image(pixels))


def decibels(result, other, clean):
    return 20 * math.log10(rms(result, clean) / rms(other, clean))


def test_blocks_lie_where_they_say():
    rows, columns = torch.meshgrid(torch.arange(90.0) + 0.5, torch.arange(333.0) + 0.5, indexing="ij")
    blocks = Blocks.of(torch.stack([rows / 90, columns / 333]).expand(3, -1, -1, -1), 400)
    assert 200 < blocks.pixels.shape[1] <= 400
    torch.testing.assert_close(blocks.pixels.mean((2, 3)).T, blocks.places)


def test_band_energies_agree_with_scipy(rng):
    block, bands = rng.normal(size=(16, 16)), [slice(*ends) for ends in itertools.pairwise(BAND_EDGES)]
    expected = [np.mean(fft.dctn(block, norm="ortho")[band] ** 2) for band in itertools.product(bands, bands)]
    np.testing.assert_allclose(band_energies(torch.tensor(block)), expected, rtol=1e-5)


def test_the_regression_is_least_squares_with_a_row_for_each_ridge(rng):
    terms, estimates, precisions, ridges = rng.normal(size=(30, 4)), rng.normal(size=30), rng.random(30), rng.random(4)
    rows = np.vstack([terms * precisions[:, None] ** 0.5, np.diag(ridges**0.5)])
    expected = np.linalg.lstsq(rows, np.r_[estimates * precisions**0.5, np.zeros(4)], rcond=None)[0]
    np.testing.assert_allclose(regress(*map(torch.tensor, (terms, estimates, precisions, ridges))), expected, rtol=1e-5)


def test_the_verdict_tells_sure_from_clean_from_unsure():
    narrow = Estimate(np.arange(KNOTS), np.full(KNOTS, 10.0), (0.05, 0.05), span=255)
    sure, wide = decide(narrow), decide(replace(narrow, margins=(2, 2)))
    clean, undecided = decide(replace(narrow, clean=0.99)), decide(replace(narrow, clean=0.8))
    assert [each.sure for each in (sure, wide, clean, undecided)] == [True, False, True, False]
    assert wide.lower[0] <= wide.sigmas[0] < sure.sigmas[0] == pytest.approx(10, rel=0.01)
    assert (clean.sigmas[0], clean.upper[0], undecided.sigmas[0]) == (0, 0, 0)
    assert undecided.upper[0] > 10


@pytest.mark.slow
@pytest.mark.parametrize("smear", [0, 0.8])
def test_the_bounds_hold_and_narrow_as_the_frame_grows(rng, photograph, smear):
    held, widths = [], {32: [], 128: []}
    for side in [32, 128] * 15:
        top, left = rng.integers(256 - side, size=2)
        clean, sigma = photograph[top : top + side, left : left + side], rng.uniform(4, 20)
        noise = ndimage.gaussian_filter(rng.normal(size=clean.shape), smear, mode="wrap")
        lower, _, upper = levels(estimate(clean + sigma * noise / noise.std()), clean)
        held.append(lower <= sigma <= upper)
        widths[side].append((upper - lower) / sigma)
    assert np.mean(held) >= 0.8
    assert np.median(widths[128]) < min(np.median(widths[32]), 0.35)


def test_plain_noise_gets_no_part_that_it_does_not_need(rng, photograph):
    model = estimate(rng.normal(photograph, 10))
    assert (model.frame_factor, bool(model.is_unsure), bool(model.is_clean)) == (None, False, False)
    assert model.sigmas.min() == model.sigmas.max() == pytest.approx(10, rel=0.04)
    torch.testing.assert_close(model.spectrum, torch.ones_like(model.spectrum))


@pytest.mark.slow
@pytest.mark.parametrize("smear", [0, 0.7])
def test_a_moved_frame_gets_the_same_estimate(rng, photograph, smear):
    noisy = photograph + 12 * ndimage.gaussian_filter(rng.normal(size=photograph.shape), smear)
    for name, pixels in moved(noisy):
        assert estimate(pixels).sigmas.mean() == pytest.approx(estimate(noisy).sigmas.mean().item(), rel=0.03), name


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["ramp", "corners", "centre", "seam"])
def test_an_uneven_level_costs_little_against_the_true_map(rng, photograph, shape):
    y, x = np.mgrid[-1:1:256j, -1:1:256j]
    bowl = x**2 + y**2
    sigma = {
        "ramp": 15 + 12 * y,
        "corners": 5 + 12 * bowl,
        "centre": 5 + 20 * np.exp(-3 * bowl),
        "seam": 4 + 16 * (x < 0.4),
    }
    noisy = rng.normal(photograph, sigma[shape]).astype("f4")
    result, told = tp.denoise(noisy), tp.denoise(noisy, sigma[shape].astype("f4"))
    assert decibels(result, told, photograph) < 0.5
    assert decibels(result, noisy, photograph) < -4


def test_spikes_of_any_height_do_not_mislead(rng):
    noisy = rng.normal(size=(64, 64))
    noisy[5, 5], noisy[40, 40] = 3e38, -3e38
    assert estimate(noisy).sigmas.median().item() == pytest.approx(1, rel=0.06)


def test_fine_noise_on_coarse_noise_is_found_whole(rng):
    clean = 100 * frames.cells(rng, 192)
    coarse = ndimage.gaussian_filter(rng.normal(size=clean.shape), 2)
    model = estimate(rng.normal(clean, 10) + 7 * coarse / coarse.std())
    power = model.sigmas.mean() ** 2 * model.spectrum[0, 0]
    assert power[8:, 8:].mean() == pytest.approx(100, rel=0.1)
    # This frequency has a period of 32 pixels, and the estimator sees blocks of 16.
    assert power[1, 1] == pytest.approx(100 + 49 * 16 * np.pi * np.exp(-8 * (np.pi / 16) ** 2), rel=0.5)


def test_a_camera_that_smooths_and_compresses(rng):
    shots = cameras.shoot(rng, skimage.data.coffee()[100:292, 200:392], "bilateral")
    model = estimate(shots[0])
    assert model.linked
    assert levels(model, shots.mean(0))[1] == pytest.approx(shots.var(0, ddof=1).mean() ** 0.5, rel=0.2)


@pytest.mark.parametrize("strokes", [300, 1500])
def test_a_clean_drawing_that_fills_the_frame_stays_or_gets_a_warning(rng, strokes):
    sheet = Image.new("L", (400, 400), 255)
    for centre, radius in zip(rng.uniform(0, 400, (strokes, 2)), rng.uniform(5, 40, strokes), strict=True):
        ImageDraw.Draw(sheet).arc([*(centre - radius), *(centre + radius)], *rng.uniform(0, 360, 2), 0)
    drawing = np.array(sheet.resize((160, 160), Image.LANCZOS))
    assert estimate(drawing).is_unsure or rms(denoise(drawing)[0], drawing) < 2


def test_a_grey_scan_keeps_its_colour_overlay_and_its_lettering(rng, photograph):
    y, x = np.mgrid[:256, :256]
    fan = (np.abs(x - 128) < 20 + y / 2) & (y > 40)
    clean = fan * (40 + photograph / 2)
    scan = Image.fromarray((fan * rng.normal(clean, 8)).clip(0, 255).astype("u1")).convert("RGB")
    ImageDraw.Draw(scan).multiline_text((4, 2), "GAIN 42 dB  DEPTH 14 cm\n7.5 MHz", "white")
    for left, top, green in rng.integers(90, 170, (12, 3)):
        ImageDraw.Draw(scan).ellipse((left, top, left + 9, top + 5), (255, green, 0))
    scan = np.array(scan)
    result, is_grey = denoise(scan)[0], np.ptp(scan, axis=2) == 0
    assert rms(result[fan & is_grey, 1], clean[fan & is_grey]) < 5.5
    assert np.mean(np.ptp(result[is_grey], axis=1) > 4) < 0.002
    assert rms(result[~is_grey], scan[~is_grey]) < 8
    assert rms(result[:30], scan[:30]) < 2


class TestPages:
    @pytest.fixture
    def still(self, photograph):
        return torch.tensor(photograph[40:136, 60:156]).float().expand(8, 1, -1, -1)

    def test_pages_with_one_noise_share_the_model(self, still):
        pages = still + 10 * torch.randn_like(still)
        model = tp.NoiseModel.estimate(pages, pooled=True)
        assert all(model.for_page(page) is model for page in pages)

    @pytest.mark.slow
    @pytest.mark.parametrize(
        "sigmas", [torch.linspace(4, 30, 8), torch.tensor([20.0, 4] * 4)], ids=["rising", "in turn"]
    )
    def test_each_page_gets_its_level_under_one_transform(self, still, sigmas):
        pages = still + sigmas.view(-1, 1, 1, 1) * torch.randn_like(still)
        pooled = tp.NoiseModel.estimate(pages, pooled=True)
        models = [pooled.for_page(page) for page in pages]
        assert all(model.shares_transform_with(pooled) for model in models), (pooled, models)
        torch.testing.assert_close(tp.NoiseModel.cat(models).sigma_map(still).mean((1, 2, 3)), sigmas, rtol=0.2, atol=0)

    def test_a_page_with_another_spectrum_gets_its_own_model(self, still):
        pooled = tp.NoiseModel.estimate(still + 10 * torch.randn_like(still), pooled=True)
        noise = torch.nn.functional.avg_pool2d(20 * torch.randn(1, 97, 97), 2, 1)
        assert pooled.for_page(still[0] + noise).spectrum.std() > 0.5
        with pytest.raises(ValueError, match="one page"):
            pooled.for_page(still)
