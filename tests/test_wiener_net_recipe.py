"""The recipe that trains the default denoiser."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchpatch as tp
from train.wiener_net import schedule
from train.wiener_net.steps import loss_of, set_gradients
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


def test_each_round_warms_up_to_its_rate_and_ends_near_zero():
    optimizer = schedule.make_optimizer(tp.WienerNet())
    stops = [0, *(each.stop for each in schedule.ROUNDS)]
    for (rate, _), (start, stop) in zip(schedule.ROUNDS, itertools.pairwise(stops), strict=True):
        rates = []
        for step in range(start, stop):
            schedule.set_rates(optimizer, step)
            rates.append([group["lr"] for group in optimizer.param_groups[: 1 + schedule.stage_at(step).is_whole]])
        assert min(map(min, rates)) > 0
        assert max(map(max, rates)) == pytest.approx(rate)
        assert max(*rates[0], *rates[-1]) < rate / 50


def test_softening_colours_keeps_the_brightness_and_the_noise():
    clean, noise = torch.randn(2, 30, 3, 32, 32)
    soft = with_soft_colours(Batch(clean + noise, clean, torch.ones(30)), np.random.default_rng(0))
    torch.testing.assert_close(soft.noisy - soft.clean, noise)
    assert torch.equal(soft.clean[:, 0], clean[:, 0])
    roughness = soft.clean[:, 1:].diff().std((1, 2, 3)) / clean[:, 1:].diff().std((1, 2, 3))
    assert set(roughness.round().tolist()) == {0, 1}
