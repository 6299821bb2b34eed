"""`NonLocal`, alone and inside the small CNN."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import torchpatch as tp
from tests.support import derivatives
from tests.support.images import add_noise, scene
from torchpatch.denoisers.networks import ResidualCNN


@pytest.fixture(params=["l2", "wdm"])
def block(request):
    return tp.NonLocal(4, embedding_channels=2, search_size=5, distance=request.param).double()


def features(*shape):
    return torch.randn(shape or (2, 4, 6, 7), dtype=torch.float64)


def literal(block, image):
    embedding, values = block.embed(image), block.value(image)
    embedding = embedding / (1 + embedding.square().sum(0)).sqrt()
    embedding, padded = (torch.nn.functional.pad(part, [3] * 4, mode="reflect") for part in (embedding, values))
    means = torch.zeros_like(values)
    for row, column in itertools.product(*map(range, image.shape[1:])):
        own, total = embedding[:, row + 2 : row + 5, column + 2 : column + 5], 0
        for y, x in itertools.product(range(row, row + 5), range(column, column + 5)):
            other = embedding[:, y : y + 3, x : x + 3]
            distance = (own - other).square().sum() / 9
            distance = tp.functional.wdm(own, other).sum() / 81 if block.distance == "wdm" else distance
            weight = (-distance / block.bandwidth).exp()
            means[:, row, column] += weight * padded[:, y + 1, x + 1]
            total += weight
        means[:, row, column] /= total
    return image + block.project(means - values)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@torch.no_grad()
def test_it_matches_a_literal_loop(block, backend):
    image = features(4, 4, 5)
    with tp.use_backend(backend):
        assert_close(block(image), literal(block, image))


def test_gradients(block):
    names, values = zip(*block.named_parameters(), strict=True)

    def run(image, *values):
        return torch.func.functional_call(block, dict(zip(names, values, strict=True)), image)

    assert torch.autograd.gradcheck(run, (features().requires_grad_(), *values), fast_mode=True)


def test_transforms(block):
    derivatives.assert_modes_agree(block, features())
    derivatives.assert_vmap_equals_a_loop(block, features())
    derivatives.assert_defaults_do_not_matter(block, features())


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.01, 1, 1000])
def test_it_starts_near_the_identity_and_every_parameter_learns(scale):
    block, image = tp.NonLocal(16), scale * torch.randn(1, 16, 16, 16).relu()
    result = block(image)
    assert 0.001 < (result - image).norm() / image.norm() < 0.15
    (result / scale).square().sum().backward()
    assert all(value.grad.abs().max() > 1e-5 for value in block.parameters())


@pytest.mark.parametrize("shape", [(0, 4, 5, 5), (4, 1, 1), (2, 4, 1, 9)])
def test_any_size(block, shape):
    assert block(features(*shape)).shape == shape


def test_half_precision_and_autocast():
    block, image = tp.NonLocal(4), torch.randn(1, 4, 8, 8)
    expected = block(image)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(block(image), expected, atol=0.02, rtol=0)
    assert_close(block.bfloat16()(image.bfloat16()), expected.bfloat16(), atol=0.04, rtol=0)


@pytest.mark.slow
def test_it_compiles_and_exports():
    block, image = tp.NonLocal(4, search_size=5), torch.randn(2, 4, 8, 8)
    assert_close(torch.compile(block, fullgraph=True, backend="aot_eager")(image), block(image))
    program = torch.export.export(block, (image,), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
    assert_close(program.module()(image.repeat(2, 1, 1, 1))[2:], block(image))


def test_it_is_saved_whole(block, tmp_path):
    tp.save(block, tmp_path / "block.pt")
    image = features()
    assert_close(tp.load(tmp_path / "block.pt")(image), block(image))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"\(B, 4, H, W\)"):
        tp.NonLocal(4)(torch.zeros(1, 3, 8, 8))
    with pytest.raises(TypeError, match="uint8"):
        tp.NonLocal(4)(torch.zeros(1, 4, 8, 8, dtype=torch.uint8))
    with pytest.raises(ValueError, match="search_size"):
        tp.NonLocal(4, search_size=4)
    with pytest.raises(ValueError, match="nonlocal_after"):
        ResidualCNN(depth=3, nonlocal_after=[3])


@torch.no_grad()
def test_a_cnn_with_a_block_declares_its_reach_and_is_saved_whole(tmp_path):
    network = ResidualCNN(width=4, depth=3, nonlocal_after=[1]).double()
    network.network.layers[-1].weight.normal_()
    noisy = add_noise(scene(8, 40, dtype=torch.float64))
    result = network(noisy, 0.1)
    assert_close(network(noisy[..., : 10 + network.reach], 0.1)[..., :10], result[..., :10])
    tp.save(network, tmp_path / "network.pt")
    assert_close(tp.load(tmp_path / "network.pt")(noisy, 0.1), result)
