import copy

import pytest
import skimage.data
import torch
from torch import nn

import torchpatch as tp
from tests.support.images import add_noise, psnr, scene
from torchpatch import tuning
from torchpatch.ops.crops import Crops

both_losses = pytest.mark.parametrize("loss", ["whiteness", "sure"])


def small_nlm(bandwidth=0.3):
    return tp.NLM(patch_size=5, search_size=9, bandwidth=bandwidth, subtract_noise=False)


def textured(side):
    return scene(side, side) + 0.3 * nn.functional.avg_pool2d(torch.randn(1, 1, side + 4, side + 4), 5, 1)


def tuned_bandwidth(noisy, sigma=0.1, loss="whiteness", **options):
    denoiser = small_nlm(2.0)
    tp.tune(denoiser, noisy, sigma, loss, **options)
    return denoiser.bandwidth.item()


@pytest.mark.slow
@both_losses
@pytest.mark.parametrize("factor", [0.2, 5])
def test_it_finds_the_best_bandwidth_from_far_away(loss, factor):
    clean = torch.from_numpy(skimage.data.astronaut()[50:210, 150:310, 1] / 255).float()[None, None]
    noisy = add_noise(clean)
    widths = torch.logspace(-1.2, 0.3, 14).tolist()
    results = {width: psnr(tp.NLM(bandwidth=width)(noisy, 0.1), clean) for width in widths}
    best = max(results, key=results.get)
    denoiser = tp.NLM(bandwidth=factor * best)
    history = tp.tune(denoiser, noisy, 0.1, loss=loss)
    assert psnr(denoiser(noisy, 0.1), clean) > results[best] - 0.15
    assert min(history) < history[0]


def test_a_timid_filter_is_not_drawn_to_doing_nothing():
    noisy, denoiser = add_noise(textured(96)), small_nlm(0.1)
    tp.tune(denoiser, noisy, 0.1)
    assert denoiser.bandwidth.item() == pytest.approx(tuned_bandwidth(noisy), rel=0.1)


def test_the_history_is_the_whiteness_loss():
    noisy, denoiser = add_noise(textured(48)), small_nlm(0.7)
    expected = tp.WhitenessLoss(stride=3)(denoiser(noisy, 0.1), noisy, 0.1).item()
    assert tp.tune(denoiser, noisy, 0.1, steps=1) == pytest.approx([expected])


@pytest.mark.slow
@both_losses
def test_crops_stand_in_for_a_large_image(loss, monkeypatch):
    noisy = add_noise(textured(200))
    whole = tuned_bandwidth(noisy, loss=loss)
    monkeypatch.setattr(tuning, "_PIXELS", 4 * 64 * 64)
    assert tuned_bandwidth(noisy, loss=loss) == pytest.approx(whole, rel=0.15)  # the crops are a sample


def test_crops_are_few_and_avoid_what_holds_no_noise():
    batch = torch.zeros(2, 1, 500, 700)
    batch[0, :, :250] = torch.nan
    batch[1, :, 100:400, 300:] = torch.randn(300, 400)
    sigma = torch.ones(2, 1, 1, 1)
    crops = Crops.choose(batch, sigma, pixels=4 * 64 * 64, margin=5)
    assert crops.cut(batch).shape == (4, 1, 74, 74)
    assert crops.images == [1] * 4
    assert crops.noisy_pixels(batch, sigma).flatten(1).any(1).all()


