"""`(B, C, D, H, W)`: the search across pages against plain loops, and the contract in 3-D."""

import itertools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpatch as tp
from tests.support import derivatives
from tests.support.budget import set_budget
from tests.support.cascade_reference import literal_match, window
from tests.support.images import add_noise, psnr, scene
from tests.support.nlm_reference import box_kernel, whiteness_dissimilarity
from torchpatch.ops.grid import PatchGrid, binomial_blur
from torchpatch.ops.tracking import find_motion, match_across
from torchpatch.ops.volume_layout import to_montage


def configured(denoiser, **attributes):
    for name, value in attributes.items():
        setattr(denoiser, name, value)
    return denoiser


DENOISERS = {
    "cascade": tp.Cascade,
    "cascade-net": tp.CascadeNet,
    "cawf": tp.CAWF,
    "nlm": lambda: tp.NLM(search_size=7),
    "wdm-nlm": lambda: tp.NLM(search_size=7, distance="wdm", self_weight="max"),
    "wiener-net": tp.WienerNet,
}


@pytest.fixture(params=DENOISERS)
def denoiser(request, device):
    return DENOISERS[request.param]().to(device)


def still(pages=3, height=14, width=15, channels=1, batch=1, dtype=torch.float64):
    return scene(height, width, channels, batch, dtype)[:, :, None].repeat(1, 1, pages, 1, 1)


