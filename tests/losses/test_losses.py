import copy
import pickle

import pytest
import torch

import torchpatch as tp
from tests.support import derivatives
from tests.support.images import add_noise, scene
from torchpatch.whiteness import w_score, wdm


def blur(images, sigma=None):
    return (images + images.roll(1, -1) + images.roll(1, -2)) / 3


def whiteness(noisy, sigma=0.1, **options):
    return tp.WhitenessLoss(patch_size=5, **options)(blur(noisy), noisy, sigma)


def wdm_loss(noisy, sigma=None, **options):
    return tp.WDMLoss(patch_size=4, **options)(blur(noisy), noisy)


def sure(noisy, sigma=0.1, **options):
    return tp.SURELoss(**options)(blur, noisy, sigma, generator=torch.Generator().manual_seed(1))


every_loss = pytest.mark.parametrize("loss", [whiteness, wdm_loss, sure])
with_sigma = pytest.mark.parametrize("loss", [whiteness, sure])


def noisy_scene(height=12, width=13, **options):
    return add_noise(scene(height, width, **options))


def test_whiteness_is_the_score_plus_the_energy_of_the_noisy_pixels():
    denoised, noisy = torch.randn(2, 1, 2, 20, 20)
    sigma = torch.rand(20, 20) + 1
    sigma[:8, :8] = 0
    energy = ((denoised - noisy)[..., sigma > 0] / sigma[sigma > 0]).square().mean()
    expected = w_score(denoised - noisy)[0] + 3 * (energy - 1) ** 2
    torch.testing.assert_close(tp.WhitenessLoss(energy_weight=3)(denoised, noisy, sigma), expected)


def test_wdm_loss_is_the_mean_root_over_patches(backend):
    prediction, target = torch.randn(2, 1, 2, 10, 11)
    patches = (image.unfold(2, 8, 1).unfold(3, 8, 1) for image in (prediction, target))
    torch.testing.assert_close(tp.WDMLoss()(prediction, target), wdm(*patches).sqrt().mean() / 64)


@pytest.mark.parametrize("uneven", [False, True])
def test_sure_estimates_the_true_error_of_nlm(uneven):
    clean = scene(192, 192)
    sigma = torch.linspace(0.05, 0.15, 192)[None] if uneven else 0.1
    noisy, denoiser = add_noise(clean, sigma), tp.NLM(bandwidth=0.1, subtract_noise=False)
    with torch.no_grad():
        error = (denoiser(noisy, sigma) - clean).square().mean()
        assert tp.SURELoss()(denoiser, noisy, sigma).item() == pytest.approx(error.item(), rel=0.06)


@every_loss
def test_images_are_reduced_before_the_batch(loss):
    noisy, sigma = noisy_scene(channels=3, batch=3) * torch.tensor([1, 100, 3]).view(3, 1, 1, 1), [0.1, 10, 0.2]
    singles = torch.stack([loss(image, level, reduction="none") for image, level in zip(noisy, sigma, strict=True)])
    for reduction, expected in {"none": singles, "mean": singles.mean(), "sum": singles.sum()}.items():
        torch.testing.assert_close(loss(noisy, sigma, reduction=reduction), expected)


@with_sigma
def test_every_form_of_sigma(loss):
    noisy = noisy_scene(32, 32, channels=2, batch=2)
    for shape in [(), (2,), (1, 2, 1, 1), (32, 32), (2, 2, 32, 32)]:
        torch.testing.assert_close(loss(noisy, torch.full(shape, 0.1)), loss(noisy, 0.1))
    torch.testing.assert_close(loss(noisy, None), loss(noisy, tp.estimate_sigma(noisy)))
    for illegal in (-1.0, float("nan")):
        with pytest.raises(ValueError, match="sigma must be finite and at least 0"):
            loss(noisy, illegal)


