"""Spreading work that releases Python's lock over threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Task = TypeVar("Task")


def run_tasks(work: Callable[[Task], object], tasks: Sequence[Task], *, threads: int | None = None) -> None:
    """Call `work` on every task, by default on as many threads as torch has. Tasks must not write to the same memory.

    The threads live for this call only, so a forked DataLoader worker inherits no dead pool.
    """
    pending = iter(tasks)

    def drain() -> None:
        try:
            for task in pending:
                work(task)
        finally:
            for _ in pending:  # after an error or Ctrl-C, leave the other threads nothing to start
                pass

    extra_threads = min(threads or torch.get_num_threads(), len(tasks)) - 1
    if extra_threads < 1:
        return drain()
    with ThreadPoolExecutor(extra_threads) as pool:
        others = [pool.submit(drain) for _ in range(extra_threads)]
        drain()
        for other in others:
            other.result()
