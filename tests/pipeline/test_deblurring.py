"""A PSF in `denoise` and on the command line."""

import numpy as np
import pytest
import tifffile
import torch
from typer.testing import CliRunner

import torchpatch as tp
from tests.support.images import add_noise, blurred_openly, psnr, shapes
from torchpatch.cli import app
from torchpatch.pipeline import deblurring, srgb

DISC = tp.disc_psf(3).float()
CIGAR = (tp.gaussian_psf(1.5, size=7)[3, :, None, None] * tp.gaussian_psf(0.8, size=5)).float()


def pair(height=54, width=54, channels=1, psf=DISC, sigma=0.005):
    sharp, blurred = blurred_openly(shapes(height, width, channels), psf)
    return sharp[0], add_noise(blurred, sigma)[0]


def volume(depth=22):
    scene = torch.zeros(1, 1, depth, 20, 20)
    scene[..., 5::6, 4:16, 5:15] = 2000
    sharp, blurred = blurred_openly(scene + 20, CIGAR)
    return sharp[0, 0], torch.poisson(blurred[0, 0])


def run(*arguments, status=0):
    result = CliRunner().invoke(app, ["denoise", *map(str, arguments)])
    assert result.exit_code == status, result.output
    return " ".join(result.output.split())


@pytest.mark.slow
def test_auto_is_deblur_and_a_named_method_is_not():
    _, blurred = pair()
    with torch.no_grad():
        assert psnr(tp.denoise(blurred - 1, 0.005, psf=DISC), tp.Deblur(psf=DISC)(blurred - 1, 0.005)) > 70
        expected = tp.CAWF.preset("blur", psf=DISC)(blurred, 0.005)
    assert psnr(tp.denoise(blurred, 0.005, psf=DISC, method="cawf"), expected) > 70


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.005, None])
def test_tiles_leave_no_seam(sigma):
    _, blurred = pair(46, 330)
    whole, tiled = (tp.denoise(blurred, sigma, psf=DISC, tile_size=size) for size in (600, 120))
    assert 0 < (whole - tiled).abs().max() < 0.005  # the noise
    assert psnr(tiled, whole) > 68


@pytest.mark.slow
def test_each_channel_and_each_image_may_have_its_own_psf():
    psfs = torch.stack([tp.motion_psf(6, angle, size=7) for angle in (0, 60, 120)]).float()
    sharp, blurred = (torch.cat(each) for each in zip(*(pair(38, 38, psf=psf) for psf in psfs), strict=True))
    results = [
        tp.denoise(blurred, 0.005, psf=psfs),
        torch.from_numpy(tp.denoise(blurred.movedim(0, -1).numpy(), 0.005, psf=psfs.movedim(0, -1))).movedim(-1, 0),
        torch.from_numpy(tp.denoise(blurred.numpy(), 0.005, psf=psfs[:, None])),
    ]
    assert all(psnr(result, sharp) > psnr(blurred, sharp) + 7 for result in results)


def test_a_measured_psf_is_prepared_with_a_warning():
    _, blurred = pair(psf=(psf := tp.gaussian_psf(1.2, size=21).float()))
    with pytest.warns(UserWarning, match="background of 100 and is off centre .* has made it ready"):
        result = tp.denoise(blurred, 0.005, psf=100 + 9000 * psf.roll((4, -3), (0, 1)))
    assert psnr(result, tp.denoise(blurred, 0.005, psf=psf)) > 45


@pytest.mark.slow
@pytest.mark.parametrize("is_linear", [False, True])
def test_a_photograph_is_deblurred_in_the_light_in_which_it_was_blurred(is_linear):
    scene, psf = (1.4 * shapes(80, 80) - 0.2).clamp(0.03, 0.97), tp.motion_psf(9, 20)
    both = blurred_openly(srgb.to_linear(scene, 1) if is_linear else scene, psf)
    sharp, blurred = (srgb.from_linear(each, 1) if is_linear else each for each in both)
    pixels = add_noise(255 * blurred, 1).round()
    result, as_stored = (tp.denoise(each, 1, psf=psf, dtype="float32") / 255 for each in (pixels.byte(), pixels))
    assert psnr(result, sharp) > psnr(as_stored, sharp) + 2 if is_linear else psnr(result, as_stored) > 60


def test_stars_of_8_bits_keep_their_flux():
    scene, psf = torch.full((1, 1, 56, 56), 20.0), tp.gaussian_psf(1.3, size=9)
    scene[..., 16::22, 16::22] = 1500
    pixels = add_noise(blurred_openly(scene, psf)[1], 2).round()
    result = tp.denoise(pixels.byte(), psf=psf, dtype="float32")
    assert result.max() > 2 * pixels.max()
    assert (result - 20).sum().item() == pytest.approx((pixels - 20).sum().item(), rel=0.1)


