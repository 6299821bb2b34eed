"""Clocks and tables, for which torch alone is enough."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence


def best_times(
    calls: Mapping[str, Callable[[], object]],
    rounds: int = 5,
    synchronize: Callable[[], object] = lambda: None,
    *,
    warm_up: bool = True,
) -> dict[str, float]:
    """Warm each call up, then time them in turn and keep each one's best, in seconds.

    `synchronize` waits for the work that a call has queued on a device.
    """
    for call in calls.values() if warm_up else ():
        call()
    synchronize()
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(rounds):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            synchronize()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, row by row as each is measured. Floats get two decimals."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
