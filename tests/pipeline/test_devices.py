"""`denoise` and the commands on a GPU, for which the meta device stands in."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from typer.testing import CliRunner

import torchpatch as tp
from tests.support.files import photo
from torchpatch.cli import app
from torchpatch.io import read_image, write_image
from torchpatch.pipeline import stacks
from torchpatch.pipeline.devices import device_for
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.plan import make_plan
from torchpatch.pipeline.settings import Settings

META = torch.device("meta")


class Calls(TorchDispatchMode):
    """Notes each op's name, with the dtypes of its arguments."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.seen |= {(op, each.dtype) for each in tree_leaves(args) if isinstance(each, torch.Tensor)}
        return op(*args, **(kwargs or {}))


@pytest.fixture
def plans(monkeypatch):
    """The plans under which pages would have been filtered. Meta tiles have no values to filter."""
    found = []
    monkeypatch.setattr(stacks, "filter_pages", lambda filters, *_, **__: found.append(filters[0].plan) or 0.0)
    return found


@pytest.fixture
def a_gpu(monkeypatch):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda check_available=False: META)


def test_buffers_count_as_parameters(plans):
    module = torch.nn.BatchNorm2d(1, affine=False)
    tp.denoise(photo(), 15, method=module, device="meta")
    assert (plans[0].denoiser.function.running_mean.device, module.running_mean.device.type) == (META, "cpu")
    tp.denoise(photo(), 15, method=module.to(META))
    assert plans[1].device == META


def test_a_cpu_module_goes_where_the_image_is():
    image = torch.empty(1, 8, 8, device=META)
    assert device_for(NoisyPage(image, image), Settings(tp.NLM())) == META


def test_the_default_is_uploaded_once(plans):
    for _ in range(2):
        tp.denoise(torch.rand(2, 1, 16, 16), 0.1, device="meta")
    assert len(plans) == 4
    assert len({id(plan.denoiser) for plan in plans}) == 1
    assert next(plans[0].denoiser.parameters()).is_meta


def test_auto_takes_a_gpu_but_is_not_the_default_in_python(plans, a_gpu):
    for device in ("auto", None):
        tp.denoise(photo(), 15, method="nlm", device=device)
    assert [plan.device.type for plan in plans] == ["meta", "cpu"]


def test_auto_passes_over_a_gpu_that_does_not_work(monkeypatch):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda check_available=False: torch.device("ipu"))
    with pytest.warns(UserWarning, match="ipu cannot be used"):
        result = tp.denoise(photo(), 15, method="nlm", device="auto")
    np.testing.assert_array_equal(result, tp.denoise(photo(), 15, method="nlm"))


@pytest.mark.parametrize("dtype", [torch.uint16, torch.uint32])
@pytest.mark.parametrize("result", [None, torch.float32])
def test_wide_unsigned_integers_are_only_viewed_and_copied(dtype, result):
    """torch before 2.13 has few other ops for them."""
    image = (200 * torch.from_numpy(photo()).float()).to(dtype).expand(3, -1, -1)
    with tp.use_backend("torch"), Calls() as calls:
        denoised = tp.denoise(image, method=tp.NLM(search_size=5), nodata=0, fill=False, dtype=result)
    names = {op.__name__.partition(".")[0] for op, seen in calls.seen if seen == dtype and not op.is_view}
    assert names <= {"_to_copy", "copy_", "clone", "zeros_like"}
    assert (denoised[0].double().numpy() / 200 - photo(sigma=0)).std() < 9


def test_no_median_along_an_axis():
    """Deterministic CUDA refuses it."""
    holed = photo().astype("f4")
    holed[10:22, 10:22] = np.nan
    with tp.use_backend("torch"), Calls() as calls:
        results = [tp.denoise(image, method=tp.NLM(search_size=3)) for image in (photo(), holed)]
    assert np.isfinite(results).all()
    assert not {op for op, _ in calls.seen} & {torch.ops.aten.nanmedian.dim, torch.ops.aten.median.dim}


