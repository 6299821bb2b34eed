"""`Deblur`: its least-squares step against dense solves, and what it does to blurred scenes."""

import io

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import torch
from PIL import Image
from torch.testing import assert_close

import torchpatch as tp
from tests.support.images import add_noise, blurred_openly, psnr, scene, shapes
from torchpatch.denoisers.deblur.canvas import Canvas
from torchpatch.denoisers.deblur.levels import least_sigma
from torchpatch.denoisers.deblur.solver import Problem

LOPSIDED = torch.tensor([[0.1, 0.5, 0.2, 0.0], [0.3, 0.9, 1.4, 0.2]], dtype=torch.float64)
SHAKE = tp.motion_psf(11, 30) * torch.linspace(0.3, 1, 13)


def small(**options):
    return tp.Deblur(tp.NLM(patch_size=3, search_size=3), steps=3, **options).double()


@pytest.fixture(scope="module")
def deblur():
    return tp.Deblur().requires_grad_(False)


@pytest.mark.parametrize("floor", [-9, 0.4])
@pytest.mark.parametrize(("frame", "sides"), [((6, 7), (2, 4)), ((3, 4, 3), (3, 2, 3))])
def test_the_solver_reaches_the_dense_solution(frame, sides, floor):
    canvas, psf, pull = Canvas.around(frame, sides), torch.rand(sides).double(), torch.tensor(0.05).double()
    blurred, weights = torch.rand(1, 1, *frame).double(), torch.rand(1, 1, *frame).double().sub(0.2).clamp_min(0)
    target = torch.rand(1, 1, *canvas.size).double()
    problem = Problem(canvas, canvas.transfer(psf, target), canvas.extend(blurred), torch.tensor(floor), None)
    state = problem.start()
    for _ in range(40):
        state = problem.solve(state, target, canvas.embed(weights), pull, pull)

    inside = tuple(slice(start, start + length) for start, length in zip(canvas.before, frame, strict=True))
    units = np.eye(target.numel()).reshape(-1, *canvas.size)
    blur = np.stack(
        [scipy.ndimage.convolve(unit, psf / psf.sum(), mode="constant")[inside].ravel() for unit in units], 1
    )
    root, pulled = weights.sqrt().flatten().numpy(), pull.sqrt().item()
    matrix = np.vstack([root[:, None] * blur, pulled * np.eye(target.numel())])
    values = np.concatenate([root * blurred.flatten().numpy(), pulled * target.flatten().numpy()])
    expected = scipy.optimize.lsq_linear(matrix, values, (floor, np.inf), method="bvls").x
    np.testing.assert_allclose(state.sharp.flatten(), expected, atol=1e-6)


def test_blur_is_a_convolution_with_mirrored_borders():
    volume, psf = torch.rand(1, 1, 4, 5, 6).double(), torch.rand(3, 2, 4)
    expected = scipy.ndimage.convolve(volume[0, 0], psf.double() / psf.double().sum(), mode="mirror")
    np.testing.assert_allclose(small(psf=psf).blur(volume)[0, 0], expected)


@pytest.mark.slow
@pytest.mark.parametrize(("psf", "gain"), [(SHAKE, 9), (tp.disc_psf(4), 5)])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_wide_blur_is_undone_up_to_the_borders(deblur, psf, gain, channels):
    sharp, blurred = blurred_openly(shapes(76, 76, channels), psf)
    result, rim = deblur(add_noise(blurred, 0.01), 0.01, psf=psf), torch.ones(sharp.shape[2:], dtype=torch.bool)
    rim[4:-4, 4:-4] = False
    assert psnr(result, sharp) > psnr(blurred, sharp) + gain
    assert psnr(result[..., rim], sharp[..., rim]) > psnr(blurred[..., rim], sharp[..., rim]) + gain / 2


@pytest.mark.parametrize("std", [0.5, 1.5])
def test_it_beats_cawf_on_a_narrow_blur(deblur, std):
    sharp, blurred = blurred_openly(shapes(52, 52), psf := tp.gaussian_psf(std))
    noisy = add_noise(blurred, 0.03)
    assert psnr(deblur(noisy, 0.03, psf=psf), sharp) > psnr(tp.CAWF.preset("blur", psf=psf)(noisy, 0.03), sharp) + 1


