"""Clocks, for which torch alone is enough."""

import time
from collections.abc import Callable, Mapping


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
