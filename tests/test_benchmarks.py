"""The measuring tools, on work whose cost is known."""

import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
import torch

import torchpatch as tp
from benchmarks import device_checks, devices, jobs, timing
from benchmarks.cost import Cost
from benchmarks.layers import LAYERS
from benchmarks.modelled import cost_of
from torchpatch.backends.selection import BACKENDS
from torchpatch.backends.triton.kernels import PROVEN


def test_the_cost_of_three_ops():
    matrix, row = torch.empty(100, 10, device="meta"), torch.empty(10, device="meta")
    with Cost() as cost:
        shifted = matrix + row.expand(100, 10)  # reads 1,010 values and writes 1,000
        shifted.mul_(2)  # reads and writes 1,000
        sums = shifted.unfold(1, 3, 1).sum(-1)  # reads 1,000 through overlapping windows, and writes 800
        del shifted
        sums.new_empty(900)
    assert (cost.launches, cost.bytes_moved, cost.peak_bytes) == (3, 4 * 5810, 4 * 1800)


def test_a_timing_lasts_until_the_queued_work_is_done(monkeypatch):
    clock, queue = [0], []

    def synchronize():
        clock[0] += sum(queue)
        queue.clear()

    monkeypatch.setattr(timing.time, "perf_counter", lambda: clock[0])
    calls = {"short": lambda: queue.append(2), "long": lambda: queue.append(7)}
    assert timing.best_times(calls, 1, synchronize) == {"short": 2, "long": 7}


@pytest.mark.slow
def test_the_check_needs_no_extra_package_and_records_what_ran(tmp_path):
    missing = "PIL", "tifffile", "imagecodecs", "torchvision", "torchmetrics", "typer", "rich", "skimage", "matplotlib"
    for name in missing:
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})")
    command = [
        sys.executable,
        "-m",
        "benchmarks",
        "--device",
        "cpu",
        "--layer",
        "WScore",
        "--output",
        tmp_path / "cpu.json",
    ]
    root = Path(devices.__file__).parents[1]
    run = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, cwd=root, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    rows = json.loads((tmp_path / "cpu.json").read_text())["results"]
    assert {(row["layer"], row["backend"]) for row in rows if row["passed"]} == {
        (layer, backend) for layer in ("WScore", "image", "stack") for backend in ("numba", "torch")
    }
    assert all(row["used"]["spectral_moments"] == row["backend"] for row in rows if row["layer"] == "WScore")


def test_the_check_covers_every_denoiser_and_loss():
    """`Blind` is checked inside `tp.denoise`."""
    classes = {name: getattr(tp, name) for name in dir(tp) if name[0].isupper()}
    public = {name for name, kind in classes.items() if issubclass(kind, tp.Denoiser) or name.endswith("Loss")}
    assert public - {type(build(1)).__name__ for build, _ in LAYERS.values()} == {"Denoiser", "Blind"}


def test_the_check_sees_a_gradient_that_is_one_percent_off(monkeypatch):
    kernels = BACKENDS["numba"].kernels
    right = kernels["spectral_moments_backward"]
    wrong = right._replace(run=lambda *arguments: 1.01 * right.run(*arguments))
    monkeypatch.setitem(kernels, "spectral_moments_backward", wrong)
    assert [row["passed"] for row in device_checks.compare_layer("WDMLoss", torch.device("cpu"), "numba")] == [
        False
    ] * 3


@pytest.mark.slow
def test_jobs_go_on_past_an_error_and_a_crash_and_stop_at_the_deadline():
    work = partial(int, "x"), partial(os._exit, 3), partial(list, [{"passed": True}]), partial(time.sleep, 600), list
    found = jobs.run_jobs(
        [jobs.Job({"job": index}, each) for index, each in enumerate(work[:3])],
        at_once=1,
        threads=1,
        deadline=time.monotonic() + 600,
    )
    error, crash, passed = found
    assert ("ValueError" in error["error"], "ended with 3" in crash["error"], passed["passed"]) == (True, True, True)
    late = jobs.run_jobs([jobs.Job({}, each) for each in work[3:]], at_once=1, threads=1, deadline=time.monotonic() + 1)
    assert list(late) == [{"skipped": "out of time"}] * 2


def test_a_timing_has_its_time_and_memory():
    (row,) = devices._time("NLM", torch.device("cpu"), "numba", passes=[((1, 1, 24, 24), True)], with_memory=True)
    assert min(row["ms"], row["extra_mib"]) > 0
    assert row["used"] == {"nonlocal_average": "numba"}


def test_the_modelled_cost_of_a_layer():
    cost = cost_of("NLM", (1, 1, 24, 24), "torch")
    assert cost.seconds > cost_of("NLM", (1, 1, 24, 24), "torch", backward=False).seconds > 0


@pytest.mark.parametrize(
    ("passed", "ms", "proven"), [(True, 1.0, {"match"}), (False, 1.0, set()), (True, 3.0, set()), (None, 1.0, set())]
)
def test_a_kernel_is_proven_by_passing_and_winning(passed, ms, proven):
    ours = {"layer": "CAWF", "case": "", "backend": "triton", "used": {"match": "triton", "eigh": "torch"}}
    rows = [ours | {"mode": "eager", "ms": ms}, ours | {"mode": "eager", "ms": 2.0, "backend": "torch"}]
    assert devices.proven_kernels(rows + ([] if passed is None else [ours | {"passed": passed}])) == proven


def test_auto_chooses_just_the_kernels_that_a_real_gpu_has_proven():
    reports = [json.loads(path.read_text(encoding="utf-8")) for path in devices.RESULTS.glob("*.json")]
    proven = [devices.proven_kernels(report["results"]) for report in reports if report["type"] == "cuda"]
    assert (set.intersection(*proven) if proven else set()) == PROVEN


def test_a_device_that_is_not_there_is_named():
    with pytest.raises(ValueError, match="cannot use the device 'cuda:99'"):
        devices.available("cuda:99")
