"""What the Triton kernels would ask of a GPU, from compiling them ahead of time. It needs no GPU, and is no timing.

The time is modelled for an A100. Each instruction of the compiled kernel counts once for every trip of the loops
around it, and both sides of a branch count. A multiprocessor issues four warp instructions a cycle. Two of them may be
float32 arithmetic, one a load, store or shuffle, and half of one a special function. The busiest limit gives the time.
"""

import ast
import functools
import re
import subprocess
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torchpatch.backends.triton import runtime
from torchpatch.backends.triton.kernels import TRITON

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_89": GPUTarget("cuda", 89, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
CYCLES_A_SECOND = 108 * 1.41e9  # of all multiprocessors together
# The opcodes that each limit applies to, and how many it lets through in a cycle.
_LIMITS = {".": 4, "F(ADD|MUL|FMA)": 2, "LD[GSL]|ST|SHFL|RED|ATOM": 1, "MUFU|F2F|I2F|F2I": 0.5}
_TYPES = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int32: "*i32"}


class Usage(NamedTuple):
    registers: int
    spilled_bytes: int


class Launch(NamedTuple):
    kernel: Any
    programs: int
    arguments: dict[str, Any]
    """To be compiled, it needs each tensor's dtype in the tensor's place."""
    options: dict[str, int]
    target: GPUTarget

    @property
    def name(self) -> str:
        return f"{self.kernel.__module__.rpartition('triton.')[2]}.{self.kernel.__name__}"

    def compiled(self) -> Any:
        types, constants = {}, {}
        for parameter in self.kernel.params:
            name, value = parameter.name, self.arguments[parameter.name]
            if parameter.is_constexpr:
                types[name], constants[name] = "constexpr", value
            else:
                types[name] = _TYPES[value] if isinstance(value, torch.dtype) else "i32"
        return triton.compile(ASTSource(self.kernel, types, constants), self.target, self.options)

    def usage(self) -> Usage:
        compiled = self.compiled()
        if self.target.backend == "hip":
            listing, labels = compiled.asm["amdgcn"], (r"\.vgpr_count:", r"\.private_segment_fixed_size:")
        else:
            listing, labels = _run_on(compiled.asm["cubin"], "cuobjdump", "-res-usage"), ("REG:", "STACK:")
        registers, spilled = (int(re.findall(rf"{label}\s*(\d+)", listing)[0]) for label in labels)
        return Usage(registers, spilled)

    def instructions(self) -> Counter[str]:
        """How often one warp runs each opcode. The target must be sm_80."""
        opcodes, loops = _listing(self.compiled().asm["ptx"])
        trips = [1] * len(opcodes)
        for start, stop, bounds in loops:
            count = len(eval(bounds, {**self.kernel.__globals__, "tl": triton, **self.arguments}))
            trips[start:stop] = [count * each for each in trips[start:stop]]
        counts = Counter[str]()
        for opcode, count in zip(opcodes, trips, strict=True):
            counts[opcode] += count
        return counts

    def seconds(self) -> float:
        counts = self.instructions()
        cycles = max(
            sum(count for opcode, count in counts.items() if re.match(kinds, opcode)) / rate
            for kinds, rate in _LIMITS.items()
        )
        return self.programs * self.options["num_warps"] * cycles / CYCLES_A_SECOND


@contextmanager
def on_meta_device(watch: Callable[[Launch], None], target: GPUTarget = TARGETS["sm_80"]) -> Iterator[None]:
    """Let the Triton back end take meta tensors, and hand each launch to `watch` instead of running it."""

    def start(kernel: Any, programs: int, arguments: Any, constants: dict[str, Any], options: dict[str, int]) -> None:
        watch(
            Launch(kernel, programs, dict(zip(kernel.arg_names, arguments, strict=False)) | constants, options, target)
        )

    with (
        patch.multiple(TRITON, device_type=lambda: "meta", obstacle=lambda: None),
        patch.multiple(runtime, _start=start, IS_AMD=target.backend == "hip"),
    ):
        yield


def _run_on(content: bytes, tool: str, *options: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel")).write_bytes(content)
        command = [getattr(triton.knobs.nvidia, tool).path, *options, path]
        return subprocess.run(command, capture_output=True, check=True, text=True).stdout


@functools.cache
def _listing(ptx: str) -> tuple[list[str], list[tuple[int, int, str]]]:
    """Return the opcodes, and each loop's span among them with its `range(...)` in the source.

    The assembler is told to unroll nothing, so that each loop stands once. That overstates a loop's own cost.
    """
    rolled = re.sub(r"(\.address_size 64)", r'\1\n.pragma "nounroll";', ptx)
    with tempfile.TemporaryDirectory() as folder:
        _run_on(rolled.encode(), "ptxas", "-lineinfo", "--gpu-name=sm_80", "-o", f"{folder}/kernel.cubin")
        listing = _run_on(Path(folder, "kernel.cubin").read_bytes(), "nvdisasm", "--print-code", "--print-line-info")
    opcodes, loops, labels, source = list[str](), [], {}, ("", 0)
    for line in listing.splitlines():
        if found := re.search(r'//## File "(.*?)", line (\d+)', line):
            source = found[1], int(found[2])
        elif found := re.match(r"(\.L\w+):", line):
            labels[found[1]] = len(opcodes)
        elif found := re.match(r"\s+/\*\w{4,}\*/\s+(?:@\S+\s+)?(\w+)(?:.*`\((\.L\w+)\))?", line):
            if labels.get(found[2], len(opcodes)) < len(opcodes):
                loops.append((labels[found[2]], len(opcodes) + 1, _loop_bounds(*source)))
            opcodes.append(found[1])
    return opcodes, loops


def _loop_bounds(file: str, line: int) -> str:
    """The kernels write their loops' bounds in the names of their arguments."""
    for node in ast.walk(ast.parse(Path(file).read_text(encoding="utf-8"))):
        if isinstance(node, ast.For) and node.lineno == line:
            return ast.unparse(node.iter)
    raise ValueError(f"Triton {triton.__version__} made a loop at {file}:{line}, where the source has none")
