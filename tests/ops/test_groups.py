"""The primitives under CAWF and the cascade, against plain loops."""

import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchpatch as tp
from tests.support.budget import set_budget
from tests.support.cascade_reference import literal_group_wiener, literal_match
from tests.support.images import add_noise, scene
from torchpatch.denoisers.cawf.model import NOISE_RATIOS, Spatial
from torchpatch.ops import solves
from torchpatch.ops.grid import PatchGrid
from torchpatch.ops.group_wiener import group_wiener
from torchpatch.ops.groups import aggregate, gather
from torchpatch.ops.matching import match, match_at
from torchpatch.ops.solves import decompose, positive_part, solve_kronecker


def noisy_scene(height, width, channels=1, batch=1):
    return add_noise(scene(height, width, channels, batch, torch.float64))


@pytest.mark.parametrize(("side", "stride", "search_size", "count"), [(1, 2, 3, 4), (4, 3, 9, 10), (11, 7, 17, 64)])
@pytest.mark.parametrize("levels", [None, 2], ids=["distinct", "tied"])
def test_matching_equals_a_sorted_list(backend, side, stride, search_size, count, levels):
    guide = noisy_scene(21, 26, channels=2, batch=2)
    guide = guide if levels is None else (guide * levels).round()
    corners = match(guide, PatchGrid((21, 26), side, stride), search_size, count)
    for found, image in zip(corners, guide.numpy(), strict=True):
        groups = literal_match(image, side, stride, search_size, count)
        assert found.tolist() == [[row * 26 + column for row, column in group] for group in groups]
    references = PatchGrid((21, 26), side, stride).corners(guide.device)
    assert torch.equal(match_at(guide, references[1::3], side, search_size, count), corners[:, 1::3])


@pytest.mark.parametrize("budget", [1, 700, 5000])
@pytest.mark.parametrize("margin", [0, 3])
def test_matching_in_tiles_equals_the_kernel(monkeypatch, budget, margin):
    guide, grid = noisy_scene(19, 21, channels=2, batch=2), PatchGrid((19, 21), 4, 3, margin)
    guide[0, 1, 5, 6], guide[1, 0, 9, 9] = torch.nan, torch.inf
    expected = match(guide, grid, 7, 9)
    set_budget(monkeypatch, budget)
    with tp.use_backend("torch"):
        assert torch.equal(match(guide, grid, 7, 9), expected)


def test_matching_in_float32_sees_the_noise_on_a_very_strong_pattern(backend):
    pattern = 1e5 * (torch.arange(24) % 2) + torch.randn(1, 1, 24, 24)
    grid = PatchGrid((24, 24), 5, 4)
    assert torch.equal(match(pattern, grid, 11, 8), match(pattern.double(), grid, 11, 8))


@given(
    side=st.integers(1, 11), extra=st.integers(0, 5), count=st.integers(1, 64), kind=st.sampled_from(["auto", "torch"])
)
def test_gather_cuts_patches_and_aggregate_is_its_adjoint(side, extra, count, kind):
    image = torch.randn(2, 2, side + extra, side + 3, dtype=torch.float64)
    rows, columns = torch.randint(extra + 1, (2, 3, count)), torch.randint(4, (2, 3, count))
    corners = (rows * (side + 3) + columns).int()
    with tp.use_backend(kind):
        patches = gather(image, corners, side)
        others = torch.randn_like(patches)
        assert_close((patches * others).sum(), (image * aggregate(others, corners, side, *image.shape[2:])).sum())
    top, left = rows[1, 2, -1], columns[1, 2, -1]
    assert torch.equal(patches[1, :, 2, -1], image[1, :, top : top + side, left : left + side].flatten(1))


