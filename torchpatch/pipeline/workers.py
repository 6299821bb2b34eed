"""Working on several tiles at once. Threads that share one tile wait for each other after every small step."""

from collections.abc import Callable, Sequence

import torch

from torchpatch.backends.threads import run_tasks
from torchpatch.pipeline.tiling import Tile

_MOST_TILES_AT_ONCE = 4  # each takes a few hundred MiB
_LEAST_TILES_EACH = 2  # with fewer, a worker would stand idle for much of the time


def for_each_tile(work: Callable[[Tile], None], tiles: Sequence[Tile], *, in_parallel: bool) -> None:
    """`in_parallel` shares torch's threads out among the tiles, which briefly changes a setting of the process."""
    threads = torch.get_num_threads()
    most = min(_MOST_TILES_AT_ONCE, len(tiles) // _LEAST_TILES_EACH) if in_parallel else 1
    workers = max((count for count in range(1, most + 1) if threads % count == 0), default=1)
    if workers == 1:
        return run_tasks(work, tiles, threads=1)

    def with_own_threads(tile: Tile) -> None:
        torch.set_num_threads(threads // workers)
        work(tile)

    try:
        run_tasks(with_own_threads, sorted(tiles, key=lambda tile: -tile.area), threads=workers)
    finally:
        torch.set_num_threads(threads)
