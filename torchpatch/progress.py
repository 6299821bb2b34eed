"""A progress bar that shows only for long work, and only where someone is watching."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_SECONDS_BEFORE_SHOWING = 1.0


@contextmanager
def progress_bar(label: str, total: int | None, *, enabled: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar on standard error. The bar is erased at the end."""
    if not (enabled and _is_watched()):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    bar = Progress(*columns, TimeRemainingColumn(), console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(label, total=total)
    delay = threading.Timer(_SECONDS_BEFORE_SHOWING, bar.start)
    delay.start()
    try:
        yield lambda amount: bar.advance(task, amount)
    finally:
        delay.cancel()
        delay.join()
        bar.stop()


def _is_watched() -> bool:
    """Rich has the last word, but is loaded only where it may say yes: arrays are denoised without it."""
    is_forced = "FORCE_COLOR" in os.environ or "TTY_COMPATIBLE" in os.environ
    with suppress(AttributeError, ValueError, ImportError):  # no stream, a closed one, or no Rich
        if is_forced or sys.stderr.isatty():
            from rich.console import Console

            return Console(stderr=True).is_terminal
    return False
