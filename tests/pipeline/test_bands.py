"""Cubes of many bands, which the default method takes in groups."""

from unittest import mock

import numpy as np
import pytest
import torch

import torchpatch as tp
from tests.support.files import photo, rms

BANDS = 19
CLEAN = photo(32, 32, sigma=0)[..., None] + 20.0 * np.arange(BANDS)
SIGMAS = np.linspace(5, 20, BANDS)
NOISY = np.random.default_rng(0).normal(CLEAN, SIGMAS).astype("f4")


def shares_left(result, bands=range(BANDS)):
    return np.array([rms(result[..., band], CLEAN[..., band]) / SIGMAS[band] for band in bands])


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["estimated", "sigma", "model"])
def test_every_band_is_denoised_at_its_own_level_and_only_a_few_at_once(noise):
    batch = torch.from_numpy(NOISY - CLEAN.astype("f4")).movedim(-1, 0)
    options = {"sigma": {"sigma": SIGMAS}, "model": {"noise": tp.NoiseModel.estimate(batch)}}.get(noise, {})
    with mock.patch.object(tp.WienerNet, "estimate", autospec=True, side_effect=tp.WienerNet.estimate) as estimate:
        result = tp.denoise(NOISY, channel_axis=-1, **options)
    assert [call.args[1].image.shape[1] for call in estimate.call_args_list] == [7, 6, 6]
    assert shares_left(result).max() < 0.75


def test_a_named_method_is_still_its_module_on_all_the_bands():
    batch = torch.from_numpy(NOISY).movedim(-1, 0)
    torch.testing.assert_close(tp.denoise(batch, 10, method="nlm"), tp.NLM()(batch, 10))


@pytest.mark.parametrize("missing", [slice(4, 14), slice(1, None, 3)])
def test_bands_with_no_data_cost_the_others_nothing(missing):
    cube = NOISY.copy()
    cube[..., missing] = np.nan
    result = tp.denoise(cube, SIGMAS, channel_axis=-1)
    assert shares_left(result, sorted({*range(BANDS)} - {*range(BANDS)[missing]})).max() < 0.75


def test_each_band_keeps_its_own_psf():
    sharp = torch.from_numpy(CLEAN[..., :9]).float().movedim(-1, 0)[None]
    psf = torch.zeros(9, 3, 3)
    psf[:, 1, 1] = 0.6
    psf.view(9, 9)[range(9), range(9)] += 0.4  # each band is smeared in a direction of its own
    blurred = tp.Deblur(psf=psf).blur(sharp)
    result = tp.denoise(blurred, 0.5, psf=psf[None])
    assert rms(result, sharp) < 0.5 * rms(blurred, sharp)
