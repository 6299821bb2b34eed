"""`RecorruptionLoss`, and what `SURELoss` shares with it: noise models, `Blind`, dropout and plain Modules."""

import copy
import math

import pytest
import torch
from torch import nn

import torchpatch as tp
from tests.support.images import add_noise, scene
from torchpatch.lightning import ResidualCNN
from torchpatch.losses.whiteness import faded_whiteness

both_losses = pytest.mark.parametrize(
    "loss", [tp.RecorruptionLoss(added_noise=0.1, doubt=0), tp.SURELoss()], ids=["recorruption", "sure"]
)


def seeded(seed=1):
    return torch.Generator().manual_seed(seed)


def blur(images):
    return (2 * images + images.roll(1, -1) + images.roll(1, -2)) / 4


def noise_model(*, gain=0.0, variance=0.01, correlation=0.0, channels=1, linked=False):
    """Noise of `variance + gain * value`, filtered along each row by (1, correlation)."""
    values = torch.linspace(-1, 2, 4).expand(1, channels, 4)
    across = 1 + 2 * correlation / (1 + correlation**2) * torch.linspace(0, math.pi, 17).cos()
    sigmas = (variance + gain * values).sqrt()
    return tp.NoiseModel(values, sigmas, across.expand(1, channels, 17, 17), torch.tensor([linked]))


def corrupted(kind, clean):
    """Noise that is drawn without the model, and the model of it."""
    white = torch.randn(clean.shape, generator=seeded(7))
    if kind == "poisson-gaussian":
        return torch.poisson(100 * clean, seeded(8)) / 100 + 0.11 * white, noise_model(gain=0.01, variance=0.0121)
    if kind == "correlated":
        return clean + 0.1 * (white + 0.6 * white.roll(1, -1)) / math.hypot(1, 0.6), noise_model(correlation=0.6)
    return clean + 0.1 * white, 0.1


def test_it_is_the_papers_loss_for_both_signs_less_a_constant():
    noisy, a = add_noise(scene(12, 13, batch=2, dtype=torch.float64)), 0.7
    noise = 0.1 * torch.randn(noisy.shape, generator=seeded(), dtype=torch.float64)
    paper = sum(((noisy + a * n).tanh() - (noisy - n / a)).square().mean() for n in (noise, -noise)) / 2
    found = tp.RecorruptionLoss(added_noise=a)(nn.Tanh(), noisy, 0.1, generator=seeded())
    torch.testing.assert_close(found, paper - (noise / a).square().mean() - 0.1**2)


@both_losses
@pytest.mark.parametrize("kind", ["white", "poisson-gaussian", "correlated"])
@pytest.mark.parametrize("shape", [(4, 1, 128, 128), (2, 1, 2, 128, 128)], ids=["images", "volumes"])
def test_it_estimates_the_true_error(loss, kind, shape):
    clean = (0.1 + 0.8 * scene(128, 128, batch=4)).view(shape)
    noisy, noise = corrupted(kind, clean)
    error = (blur(noisy) - clean).square().mean().item()
    assert loss(blur, noisy, noise, generator=seeded()).item() == pytest.approx(error, rel=0.05)


@both_losses
def test_it_estimates_the_error_on_few_photons(loss):
    clean = torch.linspace(0.3, 3, 256).expand(1, 1, 256, 256)
    noisy = torch.poisson(clean, seeded(3))
    model = tp.NoiseModel.estimate(noisy)
    assert model.counted.all()
    assert loss(blur, noisy, model).item() == pytest.approx((blur(noisy) - clean).square().mean().item(), rel=0.05)


def test_a_network_cannot_cheat_by_rounding_to_whole_photons():
    clean = torch.linspace(0.3, 3, 256).expand(1, 1, 256, 256)
    noisy = torch.poisson(clean, seeded(3))
    found = tp.RecorruptionLoss(added_noise=0.2)(lambda images: images.round(), noisy, tp.NoiseModel.estimate(noisy))
    assert found.item() == pytest.approx((noisy - clean).square().mean().item(), rel=0.1)


@both_losses
def test_each_volume_gets_its_own_model(loss):
    models = tp.NoiseModel.cat([noise_model(variance=1), noise_model(variance=100)])
    noisy = torch.randn(2, 1, 3, 64, 64) * torch.tensor([1, 10]).view(2, 1, 1, 1, 1)
    each = copy.copy(loss)
    each.reduction = "none"
    torch.testing.assert_close(each(nn.Identity(), noisy, models), torch.tensor([1.0, 100]), rtol=0.1, atol=0)


