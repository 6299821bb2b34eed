"""Print the project's figures as Markdown tables."""

import argparse
import importlib
import pkgutil
from pathlib import Path

import torch

from benchmarks import topics

MEASURES = ("quality", "speed", "memory")


def main() -> None:
    names = [module.name for module in pkgutil.iter_modules(topics.__path__)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds set12/, bsd68/ and the other sets")
    parser.add_argument("--topic", nargs="+", choices=names, default=names)
    parser.add_argument("--measure", nargs="+", choices=MEASURES, default=MEASURES)
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    if not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder")
    torch.set_num_threads(arguments.threads)
    for name in arguments.topic:
        topic = importlib.import_module(f"{topics.__name__}.{name}")
        for measure in arguments.measure:
            if hasattr(topic, measure):
                getattr(topic, measure)(arguments.data)


if __name__ == "__main__":
    main()
