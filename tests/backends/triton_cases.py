"""Each Triton kernel against its torch definition. tests/backends/test_triton.py runs this file in the interpreter.

On a GPU: pytest tests/backends/triton_cases.py --device cuda
"""

import pytest
import torch
from torch.testing import assert_close

import torchpatch as tp
from tests.support.budget import set_budget
from tests.support.images import add_noise, scene
from torchpatch.denoisers.cawf.model import Spatial
from torchpatch.denoisers.cawf.sums import sums
from torchpatch.ops.grid import PatchGrid
from torchpatch.ops.group_wiener import group_wiener
from torchpatch.ops.matching import match, match_at
from torchpatch.ops.moments import energy_and_ratio
from torchpatch.ops.nonlocal_average import nonlocal_average
from torchpatch.ops.window import Window

# The interpreter computes the lanes that a mask leaves out too.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

SINGLE, DOUBLE = torch.float32, torch.float64


@pytest.fixture
def compare(device):
    """Assert that the `kernels` ran, and that the values and all gradients are torch's, in units of their largest."""

    def compare(kernels, function, *inputs, tolerance=None, order=1):
        found = {}
        for backend in ("triton", "torch"):
            leaves = [each.to(device).requires_grad_() for each in map(torch.clone, inputs)]
            with tp.use_backend(backend) as used:
                found[backend] = [result := function(*leaves)]
            assert [used[name] for name in kernels] == [backend] * len(kernels)
            for taken in range(1, order + 1):
                weights = torch.randn(result.shape, generator=torch.Generator().manual_seed(1)).to(result)
                gradients = torch.autograd.grad((result * weights).sum(), leaves, create_graph=taken < order)
                found[backend], result = [*found[backend], *gradients], gradients[0].square()
        tolerance = tolerance or (1e-9 if inputs[0].dtype == DOUBLE else 1e-4)
        for ours, expected in zip(*found.values(), strict=True):
            assert_close(ours, expected, rtol=0, atol=tolerance * expected.abs().max().item() + 1e-12)

    return compare


def noisy(batch, channels, height, width, dtype=SINGLE):
    return add_noise(scene(height, width, channels, batch, dtype))


def average_inputs(shape, guide_channels, window, dtype, term_size):
    guide = 0.3 * torch.rand(shape[0], guide_channels, *shape[2:], dtype=dtype)
    typical = guide_channels * (5e-4 * window.patch_size**4 if window.measure == "wdm" else 0.015)
    terms = torch.rand(2, shape[0], 1, *term_size, dtype=dtype)
    return torch.rand(shape, dtype=dtype), guide, (0.5 + terms[0]) / typical, terms[1] * typical


# Deterministic mode fills new memory with NaN, which shows any use of a value that was never written.
@pytest.mark.usefixtures("deterministic")
class TestAverage:
    @pytest.mark.parametrize(
        ("shape", "guide_channels", "window", "self_weight", "dtype", "term_size"),
        [
            ((2, 3, 13, 31), 3, Window(5, 5), "one", SINGLE, (1, 1)),
            ((1, 9, 5, 6), 2, Window(3, 3), "one", DOUBLE, (5, 6)),
            ((1, 1, 7, 6), 1, Window(5, 5, "box"), "max", DOUBLE, (7, 1)),
            ((1, 2, 2, 1), 1, Window(1, 7), "one", DOUBLE, (1, 1)),
            ((1, 1, 3, 4), 1, Window(3, 1), "max", DOUBLE, (1, 1)),
            ((2, 3, 6, 9), 1, Window(5, 3, "wdm"), "one", SINGLE, (1, 1)),
            ((1, 1, 5, 7), 2, Window(3, 7, "wdm"), "max", DOUBLE, (5, 7)),
        ],
    )
    def test_values_and_gradients(self, compare, shape, guide_channels, window, self_weight, dtype, term_size):
        inputs = average_inputs(shape, guide_channels, window, dtype, term_size)
        compare(["nonlocal_average"], lambda *inputs: nonlocal_average(*inputs, window, self_weight), *inputs)

    @pytest.mark.parametrize("measure", ["uniform", "wdm"])
    def test_in_bands_and_runs_of_offsets(self, compare, monkeypatch, measure):
        set_budget(monkeypatch, 1000, "gpu")
        window = Window(3, 7, measure)
        inputs = average_inputs((2, 1, 4, 3), 1, window, DOUBLE, (4, 3))
        compare(["nonlocal_average"], lambda *inputs: nonlocal_average(*inputs, window, "max"), *inputs)

    @pytest.mark.parametrize(("bad", "measure"), [(torch.nan, "uniform"), (1e30, "uniform"), (torch.nan, "wdm")])
    def test_a_bad_pixel_spoils_no_more_than_in_torch(self, device, bad, measure):
        values, guide, *terms = (
            each.to(device) for each in average_inputs((1, 1, 9, 20), 1, Window(3, 3), SINGLE, (1, 1))
        )
        guide[..., 4, 1], found = bad, []
        for backend in ("triton", "torch"):
            with tp.use_backend(backend):
                result = nonlocal_average(values, guide.requires_grad_(), *terms, Window(3, 3, measure), "max")
            found.append((result, torch.autograd.grad(result.sum(), guide)[0][..., 8:]))
        assert_close(*found, equal_nan=True, rtol=1e-3, atol=1e-4)


