"""The common PSFs, the check and repair of measured ones, and a PSF that is learned."""

import copy
import math
import warnings

import numpy as np
import pytest
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

import torchpatch as tp
from tests.support.images import add_noise, scene
from torchpatch.denoisers.deblur.measured import psf_faults, trimmed

HOLDERS = {
    "cawf": lambda psf: tp.CAWF(psf=psf, patch_size=3, search_size=3, num_patches=2),
    "deblur": lambda psf: tp.Deblur(tp.NLM(search_size=3), psf=psf, steps=1),
}


def moments(psf):
    """The centroid and the covariance, in rows and columns."""
    places = np.stack(np.indices(psf.shape), -1).reshape(-1, psf.ndim) - np.array(psf.shape) // 2
    shares = psf.flatten().double().numpy()
    return shares @ places, np.cov(places.T, aweights=shares, ddof=0)


def bead(shape=(33, 33), widths=(1.5, 1.5), offset=(0, 0)):
    lines = [
        (torch.arange(side) - side // 2 - at) / width for side, width, at in zip(shape, widths, offset, strict=True)
    ]
    return torch.exp(-sum(line.square() for line in torch.meshgrid(lines, indexing="ij")) / 2)


@pytest.mark.parametrize("build", [tp.gaussian_psf, tp.disc_psf, tp.motion_psf])
def test_several_values_give_one_psf_each(build):
    values = torch.linspace(1, 2, 7)
    assert_close(build(values, size=7), torch.stack([build(value, size=7) for value in values]))
    assert_close(build(values.view(7, 1)).sum((-2, -1)), torch.ones(7, 1))
    assert build(values[:1]).ndim == 2


def test_a_disc_has_the_variance_of_its_radius():
    centre, covariance = moments(tp.disc_psf(6.3))
    np.testing.assert_allclose(centre, 0, atol=1e-9)
    np.testing.assert_allclose(covariance, np.eye(2) * 6.3**2 / 4, rtol=0.02, atol=1e-9)


@pytest.mark.parametrize("angle", [0, 30, 90, 135])
def test_motion_runs_anticlockwise_from_the_horizontal(angle):
    centre, covariance = moments(tp.motion_psf(20, angle))
    variances, directions = np.linalg.eigh(covariance)
    np.testing.assert_allclose(centre, 0, atol=1e-9)
    np.testing.assert_allclose(variances, [0.1, 20**2 / 12], atol=0.25)
    assert abs(directions[:, 1] @ [-math.sin(math.radians(angle)), math.cos(math.radians(angle))]) > 0.9999


@pytest.mark.parametrize(
    ("build", "values"), [(tp.gaussian_psf, [1.3]), (tp.disc_psf, [2.2]), (tp.motion_psf, [5.3, 24])]
)
def test_gradients_reach_the_shape(build, values):
    values = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]
    assert torch.autograd.gradcheck(lambda *values: build(*values, size=9), values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tp.gaussian_psf(1e5), "std must be at most 256"),
        (lambda: tp.disc_psf(0), "radius must be"),
        (lambda: tp.motion_psf(3, math.nan), "angle must be finite"),
        (lambda: tp.motion_psf(3, size=100001), "size must be .* to 2049"),
        (lambda: tp.prepare_psf(torch.ones(9, 9)), "nothing that stands above"),
        (lambda: tp.Deblur()(torch.rand(1, 8, 8), 0.1, psf=torch.ones(1, 301)), "the limit is 257"),
        (lambda: tp.CAWF(patch_size=101), "patch_size must be"),
    ],
)
def test_bad_values_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("shape", "widths"), [((33, 32), (1.5, 1.5)), ((20, 25, 25), (2.5, 1.2, 1.2))])
@pytest.mark.parametrize("fault", ["background", "off centre", "corner", "noise"])
def test_a_fault_is_named_and_repaired(shape, widths, fault):
    clean = bead(shape, widths, [0] * len(shape))
    measured = {
        "background": add_noise(2000 * clean + 100, 3),
        "off centre": bead(shape, widths, [1, 5.4, -4.3][-len(shape) :]),
        "corner": torch.fft.ifftshift(clean),
        "noise": add_noise(2000 * clean, 5),
    }[fault]
    (named,) = psf_faults(measured)
    prepared = tp.prepare_psf(measured.numpy())
    centre, covariance = moments(prepared)
    assert fault in named
    assert not psf_faults(prepared)
    assert prepared.sum().item() == pytest.approx(1)
    np.testing.assert_allclose(centre, 0, atol=0.06)
    np.testing.assert_allclose(np.diag(covariance) ** 0.5, widths, rtol=0.04)


@pytest.mark.parametrize(
    "psf",
    [
        torch.ones(9, 9),
        torch.eye(9) * torch.linspace(-1, 1, 9).square().add(0.3),  # a shake that lingers at its ends
        pad(torch.ones(1, 9), (8, 0, 8, 8)),  # one that starts at the centre
        tp.gaussian_psf(1.5, size=7),
        tp.gaussian_psf(6.0, size=9),
        tp.disc_psf(4),
        tp.motion_psf(15, 20),
        1 / (1 + torch.hypot(torch.arange(-20.0, 21)[:, None], torch.arange(-20.0, 21)).square() / 4) ** 1.5,
    ],
)
def test_a_sound_psf_has_no_fault(psf):
    assert not psf_faults(psf)


@pytest.mark.parametrize("name", HOLDERS)
def test_a_module_names_the_fault_and_the_remedy(name):
    with pytest.warns(UserWarning, match="background of 0.1: torchpatch.prepare_psf"):
        HOLDERS[name](bead() + 0.1)


def test_trimming_keeps_the_centre():
    psf = torch.rand(3, 5)
    assert_close(trimmed(pad(psf, (4, 3, 2, 2)), 2), psf)


@pytest.mark.parametrize("name", HOLDERS)
def test_a_learned_psf_stays_non_negative(name):
    layer, clean = HOLDERS[name](torch.nn.Parameter(tp.gaussian_psf(1.0, size=5))), scene(12, 12)
    optimizer = torch.optim.Adam([layer.psf], 0.02)
    for _ in range(3):
        optimizer.zero_grad()
        (layer(clean, 0.01) - clean).square().mean().backward()
        optimizer.step()
    twin, state = copy.deepcopy(layer), layer.state_dict()
    assert layer.psf.min() == twin.psf.min() == state["psf"].min() == 0


@pytest.mark.parametrize("name", HOLDERS)
def test_negative_lobes_that_were_given_or_stored_stay(name):
    lobed = torch.tensor([[-0.1, 1.2, -0.1]])
    given, loaded = (HOLDERS[name](torch.nn.Parameter(psf)) for psf in (lobed.clone(), torch.ones(1, 3)))
    with warnings.catch_warnings(action="error"):
        loaded.load_state_dict(given.state_dict())
    assert torch.equal(loaded.psf, lobed)
