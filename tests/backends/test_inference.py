"""What `denoise` alone may do: each shortcut against its torch definition, bfloat16, and compiling ahead."""

import os
import subprocess
import sys

import pytest
import torch

import torchpatch as tp
from tests.support.images import scene
from torchpatch.backends import inference as module
from torchpatch.backends.inference import in_network_precision, inference, is_finite
from torchpatch.backends.numba import ahead
from torchpatch.backends.numba.kernels import NUMBA
from torchpatch.noise.curve import NoiseCurve
from torchpatch.noise.whitening import apply_gain
from torchpatch.ops.grid import binomial_blur
from torchpatch.ops.neighbourhoods import local_maximum, local_mean, local_minimum

LARGE = 256 * 256


@pytest.fixture
def ran(monkeypatch):
    names = set()
    for name, kernel in NUMBA.kernels.items():

        def run(*arguments, name=name, run=kernel.run, **options):
            names.add(name)
            return run(*arguments, **options)

        monkeypatch.setitem(NUMBA.kernels, name, kernel._replace(run=run))
    return names


@pytest.mark.parametrize("size", [(33, 33), (131, 70), (40, 64)])
@pytest.mark.parametrize("reach", [1, 2, 15])
@pytest.mark.parametrize("function", [binomial_blur, local_mean, local_minimum, local_maximum])
def test_a_separable_filter_is_its_definition(function, reach, size, ran):
    image = torch.randn(2, *size, 3).movedim(3, 1)
    image[0, 0, 1, 2], image[1, 1, -1, -1], image[1, 2, 20, 20] = torch.nan, torch.inf, -torch.inf
    expected = function(image, reach)
    assert not ran
    with inference(LARGE):
        torch.testing.assert_close(function(image, reach), expected, equal_nan=True)
    assert ran == {function.__name__}


@pytest.mark.parametrize("size", [(1, 1), (3, 7), (257, 257)])
@pytest.mark.parametrize("function", ["sigma", "stabilise", "invert"])
def test_a_noise_curve_is_its_definition(function, size, ran):
    curve = NoiseCurve(torch.rand(2, 3, 24).add(0.2).cumsum(2) - 8, 1 + torch.rand(2, 3, 24))
    image = 8 * torch.randn(2, 3, *size)
    image[0, 0, 0, 0], image[1, 0, 0, 0] = torch.nan, curve.values[1, 0, 5]
    expected = getattr(curve, function)(image)
    with inference(LARGE):
        torch.testing.assert_close(getattr(curve, function)(image), expected, equal_nan=True)
    assert "noise_curve" in ran


def test_the_finite_pixels():
    with inference(LARGE):
        assert is_finite(torch.tensor([1, torch.nan, -torch.inf, 3e38])).tolist() == [True, False, False, True]


def test_a_longer_fft_filters_alike():
    image, frequency = torch.randn(1, 1, 140, 170), torch.linspace(0, torch.pi, 17)
    log_gain = -(frequency.cos()[:, None] + frequency.cos())[None, None] / 2
    expected = apply_gain(image, log_gain)
    with inference(LARGE):
        torch.testing.assert_close(apply_gain(image, log_gain), expected)


def test_only_large_pages_without_gradients_or_a_named_back_end_are_rounded(monkeypatch):
    monkeypatch.setattr(module, "can_use_amx", lambda: True)
    features = torch.ones(1)
    with inference(LARGE):
        assert in_network_precision(features).dtype == torch.bfloat16
        assert in_network_precision(features.double()).dtype == torch.float64
        with torch.enable_grad():
            assert in_network_precision(features) is features
    with inference(LARGE - 1):
        assert in_network_precision(features) is features
    with tp.use_backend("numba"), inference(LARGE):
        assert in_network_precision(features) is features
    with torch.no_grad():
        assert in_network_precision(features) is features


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "sigma"), [(1, 0.1), (3, None)])
def test_the_savings_barely_change_the_result(monkeypatch, channels, sigma):
    monkeypatch.setattr(module, "can_use_amx", lambda: True)  # other processors emulate it
    monkeypatch.setattr(module, "_LEAST_AREA", 1)
    clean = scene(96, 96, channels=channels)
    noise = torch.randn_like(clean)
    noisy = clean + 0.1 * (noise if sigma else 2 * binomial_blur(noise + noise[:, :1]))
    with tp.use_backend("numba"):
        plain = tp.denoise(noisy, sigma)
    before, exact = ((each - clean).square().mean() for each in (noisy, plain))
    rounded = tp.denoise(noisy, sigma)
    assert exact < before / 2
    assert 0 < (rounded - plain).square().mean() < exact / 100


def test_what_is_compiled_ahead_is_what_the_default_calls():
    tp.WienerNet()(torch.rand(1, 3, 24, 24), 0.1)
    for name, signature in ahead.SIGNATURES.items():
        assert signature in ahead.kernel_named(name).signatures


@pytest.mark.slow
@pytest.mark.skipif(os.cpu_count() == 1, reason="one core gains nothing")
def test_another_process_fills_an_empty_cache_and_needs_no_torch(tmp_path):
    program = """
import sys
from torchpatch.backends.numba import ahead
name, signature = ahead.SIGNATURES.popitem()
ahead.SIGNATURES = {name: signature}
ahead.compile_ahead()
kernel = ahead.kernel_named(name)
kernel.compile(signature)
assert kernel.stats.cache_hits and not kernel.stats.cache_misses
ahead.kernel_named("group_wiener:forward")
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
