import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpatch as tp
from tests.support.budget import set_budget
from torchpatch.whiteness import autocorrelation, expected_wdm, mean_wdm_root, w_map, w_score, wdm


def literal_autocorrelation(patch):
    """Equation 1."""
    side = len(patch)
    lags = np.zeros((side, side))
    for down, right, x, y in itertools.product(range(side), repeat=4):
        lags[down, right] += patch[x, y] * patch[(x + down) % side, (y + right) % side]
    return lags


def literal_w_map(plane, side, stride):
    """Equations 4 and 5."""
    total, count = np.zeros_like(plane), np.zeros_like(plane)
    rows, columns = ({*range(0, length - side + 1, stride), length - side} for length in plane.shape)
    for row, column in itertools.product(rows, columns):
        support = np.s_[row : row + side, column : column + side]
        lags = literal_autocorrelation(plane[support])
        variance = np.mean(plane[support] ** 2)
        total[support] += (np.sum(lags**2) - lags[0, 0] ** 2) / (variance**2 * side**2 * (side**2 - 1))
        count[support] += 1
    return total / count


@pytest.mark.parametrize("side", [1, 2, 5, 8])
def test_autocorrelation_and_wdm_equal_the_papers_sums(side):
    a, b = torch.randn(2, 1, side, side).double(), torch.randn(3, side, side).double()
    np.testing.assert_allclose(autocorrelation(b)[1], literal_autocorrelation(b[1].numpy()), atol=1e-12)
    expected = [[np.sum(literal_autocorrelation((one[0] - other).numpy()) ** 2) for other in b] for one in a]
    np.testing.assert_allclose(tp.WDM()(a, b), expected)


@given(side=st.integers(2, 5), stride=st.integers(1, 5), rows=st.integers(0, 5), columns=st.integers(0, 5))
def test_w_map_and_w_score_equal_the_papers_sums(side, stride, rows, columns):
    stride = min(stride, side)
    residual = torch.randn(2, 2, side + rows, side + columns).double()
    expected = np.array([[literal_w_map(plane, side, stride) for plane in image] for image in residual.numpy()])
    np.testing.assert_allclose(w_map(residual, side, stride), expected)
    np.testing.assert_allclose(w_score(residual, side, stride), expected.mean((1, 2, 3)))


def test_the_default_patch_size_equals_the_papers_sums():
    residual = torch.randn(1, 16, 17)
    np.testing.assert_allclose(w_map(residual)[0], literal_w_map(residual[0].double().numpy(), 15, 1), rtol=1e-5)


@pytest.mark.parametrize("side", [2, 3, 4, 5])
def test_expected_wdm_is_the_mean_over_white_noise(side):
    samples = wdm(torch.randn(200_000, side, side), torch.zeros(side, side)).numpy()
    assert abs(samples.mean() - expected_wdm(side)) < 4 * samples.std() / len(samples) ** 0.5


@pytest.mark.parametrize("stride", [1, 2])
def test_first_and_second_derivatives(stride, backend):
    residual = torch.randn(1, 2, 6, 7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda r: w_map(r, 3, stride), residual, fast_mode=True)
    with tp.use_backend("torch"):
        assert torch.autograd.gradgradcheck(lambda r: w_score(r, 4, stride), residual, fast_mode=True)
    assert torch.autograd.gradcheck(lambda r: wdm(r[0, 0], r[0, 1]) + autocorrelation(r), residual, fast_mode=True)


@pytest.mark.parametrize("block", [1, 100, 1000])
def test_the_block_size_changes_nothing(monkeypatch, block):
    residual = torch.randn(2, 2, 12, 14, dtype=torch.float64, requires_grad=True)

    def run():
        with tp.use_backend("torch"):
            scores = w_map(residual, 5, 2)
        return scores, torch.autograd.grad(scores.square().sum(), residual)

    whole = run()
    set_budget(monkeypatch, block)
    torch.testing.assert_close(run(), whole)


