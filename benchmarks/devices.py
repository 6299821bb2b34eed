"""The check of a device: is every layer right there, on each back end, and how fast is it?"""

import json
import os
import platform
import re
import sys
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

import torchpatch as tp
from benchmarks import device_checks
from benchmarks.cost import Cost
from benchmarks.device_checks import Row
from benchmarks.jobs import CONTEXT, Job, run_jobs
from benchmarks.layers import ONLY_TIMED, TIMED, training_step
from benchmarks.tables import print_table
from benchmarks.timing import best_times
from torchpatch.backends.selection import BACKENDS

RESULTS = Path(__file__).with_name("results")
GREY, BATCH = (1, 1, 512, 512), (16, 3, 128, 128)
_MOST_PROCESSES = 8


def available(name: str) -> torch.device:
    """Return the device of that name, or raise a `ValueError` that says why it cannot be used."""
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use the device {name!r}: {str(error).splitlines()[0]}") from error


def check(
    device: torch.device,
    names: Collection[str],
    measures: Collection[str],
    *,
    output: Path | None = None,
    minutes: float,
    only_compiled: bool = False,
) -> bool:
    """Print the results, and rewrite their file after each one. Return whether all checks ran and nothing failed."""
    deadline, rows = time.monotonic() + 60 * minutes, list[Row]()
    report: dict[str, Any] = _describe(device) | {
        "command": " ".join(["python -m benchmarks", *sys.argv[1:]]),
        "results": rows,
    }
    output = output or RESULTS / f"{re.sub(r'[^a-z0-9]+', '-', report['device'].lower()).strip('-')}.json"
    output.parent.mkdir(parents=True, exist_ok=True)
    print(", ".join(f"{name} {value}" for name, value in report.items() if name != "results"), flush=True)
    cores = os.cpu_count() or 1
    several = 1 if device.type == "cpu" else max(min(cores // 2, _MOST_PROCESSES), 1)
    for jobs, at_once in _phases(device, names, measures, several, only_compiled):
        for row in run_jobs(jobs, at_once=at_once, threads=cores // at_once, deadline=deadline):
            rows.append(row)
            output.write_text(_as_json(report), encoding="utf-8")
            print(_as_line(row), flush=True)
    _print_summary(rows)
    print(f"\nThe results are in {output}")
    return not any(row.get("passed") is False or (row["kind"] != "time" and "skipped" in row) for row in rows)


def _phases(
    device: torch.device, names: Collection[str], measures: Collection[str], several: int, only_compiled: bool
) -> Iterator[tuple[list[Job], int]]:
    """Yield jobs, and how many of them may run at once. Those that a lack of time would cut come last."""
    backends = [
        name for name, each in BACKENDS.items() if each.device_type() in (device.type, "any") and not each.obstacle()
    ]
    if "quality" in measures and not only_compiled:
        work = [(device_checks.compare_layer, name) for name in names if name not in ONLY_TIMED]
        work += [(device_checks.denoise_arrays, name) for name in ("image", "stack")]
        work += [(device_checks.train, name) for name in ("NLM-WDM", "WienerNet", "CAWF") if name in names]
        yield (
            [
                Job({"kind": run.__name__, "layer": name, "backend": backend}, partial(run, name, device, backend))
                for run, name in work
                for backend in backends
            ],
            several,
        )
    if {"speed", "memory"}.isdisjoint(measures):
        return

    def timings(device: torch.device, backends: list[str], mode: str, **options: Any) -> list[Job]:
        return [
            Job(
                {"kind": "time", "layer": name, "backend": backend, "mode": mode},
                partial(_time, name, device, backend, **options),
            )
            for name in names
            if name in TIMED
            for backend in (backends[-1:] if name == "DnCNN" else backends)
        ]

    if not only_compiled:
        every_pass = [(shape, backward) for shape in (BATCH, GREY) for backward in (True, False)]
        yield timings(device, backends, "eager", passes=every_pass, with_memory="memory" in measures), 1
        if device.type != "cpu":
            yield timings(torch.device("cpu"), ["auto"], "on the CPU", passes=[(BATCH, True)]), 1
    yield timings(device, backends, "compiled", passes=[(BATCH, True)], compiled=True, turn=CONTEXT.Lock()), several


def _time(
    name: str,
    device: torch.device,
    backend: Any,
    *,
    passes: list[tuple[tuple[int, ...], bool]],
    with_memory: bool = False,
    compiled: bool = False,
    turn: AbstractContextManager[Any] | None = None,
) -> Iterator[Row]:
    """Jobs that compile side by side take a `turn` to time themselves."""
    synchronize = (lambda: None) if device.type == "cpu" else partial(torch.accelerator.synchronize, device)
    for shape, backward in passes:
        with tp.use_backend(backend) as used:
            step = training_step(name, shape, device, backward=backward, compiled=compiled)
            step()
            if backend not in ("auto", "torch", *used.values()):
                return  # it has no kernel for this layer
            with turn or nullcontext():
                seconds = best_times({"step": step}, 1, synchronize, warm_up=False)["step"]
                rounds = min(int(0.5 / seconds), 20)
                seconds = min(seconds, best_times({"step": step}, rounds, synchronize, warm_up=False)["step"])
            row = {"case": "x".join(map(str, shape)) + (", with backward" if backward else ""), "ms": 1000 * seconds}
            yield row | ({"extra_mib": _extra_mib(step, device)} if with_memory else {}) | {"used": used}


def _extra_mib(step: Callable[[], None], device: torch.device) -> float:
    """By the allocator's peak where torch keeps one, and elsewhere by the tensors that are alive at once."""
    allocator = torch.get_device_module(device)
    if not hasattr(allocator, "reset_peak_memory_stats"):
        with Cost() as cost:
            step()
        return cost.peak_bytes / 2**20
    allocator.reset_peak_memory_stats(device)
    before = allocator.memory_allocated(device)
    step()
    return (allocator.max_memory_allocated(device) - before) / 2**20


def proven_kernels(rows: list[Row]) -> set[str]:
    """Return the primitives whose Triton kernels passed every check, and made every layer that was timed faster."""
    ours = [row for row in rows if row["backend"] == "triton" and row.get("mode", "eager") == "eager"]
    if not all(row.get("passed", "ms" in row) for row in ours):
        return set()
    eager = [row for row in rows if row.get("mode") == "eager" and "ms" in row]
    in_torch = {(row["layer"], row["case"]): row["ms"] for row in eager if row["backend"] == "torch"}

    def kernels_in(chosen: list[Row]) -> set[str]:
        return {name for row in chosen for name, backend in row["used"].items() if backend == "triton"}

    checked, timed = ([row for row in ours if key in row] for key in ("passed", "ms"))
    slower = [row for row in timed if row["ms"] >= in_torch.get((row["layer"], row["case"]), 0)]
    return (kernels_in(checked) & kernels_in(timed)) - kernels_in(slower)


def _print_summary(rows: list[Row]) -> None:
    timed = [row for row in rows if "ms" in row]
    for case in dict.fromkeys(row["case"] for row in timed):
        cells = {(row["layer"], f"{row['backend']}, {row['mode']}"): row["ms"] for row in timed if row["case"] == case}
        layers, columns = (list(dict.fromkeys(part)) for part in zip(*cells, strict=True))
        table = ([layer, *(cells.get((layer, column), "") for column in columns)] for layer in layers)
        print_table(f"{case}: ms", ["Layer", *columns], table)
    outcomes = [row.get("passed") for row in rows]
    skipped = sum("skipped" in row for row in rows)
    print(
        f"\nChecks that passed: {outcomes.count(True)}. Failures: {outcomes.count(False)}. Jobs out of time: {skipped}."
    )
    if proven := proven_kernels(rows):
        print(f"These Triton kernels passed and beat torch: {', '.join(sorted(proven))}.")


def _as_line(row: Row) -> str:
    labels = ", ".join(str(row[key]) for key in ("kind", "layer", "backend", "mode", "case") if key in row)
    if row.get("passed") is False:
        return f"FAILED {labels}: {row.get('error') or row}"
    return f"{labels}: {row['ms']:.2f} ms" if "ms" in row else f"{labels}: {row.get('skipped', 'passed')}"


def _as_json(report: dict[str, Any]) -> str:
    """With a line for each row."""
    rows = ",\n".join(map(json.dumps, report["results"]))
    return json.dumps(report | {"results": None}).replace('"results": null', f'"results": [\n{rows}\n]') + "\n"


def _describe(device: torch.device) -> dict[str, Any]:
    module = torch.get_device_module(device)
    name = module.get_device_name(device) if hasattr(module, "get_device_name") else f"{device} {platform.machine()}"
    description = {"device": name, "type": device.type, "cores": os.cpu_count(), "system": platform.system()}
    compilers = {each.name: each.version for each in metadata.distributions() if re.search("triton|^numba$", each.name)}
    return description | {"torch": torch.__version__} | compilers | {"date": time.strftime("%Y-%m-%d")}
