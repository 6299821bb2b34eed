"""Turn a checkpoint of one of the cascade recipes into the file that ships in torchpatch/weights."""

import argparse
from pathlib import Path

import torch

from torchpatch import CascadeNet
from torchpatch.lightning import DenoisingModule


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m train.export_weights", description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    model = DenoisingModule.load_from_checkpoint(arguments.checkpoint).model
    trained = model.corrector if isinstance(model, CascadeNet) else model
    torch.save({name: value.contiguous() for name, value in trained.state_dict().items()}, arguments.output)


if __name__ == "__main__":
    main()