def literal_search(volume, side, stride, search_size, count, frames):
    """Each group as (page, row, column), by its reference. `sorted` and `min` keep the first of a tie."""
    pages, height, width = volume.shape[1:]
    groups = {}
    for page in range(pages):
        first = min(max(page - frames // 2, 0), pages - frames)
        for group in literal_match(volume[:, page], side, stride, search_size, count):

            def distance(place, page=page, own=group[0]):
                difference = volume[:, place[0]][window(place[1:], side)] - volume[:, page][window(own, side)]
                return np.square(difference).sum() * (0.7 if place[1:] == own else 1)

            candidates = [(page, *corner) for corner in group]
            for others in (range(page + 1, first + frames), range(page - 1, first - 1, -1)):
                row, column = group[0]
                for other in others:
                    rows = range(max(row - 3, 0), min(row + 3, height - side) + 1)
                    columns = range(max(column - 3, 0), min(column + 3, width - side) + 1)
                    near = list(itertools.product([other], rows, columns))
                    _, row, column = min(near, key=distance)
                    candidates += near
            groups[candidates[0]] = sorted(candidates, key=distance)[:count]
    return groups


@pytest.mark.slow
@pytest.mark.parametrize(("pages", "frames"), [(2, 2), (5, 3), (5, 4)])
@pytest.mark.parametrize("flat", [False, True])
def test_the_search_equals_a_literal_loop(backend, monkeypatch, pages, frames, flat):
    set_budget(monkeypatch, 1 << 16)
    volume = add_noise(still(pages, 11, 14, 2, batch=2), 0.3) * (not flat)
    corners = match_across(to_montage(volume), PatchGrid((11, 14), 4, 3), 5, 9, pages, frames)
    for image, groups in zip(volume, corners.tolist(), strict=True):
        found = [[(at // 14 % pages, at // 14 // pages, at % 14) for at in group] for group in groups]
        assert {group[0]: group for group in found} == literal_search(image.numpy(), 4, 3, 5, 9, frames)


def panning(pages, step, height=80, width=160):
    wide = torch.randn(1, 1, height + pages * step[0], width + pages * step[1], dtype=torch.float64)
    wide = binomial_blur(binomial_blur(wide), 2)
    return torch.stack(
        [wide[..., page * step[0] :, page * step[1] :][..., :height, :width] for page in range(pages)], 2
    )


@pytest.mark.slow
@pytest.mark.parametrize("step", [(2, 6), (3, 17)])
def test_the_search_follows_a_fast_pan(backend, step):
    montage = to_montage(panning(3, step))
    motion = find_motion(montage, 3, 3)
    (aligned,) = motion.align(1, montage)
    assert_close(aligned[0, 0, :, 34:46, 74:86], montage[0, 0, 34:46, 160 + 74 : 160 + 86].expand(3, -1, -1))
    groups = match_across(montage, PatchGrid((80, 160), 4, 8), 5, 3, 3, 3, motion)[0]
    reference, jump = 40 * 480 + 160 + 80, 160 - step[0] * 480 - step[1]
    assert sorted(groups[groups[:, 0] == reference][0].tolist()) == [reference + jump, reference, reference - jump]


@pytest.mark.parametrize(
    "options", [{"patch_kernel": "box"}, {"distance": "wdm", "patch_size": 3}, {"patch_size": 3, "self_weight": "max"}]
)
def test_nlm_equals_a_literal_loop(backend, options):
    """A page of one block cannot move, so its windows stay where they are."""
    volume, side = add_noise(still(4, 8, 8, 2)), options.get("patch_size", 5)
    bandwidth = 0.5 + torch.rand(4, 8, 8, dtype=torch.float64)
    result = tp.functional.nlm(volume, 0.1, bandwidth=bandwidth, search_size=7, frames=3, **options)[0]
    padded = np.pad(volume[0].numpy(), [(0, 0), (0, 0), (5, 5), (5, 5)], "reflect")

    def patch(page, row, column):
        return padded[:, page][window((row + 5 - side // 2, column + 5 - side // 2), side)]

    for own, pages in [((0, 0, 7), (0, 1, 2)), ((2, 4, 3), (1, 2, 3)), ((3, 7, 1), (1, 2, 3))]:
        steps = {page: range(-3, 4) if page == own[0] else range(-2, 3) for page in pages}
        others = [(page, own[1] + y, own[2] + x) for page in pages for y in steps[page] for x in steps[page]]
        others.remove(own)
        differences = np.array([patch(*other) - patch(*own) for other in others])
        if "distance" in options:
            relative = np.array([whiteness_dissimilarity(each) for each in differences]) / (2 * 0.02**2 * 171)
        else:
            relative = (differences**2 * (box_kernel(5) if side == 5 else 1 / 9)).sum((1, 2, 3)) / (2 * 0.02)
        weights = np.exp(-np.maximum(relative - 1, 0) / bandwidth[own].item())
        weights = np.append(weights, weights.max() if "self_weight" in options else 1)
        values = np.array([patch(*place)[:, side // 2, side // 2] for place in [*others, own]])
        np.testing.assert_allclose(result[:, *own], weights @ values / weights.sum())


def test_guides_of_a_volume():
    clean = still()
    noisy, network = add_noise(clean), torch.nn.Conv2d(1, 2, 3, padding=1).double()
    layer = configured(tp.NLM(search_size=5, guide=network), frames=1)
    assert_close(layer(noisy, 0.1)[:, :, 1], layer(noisy[:, :, 1], 0.1))
    assert_close(layer(noisy, 0.1, guide=clean)[:, :, 1], layer(noisy[:, :, 1], 0.1, guide=clean[:, :, 1]))
    with pytest.raises(ValueError, match="guide must have the depth"):
        layer(noisy, 0.1, guide=clean[:, :, 0])


def test_cawf_fills_deblurs_and_reports_its_error_across_pages():
    layer, clean = tp.CAWF(psf=tp.gaussian_psf(0.7)), still(4, 20, 20)
    noisy, mask = add_noise(layer.blur(clean)), torch.rand(4, 20, 20) > 0.2
    joint, joint_error = layer.with_error(noisy, 0.1, mask=mask)
    alone, error = configured(layer, frames=1).with_error(noisy, 0.1, mask=mask)
    assert_close((alone[:, :, 2], error[:, :, 2]), layer.with_error(noisy[:, :, 2], 0.1, mask=mask[2]))
    assert psnr(joint, clean) > psnr(alone, clean)
    assert joint_error.mean() < error.mean()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_volumes_score_is_the_mean_of_its_pages(dtype):
    noisy = torch.randn(2, 2, 3, 9, 10, dtype=dtype)
    denoised, sigma = (0.3 * noisy.cumsum(-1)).requires_grad_(), 0.5 + torch.rand(2, 3, 1, 1, dtype=torch.float64)
    options = {"patch_size": 4, "reduction": "none"}
    pages = [(denoised[:, :, page], noisy[:, :, page], sigma[:, page]) for page in range(3)]
    for loss, count in [(tp.WScore, 2), (tp.WDMLoss, 2), (tp.ResidualCorrelationLoss, 3)]:
        value = loss(**options)(*(denoised, noisy, sigma)[:count])
        expected = sum(loss(**options)(*page[:count]) for page in pages) / 3
        assert_close(value, expected)
        assert_close(*(torch.autograd.grad(each.sum(), denoised) for each in (value, expected)))
    assert_close(tp.WMap(patch_size=4)(denoised, noisy)[:, :, 1], tp.WMap(patch_size=4)(*pages[1][:2]))
    energy = ((denoised - noisy).abs() / sigma).square().mean((1, 2, 3, 4)) / (1 + noisy.is_complex())
    expected = tp.WScore(**options)(denoised, noisy) + (energy - 1).square()
    assert_close(tp.WhitenessLoss(**options)(denoised, noisy, sigma), expected)
    halved = tp.SURELoss(reduction="none")(lambda image, _: image / 2, noisy, sigma)
    assert_close(halved, noisy.abs().square().mean((1, 2, 3, 4)) / 4 / (1 + noisy.is_complex()))


def test_one_noise_model_serves_every_page_of_a_score():
    clean = still(2, 64, 64, dtype=torch.float32)
    noisy = add_noise(clean)
    model, score = tp.NoiseModel.estimate(noisy[:, :, 0]), tp.WScore(stride=7)
    expected = sum(score(clean[:, :, page], noisy[:, :, page], model) for page in range(2)) / 2
    assert_close(score(clean, noisy, model), expected)
    assert tp.WhitenessLoss(stride=7)(clean, noisy, model) == pytest.approx(1, abs=0.15)


def test_neighbouring_pages_help(denoiser, device):
    clean = (still(7, 32, 32) + 0.1 * torch.randn(32, 32, dtype=torch.float64)).float().to(device)
    noisy = add_noise(clean)
    result = denoiser(noisy, 0.1)
    assert (result.shape, result.dtype, result.device) == (noisy.shape, noisy.dtype, noisy.device)
    assert psnr(result, clean) > psnr(configured(denoiser, frames=1)(noisy, 0.1), clean) + 1


def test_an_image_is_the_case_of_one_page(denoiser):
    noisy = add_noise(still(3, channels=3))
    assert_close(denoiser(noisy[:, :, :1], 0.1)[:, :, 0], denoiser(noisy[:, :, 0], 0.1))
    pages = [denoiser(page, 0.1, spread=0.3) for page in noisy.unbind(2)]
    assert_close(configured(denoiser, frames=1)(noisy, 0.1, spread=0.3), torch.stack(pages, 2))


@pytest.mark.slow
def test_every_form_of_sigma(denoiser):
    noisy = add_noise(still(batch=2))
    expected = denoiser(noisy, 0.1)
    for shape in [(2,), (3, 1, 1), (14, 15), noisy.shape]:
        assert_close(denoiser(noisy, noisy.new_full(shape, 0.1)), expected)
    result = denoiser(noisy, torch.tensor([0.1, 0, 0.1]).view(3, 1, 1))
    assert [torch.equal(result[:, :, page], noisy[:, :, page]) for page in range(3)] == [False, True, False]
    assert psnr(denoiser(noisy), expected) > 35
    with pytest.raises(ValueError, match="sigma must"):
        denoiser(noisy, torch.ones(4, 1, 1))


def test_units_and_the_batch_do_not_matter(denoiser):
    noisy = add_noise(still(channels=3, batch=2))
    assert_close((denoiser(255 * noisy[1:] - 7, 25.5) + 7) / 255, denoiser(noisy, [0.3, 0.1])[1:])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(0, 1, 2, 8, 8), (1, 1, 2, 1, 1), (1, 2, 20, 3, 5)])
def test_small_volumes(denoiser, shape):
    result = configured(denoiser, isotropic=True)(torch.rand(shape), 0.1)
    assert result.shape == shape
    assert result.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "pages"), [*((name, 2) for name in DENOISERS), ("cascade", 13), ("wiener-net", 16)])
def test_gradcheck(name, pages):
    denoiser = configured(DENOISERS[name]().double(), isotropic=True)
    noisy = add_noise(still(pages)).requires_grad_()
    sigma = (0.08 + 0.04 * torch.rand_like(noisy)).requires_grad_()
    # A larger step would change which patches match. So small a one has more rounding error.
    assert torch.autograd.gradcheck(denoiser, (noisy, sigma), eps=1e-8, atol=1e-4, fast_mode=True)


@pytest.mark.slow
def test_the_back_ends_agree(denoiser):
    noisy = add_noise(still(channels=3)).requires_grad_()

    def run():
        result = denoiser(noisy, 0.1)
        return result, *torch.autograd.grad(result.sin().sum(), noisy)

    on_kernels = run()
    with tp.use_backend("torch"):
        assert_close(on_kernels, run(), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["cascade", "nlm", "wiener-net"])
def test_vmap_equals_a_loop(name):
    denoiser = DENOISERS[name]()
    derivatives.assert_vmap_equals_a_loop(lambda y: denoiser(y[None], 0.1)[0], add_noise(still(2, batch=2)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nlm", "wiener-net"])
def test_a_volume_compiles(name):
    denoiser, noisy = DENOISERS[name](), add_noise(still(2, dtype=torch.float32))
    torch.compiler.reset()
    with torch.no_grad():
        assert_close(torch.compile(denoiser, backend="eager", fullgraph=True)(noisy, 0.1), denoiser(noisy, 0.1))


def test_half_precision_and_autocast(denoiser, device):
    noisy = add_noise(still(2, dtype=torch.float32)).half().to(device)
    expected = denoiser(noisy.float(), 0.1)
    assert_close(denoiser(noisy, 0.1), expected.half(), atol=2e-3, rtol=0)
    with torch.autocast(device.type):
        assert psnr(denoiser(noisy.float(), 0.1), expected) > 50


def test_a_flat_volume_has_finite_gradients(denoiser):
    flat, sigma = torch.full((1, 1, 3, 9, 9), 0.5, requires_grad=True), torch.tensor(0.1, requires_grad=True)
    result = denoiser(flat, sigma)
    assert_close(result, flat)
    assert all(each.isfinite().all() for each in torch.autograd.grad(result.sum(), (flat, sigma)))


@pytest.mark.slow
@pytest.mark.parametrize("method", [tp.Cascade, tp.WienerNet])
def test_slicing_along_every_axis_helps_a_ball(method):
    steps = torch.arange(24.0) - 11.5
    radius = (steps[:, None, None] ** 2 + steps[:, None] ** 2 + steps**2).sqrt()
    clean = (0.5 + 0.3 * radius.sin())[None, None, 2:, 1:]
    noisy = add_noise(clean)
    assert psnr(configured(method(), isotropic=True)(noisy, 0.1), clean) > psnr(method()(noisy, 0.1), clean) + 0.5


@pytest.mark.parametrize(
    "method", [tp.RCR, tp.AdaptiveNLM, tp.AWF, lambda: tp.CAWF(distance="l1"), lambda: tp.Blind(tp.RCR())]
)
def test_a_method_with_no_3d_form_says_so(method):
    assert not method().takes_volumes
    with pytest.raises(ValueError, match="no 3-D form"):
        method()(still())