@pytest.mark.usefixtures("deterministic")
class TestMoments:
    @pytest.mark.parametrize(
        ("shape", "size", "stride", "dtype"),
        [
            ((1, 2, 17, 19), 15, 1, SINGLE),
            ((2, 1, 12, 9), 4, 3, DOUBLE),
            ((1, 1, 133, 4), 3, 2, DOUBLE),
            ((1, 1, 3, 2), 2, 1, DOUBLE),
        ],
    )
    def test_values_and_gradients(self, compare, shape, size, stride, dtype):
        compare(
            ["spectral_moments"],
            lambda x: torch.cat(energy_and_ratio(x, size, stride)),
            torch.randn(shape, dtype=dtype),
        )

    def test_in_bands(self, compare, monkeypatch):
        set_budget(monkeypatch, 120, "gpu")
        compare(
            ["spectral_moments"], lambda x: torch.cat(energy_and_ratio(x, 3, 2)), torch.randn(2, 1, 10, 7, dtype=DOUBLE)
        )

    @pytest.mark.parametrize("scale", [1e-12, 0])
    def test_faint_and_blank_patches(self, compare, scale):
        image = torch.randn(1, 1, 6, 12) * torch.tensor([scale, 1]).repeat_interleave(6)
        compare(["spectral_moments"], lambda x: energy_and_ratio(x, 3, 1)[1], image)


class TestMatching:
    @pytest.mark.parametrize(
        ("guide", "side", "stride", "search_size", "count"),
        [
            (lambda: noisy(2, 3, 9, 11, DOUBLE), 3, 2, 5, 7),
            (lambda: noisy(1, 1, 27, 30, DOUBLE), 6, 11, 25, 32),
            (lambda: torch.randint(2, (1, 1, 8, 9)).float(), 2, 1, 7, 10),
            (lambda: torch.rand(1, 1, 7, 7).masked_fill(torch.eye(7, dtype=torch.bool), torch.nan), 2, 2, 5, 9),
        ],
    )
    def test_the_same_matches_in_the_same_order(self, device, guide, side, stride, search_size, count):
        guide = guide().to(device)
        grid = PatchGrid(guide.shape[2:], side, stride)
        with tp.use_backend("triton") as used:
            found = match(guide, grid, search_size, count)
            some = match_at(guide, grid.corners(device)[1::3], side, search_size, count)
        with tp.use_backend("torch"):
            expected = match(guide, grid, search_size, count)
        assert used == {"match": "triton"}
        assert torch.equal(found, expected)
        assert torch.equal(some, expected[:, 1::3])


def matched(image, side, stride, search_size, count):
    with tp.use_backend("torch"):
        return match(image, PatchGrid(image.shape[2:], side, stride), search_size, count)


@pytest.mark.parametrize(
    ("shape", "side", "count", "dtype"),
    [((2, 2, 7, 5), 3, 5, DOUBLE), ((1, 1, 11, 12), 6, 32, SINGLE), ((1, 1, 13, 13), 7, 40, DOUBLE)],
)
def test_group_wiener(compare, device, shape, side, count, dtype):
    image = noisy(*shape, dtype)
    corners = matched(image.to(device), side, side, 15, count)
    ridges, gains = 0.3 + torch.rand(2, *corners.shape[:2], shape[1], dtype=dtype) / 2
    inputs = image, image + 0.05 * torch.randn_like(image), ridges, gains
    compare(["group_wiener"], lambda image, pilot, *rest: group_wiener(image, pilot, corners, side, *rest), *inputs)