def test_the_backward_pass_keeps_no_patches_beyond_the_budget(backend, monkeypatch):
    set_budget(monkeypatch, 50_000)
    residual, kept = torch.randn(1, 1, 64, 64, requires_grad=True), {}
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.setdefault(t.data_ptr(), t), lambda t: t):
        w_score(residual)
    assert sum(tensor.numel() for tensor in kept.values()) < 40 * residual.numel()  # all patches: 137 times


def test_a_zero_residual_scores_one_with_a_finite_gradient(backend):
    residual = torch.zeros(1, 1, 17, 19, requires_grad=True)
    score = w_score(residual)
    assert score.item() == pytest.approx(1)
    assert torch.autograd.grad(score, residual)[0].eq(0).all()


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_units_do_not_matter(scale, backend):
    residual = torch.randn(1, 1, 20, 20)
    torch.testing.assert_close(w_map(scale * residual), w_map(residual))


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_bad_pixel_reaches_only_its_patches(value, backend):
    residual = torch.randn(1, 30, 30)
    residual[0, 10, 10] = value
    expected = torch.zeros(1, 30, 30, dtype=torch.bool)
    expected[0, 6:15, 6:15] = True
    assert torch.equal(w_map(residual, 5).isnan(), expected)


def test_modules_score_the_difference():
    denoised, noisy = torch.randn(2, 3, 2, 20, 20)
    scores = w_score(denoised - noisy, 7, 3)
    torch.testing.assert_close(tp.WMap(patch_size=7, stride=3)(denoised[0], noisy[0]), w_map(denoised - noisy, 7, 3)[0])
    for reduction, expected in {"none": scores, "mean": scores.mean(), "sum": scores.sum()}.items():
        torch.testing.assert_close(tp.WScore(patch_size=7, stride=3, reduction=reduction)(denoised, noisy), expected)


def test_empty_batches_give_empty_results(backend):
    assert w_score(torch.zeros(0, 1, 20, 20)).shape == (0,)
    assert wdm(torch.zeros(0, 5, 5), torch.zeros(5, 5)).shape == (0,)
    assert autocorrelation(torch.zeros(0, 5, 5)).shape == (0, 5, 5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: w_score(torch.zeros(1, 1, 14, 40)), ValueError, "at least 15x15"),
        (lambda: tp.WMap(patch_size=5, stride=6), ValueError, "stride must be an integer from 1 to 5"),
        (lambda: tp.WScore(reduction="max"), ValueError, "reduction must be one of"),
        (lambda: tp.WScore()(torch.zeros(1, 20, 20), torch.zeros(3, 20, 20)), ValueError, "same shape"),
        (lambda: wdm(torch.zeros(5, 5, dtype=torch.uint8), torch.zeros(5, 5)), TypeError, "floating-point"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(("side", "stride"), [(2, 1), (8, 1), (15, 1), (9, 2)])
def test_the_kernel_equals_the_definition_across_tiles(side, stride):
    residual = torch.randn(1, 1, 96 * stride + side + 2, 128 * stride + side + 2, dtype=torch.float64).cumsum(-1)
    residual.requires_grad_()
    weights = torch.rand_like(residual)

    def run():
        total = (w_map(residual, side, stride) * weights).sum() + mean_wdm_root(residual, side, stride)
        return total, torch.autograd.grad(total, residual)

    with tp.use_backend("torch"):
        expected = run()
    torch.testing.assert_close(run(), expected)


def test_the_kernel_is_a_well_formed_operator():
    torch.library.opcheck(torch.ops.torchpatch.spectral_moments, (torch.randn(2, 9, 8, requires_grad=True), 4, 3))


def test_the_definition_runs_without_values():
    residual = torch.empty(2, 3, 40, 50, device="meta", requires_grad=True)
    assert torch.autograd.grad(w_score(residual, stride=4).sum(), residual)[0].shape == residual.shape
