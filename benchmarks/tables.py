"""Tables of results. They are printed, and a topic's are also stored in `results/topics/`, with how they were made."""

import json
import platform
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

import torchpatch as tp

STORED = Path(__file__).with_name("results") / "topics"
Table = dict[str, Any]


def read_tables(path: Path) -> dict[str, Table]:
    """A topic's tables, by their titles."""
    return json.loads(path.read_bytes()) if path.exists() else {}


def write_tables(path: Path, tables: dict[str, Table]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(tables, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def markdown_row(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"


def markdown_header(names: Sequence[str]) -> str:
    return f"{markdown_row(names)}\n|{'---|' * len(names)}"


@dataclass
class _Run:
    path: Path
    measure: str
    only: str
    titles: list[str] = field(default_factory=list)

    def store(self, title: str, header: Sequence[str], rows: list[list[str]]) -> None:
        threads = torch.get_num_threads()
        options = f"--topic {self.path.stem} --measure {self.measure} --threads {threads}"
        table = {
            "measure": self.measure,
            "command": f"python -m benchmarks DATA {options}",
            "processor": f"{torch.cpu.get_capabilities()['cpu_name']} ({torch.backends.cpu.get_cpu_capability()})",
            "threads": threads,
            "versions": f"torchpatch {tp.__version__}, torch {torch.__version__}, numba {metadata.version('numba')}, "
            f"Python {platform.python_version()}",
            "date": time.strftime("%Y-%m-%d"),
            "rows": [dict(zip(header, row, strict=True)) for row in rows],
        }
        self.titles.append(title)
        write_tables(self.path, read_tables(self.path) | {title: table})


_runs: list[_Run] = []


@contextmanager
def storing(path: Path, measure: str, only: str = "") -> Iterator[None]:
    """Store each table that the block prints, and skip those whose titles lack the text `only`.

    A whole run also removes the measure's tables that it no longer prints.
    """
    _runs.append(run := _Run(path, measure, only))
    try:
        yield
    finally:
        _runs.pop()
    if not only:
        tables = read_tables(path).items()
        write_tables(path, {title: each for title, each in tables if title in run.titles or each["measure"] != measure})


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, row by row as each is measured. Floats get two decimals."""
    if len(set(header)) < len(header):
        raise ValueError(f"each column needs a name of its own, got {header}")
    if _runs and _runs[-1].only not in title:
        return
    print(f"\n### {title}\n\n{markdown_header(header)}", flush=True)
    printed = []
    for row in rows:
        printed.append([f"{cell:z.2f}" if isinstance(cell, float) else str(cell) for cell in row])
        print(markdown_row(printed[-1]), flush=True)
    if _runs:
        _runs[-1].store(title, header, printed)
