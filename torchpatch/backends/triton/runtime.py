"""Launching kernels, and splitting their work so that what they keep between launches stays within the budget."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
import triton
import triton.language as tl

from torchpatch.backends.budgets import BUDGETS
from torchpatch.backends.triton.kernels import is_interpreted

IS_AMD = torch.version.hip is not None


def kernel(function: Callable[..., None]) -> Any:
    """Compile once for all sizes. With no promise of alignment, neighbouring lanes also read neighbouring pixels."""
    variables = [name for name, kind in function.__annotations__.items() if kind is tl.tensor]
    return triton.jit(function, do_not_specialize=variables)


def launch(
    function: Any, programs: int, *arguments: Any, threads: int = 128, all_registers: bool = False, **constants: Any
) -> None:
    """Run a kernel on the device of its first argument. The grid has one axis, since only that one may be long.

    `all_registers` stops NVIDIA's assembler from spilling a few in order to fit more programs.
    """
    # The loops here are short of registers, not of loads in flight, so none is pipelined.
    options = {"num_warps": max(threads // (64 if IS_AMD else 32), 1), "num_stages": 1}
    if all_registers and not IS_AMD:
        options["maxnreg"] = 255
    if programs:
        _start(function, programs, arguments, constants, options)


def _start(
    function: Any, programs: int, arguments: tuple[Any, ...], constants: dict[str, Any], options: dict[str, int]
) -> None:
    with torch.cuda.device_of(arguments[0]):
        function[(programs,)](*arguments, **constants, **options)


def items_a_program(items: int) -> int:
    """For independent items that share a program's code. The interpreter's time goes by programs, so it gets more."""
    return 16 * items if is_interpreted() else items


def runs(count: int, values_each: int) -> Iterator[slice]:
    """Split `count` items into slices that keep to the budget."""
    step = max(BUDGETS["gpu"].values // max(values_each, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def bands(images: int, rows: int, values_a_row: int) -> Iterator[tuple[slice, slice]]:
    """Yield runs of whole images, or runs of one image's rows, that keep to the budget."""
    return ((some, band) for some in runs(images, rows * values_a_row) for band in runs(rows, values_a_row))


@triton.jit
def split_program(inner: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the program's place along a slow axis, in int64 since it scales to an address, and along a fast one."""
    return (tl.program_id(0) // inner).to(tl.int64), tl.program_id(0) % inner


@triton.jit
def add_to(target: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    """For places that no other thread touches."""
    tl.store(target, tl.load(target, mask) + values, mask)
