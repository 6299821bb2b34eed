"""The primitives under NLM: each kernel against its torch definition."""

import functools
from itertools import chain

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchpatch as tp
from tests.support import derivatives
from tests.support.budget import set_budget
from tests.support.images import add_noise, scene
from torchpatch.backends.numba.nlm.sorting import merge_exchange
from torchpatch.ops.grid import mirror_pad
from torchpatch.ops.nonlocal_average import nonlocal_average
from torchpatch.ops.regions import belongs, search_regions
from torchpatch.ops.window import Window


def inputs(window, height, width, *, channels=(1, 1), varies=False, dtype=torch.float64):
    values, guide = (add_noise(scene(height, width, count, 2, dtype), seed=count) for count in channels)
    expected = channels[1] * (4e-4 * 2 * window.patch_size**4 if window.measure == "wdm" else 0.02)
    shape = (2, 1, height, width) if varies else (2, 1, 1, 1)
    rate, threshold = ((0.5 + torch.rand(shape, dtype=dtype)) * scale for scale in (1 / expected, expected))
    return [tensor.requires_grad_() for tensor in (values, guide, rate, threshold)]


def result_and_gradients(tensors, *options):
    result = nonlocal_average(*tensors, *options)
    return result, *torch.autograd.grad(result.mul(5).sin().sum(), [t for t in tensors if t.requires_grad])


def assert_back_ends_agree(tensors, *options, **tolerances):
    on_kernels = result_and_gradients(tensors, *options)
    with tp.use_backend("torch"):
        assert_close(on_kernels, result_and_gradients(tensors, *options), **tolerances)


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["uniform", "box", "wdm"])
@pytest.mark.parametrize("self_weight", ["one", "max"])
@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize(("patch_size", "search_size"), [(1, 3), (3, 1), (3, 19), (5, 5), (7, 3)])
def test_every_option(measure, self_weight, varies, patch_size, search_size):
    window = Window(patch_size, search_size, measure)
    assert_back_ends_agree(inputs(window, 6, 17, channels=(3, 2), varies=varies), window, self_weight)


@pytest.mark.parametrize("measure", ["uniform", "wdm"])
@pytest.mark.parametrize("size", [(150, 9), (5, 300)])
def test_tiles_join_up(measure, size, monkeypatch):
    set_budget(monkeypatch, 20_000)
    window = Window(3, 5, measure)
    assert_back_ends_agree(inputs(window, *size, varies=size[0] == 5), window, "max")
    assert_back_ends_agree(inputs(window, *size), window, "one")


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["uniform", "wdm"])
@pytest.mark.parametrize("self_weight", ["one", "max"])
def test_every_kind_of_derivative_crosses_tiles(measure, self_weight, monkeypatch):
    set_budget(monkeypatch, 1500 if measure == "wdm" else 400)
    window = Window(3, 3, measure)
    values, _, *terms = (tensor.detach() for tensor in inputs(window, 9, 10, channels=(2, 2)))

    def average(values):
        return nonlocal_average(values, values, *terms, window, self_weight)

    with tp.use_backend("torch"):
        derivatives.assert_modes_agree(average, values)
        assert torch.autograd.gradgradcheck(average, values.requires_grad_(), eps=1e-7, fast_mode=True)
        assert torch.autograd.gradcheck(average, values, eps=1e-7, fast_mode=True, check_batched_grad=True)


@pytest.mark.slow
@pytest.mark.parametrize("layer", [tp.NLM, functools.partial(tp.NLM, distance="wdm"), tp.AdaptiveNLM])
def test_the_compiled_graph_does_not_grow_with_the_window(layer):
    sizes = []

    def count_nodes(graph, _):
        sizes.append(sum(len(part.graph.nodes) for part in graph.modules()))
        return graph

    for search_size in (3, 31):
        torch.compiler.reset()
        compiled = torch.compile(layer(search_size=search_size).to("meta"), backend=count_nodes, fullgraph=True)
        compiled(torch.empty(4, 3, 128, 128, device="meta"), 0.1)
    assert sizes == [sizes[0]] * 2


