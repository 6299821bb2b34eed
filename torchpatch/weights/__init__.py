"""The trained weights that ship with the package."""

from importlib import resources

import torch
from torch import Tensor


def load_weights(name: str) -> dict[str, Tensor]:
    with (resources.files(__name__) / f"{name}.pt").open("rb") as file:
        return torch.load(file, map_location="cpu", weights_only=True)