@pytest.mark.usefixtures("in_a_folder")
class TestCommands:
    @staticmethod
    def run(line):
        return CliRunner().invoke(app, line.split(), catch_exceptions=False, env={"COLUMNS": "200"})

    def test_a_full_gpu_gives_way_to_smaller_tiles_and_then_to_the_cpu(self, monkeypatch, a_gpu):
        """It fills up in the middle of a stack, whose first pages have been overwritten by then."""
        pages = np.stack([photo() + np.uint8(step) for step in range(3)])
        write_image("stack.tif", pages)
        filter_pages, sizes, cpu = stacks.filter_pages, [], torch.device("cpu")

        def on_a_small_gpu(filters, *arguments, **options):
            plan, settings = filters[0].plan, filters[0].settings
            sizes.append((plan.device.type, settings.tile_size))
            plan = make_plan([filters[0].page], Settings("nlm"))
            on_cpu = [type(each).of(each.page, plan, settings) for each in filters]
            doubted = filter_pages(on_cpu, *arguments, **options)
            if len(sizes) > 1 and filters[0].plan.device != cpu:
                raise torch.OutOfMemoryError("CUDA out of memory")
            return doubted

        monkeypatch.setattr(stacks, "filter_pages", on_a_small_gpu)
        monkeypatch.setattr(torch.Tensor, "cpu", lambda self: self if self.is_meta else self.to(cpu))
        monkeypatch.setattr("torchpatch.pipeline.plan.placed_on", lambda *_: tp.NLM())  # meta has no weights to fetch
        result = self.run("denoise stack.tif --method nlm --sigma 15")
        monkeypatch.setattr(stacks, "filter_pages", filter_pages)
        assert result.exit_code == 0, result.output
        assert sizes == [("meta", size) for size in (600, 600, 300, 150, 128)] + 2 * [("cpu", 600)]
        assert all(words in result.stderr for words in ("Using the GPU meta", "about 300 pixels", "CPU takes over"))
        np.testing.assert_array_equal(read_image("stack_denoised.tif").pixels, tp.denoise(pages, 15, method="nlm"))

    def test_other_errors_are_not_retried(self):
        def broken(noisy, sigma):
            raise RuntimeError("an illegal memory access")

        with pytest.raises(RuntimeError, match="illegal"):
            tp.denoise(np.tile(photo(32, 32), (2, 2)), 15, method=broken)

    def test_the_cpu_can_be_asked_for(self, a_gpu, plans):
        write_image("photo.png", photo())
        assert self.run("denoise photo.png --method nlm --sigma 15 --device cpu").stderr == ""
        assert plans[0].device.type == "cpu"

    def test_the_back_end_reaches_the_work(self):
        write_image("photo.png", photo())
        kernels = {}
        for backend in ("auto", "torch"):
            with Calls() as calls:
                self.run(f"denoise photo.png -o {backend}.png --method nlm --sigma 15 --device cpu --backend {backend}")
            kernels[backend] = {op for op, _ in calls.seen if op.namespace == "torchpatch"}
        assert kernels["auto"]
        assert not kernels["torch"]
        assert np.abs(read_image("auto.png").pixels - read_image("torch.png").pixels.astype(int)).max() <= 1

    @pytest.mark.parametrize("command", ["denoise photo.png", "adapt photo.png -o my.pt", "demo"])
    def test_a_back_end_that_cannot_run_is_a_usage_error(self, monkeypatch, command):
        def refuse(name):
            raise RuntimeError(f"{name} needs a GPU")

        write_image("photo.png", photo())
        monkeypatch.setattr(tp, "use_backend", refuse)
        result = self.run(f"{command} --backend triton")
        assert (result.exit_code, "triton needs a GPU" in result.stderr) == (2, True)


@pytest.mark.slow
def test_an_array_needs_no_codec_and_no_optional_library():
    program = """
import sys, numpy as np, torch, torchpatch as tp
noisy = np.random.default_rng(0).normal(1000, 50, (2, 48, 48))
for image in (noisy.astype("u2"), torch.tensor(noisy[0])):
    assert np.asarray(tp.denoise(image, device="auto")).std() < 25
loaded = {*"PIL tifffile imagecodecs torchvision torchmetrics typer rich".split()} & {*sys.modules}
assert not loaded, loaded
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