@pytest.mark.parametrize("measure", ["uniform", "box", "wdm"])
def test_float32(measure):
    window = Window(5, 7, measure)
    tensors = inputs(window, 20, 20, varies=True, dtype=torch.float32)
    assert_back_ends_agree(tensors, window, "one", rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("wanted", range(4))
@pytest.mark.parametrize("measure", ["uniform", "wdm"])
def test_one_gradient_at_a_time(wanted, measure):
    window = Window(3, 5, measure)
    tensors = [tensor.requires_grad_(index == wanted) for index, tensor in enumerate(inputs(window, 9, 10))]
    assert_back_ends_agree(tensors, window, "one")


@pytest.mark.slow
@pytest.mark.parametrize(("patch_size", "search_size"), [(3, 3), (5, 7), (7, 5)])
@pytest.mark.parametrize("levels", [None, 4])
def test_regions(patch_size, search_size, levels):
    """Few grey levels make many exact ties."""
    window = Window(patch_size, search_size)
    tensors = inputs(window, 9, 140, channels=(2, 2))
    guide = tensors[1].detach() if levels is None else (tensors[1].detach() * levels).round() / levels
    arguments = guide, tensors[3], guide.new_full((search_size**2 - 1,), 1 / patch_size**2), window
    regions = search_regions(*arguments)
    with tp.use_backend("torch"):
        assert_close(regions, search_regions(*arguments))
    members = belongs(window.distances(guide)(mirror_pad(guide, window.reach)).flatten(1, 2), *regions[1:])
    assert torch.equal((members & ~window.is_centre(guide)).sum(1, keepdim=True), regions.size.long())
    assert len(regions.size.unique()) > 3
    assert_back_ends_agree(tensors, window, "max", (regions, torch.rand_like(regions.size) < 0.5))


@given(st.lists(st.integers(0, 20), min_size=2, max_size=130))
def test_the_sorting_network_sorts(numbers):
    values = list(numbers)
    for low, high in chain(*merge_exchange(len(values))):
        values[low], values[high] = sorted([values[low], values[high]])
    assert values == sorted(numbers)


@pytest.mark.parametrize("measure", ["uniform", "wdm"])
def test_a_bad_pixel_reaches_exactly_its_windows(measure, backend):
    window = Window(3, 5, measure)
    values, guide, *terms = (tensor.detach() for tensor in inputs(window, 20, 40))
    guide[..., 9, 30] = torch.nan
    expected = torch.zeros_like(values, dtype=torch.bool)
    expected[..., 6:13, 27:34] = True
    assert torch.equal(nonlocal_average(values, guide, *terms, window, "one").isnan(), expected)


def test_the_torch_definition_keeps_no_windows(monkeypatch):
    set_budget(monkeypatch, 50_000)
    window, stored = Window(3, 11), {}
    tensors = inputs(window, 40, 40)

    def keep(tensor):
        stored[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with tp.use_backend("torch"), torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        nonlocal_average(*tensors, window, "one")
    assert 0 < sum(stored.values()) < 10 * tensors[0].nbytes


@pytest.mark.slow
@pytest.mark.parametrize(("measure", "self_weight"), [("uniform", "one"), ("wdm", "max")])
def test_opcheck(measure, self_weight):
    values, guide, rate, threshold = inputs(Window(3, 3, measure), 9, 10, channels=(2, 1))
    tensors, options = (
        (values, guide, torch.cat([rate, threshold], 1).detach().requires_grad_()),
        (3, 3, measure, self_weight),
    )
    torch.library.opcheck(torch.ops.torchpatch.nonlocal_average, (*tensors, *options))
    saved = [tensor.detach() for tensor in (*tensors, *torch.ops.torchpatch.nonlocal_average(*tensors, *options))]
    torch.library.opcheck(torch.ops.torchpatch.nonlocal_average_backward, (saved[3], saved, [True, True], *options))


def test_opcheck_regions():
    guide, unit, limits = (torch.rand(shape, dtype=torch.float64) for shape in [(2, 1, 9, 10), (2, 1, 5, 6), (8,)])
    torch.library.opcheck(torch.ops.torchpatch.search_regions, (guide, unit, limits, 3, 3))


def test_the_kernels_leave_denormals_as_they_found_them():
    tp.NLM()(torch.rand(1, 1, 12, 12, requires_grad=True), 0.1).sum().backward()
    assert torch.tensor(1e-30) * 1e-10 > 0
