"""`adapt` and `torchpatch adapt`."""

import itertools
import random

import numpy as np
import pytest
import torch
from torch import nn
from typer.testing import CliRunner

import torchpatch as tp
from tests.support.images import add_noise, psnr, scene
from torchpatch.adaptation.adapting import adapt_to
from torchpatch.adaptation.check import HeldOutCheck
from torchpatch.adaptation.objectives import recorruption
from torchpatch.adaptation.pieces import gather_pieces
from torchpatch.adaptation.training import Budget, Stage
from torchpatch.cli import app
from torchpatch.io import read_image, write_image

pytestmark = pytest.mark.slow

CLEAN = scene(48, 48).expand(24, -1, -1, -1)


class Smooth(tp.Denoiser):
    """Moves each pixel part of the way to the mean of its 3×3 square."""

    share = tp.tunable(above=0, below=1)

    def __init__(self, share=0.2):
        super().__init__()
        self.share = share

    def estimate(self, observation):
        blurred = nn.functional.avg_pool2d(observation.image, 3, 1, 1, count_include_pad=False)
        return observation.image.lerp(blurred, self.share.to(blurred))


def pieces_of(noisy, sigma, denoiser=None):
    return gather_pieces([(noisy, sigma)], denoiser or Smooth(), lambda: False)


def check_of(model, noisy, sigma):
    return HeldOutCheck(model, pieces_of(noisy, sigma), lambda: False)


def same(first, second):
    return all(itertools.starmap(torch.equal, zip(first.parameters(), second.parameters(), strict=True)))


def test_recorruption_estimates_the_true_error():
    noisy, model, generator = add_noise(CLEAN), Smooth(0.6), torch.Generator().manual_seed(1)
    estimates = [recorruption(model)(piece, generator) - 1 for piece in pieces_of(noisy, 0.1)]
    louder = add_noise(noisy, 0.03, seed=2)
    truth = (model(louder, 0.1) - CLEAN).square().mean() / 0.1**2
    assert torch.stack(estimates).mean().item() == pytest.approx(truth.item(), abs=0.02)


def test_it_teaches_the_default_network():
    noisy, start = add_noise(CLEAN[:4], seed=1), tp.WienerNet()
    with torch.no_grad():
        last = start.pilot.grey.noise
        last += 1.5 * last.std() * torch.randn_like(last)
    model = tp.adapt(add_noise(CLEAN), 0.1, model=start, steps=16, seconds=3600)
    assert psnr(model(noisy, 0.1), CLEAN[:4]) > psnr(start(noisy, 0.1), CLEAN[:4]) + 0.5
    assert all(value.requires_grad and value.grad is None for value in model.parameters())


def test_the_default_is_told_about_real_noise_as_in_blind():
    grain = nn.functional.avg_pool2d(torch.randn(1, 1, 80, 81), (1, 2), 1) + 0.3 * torch.randn(1, 1, 80, 80)
    grain = grain + 0.4 * nn.functional.avg_pool2d(torch.randn(1, 3, 80, 81), (1, 2), 1)
    noisy, model, calls = scene(80, 80, 3) + 0.1 * grain, tp.WienerNet(), []
    (piece,) = pieces_of(noisy, None, model)
    model.register_forward_hook(lambda *call: calls.append(call[-1]))
    tp.denoise(noisy, method=model)
    torch.testing.assert_close(piece.denoised(model, piece.noisy), calls[0])
    for seed in range(4):
        turned = piece.turned(random.Random(seed))
        is_transposed = not torch.allclose(turned.noisy.diff().std(), piece.noisy.diff().std())
        gain = piece.real_noise.log_gain
        assert torch.equal(turned.real_noise.log_gain, gain.mT if is_transposed else gain)
    assert not torch.allclose(gain, gain.mT, atol=0.1)


def with_holes(noisy):
    return noisy.masked_fill(torch.rand_like(noisy) < 0.01, torch.nan)


def counts(_):
    return [np.random.default_rng(seed).poisson(20 + 100 * scene(128, 192)[0, 0]).astype("u2") for seed in range(5)]


@pytest.mark.parametrize(
    ("convert", "sigma"),
    [
        (lambda noisy: noisy, 0.1),
        (with_holes, 0.1),
        (lambda noisy: (1000 + 1000 * noisy[:, 0].numpy()).astype(np.uint16), 100),
        (lambda noisy: [image[:, index:].double() for index, image in enumerate(noisy)], [0.1] * 24),
        (counts, None),
    ],
    ids=["batch", "nan", "integers", "list", "real noise"],
)
def test_it_improves_a_copy_on_every_kind_of_input(convert, sigma):
    start = Smooth()
    with torch.inference_mode():
        model = tp.adapt(convert(add_noise(CLEAN)), sigma, model=start, steps=40)
    assert model.share > 0.27
    assert same(start, Smooth())


