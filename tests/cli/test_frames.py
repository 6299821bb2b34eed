"""The command line's options for scientific frames."""

import numpy as np
import pytest
import tifffile

import torchpatch as tp
from tests.cli.test_commands import run
from tests.support.files import photo, rms

pytestmark = pytest.mark.usefixtures("in_a_folder")


@pytest.mark.parametrize("declared", [False, True])
def test_no_data_stays_and_is_counted(declared):
    heights = photo().astype("i2")
    heights[:5] = heights[20, 20] = 0
    tifffile.imwrite("a.tif", heights, extratags=[(42113, "s", 0, "0", True)] * declared)
    output = run("denoise", "a.tif", "--method", "nlm", *([] if declared else ["--nodata", "0"])).output
    np.testing.assert_array_equal(tifffile.imread("a_denoised.tif") == 0, heights == 0)
    assert f"left {np.sum(heights == 0)} pixels that are not data" in output


def test_no_fill_leaves_the_holes():
    image = photo().astype("f4")
    image[3, 4] = np.nan
    np.save("a.npy", image)
    run("denoise", "a.npy", "--method", "nlm", "--no-fill")
    np.testing.assert_array_equal(np.isnan(np.load("a_denoised.npy")), np.isnan(image))


def test_few_counts_get_one_warning_unless_the_result_is_float():
    np.save("a.npy", np.random.default_rng(0).poisson(0.5, (48, 48)).astype("u2"))
    assert run("denoise", "a.npy", "--method", "nlm").output.count("--dtype float32") == 1
    assert "warning" not in run("denoise", "a.npy", "--method", "nlm", "--dtype", "float32", "--overwrite").output
    assert np.load("a_denoised.npy").std() < 0.2


def test_the_error_map_follows_photon_noise():
    clean = np.where(np.arange(96) < 48, 50.0, 5000.0) + np.zeros((64, 1))
    np.save("a.npy", np.random.default_rng(0).poisson(clean).astype("f4"))
    run("denoise", "a.npy", "--error-map", "error.npy")
    expected = np.load("error.npy").squeeze()
    assert expected[:, 56:].mean() / expected[:, :40].mean() == pytest.approx(100, rel=0.25)  # of estimated levels
    assert rms(np.load("a_denoised.npy")[:, 56:], clean[:, 56:]) < 5000**0.5 / 2


def test_a_saved_model_is_used():
    np.save("a.npy", photo())
    tp.save(tp.NLM(bandwidth=3.0), "model.pt")
    run("denoise", "a.npy", "--model", "model.pt", "--sigma", "15")
    np.testing.assert_array_equal(np.load("a_denoised.npy"), tp.denoise(photo(), 15, method=tp.NLM(bandwidth=3.0)))
    assert "--model" in run("denoise", "a.npy", "--model", "model.pt", "--method", "nlm", status=2).output
    assert "missing.pt" in run("denoise", "a.npy", "--model", "missing.pt", status=1).output


def test_a_stack_that_is_overwritten_window_by_window_gets_the_result_of_a_copy():
    stack = np.random.default_rng(0).normal(photo(24, 32), 15, (30, 24, 32)).astype("f4")
    tifffile.imwrite("a.tif", stack)
    run("denoise", "a.tif", "--method", "nlm", "--frames", "5", "--sigma", "15")
    np.testing.assert_array_equal(tifffile.imread("a_denoised.tif"), tp.denoise(stack, 15, method="nlm", frames=5))
    np.testing.assert_array_equal(tifffile.imread("a.tif"), stack)