@pytest.mark.parametrize("size", [1, 2, 3, 10, 64])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-4), (torch.float64, 1e-10)])
def test_the_eigen_kernel_equals_lapack(size, dtype, tolerance):
    random = torch.randn(9, size, size, dtype=dtype)
    special = torch.stack([torch.eye(size), torch.ones(size, size), torch.zeros(size, size)]).to(dtype)
    matrices = torch.cat([random + random.mT, special])
    _, values, vectors = decompose(matrices)
    assert_close(values.sort().values, torch.linalg.eigvalsh(matrices), rtol=0, atol=tolerance)
    assert_close(vectors * values[:, None] @ vectors.mT, matrices, rtol=0, atol=tolerance)
    assert_close(vectors @ vectors.mT, special[0].expand_as(matrices), rtol=0, atol=tolerance)


def test_the_kronecker_solve_has_gradients_where_eigenvalues_repeat(backend):
    def solve(left, right, ridge, target):
        return solve_kronecker(positive_part(left + left.mT), decompose(right @ right.mT), ridge, target)

    left, right = torch.diag(torch.tensor([1.0, 1.0, -0.5])).double(), torch.eye(2).double()
    inputs = left, right, torch.tensor(0.3).double(), torch.randn(3, 2).double()
    system = torch.kron((2 * left).clamp_min(0), right) + inputs[2] * torch.eye(6).double()
    assert_close(solve(*inputs).flatten(), torch.linalg.solve(system, inputs[3].flatten()))
    assert torch.autograd.gradcheck(solve, [value.requires_grad_() for value in inputs])


@pytest.mark.parametrize("modes", ["rrr", "fff", "frf"])
def test_the_solves_have_two_orders_of_derivative_and_refuse_a_third(modes):
    direction = torch.randn(3, 3, dtype=torch.float64)
    matrix, step = torch.diag(torch.tensor([2.0, 1.0, -1.0])).double(), torch.zeros((), dtype=torch.float64)

    def by_equation(step):
        return positive_part(matrix + step * (direction + direction.T)).matrix[0, 2]

    def by_eigenvectors(step):
        values, vectors = torch.linalg.eigh(matrix + step * (direction + direction.T))
        return (vectors * values.relu() @ vectors.T)[0, 2]

    first, second, third = ({"r": torch.func.jacrev, "f": torch.func.jacfwd}[mode] for mode in modes)
    assert_close(second(first(by_equation))(step), torch.func.grad(torch.func.grad(by_eigenvectors))(step))
    with pytest.raises(RuntimeError, match="none of a higher order"):
        third(second(first(by_equation)))(step)


@pytest.mark.slow
@pytest.mark.parametrize("build", [tp.CAWF, tp.Cascade, lambda: tp.CAWF(distance="l1", search_size=5)])
def test_chunks_and_solver_batches_change_nothing(monkeypatch, build):
    layer, noisy = build().double(), noisy_scene(14, 15, channels=2, batch=2).requires_grad_()

    def run():
        result = layer(noisy, 0.1)
        return result, *torch.autograd.grad(result.sin().sum(), (noisy, *layer.parameters()))

    with tp.use_backend("torch"):
        expected = run()
        set_budget(monkeypatch, 30_000)
        monkeypatch.setattr(solves, "_MOST_MATRICES", 7)
        assert_close(run(), expected)


@pytest.mark.parametrize("build", [tp.AWF, tp.Cascade])
def test_a_vectorised_backward_pass(build):
    layer, noisy = build().double(), noisy_scene(13, 13).requires_grad_()
    directions = torch.randn(2, *noisy.shape, dtype=torch.float64)
    with tp.use_backend("torch"):
        result = layer(noisy, 0.1)
    singly = [torch.autograd.grad(result, noisy, direction, retain_graph=True)[0] for direction in directions]
    assert_close(torch.autograd.grad(result, noisy, directions, is_grads_batched=True)[0], torch.stack(singly))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a C++ compiler")
def test_inductor_keeps_the_order_of_matches():
    guide, grid = (2 * noisy_scene(9, 10, channels=2)).round().float(), PatchGrid((9, 10), 3, 2)
    with tp.use_backend("torch"):
        compiled = torch.compile(match, fullgraph=True, dynamic=False)(guide, grid, 5, 6)
    assert torch.equal(compiled, match(guide, grid, 5, 6))


