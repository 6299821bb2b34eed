"""`NoiseModel` as a tool, on models that are built by hand."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.nn.functional import interpolate
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchpatch as tp
from tests.support.audit import DeviceAudit


def build(channels=1, *, smear=0.0, linked=False, **fields):
    """The variance is 1 + value. A smear adds that share of each pixel's noise to its neighbour on the right."""
    values = torch.linspace(0, 100, 24).expand(1, channels, 24)
    power = 1 + 2 * smear / (1 + smear**2) * torch.linspace(0, torch.pi, 17).cos()
    return tp.NoiseModel(
        values, (1 + values).sqrt(), power.expand(1, channels, 17, 17), torch.tensor([linked]), **fields
    )


def correlation(first, second):
    return np.corrcoef(first.flatten(), second.flatten())[0, 1]


@pytest.fixture
def steps():
    return torch.tensor([3.0, 80.0]).repeat_interleave(100).expand(1, 1, 200, 200)


class TestSample:
    def test_it_has_the_level_and_the_correlation(self, steps):
        noise = build(smear=0.5).sample(steps)
        assert [part.std() for part in noise.chunk(2, -1)] == pytest.approx([2, 9], rel=0.03)
        assert correlation(noise[..., 101:], noise[..., 100:-1]) == pytest.approx(0.4, abs=0.03)
        assert correlation(noise[..., 1:, :], noise[..., :-1, :]) == pytest.approx(0, abs=0.03)

    def test_both_factors_apply(self):
        model = build(frame_factor=torch.tensor([1.0, 1, 3, 3]).view(1, 1, 4, 1), page_factor=torch.tensor([2.0]))
        noise = model.sample(torch.zeros(1, 200, 200))
        assert [noise[:, :70].std(), noise[:, -70:].std()] == pytest.approx([2, 6], rel=0.03)

    def test_linked_colours_share_their_noise(self, steps):
        model = build(3, linked=True)
        model = replace(model, spectrum=model.spectrum * torch.tensor([2.6, 0.2, 0.2]).view(3, 1, 1))
        red, green, _ = model.sample(steps.expand(1, 3, -1, -1))[0]
        assert correlation(red, green) == pytest.approx(0.8, abs=0.02)

    def test_counts_follow_poissons_law(self):
        clean = torch.full((1, 200, 200), 10 + 4 * 0.7)
        model = tp.NoiseModel.estimate(10 + 4 * torch.poisson((clean - 10) / 4))
        counts = (clean + model.sample(clean) - 10) / 4
        assert_close(counts, counts.round())
        shares = counts.round().long().flatten().bincount()[:4] / counts.numel()
        np.testing.assert_allclose(shares, stats.poisson(0.7).pmf(range(4)), atol=0.01)
        assert model.whiten(4 * counts + 10 - clean, clean).std() == pytest.approx(1, rel=0.03)

    def test_it_is_clipped_at_the_limits(self, steps):
        noisy = steps + build(limits=torch.tensor([[[3.0, torch.inf]]])).sample(steps)
        assert noisy.min() == 3
        assert (noisy[..., :100] == 3).float().mean() == pytest.approx(0.5, abs=0.02)

    def test_a_generator_repeats_it_and_spares_the_global_one(self, steps):
        state = torch.get_rng_state()
        first, second = (build().sample(steps, torch.Generator().manual_seed(1)) for _ in range(2))
        assert torch.equal(first, second)
        assert torch.equal(state, torch.get_rng_state())


class TestWhiten:
    def test_noise_that_was_made_by_hand_becomes_white(self, steps):
        white = torch.randn(1, 1, 200, 201)
        noise = (white[..., 1:] + 0.6 * white[..., :-1]) / 1.36**0.5 * (1 + steps).sqrt()
        result = build(smear=0.6).whiten(noise, steps)
        assert [part.std() for part in result.chunk(2, -1)] == pytest.approx([1, 1], rel=0.03)
        assert correlation(result[..., 1:], result[..., :-1]) == pytest.approx(0, abs=0.02)

    def test_gradients_reach_both_arguments(self):
        residual, image = (torch.rand(1, 3, 6, 7, dtype=torch.float64).add(1).requires_grad_() for _ in range(2))
        assert torch.autograd.gradcheck(build(3, smear=0.3, linked=True).whiten, (residual, image), fast_mode=True)

    def test_no_noise_gives_zero(self, steps):
        assert not replace(build(), sigmas=torch.zeros(1, 1, 24)).whiten(steps, steps).any()

    def test_shapes_must_agree(self, steps):
        with pytest.raises(ValueError, match="one shape"):
            build().whiten(steps[..., 1:], steps)


def test_a_crop_sees_its_part_of_the_frames_factor():
    grid, image = torch.rand(1, 1, 8, 8) + 0.5, torch.zeros(1, 1, 90, 120)
    model = build(frame_factor=grid)
    assert_close(model.sigma_map(image), interpolate(grid, (90, 120), mode="bilinear"))
    part = model.crop(slice(10, 50), slice(70, 120), (90, 120))
    assert_close(part.sigma_map(image[..., 10:50, 70:]), model.sigma_map(image)[..., 10:50, 70:])


def test_to_moves_every_field_and_keeps_the_flags(steps):
    model = build(frame_factor=torch.ones(1, 1, 2, 2)).complete()
    moved = model.to("meta", torch.float64)
    assert {(part.device.type, part.dtype) for part in moved.parts().values()} == {
        ("meta", torch.float64),
        ("meta", torch.bool),
    }
    with pytest.raises(TypeError, match="floating point"):
        model.to(torch.int32)
    model, image = model.to("meta"), steps.to("meta")
    with DeviceAudit() as audit:
        model.whiten(image, image)
        tp.Blind(lambda noisy, sigma: noisy.tanh())(image, model)
    assert not audit.findings


def test_a_data_loader_joins_models_whose_optional_fields_differ(steps):
    models = [build(), build(frame_factor=torch.rand(1, 1, 4, 4) + 1).scaled(2)]
    images, batch = next(iter(DataLoader([(steps[0], model) for model in models], batch_size=2)))
    assert_close(batch.sigma_map(images), torch.cat([model.sigma_map(steps) for model in models]))
    assert str(batch[1]) == str(models[1])
    with pytest.raises(ValueError, match="one number of channels"):
        tp.NoiseModel.cat([build(1), build(3)])


class TestFiles:
    def test_every_field_comes_back(self, tmp_path):
        model = build(3, smear=0.2, frame_factor=torch.rand(1, 1, 5, 5) + 1).complete().to(torch.float64)
        tp.save(model, tmp_path / "ours.pt")
        torch.save(model, tmp_path / "torch.pt")
        for loaded in (tp.load(tmp_path / "ours.pt"), torch.load(tmp_path / "torch.pt", weights_only=True)):
            assert_close(loaded.parts(), model.parts(), rtol=0, atol=0)

    @pytest.mark.parametrize(
        ("name", "part"),
        [("sigmas", torch.full((1, 1, 24), torch.nan)), ("spectrum", torch.ones(3)), ("page_factor", torch.zeros(1))],
    )
    def test_a_damaged_field_is_named(self, tmp_path, name, part):
        tp.save(replace(build(), **{name: part}), tmp_path / "noise.pt")
        with pytest.raises(ValueError, match=f"damaged NoiseModel: {name}"):
            tp.load(tmp_path / "noise.pt")

    def test_it_holds_no_weights(self, tmp_path):
        tp.save(build(), tmp_path / "noise.pt")
        with pytest.raises(ValueError, match="holds a NoiseModel"):
            tp.load(tmp_path / "noise.pt", model=tp.NLM())
