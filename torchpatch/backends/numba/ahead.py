"""Compiles the default's two slowest kernels in processes of their own, while the command is still importing torch.

Numba compiles on one thread. Neither this module nor those of the two kernels may import torch.
"""

import gc
import os
import subprocess
import sys
from pkgutil import resolve_name
from typing import Any

from numba import float32, float64, int32, intp, types

from torchpatch.backends.numba.cache import KernelCache

_PLANES = float32[:, ::1]
SIGNATURES: dict[str, tuple[Any, ...]] = {
    "group_wiener:forward": (int32[:, ::1], intp, intp, *[_PLANES] * 6, float32[::1], float64),
    "matching:_match": (float32[::1], types.UniTuple(intp, 2), intp[::1], intp, intp, intp[::1], int32[:, ::1]),
}


def kernel_named(name: str) -> Any:
    return resolve_name(f"{__package__}.{name}")


def compile_ahead() -> None:
    """Start a process for each kernel that is not in the cache. The kernel's first call waits for it."""
    if (os.cpu_count() or 1) < 2:
        return
    for name in SIGNATURES:
        cache = getattr(kernel_named(name), "_cache", None)
        if isinstance(cache, KernelCache) and cache.is_empty():
            cache.filler = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, name],  # with this process's import path and no other
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,  # if it fails, the kernel compiles here and says why
            )


if __name__ == "__main__":
    gc.disable()  # the process is short-lived
    kernel_named(sys.argv[1]).compile(SIGNATURES[sys.argv[1]])
