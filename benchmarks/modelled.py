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
    timed = [name for name in names if name in TIMED]
    for shape in (BATCH, GREY):
        print_costs(timed, shape)
    if find_spec("triton"):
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


def print_costs(names: list[str], shape: tuple[int, ...]) -> None:
    def cells(name: str, backend: str) -> list[object]:
        forward, both = (cost_of(name, shape, backend, backward=backward) for backward in (False, True))
        figures = [*(f"{1000 * cost.seconds:.1f}" for cost in (forward, both)), f"{both.peak_bytes / 1e9:.1f}"]
        return [*figures, both.launches] if backend == "torch" or both.kernels else [""] * len(columns)

    backends = ["torch", "triton"] if find_spec("triton") else ["torch"]
    columns = ("forward, ms", "with backward, ms", "peak GB", "launches")
    header = ["Layer", *(f"{backend}: {column}" for backend in backends for column in columns)]
    rows = ([name, *(cell for backend in backends for cell in cells(name, backend))] for name in names)
    print_table(f"A batch of {'×'.join(map(str, shape))}: a model, not a timing", header, rows)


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