def test_any_function_can_be_the_prior_and_sees_the_images_units():
    sharp, blurred = blurred_openly(1000 + 255 * shapes(60, 60), SHAKE)
    calls = []

    def prior(noisy, sigma):
        calls.append((noisy.mean().item(), sigma.shape, noisy.shape[-1] % 32))
        return tp.functional.nlm(noisy, sigma, search_size=7)

    assert psnr(tp.Deblur(prior)(add_noise(blurred, 2), 2, psf=SHAKE), sharp) > psnr(blurred, sharp) + 4
    assert [(mean > 1000, *rest) for mean, *rest in calls] == [(True, (1,), 0)] * 8


def test_with_no_psf_it_only_denoises():
    layer, noisy = small(), add_noise(scene(dtype=torch.float64))
    assert torch.equal(layer(noisy, 0.1), layer.denoiser(noisy, 0.1))


def test_each_image_and_channel_may_have_its_own_psf():
    layer, psfs = tp.Deblur(lambda noisy, _: noisy, steps=3), 0.5 + torch.rand(2, 2, 3, 3).double()
    noisy = scene(12, 13, 1, dtype=torch.float64).expand(2, 2, -1, -1)
    expected = torch.stack([layer(noisy[0, :1], 0.01, psf=psf) for psf in psfs.flatten(0, 1)]).view_as(noisy)
    assert_close(layer(noisy, 0.01, psf=psfs), expected)
    assert_close(layer(noisy, 0.01, psf=psfs[0]), expected[:1].expand_as(noisy))


def test_a_volume_is_deconvolved_along_its_depth(deblur):
    psf = tp.gaussian_psf(1.5, size=7)[3, :, None, None] * tp.gaussian_psf(0.8, size=5)
    scene = torch.zeros(1, 1, 22, 20, 20)
    scene[..., 8, 4:16, 5:15] = scene[..., 13, 6:14, 4:16] = scene[..., 6:16, 9:11, 9:11] = 1
    sharp, blurred = blurred_openly(scene, psf)
    assert psnr(deblur(add_noise(blurred, 0.005), 0.005, psf=psf), sharp) > psnr(blurred, sharp) + 12


def test_missing_pixels_drop_out(deblur):
    sharp, blurred = blurred_openly(shapes(60, 60), SHAKE)
    noisy, mask = add_noise(blurred, 0.01), torch.rand(48, 48) > 0.3
    result = deblur(noisy.masked_fill(~mask, 50), 0.01, psf=SHAKE, mask=mask)
    assert_close(result, deblur(noisy.masked_fill(~mask, torch.nan), 0.01, psf=SHAKE))
    assert psnr(result, sharp) > psnr(blurred, sharp) + 7


@pytest.mark.slow
def test_a_saturated_lamp_does_not_ring(deblur):
    scene = shapes(60, 60)
    scene[..., 28:32, 28:32] = 12
    sharp, blurred = blurred_openly(scene, SHAKE)
    clipped = add_noise(blurred, 0.01).clamp_max(1)
    told, untold = (deblur(clipped, 0.01, psf=SHAKE, saturation=level).clamp(0, 1) for level in (1, None))
    assert psnr(told, sharp.clamp(0, 1)) > psnr(untold, sharp.clamp(0, 1)) + 3


def test_stars_on_a_sloping_sky_get_no_ring_and_keep_their_flux(deblur):
    stars, sky, psf = torch.zeros(1, 1, 72, 72), 100 + 0.2 * torch.arange(72.0), tp.gaussian_psf(1.8)
    stars[..., 12::24, 12::24] = torch.logspace(4, 5.7, 9).view(3, 3)
    expected = sky + tp.Deblur(tp.NLM(), psf=psf).blur(stars)
    noisy = torch.poisson(expected)
    light = deblur(noisy, expected.sqrt(), psf=psf) - sky
    flux = torch.nn.functional.avg_pool2d(light[..., 6:, 6:], 13, 24, divisor_override=1)
    assert light.min() > -25
    assert_close(flux, stars[..., 12::24, 12::24], rtol=0.05, atol=0)
    assert (light[..., 12::24, 12::24] > 2 * (noisy - sky)[..., 12::24, 12::24]).all()


def test_thin_dark_lines_are_not_held_up_by_the_bound(deblur):
    page = torch.ones(1, 1, 72, 72)
    page[..., 20:50, 24] = page[..., 40, 30:55] = 0
    sharp, blurred = blurred_openly(page, psf := tp.disc_psf(5))
    assert deblur(add_noise(blurred, 0.003), 0.003, psf=psf)[sharp == 0].mean() < 0.25


