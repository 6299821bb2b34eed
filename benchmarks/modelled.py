"""Each layer's modelled cost on a GPU, and what the compiler makes of each Triton kernel. No GPU is needed."""

from collections.abc import Collection, Iterator
from importlib.util import find_spec
from typing import Any

import torch

import torchpatch as tp
from benchmarks.cost import Cost
from benchmarks.devices import BATCH, GREY
from benchmarks.layers import TIMED, training_step
from benchmarks.tables import print_table


def report(names: Collection[str]) -> None:
    timed, backends = (
        [name for name in names if name in TIMED],
        ["torch", "triton"] if find_spec("triton") else ["torch"],
    )
    for shape in (BATCH, GREY):
        header = ["Layer", "Back end", "Forward, ms", "With backward, ms", "Launches", "GB moved", "Peak GB"]
        print_table(f"{'x'.join(map(str, shape))}: a model, not a timing", header, _costs(timed, backends, shape))
    if "triton" in backends:
        from benchmarks.kernel_cost import TARGETS

        header = ["Layer", "Channels", "Kernel", *TARGETS]
        print_table("Registers / spilled bytes, for one thread", header, _usages(timed))


def cost_of(name: str, shape: tuple[int, ...], backend: Any, *, backward: bool = True, target: str = "sm_80") -> Cost:
    step, cost = training_step(name, shape, torch.device("meta"), backward=backward), Cost()
    if backend == "torch":
        with tp.use_backend(backend), cost:
            step()
    else:
        from benchmarks.kernel_cost import TARGETS, on_meta_device

        with on_meta_device(cost.add_kernel, TARGETS[target]), tp.use_backend(backend), cost:
            step()
    return cost


def _costs(names: list[str], backends: list[str], shape: tuple[int, ...]) -> Iterator[list[object]]:
    for name in names:
        for backend in backends:
            forward, both = (cost_of(name, shape, backend, backward=backward) for backward in (False, True))
            if backend == "torch" or both.kernels:
                times = (1000 * cost.seconds for cost in (forward, both))
                yield [name, backend, *times, both.launches, both.bytes_moved / 1e9, both.peak_bytes / 1e9]


def _usages(names: list[str]) -> Iterator[list[object]]:
    from benchmarks.kernel_cost import TARGETS

    for name in names:
        for shape in (BATCH, GREY):
            cells: dict[tuple[str, str], dict[str, str]] = {}
            for target in TARGETS:
                for launch, _ in cost_of(name, shape, "triton", target=target).kernels:
                    usage = launch.usage()
                    key = launch.name, str({key: value for key, value in launch.arguments.items() if key.isupper()})
                    cells[key] = cells.get(key, {}) | {target: f"{usage.registers} / {usage.spilled_bytes}"}
            yield from ([name, shape[1], kernel, *row.values()] for (kernel, _), row in cells.items())
