"""`Prior`, which raises a solver's sigma among holes."""

import pytest
import torch

import torchpatch as tp
from tests.support.images import add_noise, psnr, scene


def told(noisy, sigma):
    return tp.Prior(lambda _, level: level)(noisy, sigma)


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("kind", [tp.NLM, tp.WienerNet])
@pytest.mark.parametrize("solver", ["DPIR", "PGD"])
@torch.no_grad()
def test_inpainting_does_not_stall(solver, kind, channels):
    deepinv = pytest.importorskip("deepinv")
    clean, prior = scene(32, 32, channels), tp.Prior(kind())
    mask = torch.rand(1, 32, 32, generator=torch.Generator().manual_seed(0)) < 0.5
    physics = deepinv.physics.Inpainting(clean.shape[1:], mask.float().expand(channels, -1, -1))
    measured = physics.A(add_noise(clean, 0.03))
    if solver == "DPIR":
        solve = deepinv.optim.DPIR(0.03, prior)
    else:
        terms = deepinv.optim.L2(), deepinv.optim.PnP(prior)
        settings = {"stepsize": 1.0, "g_param": 0.05}
        solve = deepinv.optim.optim_builder("PGD", 15, settings, *terms)
    assert psnr(measured, clean) < 12
    assert psnr(solve(measured, physics), clean) > 22


def test_sigma_rises_to_the_level_of_white_noise_and_only_where_that_is():
    noisy = 0.2 * torch.randn(1, 1, 128, 128, generator=torch.Generator().manual_seed(0))
    noisy[..., 64:] = torch.linspace(0, 1, 64)
    level = told(noisy, 0.05)
    assert level[..., :50].square().mean().sqrt() == pytest.approx(0.2, rel=0.05)
    torch.testing.assert_close(level[..., 80:], torch.full((1, 1, 128, 48), 0.05))


@pytest.mark.parametrize("shape", [(3, 9, 11), (2, 1, 1, 1), (2, 2, 3, 9, 11), (0, 1, 9, 11)])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float64, torch.complex64])
def test_a_sigma_that_is_high_enough_changes_nothing(shape, dtype):
    noisy, nlm = torch.rand(shape, dtype=dtype), tp.NLM(search_size=5)
    torch.testing.assert_close(tp.Prior(nlm)(noisy, 4.0), nlm(noisy, 4.0))


def test_units_do_not_matter():
    noisy, prior = torch.rand(1, 3, 16, 16, dtype=torch.float64), tp.Prior(tp.NLM(search_size=5))
    torch.testing.assert_close(prior(40 * noisy - 7, 40 * 0.1), 40 * prior(noisy, 0.1) - 7)


@pytest.mark.slow
def test_gradients():
    noisy = torch.rand(1, 2, 5, 24, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    noisy[..., 8:] = 0
    sigma = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(told, (noisy.requires_grad_(), sigma))
    assert torch.autograd.grad(told(noisy, 0.0).sum(), noisy)[0].isfinite().all()


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="denoiser must be a Module"):
        tp.Prior(tp.NLM)
    with pytest.raises(ValueError, match="sigma must be finite"):
        tp.Prior(tp.NLM())(torch.rand(1, 8, 8), -1.0)
    with pytest.raises(TypeError, match="use the denoiser without Blind"):
        tp.Prior(tp.Blind(tp.NLM()))(torch.rand(1, 8, 8), 0.1)
