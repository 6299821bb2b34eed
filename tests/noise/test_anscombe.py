import pytest
import torch
from torch.testing import assert_close

import torchpatch as tp
from torchpatch.noise.curve import NoiseCurve

SENSOR = {"gain": 3.0, "read_sigma": 1.5, "offset": -20.0}


def shots(photons):
    counts = torch.poisson(torch.full((1, 1, 500, 500), photons, dtype=torch.float64))
    return 3 * counts - 20 + 1.5 * torch.randn_like(counts)


@pytest.mark.parametrize("photons", [5.0, 50.0, 5000.0])
def test_the_noise_gets_unit_variance(photons):
    assert tp.Anscombe(**SENSOR)(shots(photons)).std().item() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("photons", [0.5, 2.0, 20.0])
def test_the_inverse_is_unbiased(photons):
    transform = tp.Anscombe(**SENSOR)
    mean = transform.inverse(transform(shots(photons)).mean((2, 3), keepdim=True))
    assert (mean.item() + 20) / 3 == pytest.approx(photons, abs=0.04)  # the algebraic inverse is out by about 0.25


def test_darkness_stays_dark_with_finite_gradients():
    image = torch.tensor([[[-5.0, -3 / 8, 0.0]]], requires_grad=True)
    transform = tp.Anscombe()
    result = transform.inverse(transform(image))
    result.sum().backward()
    assert_close(result, torch.zeros_like(result))
    assert image.grad.isfinite().all()


@pytest.mark.parametrize("offset", [-1.0, 0.0, 1.0])
def test_gradients_reach_the_image_and_the_sensor(offset):
    def round_trip(image, gain, read_sigma, offset):
        transform = tp.Anscombe(gain=gain, read_sigma=read_sigma, offset=offset)
        return transform(image) + transform.inverse(image)

    inputs = (5 + torch.rand(2, 1, 3, 3), torch.tensor([1.0, 2.0]), torch.tensor(0.5), torch.tensor(offset))
    assert torch.autograd.gradcheck(round_trip, [value.double().requires_grad_() for value in inputs])


@pytest.mark.parametrize("option", [{"gain": 0}, {"read_sigma": -1.0}, {"offset": float("nan")}])
def test_illegal_values_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        tp.Anscombe(**option)


def test_a_linear_noise_curve_is_the_anscombe_transform():
    values = torch.tensor([[[0.0, 3, 10, 100]]], dtype=torch.float64)
    curve = NoiseCurve(values, (2 * values + 4 * 3 / 8 + 1).sqrt())
    image = 100 * torch.rand(1, 1, 8, 8, dtype=torch.float64)
    assert_close(curve.stabilise(image).diff(), tp.Anscombe(gain=2.0, read_sigma=1.0)(image).diff())


def test_a_noise_curve_inverts_inside_and_beyond_its_knots():
    curve = NoiseCurve(torch.tensor([[[0.0, 0, 1, 2, 4]]]), torch.tensor([[[0.1, 0.1, 0.5, 0.2, 0.2]]]))
    image = torch.linspace(-2, 6, 81).view(1, 1, 9, 9)
    assert_close(curve.invert(curve.stabilise(image)), image)
