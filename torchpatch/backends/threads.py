"""Spreading work that releases Python's lock over threads."""

import ctypes
import functools
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Task = TypeVar("Task")

_Region = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()  # OpenMP's threads do not survive a fork


def run_tasks(work: Callable[[Task], object], tasks: Sequence[Task]) -> None:
    """Call `work` on every task, on `torch.get_num_threads()` threads. Tasks must not write to the same memory."""
    import torch  # not at the top, so that a kernel can be compiled without it

    pending, errors = iter(tasks), list[BaseException]()

    def drain() -> None:
        try:
            for task in pending:
                work(task)
        except BaseException as error:
            errors.append(error)
            for _ in pending:  # after an error or Ctrl-C, leave the other threads nothing to start
                pass

    threads = torch.get_num_threads()
    if min(threads, len(tasks)) <= 1:
        drain()
    elif os.getpid() == _FIRST_PROCESS and (run_region := _torchs_openmp()) is not None:
        run_region(_Region(lambda _: drain()), None, threads, 0)
        drain()  # in case Ctrl-C struck as the region began
    else:
        with ThreadPoolExecutor(threads - 1) as pool:  # it lives for this call only, so a fork inherits no dead pool
            for _ in range(min(threads, len(tasks)) - 1):
                pool.submit(drain)
            drain()
    if errors:
        raise errors[0]


@functools.cache
def _torchs_openmp() -> Any:
    """OpenMP's call for a parallel region, or `None` if torch has none that we know.

    torch's threads spin for a while after each of its operations, so other threads would have to compete with them.
    """
    import torch

    from torchpatch.torch_internals import EXTENSION_FILE

    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    run_region = getattr(ctypes.CDLL(EXTENSION_FILE), "GOMP_parallel", None)
    if run_region is not None:
        run_region.argtypes, run_region.restype = (_Region, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return run_region