class TestCAWF:
    def check(self, compare, device, image, side, count, rows, block_side, settings=(0.01, 1.4, 0.5), **options):
        corners = matched(image.to(device), side, 3, 7, count)
        spatial = Spatial.of(image.new_tensor(0.7), tp.gaussian_psf(0.6), side)
        settings = image.new_tensor(settings) * (1 + 0.2 * torch.rand(*corners.shape[:2], 3, dtype=image.dtype))

        def run(image, settings, within, cross):
            return torch.cat(sums(image, settings, (within + within.T) / 2, cross, corners, rows), 1)

        compare(["cawf"], run, image, settings, spatial.within, spatial.cross_for_centre(block_side), **options)

    @pytest.mark.parametrize(
        ("shape", "side", "count", "rows", "block_side", "dtype"),
        [
            ((2, 2, 20, 21), 5, 10, 10, 5, SINGLE),
            ((1, 1, 10, 9), 7, 3, 1, 3, DOUBLE),
            ((1, 1, 5, 6), 3, 1, 1, 1, DOUBLE),
            ((1, 1, 6, 7), 3, 12, 12, 3, DOUBLE),
        ],
    )
    def test_values_and_gradients(self, compare, device, shape, side, count, rows, block_side, dtype):
        self.check(compare, device, noisy(*shape, dtype), side, count, rows, block_side)

    def test_indefinite_groups_in_several_runs(self, compare, device, monkeypatch):
        set_budget(monkeypatch, 2000, "gpu")
        self.check(compare, device, noisy(2, 1, 6, 9, DOUBLE), 3, 6, 6, 3, settings=(0.01, 0.1, 1.0))

    def test_a_flat_image(self, compare, device):
        layer = tp.CAWF(patch_size=3, search_size=3, num_patches=4).double().to(device)
        compare(["match", "cawf"], lambda image: layer(image, 0.1), torch.ones(1, 1, 3, 3, dtype=DOUBLE))


def _cawf(image, sigma):
    return tp.functional.cawf(image, sigma, patch_size=3, search_size=3, num_patches=3, stride=3)


def _groups(image, sigma):
    corners = matched(image.detach(), 3, 3, 5, 4)
    ridges = sigma.square().mean().expand(*corners.shape[:2], 1)
    return group_wiener(image, image.tanh(), corners, 3, ridges, torch.ones_like(ridges))


# For each kernel, a small layer from an image and a sigma.
LAYERS = {
    "nonlocal_average": lambda image, sigma: tp.functional.nlm(image, sigma, patch_size=3, search_size=3),
    "spectral_moments": lambda image, sigma: tp.WhitenessLoss(patch_size=3)(image.square(), image, sigma),
    "group_wiener": _groups,
    "cawf": _cawf,
}


def image_and_sigma_map(dtype):
    image = noisy(1, 1, 5, 6, DOUBLE)
    return image.to(dtype), (0.1 + 0.05 * torch.rand_like(image)).to(dtype)


@pytest.mark.parametrize("name", LAYERS)
class TestContract:
    def test_second_derivatives_come_from_torch(self, compare, name):
        compare([name], LAYERS[name], *image_and_sigma_map(DOUBLE), order=2, tolerance=1e-7)

    def test_a_transform_runs_in_torch(self, device, name):
        image, sigma = (each.to(device) for each in image_and_sigma_map(DOUBLE))
        with tp.use_backend("triton") as used:
            _, change = torch.func.jvp(lambda image: LAYERS[name](image, sigma), (image,), (torch.rand_like(image),))
        assert used[name] == "torch"
        assert change.any()

    def test_only_atomic_kernels_yield_to_deterministic_mode(self, device, name, deterministic):
        with tp.use_backend("triton") as used:
            LAYERS[name](*(each.to(device) for each in image_and_sigma_map(SINGLE)))
        assert used[name] == ("torch" if name in ("group_wiener", "cawf") else "triton")


@pytest.mark.parametrize("name", ["nonlocal_average", "spectral_moments", "cawf"])
def test_half_precision_with_a_sigma_map(compare, name):
    compare([name], LAYERS[name], *image_and_sigma_map(torch.float16), tolerance=2e-3)


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("nonlocal_average", lambda: tp.NonLocal(3, search_size=3)),
        ("cawf", lambda: tp.CAWF(patch_size=3, search_size=3, num_patches=3, stride=3)),
    ],
)
def test_a_compiled_layer_runs_the_kernel(compare, device, name, build):
    layer = build().double().to(device)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    sigma = () if name == "nonlocal_average" else (0.1,)
    image = noisy(1, 3, 5, 6, DOUBLE).to(device).requires_grad_()
    with tp.use_backend("triton") as used:
        found = compiled(image, *sigma)
    with tp.use_backend("torch"):
        expected = layer(image, *sigma)
    assert used[name] == "triton"
    assert_close(*([each, *torch.autograd.grad(each.square().sum(), image)] for each in (found, expected)))


def test_the_default_denoiser(compare, device):
    layer = tp.WienerNet().double().to(device)
    compare(["match", "group_wiener"], lambda image: layer(image, 0.1), noisy(1, 1, 16, 16, DOUBLE))


def test_what_the_kernels_lack_runs_in_torch(device):
    image = noisy(1, 1, 9, 9).to(device)
    with tp.use_backend("triton") as used:
        tp.AdaptiveNLM(search_size=3)(image, 0.1), tp.AWF(patch_size=13).to(device)(image, 0.1)
    assert used["nonlocal_average"] == used["cawf"] == "torch"