@pytest.mark.slow
@both_losses
@pytest.mark.parametrize("kind", ["units", "background", "nan", "mask", "sigma map", "estimated"])
def test_the_result_depends_only_on_the_noisy_part(kind, loss):
    noisy = add_noise(textured(80))
    expected, border = tuned_bandwidth(noisy, loss=loss), (0, 60, 0, 0)
    valid = nn.functional.pad(torch.ones(80, 80, dtype=torch.bool), border)
    image, sigma, options = {
        "units": (255 * noisy + 1000, 25.5, {}),
        "background": (nn.functional.pad(noisy, border), 0.1, {}),
        "nan": (nn.functional.pad(noisy, border, value=torch.nan), 0.1, {}),
        "mask": (torch.cat([noisy, 9 * torch.rand(1, 1, 80, 60)], -1), 0.1, {"mask": valid}),
        "sigma map": (torch.cat([noisy, scene(80, 60)], -1), 0.1 * valid, {}),
        "estimated": (noisy[0], None, {}),
    }[kind]
    assert tuned_bandwidth(image, sigma, loss, **options) == pytest.approx(expected, rel=0.15)


class WithNetwork(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.frozen = small_nlm(3.0), small_nlm(0.1).requires_grad_(False)
        self.network = nn.Sequential(nn.Conv2d(1, 1, 1), nn.BatchNorm2d(1))

    def forward(self, noisy, sigma):
        return self.frozen(self.first(noisy, sigma), sigma) + 0.001 * self.network(noisy)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_nothing_else_changes(mode):
    model, noisy = WithNetwork(), add_noise(textured(32))
    before, random_state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    with mode():
        tp.tune(model, noisy.clone(), torch.tensor(0.1), "sure", steps=3)
    changed = [name for name, value in model.state_dict().items() if not torch.equal(value, before[name])]
    assert changed == ["first.raw_bandwidth"]
    assert all(part.training for part in model.modules())
    assert all(value.grad is None for value in model.parameters())
    assert torch.equal(torch.get_rng_state(), random_state)


def test_an_interrupt_keeps_the_best_values_so_far():
    noisy, denoiser, calls = add_noise(textured(32)), small_nlm(5.0), []

    def interrupt(module, _):
        calls.append(module.bandwidth.item())
        if len(calls) == 3:
            raise KeyboardInterrupt

    denoiser.register_forward_pre_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        tp.tune(denoiser, noisy, 0.1)
    assert denoiser.bandwidth.item() == calls[1] < calls[0]


@pytest.mark.parametrize(
    ("noisy", "sigma"), [(torch.rand(1, 20, 20), 0.0), (torch.ones(1, 20, 20), 0.1), (torch.ones(0, 1, 20, 20), 0.1)]
)
def test_with_no_noise_there_is_nothing_to_fit(noisy, sigma):
    denoiser = small_nlm()
    assert tp.tune(denoiser, noisy, sigma) == []
    assert denoiser.bandwidth.item() == pytest.approx(0.3)


def test_bad_arguments_are_named():
    noisy = torch.rand(1, 20, 20)
    with pytest.raises(ValueError, match="loss must be one of 'whiteness', 'sure'"):
        tp.tune(small_nlm(), noisy, loss="mse")
    with pytest.raises(ValueError, match="Conv2d has nothing to tune"):
        tp.tune(nn.Conv2d(1, 1, 1), noisy)
    with pytest.raises(ValueError, match="mask must broadcast"):
        tp.tune(small_nlm(), noisy, mask=torch.ones(3, 3))
    with pytest.raises(ValueError, match="sigma must be None for Blind"):
        tp.tune(tp.Blind(small_nlm()), noisy, 0.1)


@both_losses
def test_torchs_modes_do_not_change_the_fit(loss, monkeypatch):
    monkeypatch.setattr(tuning, "_PIXELS", 64 * 64)
    noisy = add_noise(textured(100))
    expected = tuned_bandwidth(noisy, loss=loss, steps=3)
    with torch.inference_mode():
        assert tuned_bandwidth(noisy.clone(), torch.tensor(0.1), loss, steps=3) == pytest.approx(expected)
    denoiser = small_nlm(2.0)
    with torch.device("meta"):
        tp.tune(denoiser, noisy, 0.1, loss, steps=3)
    assert denoiser.bandwidth.item() == pytest.approx(expected)
    assert expected < 1