def test_it_adapts_inside_blind_and_any_module():
    class Network(nn.Conv2d):
        def forward(self, noisy, sigma):
            return noisy + 10 * super().forward(noisy - 0.5)

    network = Network(1, 1, 3, padding=1, padding_mode="reflect", bias=False)
    nn.init.zeros_(network.weight)
    noisy = add_noise(CLEAN)
    model = tp.adapt(noisy, 0.1, model=tp.Blind(network), steps=100)
    assert psnr(model.denoiser(noisy, 0.1), CLEAN) > psnr(noisy, CLEAN) + 0.5


def test_the_check_measures_a_gain_and_refuses_a_loss():
    noisy, model = add_noise(CLEAN), Smooth(0.5)
    check, before = check_of(model, noisy, 0.1), psnr(model(noisy, 0.1), CLEAN)
    assert not check.verdict().is_better
    for share in (0.4, 0.6):
        model.share = share
        assert check.verdict().is_better == (psnr(model(noisy, 0.1), CLEAN) > before) == (share > 0.5)


def test_the_check_is_not_fooled_by_a_wrong_sigma():
    noisy, model = add_noise(CLEAN), Smooth(0.9)
    check, before = check_of(model, noisy, 0.06), psnr(model(noisy, 0.1), CLEAN)
    model.share = 0.5
    assert psnr(model(noisy, 0.1), CLEAN) < before - 1
    check_told_right = check_of(model, noisy, 0.1)
    assert check_told_right.doubt < check.doubt
    assert not check.verdict().is_better


def test_a_model_that_gets_worse_comes_back_unchanged():
    harmful = Stage(lambda denoiser: lambda piece, generator: denoiser.share, 0.0, 0.03)
    result = adapt_to([(add_noise(CLEAN), 0.1)], Smooth(), Budget(60, 40), stages=[harmful])
    assert not result.improved
    assert same(result.model, Smooth())


@pytest.mark.parametrize(
    ("noisy", "sigma"),
    [(torch.rand(64, 64), 0.1), (torch.ones(300, 300), None), (torch.rand(1, 1, 48, 48).expand(30, 1, 48, 48), 0.1)],
    ids=["small", "flat", "repeated"],
)
def test_too_little_data_changes_nothing(noisy, sigma):
    with pytest.warns(UserWarning, match="unchanged: there are too few noisy pixels"):
        assert same(tp.adapt(noisy, sigma), tp.WienerNet())


def test_correlated_noise_changes_nothing():
    grain = nn.functional.avg_pool2d(torch.randn(1, 1, 257, 257), 2, 1)
    with pytest.warns(UserWarning, match="unchanged: the noise is correlated"):
        assert same(tp.adapt(scene(256, 256) + 0.1 * grain, model=Smooth(), steps=40), Smooth())


def test_masked_and_clipped_areas_are_not_counted():
    noisy = 0.5 + 0.1 * torch.randn(1, 90, 90)
    noisy[..., :20] = 0.5
    noisy[..., 70:] = (noisy[..., 70:] - 0.5).clamp_min(0)
    (piece,) = pieces_of(noisy, 0.1)
    assert piece.usable[..., 30:60].all()
    assert not piece.usable[..., :20].any()
    assert not piece.usable[..., 70:].any()


def test_the_clock_and_ctrl_c_both_keep_the_best_so_far():
    noisy, ticks = add_noise(CLEAN), itertools.count()
    timed = adapt_to([(noisy, 0.1)], Smooth(), Budget(200, clock=lambda: next(ticks)))
    assert timed.improved
    assert 150 < next(ticks) < 204

    def interrupted(denoiser):
        calls, loss = itertools.count(), recorruption(denoiser)

        def until_interrupted(*arguments):
            if next(calls) == 110:  # a few steps after the first check
                raise KeyboardInterrupt
            return loss(*arguments)

        return until_interrupted

    stopped = adapt_to([(noisy, 0.1)], Smooth(), Budget(600), stages=[Stage(interrupted, 0.0, 0.03)])
    checked = adapt_to([(noisy, 0.1)], Smooth(), Budget(600, 100), stages=[Stage(recorruption, 0.0, 0.03)])
    assert stopped.improved
    assert same(stopped.model, checked.model)


@pytest.mark.parametrize(
    ("noisy", "options", "error", "message"),
    [
        ([], {}, ValueError, "at least one image"),
        ("scan.tif", {}, TypeError, "read_image"),
        ([CLEAN], {"sigma": [1, 2]}, ValueError, "one value for each of the 1 images"),
        (CLEAN, {"sigma": -1}, ValueError, "sigma must be finite"),
        (CLEAN, {"seconds": 0}, ValueError, "seconds must be"),
        (CLEAN, {"steps": 0}, ValueError, "steps must be"),
        (CLEAN, {"model": "nlm"}, TypeError, "model must be a torch.nn.Module"),
        (CLEAN, {"model": nn.Identity()}, ValueError, "nothing to adapt"),
        (CLEAN, {"model": tp.CAWF(psf=tp.gaussian_psf(1.0))}, ValueError, "deblurs"),
    ],
)
def test_bad_arguments_are_named(noisy, options, error, message):
    with pytest.raises(error, match=message):
        tp.adapt(noisy, **options)


