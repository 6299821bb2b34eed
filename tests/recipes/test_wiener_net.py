"""The recipe that trains the default denoiser."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
import torch

import torchpatch as tp
from torchpatch.noise.whitening import RealNoise
from train.wiener_net import schedule
from train.wiener_net.steps import loss_of, set_gradients, use_bfloat16
from train.wiener_net.symmetry import QuarterTurns
from train.wiener_net.white_noise import Batch, with_soft_colours


def test_draws_on_threads_give_the_gradient_of_one_large_batch():
    model, stage = tp.WienerNet(), schedule.stage_at(schedule.LAST_STEP - 1)
    clean = torch.rand(2, 1, 1, 16, 16).cumsum(4)
    batches = [Batch(each + torch.randn_like(each), each, torch.tensor([0.05])) for each in clean]
    weights = [model.pilot.grey.fine, model.corrector.last[0]]
    expected = torch.autograd.grad(loss_of(model, batches, stage), weights)
    with ThreadPoolExecutor(2) as pool:
        set_gradients(model, [[batch] for batch in batches], stage, pool)
    torch.testing.assert_close([weight.grad for weight in weights], expected, rtol=1e-3, atol=1e-4)
    assert model.pilot.colour.fine.grad is None


@pytest.mark.parametrize("steps", list(pairwise([0, *schedule.ROUND_STARTS, schedule.LAST_STEP])))
def test_in_each_round_each_network_warms_up_and_ends_near_zero(steps):
    optimizer, rates = schedule.make_optimizer(tp.WienerNet()), ([], [])
    for step in range(*steps):
        schedule.set_rates(optimizer, step)
        for index in range(1 + schedule.stage_at(step).is_whole):
            rates[index].append(optimizer.param_groups[index]["lr"])
    assert schedule.RATE / 4 < max(rates[0]) <= schedule.RATE
    assert (max(rates[0]) == pytest.approx(schedule.RATE)) == (steps[0] == 0)
    for own in rates:
        assert min(own) > 0
        assert max(own[0], own[-1]) < max(own) / 30


def test_a_stage_without_white_noise_trains_only_what_a_cameras_noise_reaches():
    model, noisy = tp.WienerNet(), torch.rand(1, 3, 32, 32)
    camera = RealNoise(torch.rand(1, 3, 17, 17), torch.ones(1, 1, 1, 1))
    cases = [(noisy, None), (noisy[:, :1], None), (noisy, camera.map(torch.zeros_like)), (noisy, camera)]
    before = [model(image, 0.2, real_noise=noise) for image, noise in cases]
    schedule.choose_weights(model, schedule.Stage(1, 32, (0, 0, 1)))
    for weight in model.parameters():
        weight.detach().add_(0.01 * weight.requires_grad)
    changes = [
        (model(image, 0.2, real_noise=noise) - old).abs().max()
        for (image, noise), old in zip(cases, before, strict=True)
    ]
    assert max(changes[:3]) < 1e-5
    assert changes[3] > 1e-3


def _both_networks(model, noisy):
    pilot, features = model.pilot(noisy, torch.ones(1, 1, 1, 1), None)
    return pilot + model.corrector(features, noisy)


@pytest.mark.parametrize("channels", [1, 3])
def test_tied_networks_turn_with_the_image_even_after_a_step(channels):
    symmetry = QuarterTurns(model := tp.WienerNet(pretrained=False))
    noisy = torch.randn(1, channels, 16, 24)

    def asymmetry():
        turned = _both_networks(model, noisy.rot90(1, (2, 3)))
        return (turned - _both_networks(model, noisy).rot90(1, (2, 3))).abs().max()

    assert asymmetry() < 1e-4
    _both_networks(model, noisy).square().mean().backward()
    torch.optim.Adam(model.parameters(), 0.003).step()
    assert asymmetry() > 1e-2
    symmetry.tie_weights(ThreadPoolExecutor(2))
    assert asymmetry() < 1e-4


def test_a_tied_gradient_is_the_mean_over_the_four_turns_of_the_crop():
    symmetry = QuarterTurns(model := tp.WienerNet(pretrained=False))
    noisy, weights = torch.randn(1, 3, 16, 16), [model.pilot.colour.fine, *model.pilot.trunk.parameters()]
    turns = torch.cat([noisy.rot90(count, (2, 3)) for count in range(4)])
    expected = torch.autograd.grad(_both_networks(model, turns).square().mean(), weights)
    _both_networks(model, noisy).square().mean().backward()
    symmetry.tie_gradients(ThreadPoolExecutor(2))
    torch.testing.assert_close([weight.grad for weight in weights], expected, rtol=1e-3, atol=1e-5)


def test_bfloat16_changes_the_loss_only_slightly():
    model, stage = tp.WienerNet(), schedule.STAGES[-1]
    clean = torch.rand(1, 1, 32, 32).cumsum(3)
    batches = [Batch(clean + torch.randn_like(clean), clean, torch.tensor([0.05]))]
    exact = loss_of(model, batches, stage)
    use_bfloat16(model)
    assert 0 < abs(loss_of(model, batches, stage) / exact - 1) < 0.02


def test_softening_colours_keeps_the_brightness_and_the_noise():
    clean, noise = torch.randn(2, 30, 3, 32, 32)
    soft = with_soft_colours(Batch(clean + noise, clean, torch.ones(30)), np.random.default_rng(0))
    torch.testing.assert_close(soft.noisy - soft.clean, noise)
    assert torch.equal(soft.clean[:, 0], clean[:, 0])
    roughness = soft.clean[:, 1:].diff().std((1, 2, 3)) / clean[:, 1:].diff().std((1, 2, 3))
    assert set(roughness.round().tolist()) == {0, 1}
