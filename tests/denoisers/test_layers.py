"""What lets a denoiser sit inside a network: a held sigma, a guide network, parameter groups and complex images."""

import copy
import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchpatch as tp
from tests.denoisers.test_contract import DENOISERS
from tests.support.images import add_noise, psnr, scene

EVERY_FORWARD = ["nlm", "adaptive-nlm", "cawf", "rcr"]


@pytest.fixture
def noisy():
    return add_noise(scene(20, 23, 2))


def test_nlm_on_features_points_to_the_block_unless_it_has_a_sigma():
    features = nn.Conv2d(1, 32, 1)(torch.rand(2, 1, 4, 4))
    with pytest.warns(UserWarning, match="use torchpatch.NonLocal"):
        tp.NLM()(features)
    with warnings.catch_warnings(action="error"):  # nor is so small a map taken for channels-last
        tp.NLM(sigma=0.1)(features)
        tp.NLM()(features.detach())


class TestHeldSigma:
    @pytest.mark.parametrize("name", EVERY_FORWARD)
    def test_it_serves_calls_that_give_none(self, name, noisy):
        plain, holding = DENOISERS[name](), DENOISERS[name]().hold_sigma(0.25)
        assert psnr(nn.Sequential(holding)(noisy), plain(noisy, 0.25)) > 70
        assert_close(holding(noisy=noisy, sigma=0.05), plain(noisy, 0.05))
        assert len(list(holding.parameters())) == len(list(plain.parameters()))

    def test_it_is_learned(self):
        clean = scene(32, 32)
        noisy, layer = add_noise(clean), tp.NLM(search_size=7, sigma=1.0).hold_sigma(0.04, learn=True)
        optimizer = torch.optim.Adam([layer.raw_held_sigma], 0.1)
        for _ in range(30):
            optimizer.zero_grad()
            (layer(noisy) - clean).square().sum().backward()
            optimizer.step()
        assert 0.08 < layer.held_sigma < 0.16

    @pytest.mark.parametrize("learn", [False, True])
    @pytest.mark.parametrize("name", ["nlm", "awf"])
    def test_it_is_stored(self, name, learn, noisy, tmp_path):
        layer = DENOISERS[name]().hold_sigma(torch.tensor([0.1, 0.2]).view(2, 1, 1), learn=learn)
        tp.save(layer, tmp_path / "layer.pt")
        for twin in (tp.load(tmp_path / "layer.pt"), pickle.loads(pickle.dumps(layer))):
            assert_close(twin(noisy), layer(noisy))
            assert twin.raw_held_sigma.requires_grad == learn

    @pytest.mark.slow
    def test_it_compiles_and_exports(self, noisy):
        layer = tp.NLM(search_size=5, sigma=0.3)
        for network in (layer, nn.Sequential(layer)):
            assert_close(torch.compile(network, fullgraph=True, backend="eager")(noisy), layer(noisy, 0.3))
            assert_close(torch.export.export(network, (noisy,)).module()(noisy), layer(noisy, 0.3))

    def test_refusals(self):
        with pytest.raises(ValueError, match="sigma must be finite and above 0"):
            tp.NLM(sigma=0)
        with pytest.raises(ValueError, match="finds the noise itself"):
            tp.Blind(tp.NLM()).hold_sigma(0.1)


def small_network(inputs=1, outputs=4):
    return nn.Sequential(nn.Conv2d(inputs, 8, 3, padding=1), nn.Tanh(), nn.Conv2d(8, outputs, 3, padding=1))


class TestGuide:
    def test_a_new_network_learns_under_the_defaults(self):
        clean = scene(32, 32)
        noisy, layer = add_noise(clean), tp.NLM(guide=small_network())
        optimizer = torch.optim.Adam(layer.guide.parameters(), 0.01)
        for _ in range(25):
            optimizer.zero_grad()
            (layer(noisy, 0.1) - clean).square().sum().backward()
            optimizer.step()
        assert psnr(layer(noisy, 0.1), clean) > psnr(tp.NLM()(noisy, 0.1), clean) + 0.5

    @pytest.mark.parametrize("outputs", [1, 2, 5])
    def test_it_keeps_the_contract(self, outputs, noisy):
        options, noisy = {"search_size": 5, "subtract_noise": False}, noisy.double()
        layer = tp.NLM(guide=small_network(2, outputs), **options).double()
        assert_close(layer(7 * noisy + 3, 0.7), 7 * layer(noisy, 0.1) + 3)
        assert_close(copy.deepcopy(layer)(noisy, 0.1), tp.functional.nlm(noisy, 0.1, guide=layer.guide, **options))
        inputs = noisy.requires_grad_(), torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(layer, inputs, fast_mode=True)

    def test_the_module_takes_an_image(self, noisy):
        guide = scene(20, 23)
        assert_close(tp.NLM()(noisy, 0.1, guide=guide), tp.functional.nlm(noisy, 0.1, guide=guide))

    def test_an_image_too_faint_to_get_a_gradient_gets_a_warning(self, noisy):
        with pytest.warns(UserWarning, match="no gradient"):
            tp.functional.nlm(noisy, 0.1, guide=(0.01 * noisy).requires_grad_())

    def test_a_network_must_keep_the_size(self, noisy):
        with pytest.raises(ValueError, match=r"guide must keep .* returned \(1, 4, 18, 21\)"):
            tp.NLM(guide=nn.Conv2d(2, 4, 3))(noisy, 0.1)


