"""What all primitives share: the choice of back end, the chunk budget, the patch grid and exact products."""

from itertools import product

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchpatch as tp
from torchpatch.backends import precision
from torchpatch.backends.registry import Kernel
from torchpatch.backends.selection import BACKENDS, primitive, recomputed
from torchpatch.ops.chunks import chunks
from torchpatch.ops.grid import PatchGrid


@primitive("doubled")
def doubled_by_the_kernel(x):
    return 3 * x


@pytest.fixture
def doubling_kernel(monkeypatch):
    monkeypatch.setitem(BACKENDS["numba"].kernels, "doubled", Kernel(lambda x: 2 * x, can_run=lambda x: x.ndim < 2))


@pytest.mark.usefixtures("doubling_kernel")
class TestSelection:
    def test_only_plain_cpu_calls_take_the_kernel(self):
        one = torch.ones(())
        assert doubled_by_the_kernel(one) == 2
        with tp.use_backend("torch"):
            assert doubled_by_the_kernel(one) == 3
        with forward_ad.dual_level():
            assert doubled_by_the_kernel(one) == 3
        assert torch.func.grad(lambda x: recomputed(doubled_by_the_kernel, x))(one) == 3
        assert torch.func.vmap(doubled_by_the_kernel)(one[None]) == 3

    def test_a_block_says_what_ran_and_hides_no_fall_back(self):
        with tp.use_backend("auto") as outer:
            with tp.use_backend("numba") as suited:
                doubled_by_the_kernel(torch.ones(()))
            with tp.use_backend("numba") as mixed:
                assert [doubled_by_the_kernel(torch.ones(shape)).max() for shape in [(1, 1), (1,)]] == [3, 2]
        assert (suited, mixed, outer) == ({"doubled": "numba"}, {"doubled": "torch"}, {"doubled": "torch"})

    def test_another_device_runs_in_torch(self):
        with tp.use_backend("numba") as used:
            doubled_by_the_kernel(torch.ones((), device="meta"))
        assert used == {"doubled": "torch"}

    @pytest.mark.slow
    def test_a_compiled_layer_reports_its_kernels(self):
        layer = torch.compile(tp.NLM(search_size=3), fullgraph=True, backend="aot_eager")
        for _ in range(2):
            with tp.use_backend("numba") as used:
                layer(torch.rand(1, 1, 8, 8), 0.1)
            assert used == {"nonlocal_average": "numba"}

    def test_a_back_end_that_cannot_run_says_why(self, monkeypatch):
        monkeypatch.delenv("TRITON_INTERPRET", raising=False)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
        with (
            pytest.raises(RuntimeError, match=r"triton back end cannot run: .*(CUDA|installed)"),
            tp.use_backend("triton"),
        ):
            pass
        with pytest.raises(ValueError, match="'auto', 'numba', 'triton', 'torch', got 'cuda'"), tp.use_backend("cuda"):
            pass

    @pytest.mark.slow
    def test_a_compiled_function_follows_the_choice(self):
        compiled = torch.compile(lambda x: recomputed(doubled_by_the_kernel, x), fullgraph=True, backend="aot_eager")
        one = torch.ones((), requires_grad=True)
        assert compiled(one) == 2
        with tp.use_backend("torch"):
            assert compiled(one) == 3

    def test_a_tangent_is_never_dropped_by_a_recorded_kernel(self):
        noisy = torch.rand(1, 1, 8, 8, requires_grad=True)
        result = tp.NLM(search_size=3)(noisy, 0.1)
        with forward_ad.dual_level(), pytest.raises(RuntimeError, match="use_backend"):
            torch.autograd.grad(result, noisy, forward_ad.make_dual(torch.ones_like(result), torch.ones_like(result)))


@given(st.integers(0, 200), st.integers(1, 1 << 21))
def test_chunks_hold_every_item_once_and_keep_to_the_budget(count, values_each):
    parts = [range(count)[chunk] for chunk in chunks(count, values_each, torch.empty(0))]
    assert [item for part in parts for item in part] == list(range(count))
    assert all(len(part) == 1 or len(part) * values_each <= 1 << 20 for part in parts)


@given(st.lists(st.integers(7, 12), min_size=1, max_size=3), st.integers(1, 3), st.integers(1, 3), st.integers(0, 2))
def test_a_grid_equals_a_literal_loop(shape, side, stride, margin):
    grid, index = PatchGrid(tuple(shape), side, stride, margin), torch.arange(torch.Size(shape).numel()).view(shape)
    starts = [sorted({*range(margin, size - margin - side, stride), size - margin - side}) for size in shape]
    patches = [index[tuple(slice(at, at + side) for at in corner)].flatten() for corner in product(*starts)]
    assert grid.counts == tuple(map(len, starts))
    assert torch.equal(grid.pixels(grid.corners(index.device)), torch.stack(patches))


@pytest.fixture
def medium_precision():
    torch.set_float32_matmul_precision("medium")
    yield
    torch.set_float32_matmul_precision("highest")


class PlainProducts(TorchDispatchMode):
    """Counts the float32 products that the settings may round."""

    count = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.count += op.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm) and args[0].dtype == torch.float32
        return op(*args, **(kwargs or {}))


@pytest.mark.usefixtures("medium_precision")
class TestExactProducts:
    @pytest.mark.parametrize("compiled", [False, True])
    def test_no_pass_holds_a_product_that_may_be_rounded(self, compiled):
        left, right = torch.randn(2, 1, 3, 4, requires_grad=True), torch.randn(5, 4, 2, requires_grad=True)
        matmul = torch.compile(precision.matmul, fullgraph=True, backend="aot_eager") if compiled else precision.matmul
        loss = matmul(left, right).square().sum()
        with PlainProducts() as products:
            found = torch.autograd.grad(loss, (left, right))
            transformed = torch.func.grad(lambda *pair: precision.matmul(*pair).square().sum(), (0, 1))(left, right)
        assert products.count == 0
        expected = torch.autograd.grad((left.double() @ right.double()).square().sum(), (left, right))
        assert_close((found, transformed), (expected, expected))

    def test_the_settings_are_raised_and_then_restored(self, monkeypatch):
        seen = []

        def spy(left, right):
            seen.append(torch.get_float32_matmul_precision())
            return torch.matmul(left, right)

        monkeypatch.setattr(torch.Tensor, "__matmul__", spy)
        precision.matmul(torch.eye(2), torch.eye(2))
        assert (seen, torch.get_float32_matmul_precision()) == (["highest"], "medium")


@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize("parent", [torch.backends, torch.backends.cudnn])
def test_an_exact_product_leaves_each_setting_inherited_or_not(parent, explicit):
    child = torch.backends.cuda.matmul
    try:
        torch.backends.mkldnn.matmul.fp32_precision = "bf16"
        parent.fp32_precision, child.fp32_precision = "tf32", "tf32" if explicit else "none"
        precision.matmul(torch.eye(2), torch.eye(2))
        assert child.fp32_precision == "tf32"
        parent.fp32_precision = "ieee"
        assert child.fp32_precision == ("tf32" if explicit else "ieee")
    finally:
        parent.fp32_precision = child.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"
