"""Measure and store the project's figures, or check a device. The check needs only torch, NumPy and lazy-loader."""

import argparse
import importlib
import pkgutil
import sys
from pathlib import Path

import torch

from benchmarks import devices, modelled, topics
from benchmarks.layers import LAYERS
from benchmarks.tables import STORED, storing

MEASURES = ("quality", "speed", "memory")


def main() -> None:
    names = [module.name for module in pkgutil.iter_modules(topics.__path__)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the folder that holds set12/, bsd68/ and the other sets")
    parser.add_argument("--topic", nargs="+", choices=names, default=names)
    parser.add_argument("--measure", nargs="+", choices=MEASURES, default=MEASURES)
    parser.add_argument("--table", default="", help="only the tables whose titles contain this text")
    parser.add_argument("--threads", type=int, default=2, help="for the topics")
    parser.add_argument(
        "--device",
        help="check and time every layer there instead, with no data folder: cuda, mps or cpu. meta gives a cost model",
    )
    parser.add_argument("--layer", nargs="+", choices=LAYERS, default=LAYERS, help="with --device: only these")
    parser.add_argument("--compile", action="store_true", help="with --device: only the timings under torch.compile")
    parser.add_argument("--minutes", type=float, default=7.5, help="with --device: leave out what does not fit in this")
    parser.add_argument(
        "--output",
        type=Path,
        help="the folder of the topics' results, or the file of a device's; by default in benchmarks/results",
    )
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    if arguments.device is not None:
        try:
            device = devices.available(arguments.device)
        except ValueError as error:
            parser.error(str(error))
        if device.type == "meta":
            return modelled.report(arguments.layer)
        options = {"output": arguments.output, "minutes": arguments.minutes, "only_compiled": arguments.compile}
        sys.exit(not devices.check(device, arguments.layer, arguments.measure, **options))
    if arguments.data is None:
        parser.error("give a data folder, or --device")
    if not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder")
    for name in arguments.topic:
        topic = importlib.import_module(f"{topics.__name__}.{name}")
        for measure in arguments.measure:
            if hasattr(topic, measure):
                with storing((arguments.output or STORED) / f"{name}.json", measure, arguments.table):
                    getattr(topic, measure)(arguments.data)


if __name__ == "__main__":
    main()
