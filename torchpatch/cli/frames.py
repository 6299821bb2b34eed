"""Numbered files as the frames of one sequence."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torchpatch.cli.jobs import Job
from torchpatch.io import Picture

_NUMBER = re.compile(r"([0-9]+)")


def find_sequences(jobs: Sequence[Job]) -> list[list[Job]]:
    """Group the files of a folder whose names differ in one number, in its order. Any other file stands alone.

    If names hold several numbers, the one with most values counts the frames. Another may be a channel or a position.
    """
    families = defaultdict(list)
    for job in jobs:
        path = Path(job.source)
        parts = _NUMBER.split(path.name)
        families[path.parent, *parts[::2]].append(([int(digits) for digits in parts[1::2]], job))
    sequences: list[list[Job]] = []
    for family in families.values():
        columns = list(zip(*(numbers for numbers, _ in family), strict=True))
        counter = max(range(len(columns)), key=lambda column: (len(set(columns[column])), column), default=0)
        lines = defaultdict(list)
        for numbers, job in sorted(family, key=lambda member: member[0]):
            lines[*numbers[:counter], *numbers[counter + 1 :]].append(job)
        sequences += lines.values()
    return sequences


def as_stack(frames: Sequence[Picture]) -> Picture:
    """Join pictures of one page each."""
    return Picture(tuple(replace(frame.page_records[0], position={"Q": at}) for at, frame in enumerate(frames)))
