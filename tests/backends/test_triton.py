"""The Triton kernels without a GPU: their values in the interpreter, and their cost by compiling them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchpatch as tp
from benchmarks.devices import BATCH, GREY
from benchmarks.layers import LAYERS
from benchmarks.modelled import cost_of
from torchpatch.backends.triton import kernels

pytestmark = pytest.mark.slow

pytest.importorskip("triton", reason="torch brings it only on Linux")


@pytest.mark.parametrize("part", ["TestAverage", "TestCAWF", "not TestAverage and not TestCAWF"])
def test_each_kernel_agrees_with_torch_in_the_interpreter(part):
    """In a process of its own, since Triton reads the variable when a kernel is defined."""
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("triton_cases.py"), "-k", part]
    run = subprocess.run(command, env=os.environ | {"TRITON_INTERPRET": "1"}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


# `python -m benchmarks --device meta` compiles every kernel for all four targets.
@pytest.mark.parametrize(
    ("name", "shape", "target"),
    [
        ("NLM", BATCH, "sm_89"),
        ("NLM-WDM", BATCH, "gfx942"),
        ("WhitenessLoss", BATCH, "sm_90"),
        ("WienerNet", GREY, "sm_90"),
        ("WienerNet", BATCH, "gfx942"),
        ("CAWF", BATCH, "sm_80"),
    ],
)
def test_each_kernel_compiles_with_no_spills(name, shape, target):
    launches = [launch for launch, _ in cost_of(name, shape, "triton", target=target).kernels]
    assert len({launch.name for launch in launches}) >= 3
    assert not {launch.name for launch in launches if launch.usage().spilled_bytes}


def test_the_model_counts_a_loop_once_for_each_trip():
    """Matching squares one difference for each pixel of each candidate, and a lane has four candidates."""
    launch = cost_of("CAWF", BATCH, "triton", backward=False).kernels[0][0]
    assert (launch.name, launch.instructions()["FFMA"]) == ("matching._match", 4 * 3 * 25)


@pytest.mark.parametrize("name", ["NLM", "NLM-WDM"])
def test_memory_does_not_grow_with_the_window(name, monkeypatch):
    def peak(search_size):
        distance = "wdm" if name == "NLM-WDM" else "l2"
        monkeypatch.setitem(
            LAYERS, name, (lambda _: tp.NLM(search_size=search_size, distance=distance), LAYERS[name][1])
        )
        return cost_of(name, (1, 3, 2048, 2048), "triton").peak_bytes

    assert peak(61) < 1.1 * peak(21)  # a smaller window does not fill the budget


@pytest.mark.parametrize(("proven", "expected"), [(set(), "torch"), ({"nonlocal_average"}, "triton")])
def test_auto_takes_a_kernel_only_once_it_is_proven(monkeypatch, proven, expected):
    from benchmarks.kernel_cost import on_meta_device

    monkeypatch.setattr(kernels, "PROVEN", proven)
    with on_meta_device(lambda _: None), tp.use_backend("auto") as used:
        tp.NLM().to("meta")(torch.empty(1, 1, 8, 8, device="meta"), 0.1)
    assert used == {"nonlocal_average": expected}