def test_the_commands_file_goes_straight_to_denoise(tmp_path, monkeypatch):
    def run(line):
        return CliRunner().invoke(app, line.split())

    monkeypatch.chdir(tmp_path)
    ticks = itertools.count()
    monkeypatch.setattr(Budget, "spent", lambda self: next(ticks) / 150)
    for index, image in enumerate(add_noise(CLEAN)):
        write_image(f"scans/{index}.npy", image[0].numpy())
    tp.save(Smooth(), "start.pt")
    assert "mine.pt: better by about" in run("adapt scans -o mine.pt --sigma 0.1 --model start.pt").output
    assert run("denoise scans/0.npy -o out.npy --sigma 0.1 --model mine.pt").exit_code == 0
    noisy = read_image("scans/0.npy").to_tensor()
    assert psnr(read_image("out.npy").to_tensor(), CLEAN[0]) > psnr(Smooth()(noisy, 0.1), CLEAN[0]) + 0.3
    for line, message in [
        ("adapt scans -o mine.pt", "--overwrite"),
        ("adapt scans -o scans/0.npy --overwrite", "is one of the inputs"),
        ("adapt absent.png -o other.pt", "absent.png"),
    ]:
        result = run(line)
        assert (result.exit_code, message in result.output) == (1, True)
    assert not (tmp_path / "other.pt").exists()


def two_tissues(count, seed):
    """Blobs of two exact levels, which no photograph has."""
    field = torch.randn(count, 1, 12, 12, generator=torch.Generator().manual_seed(seed))
    return 0.3 + 0.2 * (nn.functional.interpolate(field, (64, 64), mode="bicubic") > 0)


@pytest.fixture(scope="module")
def with_tones():
    jobs = [(add_noise(two_tissues(40, 0)), 0.1)]
    stages = [Stage(recorruption, 2e-2, fits_correction=True)]
    return adapt_to(jobs, None, Budget(3600, 150), stages=stages, progress=False).model


def test_it_learns_the_levels_of_a_scan_and_ignores_them_in_other_units(with_tones):
    clean, plain = two_tissues(4, 1), tp.WienerNet()
    noisy = add_noise(clean, seed=1)
    assert psnr(with_tones(noisy, 0.1), clean) > psnr(plain(noisy, 0.1), clean) + 0.3
    torch.testing.assert_close(with_tones(255 * noisy, 25.5), plain(255 * noisy, 25.5))


def test_tones_go_with_the_weights(with_tones, tmp_path):
    noisy, model = add_noise(two_tissues(1, 1)), tp.WienerNet()
    tp.save(with_tones, tmp_path / "model.pt")
    model.load_state_dict(with_tones.state_dict())
    for each in (model, tp.load(tmp_path / "model.pt")):
        torch.testing.assert_close(each(noisy, 0.1), with_tones(noisy, 0.1))
    model.load_state_dict(tp.WienerNet().state_dict())
    torch.testing.assert_close(model(noisy, 0.1), tp.WienerNet()(noisy, 0.1))


def test_a_default_that_learned_no_tones_has_none():
    with pytest.warns(UserWarning, match="unchanged"):
        model = tp.adapt(add_noise(CLEAN), 0.1, steps=1)
    assert model.state_dict().keys() == tp.WienerNet().state_dict().keys()


def sigmas_told(denoiser, run):
    told = []
    hook = denoiser.register_forward_pre_hook(lambda _, arguments: told.append(arguments[1].mean().item()))
    with torch.no_grad():
        run()
    hook.remove()
    return told


@pytest.mark.parametrize("decades", [(1, 2.6), (-1.5, 1.2)])
@pytest.mark.parametrize("kind", [tp.CAWF, tp.NLM, tp.WienerNet, Smooth])
def test_it_trains_at_the_sigma_that_is_used(kind, decades):
    denoiser, noisy = kind(), torch.poisson(torch.logspace(*decades, 96).expand(1, 1, 96, 96))
    (piece,) = pieces_of(noisy, None, denoiser)
    trained = sigmas_told(denoiser, lambda: piece.denoised(denoiser, piece.noisy))
    assert trained == pytest.approx(sigmas_told(denoiser, lambda: tp.Blind(denoiser)(noisy)), rel=1e-3)
    assert trained == pytest.approx(sigmas_told(denoiser, lambda: tp.denoise(noisy, method=denoiser)), rel=1e-3)


def test_any_denoiser_that_writes_estimate_learns_levels(tmp_path):
    jobs, stages = [(add_noise(two_tissues(40, 0)), 0.1)], [Stage(recorruption, 2e-2, fits_correction=True)]
    model = adapt_to(jobs, Smooth(0.9), Budget(3600, 100), stages=stages, progress=False).model
    tp.save(model, tmp_path / "model.pt")
    noisy, clean = add_noise(two_tissues(4, 1), seed=1), two_tissues(4, 1)
    assert psnr(tp.load(tmp_path / "model.pt")(noisy, 0.1), clean) > psnr(Smooth(0.9)(noisy, 0.1), clean) + 0.3