def test_parameter_groups_spare_tunable_values_the_decay():
    model = nn.Sequential(tp.NLM(), nn.Conv2d(1, 1, 3), nn.Conv2d(1, 1, 3).requires_grad_(False))
    optimizer = torch.optim.AdamW(tp.parameter_groups(model, scalar_learning_rate=0.2), 0.001, weight_decay=0.5)
    found = {value: (one["lr"], one["weight_decay"]) for one in optimizer.param_groups for value in one["params"]}
    assert found == {model[0].raw_bandwidth: (0.2, 0), model[1].weight: (0.001, 0.5), model[1].bias: (0.001, 0)}
    with pytest.raises(TypeError, match="named_parameters"):
        tp.parameter_groups(model.parameters())


class TestComplex:
    @pytest.fixture
    def image(self, noisy):
        return torch.complex(*noisy.split(1, 1))

    @pytest.mark.parametrize("name", [*EVERY_FORWARD, "blind"])
    def test_the_parts_are_filtered_as_channels(self, name, noisy, image):
        layer = tp.Blind(DENOISERS["nlm"]()) if name == "blind" else DENOISERS[name]()
        assert_close(layer(image[0]), torch.complex(*layer(noisy[0]).split(1)))

    def test_a_sigma_and_a_mask_for_each_channel(self, image):
        coils, sigma = torch.cat([image, 2 * image], 1), torch.tensor([0.1, 0.2]).view(2, 1, 1)
        result = tp.AWF()(coils, sigma, mask=(torch.rand(20, 23) > 0.1).expand(2, -1, -1))
        assert_close(result[:, 1], 2 * result[:, 0], atol=1e-4, rtol=0)

    def test_nlm_ignores_the_phase_and_has_gradients(self, image):
        layer, image = DENOISERS["nlm"](), image.cdouble()
        assert_close(layer(image * (0.6 + 0.8j), 0.1), layer(image, 0.1) * (0.6 + 0.8j))
        assert torch.autograd.gradcheck(lambda y: layer(y, 0.1), image.requires_grad_(), fast_mode=True)

    @pytest.mark.slow
    def test_losses_and_tuning(self, noisy, image):
        def measure(y):
            layer = DENOISERS["nlm"]()
            result = layer(y, 0.1)
            losses = (tp.WhitenessLoss(), tp.ResidualCorrelationLoss(), tp.WScore(), tp.WDMLoss())
            sure = tp.SURELoss()(layer, y, 0.1, generator=torch.Generator().manual_seed(0))
            return *(loss(result, y) for loss in losses), sure, tp.estimate_sigma(y), tp.tune(layer, y, steps=2)

        assert_close(measure(image), measure(noisy))
        assert tp.WMap()(image, image.conj()).shape == image.shape


@pytest.mark.slow
@pytest.mark.parametrize(("subtract_noise", "start"), [(False, 0.04), (False, 0.1), (True, 0.01)])
def test_the_whiteness_loss_leads_adam_up_from_a_far_too_small_bandwidth(subtract_noise, start):
    clean = scene(40, 40)
    noisy, layer = add_noise(clean), tp.NLM(search_size=9, bandwidth=start, subtract_noise=subtract_noise)
    optimizer = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(70):
        optimizer.zero_grad()
        tp.WhitenessLoss(stride=3)(layer(noisy, 0.1), noisy, 0.1).backward()
        optimizer.step()
    usual = tp.NLM(search_size=9, subtract_noise=subtract_noise)
    assert psnr(layer(noisy, 0.1), clean) > psnr(usual(noisy, 0.1), clean) - 0.7