@pytest.mark.slow
@both_losses
@pytest.mark.parametrize("given", ["model", "own model", "sigma", None])
def test_it_estimates_the_error_of_blind(loss, given):
    clean = scene(160, 160)
    noisy = add_noise(clean, 0.1)
    blind = tp.Blind(tp.NLM(bandwidth=0.1, search_size=3), noise=noise_model() if given == "own model" else None)
    with torch.no_grad():
        found = loss(blind, noisy, {"model": noise_model(), "sigma": 0.1}.get(given), generator=seeded())
        # An estimated level that is 1 % off moves the estimate by a tenth of this error.
        assert found.item() == pytest.approx((blind(noisy) - clean).square().mean().item(), rel=0.2)


@both_losses
def test_both_calls_drop_the_same_units_and_later_ones_do_not(loss):
    masks, dropout = [], nn.Dropout(0.5)
    dropout.register_forward_hook(lambda _, __, result: masks.append(result == 0))
    for _ in range(2):
        loss(dropout, 1 + torch.rand(1, 1, 16, 16), 0.1, generator=seeded())
    assert [torch.equal(masks[0], mask) for mask in masks] == [True, True, False, False]


def test_the_denoiser_is_told_the_level_of_what_it_is_given():
    calls, model, noisy = [], noise_model(gain=0.01, variance=0.02), add_noise(scene(16, 16))

    def denoiser(images, sigma):
        calls.append((images, sigma))
        return images

    for noise in (0.4, model):
        tp.RecorruptionLoss(added_noise=0.75)(denoiser, noisy, noise)
    assert calls[0][1].item() == pytest.approx(0.5)
    for images, sigma in calls[2:]:
        torch.testing.assert_close(sigma, 1.25 * model.sigma_map(images))


@both_losses
def test_a_wrapped_module_of_one_argument_gets_one(loss):
    network, noisy = nn.Conv2d(1, 1, 3, padding=1), add_noise(scene(16, 16))
    expected = loss(lambda images, _: network(images), noisy, 0.1, generator=seeded())
    for wrapped in (network, torch.compile(network, backend="eager"), nn.DataParallel(network)):
        torch.testing.assert_close(loss(wrapped, noisy, 0.1, generator=seeded()), expected)


@both_losses
def test_a_result_in_place_of_the_denoiser_and_a_wrong_result_are_named(loss):
    noisy = torch.rand(1, 1, 8, 8)
    with pytest.raises(TypeError, match="pass it in place of its result"):
        loss(noisy, noisy, 0.1)
    with pytest.raises(TypeError, match="must return a tensor, got tuple"):
        loss(lambda images: (images,), noisy, 0.1)
    with pytest.raises(ValueError, match="must have the same shape"):
        loss(nn.Conv2d(1, 1, 3), noisy, 0.1)
    with pytest.raises(ValueError, match="of 3 channel"):
        loss(blur, noisy, noise_model(channels=3))


def best_gain(loss, noisy, sigma):
    """The factor on the noisy image that the loss likes best."""
    gains = torch.linspace(-1, 1, 41)
    values = [loss(lambda images: gain * images, noisy, sigma, generator=seeded()) for gain in gains]  # noqa: B023
    return gains[torch.stack(values).argmin()].item()


@pytest.mark.parametrize("sigma", [0.75, 1.25])
def test_doubt_removes_all_of_a_noise_whose_level_is_wrong(sigma):
    noise = torch.randn(1, 1, 64, 64)
    assert abs(best_gain(tp.RecorruptionLoss(), noise, sigma)) > 0.3
    assert best_gain(tp.RecorruptionLoss(doubt=0.9), noise, sigma) == pytest.approx(0, abs=0.01)


def test_the_default_doubt_follows_the_model():
    noisy = add_noise(scene(32, 32, channels=3))

    def margin(sigma, **options):
        losses = tp.RecorruptionLoss(), tp.RecorruptionLoss(doubt=0)
        return torch.sub(*(loss(blur, noisy, sigma, generator=seeded(), **options) for loss in losses))

    exact = noise_model(channels=3, correlation=0.6)
    camera = noise_model(channels=3, linked=True).complete()  # an estimate has bounds
    assert margin(0.1) == margin(noise_model(channels=3).complete()) == margin(exact) == 0
    assert 0 < margin(exact.complete()) < margin(camera)
    assert margin(0.1, whitened_by=camera).item() == pytest.approx(margin(camera).item(), rel=0.1)


