"""How much work each kind of device is given at once."""

from typing import NamedTuple

from torch import Tensor


class Budget(NamedTuple):
    values: int
    """In a chunk's largest tensor."""
    spectra_held: int
    """How many spectra of a patch count against the budget when its moments are measured."""
    keeps_every_step: bool
    """Whether every patch goes through every step of a pursuit, so that the backward pass keeps them all."""


BUDGETS = {
    # Few enough values to stay in cache. Larger tiles of spectra spend a third of their time on page faults.
    "cpu": Budget(1 << 20, spectra_held=7, keeps_every_step=False),
    # Enough values to fill the device.
    "gpu": Budget(1 << 26, spectra_held=3, keeps_every_step=True),
}


def budget_for(like: Tensor) -> Budget:
    return BUDGETS["cpu" if like.device.type == "cpu" else "gpu"]
