"""`NonLocal`, `Blind`, `tune` and `estimate_sigma` on `(B, C, D, H, W)`."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import torchpatch as tp
from tests.support.images import psnr, scene


def still(pages, height=64, width=64, channels=1):
    return scene(height, width, channels)[:, :, None].expand(-1, -1, pages, -1, -1)


def test_each_volume_has_its_own_sigma():
    sigmas = torch.tensor([0.02, 0.1])
    noisy = still(5) + sigmas.view(2, 1, 1, 1, 1) * torch.randn(2, 1, 5, 64, 64)
    assert_close(tp.estimate_sigma(noisy), sigmas, rtol=0.06, atol=0)


@torch.no_grad()
def test_the_block_matches_a_loop_over_the_nearest_pages():
    block, features = tp.NonLocal(2, patch_size=1, search_size=3, bandwidth=0.5), torch.randn(2, 2, 4, 5, 5)
    result = block(features)
    for volume, (page, nearest) in itertools.product(range(2), enumerate([(0, 1, 2), (0, 1, 2), (1, 2, 3), (1, 2, 3)])):
        pages = features[volume].transpose(0, 1)
        values, embedding = block.value(pages), block.embed(pages)
        embedding = embedding / (1 + embedding.square().sum(1, keepdim=True)).sqrt()
        total = weights = 0
        for other, row, column in itertools.product(nearest, (1, 2, 3), (1, 2, 3)):
            distance = (embedding[other, :, row, column] - embedding[page, :, 2, 2]).square().sum()
            weight = (-distance / 0.5).exp()
            total, weights = total + weight * values[other, :, row, column], weights + weight
        change = block.project((total / weights - values[page, :, 2, 2])[:, None, None]).flatten()
        assert_close(result[volume, :, page, 2, 2], features[volume, :, page, 2, 2] + change)


def test_the_block_has_gradients_across_pages():
    block = tp.NonLocal(2, embedding_channels=1, patch_size=3, search_size=3, frames=2).double()
    with tp.use_backend("torch"):
        assert torch.autograd.gradcheck(block, torch.randn(1, 2, 3, 3, 4).double().requires_grad_(), fast_mode=True)


@pytest.mark.slow
@torch.no_grad()
@pytest.mark.parametrize("kind", [tp.NLM, tp.WienerNet])
def test_blind_gains_from_the_other_pages_and_keeps_volumes_apart(kind):
    clean, blind = still(5), tp.Blind(kind())
    noisy = torch.cat([torch.poisson(photons * clean.clamp_min(0)) / photons for photons in (30, 300)])
    together, page_by_page = blind(noisy), blind(noisy[0].transpose(0, 1))
    assert together.shape == noisy.shape
    assert psnr(together[:1], clean) > psnr(page_by_page, clean[0].transpose(0, 1)) + 0.5
    assert psnr(together[1:], blind(noisy[1:])) > 60  # rounding can flip a near tie between two patches


@pytest.mark.slow
@pytest.mark.parametrize("is_blind", [False, True])
def test_tune_repairs_a_bandwidth_on_a_volume_with_a_hole(is_blind):
    clean, nlm = still(18, 32, 32), tp.NLM(search_size=5, bandwidth=30.0)
    noisy, nlm.frames = clean + 0.1 * torch.randn(clean.shape), 3
    denoiser, valid = tp.Blind(nlm) if is_blind else nlm, torch.ones(18, 32, 32, dtype=torch.bool)
    valid[4, 8:12, 8:12] = False
    before = psnr(denoiser(noisy), clean)
    tp.tune(denoiser, noisy.masked_fill(~valid, 50), mask=valid, steps=8, progress=False)
    assert psnr(denoiser(noisy), clean) > before + 1
