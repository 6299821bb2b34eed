"""The Winograd kernel against torch's own convolution."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import conv2d, silu
from torch.testing import assert_close

from torchpatch import use_backend
from torchpatch.ops.convolution import convolve, convolve_and_activate, product


def with_gradients(result, inputs):
    return result, *torch.autograd.grad(result.sin().sum(), inputs)


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 30), st.integers(1, 30)),
    inputs=st.sampled_from([1, 5, 16, 40]),
    outputs=st.sampled_from([4, 33, 64, 96]),
    ending=st.sampled_from(["plain", "skip", "silu"]),
)
def test_values_and_gradients_are_those_of_a_direct_convolution(shape, inputs, outputs, ending):
    features, skip = (torch.randn(*shape, channels, requires_grad=True) for channels in (inputs, outputs))
    weight = (torch.randn(outputs, inputs, 3, 3) / (3 * inputs**0.5)).requires_grad_()
    direct = conv2d(features.double().movedim(3, 1), weight.double(), padding=1).movedim(1, 3).float()
    leaves = (features, weight, skip) if ending == "skip" else (features, weight)
    if ending == "silu":
        result, expected = convolve_and_activate(features, weight), silu(direct)
    elif ending == "skip":
        result, expected = convolve(features, weight, skip=skip), direct + skip
    else:
        result, expected = convolve(features, weight), direct
    for one, other in zip(with_gradients(result, leaves), with_gradients(expected, leaves), strict=True):
        assert_close(one, other, rtol=0, atol=2e-5 * max(1, other.abs().max().item()))


def test_the_thread_count_changes_no_value():
    features, weight, threads = torch.randn(2, 50, 45, 16), torch.randn(16, 16, 3, 3), torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        alone = convolve(features, weight)
        torch.set_num_threads(3)
        assert_close(convolve(features, weight), alone)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.slow
def test_it_compiles_with_its_backward_pass():
    features, weight = torch.randn(1, 6, 7, 16, requires_grad=True), torch.randn(16, 16, 3, 3, requires_grad=True)

    def block(features, weight):
        return convolve(convolve_and_activate(features, weight / 12), weight / 12, skip=features)

    compiled = torch.compile(block, backend="aot_eager", fullgraph=True)
    assert_close(*(with_gradients(run(features, weight), (features, weight)) for run in (compiled, block)))


def test_a_second_derivative_is_that_of_torch():
    features, weight = torch.randn(1, 4, 4, 16, requires_grad=True), torch.randn(16, 16, 3, 3, requires_grad=True) / 12
    found = []
    for backend in ("numba", "torch"):
        with use_backend(backend):
            result = convolve(convolve_and_activate(features, weight), weight, skip=features)
        (gradient,) = torch.autograd.grad(result.square().sum(), features, create_graph=True)
        found.append(torch.autograd.grad(gradient.square().sum(), (features, weight)))
    # Each is a long float32 sum, whose rounding goes with the largest term and not with the result.
    assert_close(*found, rtol=1e-3, atol=1e-3)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    rows=st.sampled_from([0, 1, 5, 6, 49, 301]),
    terms=st.sampled_from([0, 1, 7, 32, 144]),
    columns=st.sampled_from([3, 16, 48, 64]),
    is_transposed=st.booleans(),
)
def test_a_product_and_its_gradients_are_torchs_own(rows, terms, columns, is_transposed):
    left = (torch.randn(terms, rows).T if is_transposed else torch.randn(rows, terms)).requires_grad_()
    right = (torch.randn(terms, columns) / 12).requires_grad_()
    results = product(left, right), (left.double() @ right.double()).float()
    assert_close(*(with_gradients(result, (left, right)) for result in results), rtol=1e-4, atol=1e-4)
