"""Runs jobs in processes of their own, so that a crash, a poisoned GPU context or a hang costs one job and no more."""

import multiprocessing
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

import torch

_CAN_FORK = "forkserver" in multiprocessing.get_all_start_methods()
CONTEXT: Any = multiprocessing.get_context("forkserver" if _CAN_FORK else "spawn")


class Job(NamedTuple):
    labels: dict[str, Any]
    """They go into each of its rows."""
    work: Callable[[], Iterable[dict[str, Any]]]


def run_jobs(jobs: Iterable[Job], *, at_once: int, threads: int, deadline: float) -> Iterator[dict[str, Any]]:
    """Yield rows as they come. A job that fails, or that is not done by the `time.monotonic` deadline, gets one too."""
    if _CAN_FORK:
        CONTEXT.set_forkserver_preload(["benchmarks.devices", "torch._dynamo"])
    waiting, running = list(jobs), dict[Any, tuple[Job, Any]]()
    try:
        while (waiting or running) and time.monotonic() < deadline:
            while waiting and len(running) < at_once:
                job, (ours, theirs) = waiting.pop(0), CONTEXT.Pipe(duplex=False)
                running[ours] = job, CONTEXT.Process(target=_work, args=(job, theirs, threads))
                running[ours][1].start()
                theirs.close()
            ready: Any
            for ready in wait(list(running), deadline - time.monotonic()):
                job, process = running[ready]
                try:
                    yield job.labels | ready.recv()
                except EOFError:
                    del running[ready]
                    process.join()
                    if process.exitcode:
                        yield job.labels | {"passed": False, "error": f"its process ended with {process.exitcode}"}
    finally:
        for _, process in running.values():
            process.kill()
    for job in [*(job for job, _ in running.values()), *waiting]:
        yield job.labels | {"skipped": "out of time"}


def _work(job: Job, results: Connection, threads: int) -> None:
    torch.set_num_threads(threads)
    try:
        for row in job.work():
            results.send(row)
    except Exception:
        results.send({"passed": False, "error": traceback.format_exc(-6)})
