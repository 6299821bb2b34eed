"""Each layer's modelled cost on a GPU. It needs Triton, but no GPU and no data."""

from pathlib import Path

from benchmarks.devices import BATCH
from benchmarks.layers import TIMED
from benchmarks.modelled import print_costs


def speed(_: Path) -> None:
    print_costs(list(TIMED), BATCH)