def test_each_part_is_restored_at_its_own_noise(deblur):
    sharp, blurred = blurred_openly(shapes(60, 108) + 0.03 * torch.randn(60, 108), SHAKE)
    sigma = torch.where(torch.arange(96) < 48, 0.002, 0.05).expand(48, 96)
    results = [deblur(add_noise(blurred, sigma), told, psf=SHAKE)[..., :36] for told in (sigma, sigma.mean())]
    assert psnr(results[0], sharp[..., :36]) > psnr(results[1], sharp[..., :36]) + 1


@pytest.mark.parametrize("quality", [40, 85])
def test_jpeg_compression_counts_as_noise(quality):
    blurred = blurred_openly(255 * shapes(140, 140), tp.disc_psf(3))[1].round()
    Image.fromarray(blurred[0, 0].byte().numpy()).save(stored := io.BytesIO(), "JPEG", quality=quality)
    compressed = torch.from_numpy(np.array(Image.open(stored)))[None, None].float()
    error, plain = (compressed - blurred).std(), least_sigma(blurred)
    assert 0.8 * error < least_sigma(compressed[..., 3:, 5:]) < max(2 * error, 1.1 * plain)


class TestGradients:
    @pytest.mark.slow
    @pytest.mark.parametrize("shape", [(1, 2, 7, 8), (1, 1, 3, 5, 6)])
    def test_they_reach_the_image_sigma_and_the_psf(self, shape):
        layer, mask = small(), torch.rand(shape) > 0.1
        psf = LOPSIDED.clone() if len(shape) == 4 else torch.rand(2, 3, 3).double()
        values = [torch.rand(shape).double(), 0.02 + 0.02 * torch.rand(shape[2:]).double(), psf]

        def run(noisy, sigma, psf):
            return layer(noisy, sigma, psf=psf, mask=mask, floor=0.2, saturation=0.9)

        assert torch.autograd.gradcheck(run, [value.requires_grad_() for value in values], eps=1e-7, fast_mode=True)

    @pytest.mark.slow
    def test_a_width_is_found_by_descent(self):
        sharp, blurred = blurred_openly(shapes(40, 40), tp.gaussian_psf(1.4, size=9))
        layer, width = tp.Deblur(tp.NLM(search_size=5), steps=4), torch.tensor(0.9, requires_grad=True)
        optimizer = torch.optim.Rprop([width], 0.1)
        for _ in range(10):
            optimizer.zero_grad()
            (layer(blurred, 0.003, psf=tp.gaussian_psf(width, size=9)) - sharp).square().mean().backward()
            optimizer.step()
        assert width.item() == pytest.approx(1.4, abs=0.2)

    def test_the_inner_iterations_are_not_stored(self, monkeypatch):
        def stored(iterations):
            monkeypatch.setattr("torchpatch.denoisers.deblur.solver._ITERATIONS", iterations)
            saved = []
            with torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(tensor) or tensor, lambda x: x):
                small(psf=LOPSIDED)(scene(dtype=torch.float64).requires_grad_(), 0.1)
            return sum(tensor.numel() > 0 for tensor in saved)  # older checkpoints save an empty one too

        assert stored(52) - stored(12) <= 3 * 40 / 2


@pytest.mark.parametrize("psf", [None, SHAKE, torch.nn.Parameter(torch.rand(2, 3, 3))])
def test_it_is_saved_and_loaded(tmp_path, psf):
    layer, noisy = tp.Deblur(tp.NLM(search_size=3), psf=psf, steps=2), add_noise(scene(16, 16, 2))
    layer.weights = [0.3, 0.4]
    tp.save(layer, tmp_path / "deblur.pt")
    assert torch.equal(tp.load(tmp_path / "deblur.pt")(noisy, 0.1), layer(noisy, 0.1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tp.Deblur(steps=0), "steps must be"),
        (lambda: tp.Deblur(tp.Blind(tp.NLM())), "put Blind around Deblur"),
        (lambda: small(psf=torch.ones(5, 3, 3))(scene(), 0.1), "A 3-D PSF needs a volume"),
        (lambda: small(psf=torch.eye(2)[..., None, None].expand(2, 2, 3, 3))(scene(8, 8, 2, 2), 0.1), "sums to zero"),
        (lambda: tp.Deblur(lambda noisy, _: noisy[0], psf=SHAKE)(scene(), 0.1), "denoiser was given shape"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