def test_a_hot_pixel_and_a_hole_leave_no_ghosts():
    _, blurred = pair()
    expected = tp.denoise(blurred, 0.005, psf=DISC)
    blurred[0, 10, 10], blurred[0, 30:32, 30:32] = 1.5, torch.nan
    result = tp.denoise(blurred, 0.005, psf=DISC)
    assert result[0, 10, 10] == 1.5
    result[0, 10, 10] = expected[0, 10, 10]
    assert psnr(result, expected) > 42


@pytest.mark.slow
def test_a_deep_volume_is_deconvolved_in_windows(monkeypatch):
    sharp, counts = volume(70)
    monkeypatch.setattr(deblurring, "_MOST_PAGES", 24)
    windowed = torch.from_numpy(tp.denoise(counts.numpy(), psf=CIGAR))
    monkeypatch.undo()
    whole = tp.denoise(counts, psf=CIGAR)
    assert psnr(whole, sharp) > psnr(counts, sharp) + 8
    assert np.inf > psnr(windowed, whole) > psnr(whole, sharp) + 15


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((9, 9), {"psf": CIGAR}, "is 3-D, but the image is one page"),
        ((5, 9, 9), {"psf": CIGAR, "method": "cawf"}, "only with the method auto"),
        ((5, 9, 9), {"psf": DISC.expand(2, 1, -1, -1)}, "for 2 images, but there are 5"),
        ((32, 32), {"psf": np.ones((1, 1601))}, "the limit is 257"),
    ],
)
def test_a_psf_that_does_not_fit_is_refused(shape, options, message):
    with pytest.raises(ValueError, match=message):
        tp.denoise(np.zeros(shape), 0.1, **options)


class TestCommandLine:
    @pytest.fixture(autouse=True)
    def _in_a_folder(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)

    @pytest.mark.parametrize(("formula", "psf"), [("disc:3", DISC), ("motion:7,40", tp.motion_psf(7, 40))])
    def test_a_formula(self, formula, psf):
        sharp, blurred = pair(psf=psf)
        np.save("in.npy", blurred[0].numpy())
        assert "(deblur," in run("in.npy", "-o", "out.npy", "--psf", formula)
        assert psnr(torch.from_numpy(np.load("out.npy")), sharp) > psnr(blurred, sharp) + 5

    @pytest.mark.parametrize("formula", ["disc:", "disc:-1", "disc:1,2", "motion:far"])
    def test_a_bad_formula(self, formula):
        np.save("in.npy", np.zeros((8, 8)))
        assert "--psf" in run("in.npy", "--psf", formula, status=2)

    def test_an_error_map_keeps_cawf(self):
        np.save("in.npy", pair(20, 20)[1][0].numpy())
        assert "(cawf," in run("in.npy", "--sigma", 0.01, "--blur", 1, "--error-map", "error.npy")

    @pytest.mark.slow
    def test_a_hyperstack_is_deconvolved_along_z_and_a_wrong_voxel_size_is_named(self):
        sharp, counts = volume()
        both = np.stack([counts.numpy(), counts.flip(0).numpy()], 1)
        for name, values, axes, step in (("in.tif", both, "ZCYX", 0.3), ("psf.tif", CIGAR.numpy(), "ZYX", 0.2)):
            tifffile.imwrite(name, values, imagej=True, resolution=(10, 10), metadata={"axes": axes, "spacing": step})
        said = run("in.tif", "-o", "out.tif", "--psf", "psf.tif")
        first, second = torch.from_numpy(tifffile.imread("out.tif")).unbind(1)
        assert "voxel size is 0.1 × 0.1 × 0.2 (X, Y, Z), but the image's is 0.1 × 0.1 × 0.3" in said
        assert min(psnr(first, sharp), psnr(second.flip(0), sharp)) > psnr(counts, sharp) + 8


def test_tuning_is_skipped_since_it_would_amplify_the_noise():
    blurred, options = torch.rand(1, 24, 24), {"sigma": 0.05, "psf": tp.gaussian_psf(1.0)}
    with pytest.warns(UserWarning, match="deblur was not tuned"):
        tuned = tp.denoise(blurred, tune=True, **options)
    assert torch.equal(tuned, tp.denoise(blurred, **options))
    assert not torch.equal(tuned, blurred)
