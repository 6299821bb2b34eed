"""ONNX Runtime, torch.fx, torch.jit.trace, free sizes in torch.export, and plain DistributedDataParallel."""

import io

import pytest
import torch
from torch import distributed, nn
from torch.testing import assert_close

import torchpatch as tp
from tests.support.images import add_noise, psnr, scene
from torchpatch.ops.solves import _invert_by_elimination

pytestmark = pytest.mark.slow

LAYERS = {
    "NonLocal": lambda: nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), tp.NonLocal(4, search_size=3)),
    "NLM": lambda: nn.Sequential(tp.NLM(patch_size=3, search_size=5).hold_sigma(0.1)),
    "CAWF": lambda: nn.Sequential(tp.CAWF(patch_size=3, search_size=3, num_patches=3).hold_sigma(0.1)),
    "WienerNet": lambda: nn.Sequential(tp.WienerNet().hold_sigma(0.1)),
}
SIDES = {2: torch.export.Dim("height", min=16, max=512), 3: torch.export.Dim("width", min=16, max=512)}


def image(height=24, width=32):
    return add_noise(scene(height, width))


@pytest.fixture
def in_torch():
    with tp.use_backend("torch"):
        yield


def assert_same(result, model, noisy):
    with tp.use_backend("torch"):
        assert psnr(result, model(noisy)) > 70  # rounding can flip a near tie between two patches


@pytest.mark.parametrize("name", ["NLM", "WienerNet"])
def test_onnx_runtime_gives_the_modules_result(name, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    model, path = (LAYERS[name]() + LAYERS["NonLocal"]()).eval(), tmp_path / "model.onnx"
    is_free = name == "NLM"  # free sizes make an export three times as slow
    torch.onnx.export(model, (image(),), path, input_names=["noisy"], dynamic_shapes=(SIDES,) if is_free else None)
    noisy = (image(37, 19) if is_free else image()).flip(3)
    (result,) = runtime.InferenceSession(path).run(None, {"noisy": noisy.numpy()})
    assert_same(torch.from_numpy(result), model, noisy)


def test_elimination_inverts_matrices_with_large_entries():
    rows = 100 * torch.randn(5, 12, 8)
    matrices = rows @ rows.mT + 1000 * torch.eye(12)
    assert_close(_invert_by_elimination(matrices).double(), matrices.double().inverse(), atol=1e-7, rtol=0)


@pytest.mark.parametrize(("name", "backend"), [("CAWF", "torch"), ("WienerNet", "auto")])
def test_an_exported_program_takes_other_sizes(name, backend):
    model, sides = LAYERS[name](), dict.fromkeys(SIDES, torch.export.Dim.DYNAMIC) if name == "WienerNet" else SIDES
    with tp.use_backend(backend):
        program = torch.export.export(model, (image(),), dynamic_shapes=(sides,)).module()
    for noisy in (image(17, 131), image(24, 22)):
        assert_same(program(noisy), model, noisy)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit")
@pytest.mark.parametrize("name", LAYERS)
def test_a_trace_is_saved_and_loaded(name, in_torch):
    model, file = LAYERS[name](), io.BytesIO()
    torch.jit.save(torch.jit.trace(model, image(), check_trace=False), file)
    assert_same(torch.jit.load(io.BytesIO(file.getvalue()))(noisy := image().flip(3)), model, noisy)


def test_fx_records_each_layer_as_one_call(in_torch):
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.held = tp.NLM(search_size=3).hold_sigma(0.1, learn=True)
            self.block, self.prior, self.score = tp.NonLocal(1, search_size=3), tp.Prior(tp.AWF()), tp.WScore()

        def forward(self, noisy, sigma):
            return self.score(self.prior(noisy=self.block(self.held(noisy)), sigma=sigma), noisy)

    traced = torch.fx.symbolic_trace(network := Network())
    calls = [node.target for node in traced.graph.nodes if node.op == "call_module"]
    assert calls == ["held", "block", "prior", "score"]
    assert torch.equal(traced(image(), 0.05), network(image(), 0.05))


@pytest.mark.filterwarnings("ignore:Grad strides")
@pytest.mark.parametrize("kind", [tp.WienerNet, tp.CascadeNet])
def test_plain_ddp_trains_a_model_that_leaves_weights_unused(kind, tmp_path, in_torch):
    def gradients(model):
        for _ in range(2):
            model.zero_grad()
            model(image(), 0.1).square().mean().backward()
        return [weight.grad for weight in model.parameters()]

    alone = gradients(kind())
    distributed.init_process_group(
        "gloo", store=distributed.FileStore(str(tmp_path / "store"), 1), rank=0, world_size=1
    )
    try:
        plain = gradients(nn.parallel.DistributedDataParallel(kind()))
        searching = gradients(nn.parallel.DistributedDataParallel(kind(), find_unused_parameters=True))
    finally:
        distributed.destroy_process_group()
    assert any(gradient is None for gradient in alone)
    assert_close(searching, alone)  # so weight decay still spares the unused weights
    assert_close(plain, [torch.zeros_like(new) if old is None else old for new, old in zip(plain, alone, strict=True)])