def test_a_flat_border_does_not_reward_inverting_the_added_noise():
    assert best_gain(tp.RecorruptionLoss(), torch.zeros(1, 1, 16, 16) + 0.5, 1.0) == pytest.approx(1)


def test_the_whiteness_term_ranks_residuals_and_has_no_spike_at_a_faint_one():
    white = torch.randn(1, 1, 60, 60)
    assert faded_whiteness(white).item() == pytest.approx(0, abs=0.05)
    assert faded_whiteness(blur(white) / blur(white).std()) > 0.3

    def steepness(term, scale):
        residual = (scale * blur(white)).requires_grad_()
        return torch.autograd.grad(term(residual), residual)[0].norm()

    scales = [0, 1e-6, 1e-3, 0.1, 1, 10, 1e3]
    assert max(steepness(faded_whiteness, scale) for scale in scales) < 3 * steepness(faded_whiteness, 1)
    assert steepness(tp.functional.w_score, 1e-3) > 500 * steepness(tp.functional.w_score, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("whiteness_weight", "autocast"), [(0, True), (1, False)])
def test_a_network_learns_from_scratch(whiteness_weight, autocast):
    clean = scene(32, 32, batch=4)
    noisy, network = add_noise(clean, 0.1), ResidualCNN(width=8, depth=3)
    loss = tp.RecorruptionLoss(whiteness_weight=whiteness_weight)
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(50):
        optimizer.zero_grad()
        with torch.autocast("cpu", enabled=autocast):
            value = loss(network, noisy, 0.1)
        value.backward()
        optimizer.step()
    assert (network(noisy, 0.1) - clean).square().mean() < 0.4 * 0.1**2


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_weights_and_images_give_the_value_of_float32(dtype):
    network, noisy = nn.Conv2d(1, 1, 3, padding=1).to(dtype), (1000 * add_noise(scene(16, 16))).to(dtype)
    loss = tp.RecorruptionLoss(whiteness_weight=0.1, doubt=0.5)
    expected = loss(copy.deepcopy(network).float(), noisy.float(), 100, generator=seeded())
    torch.testing.assert_close(loss(network, noisy, 100, generator=seeded()), expected)


def every_term(noisy, sigma, **options):
    loss = tp.RecorruptionLoss(doubt=0.5, whiteness_weight=0.1, **options)
    return loss(blur, noisy, sigma, generator=seeded())


def test_gradients():
    noisy = add_noise(scene(15, 17, dtype=torch.float64)).requires_grad_()
    sigma = (0.1 + 0.1 * torch.rand(15, 17, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(every_term, (noisy, sigma), fast_mode=True)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_the_relative_loss_has_no_units(scale):
    noisy = add_noise(scene(16, 16))
    expected = every_term(noisy, 0.1) / 0.1**2
    torch.testing.assert_close(every_term(scale * noisy, scale * 0.1, relative=True), expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("sigma", [0.0, 0.1])
@pytest.mark.parametrize("image", [torch.zeros(1, 3, 16, 16), torch.eye(16)[None], torch.zeros(0, 1, 16, 16)])
def test_degenerate_images_give_finite_values_and_gradients(image, sigma):
    image = image.clone().requires_grad_()
    value = every_term(image, sigma, relative=True)
    assert value.isfinite()
    assert torch.autograd.grad(value, image)[0].isfinite().all()


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_bad_pixel_makes_its_image_nan(value):
    noisy = add_noise(scene(16, 16, batch=2))
    noisy[0, 0, 3, 3] = value
    assert every_term(noisy, 0.1, reduction="none").isnan().tolist() == [True, False]


def test_complex_images_and_volumes_take_every_term():
    for noisy in (torch.randn(2, 1, 16, 16, dtype=torch.complex64), torch.randn(2, 2, 3, 16, 16)):
        assert every_term(noisy, 0.7, reduction="none").isfinite().tolist() == [True, True]


@pytest.mark.parametrize("option", ["added_noise", "doubt", "whiteness_weight", "reduction"])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"{option} must be"):
        tp.RecorruptionLoss(**{option: -1})


@pytest.mark.slow
@both_losses
def test_it_compiles(loss):
    noisy = add_noise(scene(16, 16))
    compiled = torch.compile(lambda images: loss(blur, images, 0.1), backend="aot_eager", fullgraph=True)
    torch.manual_seed(0)
    found = compiled(noisy)
    torch.manual_seed(0)
    torch.testing.assert_close(found, loss(blur, noisy, 0.1))