@pytest.mark.slow
def test_the_compiled_graph_of_a_search_does_not_grow_with_its_window():
    sizes = []

    def count_nodes(graph, _):
        sizes.append(len(graph.graph.nodes))
        return graph

    guide, grid = torch.empty(16, 3, 128, 128, device="meta"), PatchGrid((128, 128), 7, 4)
    for search_size in (5, 61):
        torch.compiler.reset()
        torch.compile(match, backend=count_nodes, fullgraph=True)(guide, grid, search_size, 8)
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(("side", "count"), [(2, 1), (3, 13), (11, 64)])
def test_the_group_wiener_filter_equals_its_formula(backend, side, count):
    image, pilot = noisy_scene(20, 22), scene(20, 22, dtype=torch.float64)
    corners = match(image, PatchGrid((20, 22), side, side), 17, count)
    ridges, gains = (torch.full((1, corners.shape[1], 1), value, dtype=torch.float64) for value in (0.2, 1.1))
    groups = [[divmod(corner, 22) for corner in group] for group in corners[0].tolist()]
    expected = literal_group_wiener(image[0, 0].numpy(), pilot[0, 0].numpy(), groups, side, 0.2, 1.1)
    assert_close(group_wiener(image, pilot, corners, side, ridges, gains)[0, 0].numpy(), expected)


@pytest.mark.slow
def test_opcheck():
    image, pilot = (noisy_scene(8, 9, channels=2).requires_grad_() for _ in range(2))
    references = PatchGrid((8, 9), 3, 3).corners(image.device)
    corners = match_at(image, references, 3, 5, 4)
    ridges, gains, settings = (torch.rand(1, 9, count).double().requires_grad_() for count in (2, 2, 3))
    within, cross, _ = Spatial.of(torch.tensor(0.7).double(), None, 3)
    wiener = image, pilot, ridges, gains, corners, torch.ones(9).double(), 3, 2e-6
    cawf = image, settings, within, cross, corners, 4, NOISE_RATIOS

    def detached(arguments):
        return [value.detach() if isinstance(value, torch.Tensor) else value for value in arguments]

    for name, arguments in {
        "match": (image.detach(), references, 3, 2, 4),
        "gather": (image, corners, 3),
        "aggregate": (gather(image, corners, 3).detach().requires_grad_(), corners, 3, 8, 9),
        "eigh": (within,),
        "group_wiener": wiener,
        "group_wiener_backward": detached([*wiener, image, pilot]),
        "cawf": cawf,
        "cawf_backward": detached([*cawf, image]),
    }.items():
        torch.library.opcheck(getattr(torch.ops.torchpatch, name), tuple(arguments))


@pytest.mark.slow
def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    """A file where each cache folder should be stops root too, which a read-only folder would not."""
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    (tmp_path / "main.py").write_text(
        "from torchpatch.backends.numba.runtime import kernel\nprint(kernel(lambda x: x + 1)(2))"
    )
    places = dict(zip(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), itertools.repeat(str(tmp_path / "home"))))
    environment = os.environ | places | {"PYTHONPATH": str(Path(tp.__file__).parents[1])}
    result = subprocess.run([sys.executable, tmp_path / "main.py"], env=environment, capture_output=True, check=True)
    assert result.stdout.split() == [b"3"]
    assert not list(tmp_path.rglob("*.nbi"))


def test_matches_survive_a_topk_that_has_only_32_bits(monkeypatch):
    """As on MPS."""
    guide, grid = torch.randint(3, (1, 1, 14, 15)) + 0.01 * torch.randint(2, (1, 1, 14, 15)), PatchGrid((14, 15), 2)
    expected, topk = match(guide.double(), grid, 7, 9), torch.Tensor.topk

    def narrow_topk(keys, *rest, **options):
        return topk(keys.int() if keys.dtype == torch.int64 else keys, *rest, **options)

    monkeypatch.setattr(torch.Tensor, "topk", narrow_topk)
    with tp.use_backend("torch"):
        assert torch.equal(match(guide.double(), grid, 7, 9), expected)
