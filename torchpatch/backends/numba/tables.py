"""Table look-ups. With so few knots, counting them all in the lanes is several times as fast as a binary search."""

import numpy as np

from torchpatch.backends.numba.runtime import kernel
from torchpatch.backends.threads import run_tasks

_PIXELS_AT_ONCE = 1024


@kernel
def _look_up(values: np.ndarray, knots: np.ndarray, tables: np.ndarray, out: np.ndarray, places: np.ndarray) -> None:
    for start in range(0, len(values), len(places)):
        some = values[start : start + len(places)]
        places[:] = 0
        for knot in knots:
            for at in range(len(some)):
                places[at] += not some[at] < knot
        for table in range(len(tables)):
            entries, line = tables[table], out[table, start:]
            for at in range(len(some)):
                line[at] = entries[places[at]]


def look_up(values: np.ndarray, knots: np.ndarray, tables: np.ndarray, out: np.ndarray) -> None:
    def run(plane: tuple[int, ...]) -> None:
        _look_up(values[plane], knots[plane], tables[plane], out[plane], np.empty(_PIXELS_AT_ONCE, np.uint32))

    run_tasks(run, list(np.ndindex(values.shape[:2])))