@every_loss
def test_gradients(loss, backend):
    noisy = noisy_scene(6, 7, dtype=torch.float64).requires_grad_()
    sigma = (0.1 + 0.1 * torch.rand(6, 7, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(loss, (noisy, sigma), fast_mode=True)


@every_loss
@pytest.mark.parametrize("sigma", [0.0, 0.1])
@pytest.mark.parametrize("kind", ["zeros", "constant", "checkerboard", "masked", "star"])
def test_degenerate_images_give_finite_values_and_gradients(loss, kind, sigma, backend):
    image = torch.zeros(1, 3, 17, 19)
    if kind == "constant":
        image += 0.7
    elif kind == "checkerboard":
        image += (torch.arange(17)[:, None] + torch.arange(19)) % 2
    elif kind == "masked":
        image[..., 7:10, 7:10] = torch.rand(3, 3)
    elif kind == "star":
        image = add_noise(image + 1e-3, 1e-4)
        image[..., 8, 8] = 1
    inputs = image.requires_grad_(), torch.tensor(sigma, requires_grad=True)
    value = loss(*inputs)
    assert all(one.isfinite().all() for one in (value, *torch.autograd.grad(value, inputs, materialize_grads=True)))


@every_loss
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_bad_pixel_makes_its_image_nan(loss, value):
    noisy = noisy_scene(batch=2)
    noisy[0, 0, 3, 3] = value
    assert loss(noisy, reduction="none").isnan().tolist() == [True, False]


@every_loss
@pytest.mark.parametrize("channels", [1, 2, 3, 4, 5])
def test_layout_does_not_matter(loss, channels):
    noisy = noisy_scene(channels=channels, batch=2)
    for view in (noisy.mT, noisy[:1].expand(2, -1, -1, -1), noisy.to(memory_format=torch.channels_last)):
        torch.testing.assert_close(loss(view), loss(view.contiguous()))


@every_loss
def test_an_offset_and_a_long_row_cost_no_accuracy(loss):
    noisy = noisy_scene(6, 8192)
    assert loss(noisy + 1000).item() == pytest.approx(loss(noisy.double()).item(), rel=0.01)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast_compute_in_float32(dtype, backend):
    noisy = (255 * noisy_scene(16, 16)).to(dtype)
    result, network = blur(noisy), torch.nn.Conv2d(1, 1, 3, padding=1)

    def values(result, noisy):
        estimate = tp.SURELoss()(lambda images, _: network(images), noisy, 25, generator=torch.manual_seed(0))
        return tp.WhitenessLoss()(result, noisy, 25), tp.WDMLoss()(result, noisy), estimate

    with torch.autocast("cpu", dtype):
        under_autocast = values(result, noisy)
    torch.testing.assert_close(under_autocast, values(result.float(), noisy.float()))


@every_loss
def test_an_empty_batch(loss):
    assert loss(torch.zeros(0, 1, 8, 8), reduction="none").shape == (0,)
    assert loss(torch.zeros(0, 1, 8, 8)) == 0


def test_small_images():
    assert sure(torch.ones(1, 1, 1)).item() == pytest.approx(0.01, rel=0.01)  # there, the blur does nothing
    with pytest.raises(ValueError, match="at least 15x15"):
        tp.WhitenessLoss()(torch.ones(1, 1, 32), torch.ones(1, 1, 32), 0.1)
    with pytest.raises(ValueError, match="at least 8x8"):
        tp.WDMLoss()(torch.ones(1, 3, 3), torch.ones(1, 3, 3))


@every_loss
def test_integers_and_channels_last_arrays_are_named(loss):
    with pytest.raises(TypeError, match="convert it"):
        loss(torch.ones(1, 8, 8, dtype=torch.uint8))
    with pytest.warns(UserWarning, match="channels-last"):
        loss(torch.rand(20, 20, 4)) if loss is not whiteness else tp.WhitenessLoss(patch_size=3)(
            *torch.rand(2, 20, 20, 3)
        )


@pytest.mark.parametrize(
    ("kind", "option"),
    [(tp.WhitenessLoss, "energy_weight"), (tp.WDMLoss, "stride"), (tp.SURELoss, "step"), (tp.SURELoss, "reduction")],
)
def test_bad_options_are_named(kind, option):
    with pytest.raises(ValueError, match=f"{option} must be"):
        kind(**{option: -1})


def correlation(noisy, sigma=0.1):
    return tp.ResidualCorrelationLoss(patch_size=4)(blur(noisy), noisy, sigma)


def strided_map(noisy, sigma=None):
    return tp.WMap(patch_size=4, stride=3)(blur(noisy), noisy)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [whiteness, wdm_loss, sure, correlation, strided_map])
@pytest.mark.parametrize("sigma", [0.1, None])
def test_transforms_and_torchs_defaults(loss, sigma, backend):
    noisy = noisy_scene(8, 9, channels=2, batch=2, dtype=torch.float64)
    derivatives.assert_modes_agree(lambda y: loss(y, sigma), noisy)
    derivatives.assert_vmap_equals_a_loop(lambda y: loss(y, sigma), noisy)
    derivatives.assert_defaults_do_not_matter(lambda y: loss(y, sigma), noisy.float())


@pytest.mark.slow
@pytest.mark.parametrize("kind", [tp.WhitenessLoss, tp.WDMLoss, tp.ResidualCorrelationLoss])
def test_export_with_a_dynamic_batch(kind, backend):
    loss, images, batch = kind(patch_size=4), torch.randn(2, 3, 2, 8, 9), {0: torch.export.Dim.DYNAMIC}
    program = torch.export.export(loss, tuple(image[:2].clone() for image in images), dynamic_shapes=(batch, batch))
    torch.testing.assert_close(program.module()(*images), loss(*images))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_sure_runs_a_half_precision_network_in_float32(dtype):
    network = torch.nn.Sequential(torch.nn.Conv2d(1, 1, 3, padding=1), torch.nn.BatchNorm2d(1)).to(dtype)
    noisy = noisy_scene(batch=2).to(dtype)

    def run(network, noisy):
        loss = tp.SURELoss()(lambda images, _: network(images), noisy, 0.1, generator=torch.manual_seed(0))
        return loss, torch.autograd.grad(loss, network[1].weight)[0].float(), network[1].running_mean.float()

    expected, found = run(copy.deepcopy(network).float(), noisy.float()), run(network, noisy)
    torch.testing.assert_close(found[0], expected[0])
    torch.testing.assert_close(found, expected, rtol=0.02, atol=0)


@pytest.mark.slow
def test_losses_pickle_and_compile():
    denoised, noisy = torch.randn(2, 1, 1, 16, 16)
    loss = pickle.loads(pickle.dumps(tp.WhitenessLoss()))
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(denoised, noisy, 0.5), tp.WhitenessLoss()(denoised, noisy, 0.5))
