"""Tunable values: a parameter `raw_<name>` that an optimiser may move anywhere, read through a legal range."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchpatch.checks import is_inspectable


@dataclass(frozen=True)
class Range:
    """A set of legal values, and the map onto it from all real numbers."""

    description: str
    contains: Callable[[Tensor], Tensor]
    from_raw: Callable[[Tensor], Tensor]
    to_raw: Callable[[Tensor], Tensor]

    def check(self, name: str, value: float | Sequence[float] | Tensor) -> Tensor:
        """Return `value` as a tensor, or raise a `ValueError` if it is outside the range."""
        values = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
        if is_inspectable(values) and not (values.isfinite() & self.contains(values)).all():
            raise ValueError(f"{name} must be {self.description}, got {value!r}")
        return values


def between(low: float, high: float) -> Range:
    """The open interval from `low` to `high`."""
    return Range(
        f"above {low} and below {high}",
        lambda value: (value > low) & (value < high),
        lambda raw: low + (high - low) * raw.clamp(-15, 15).sigmoid(),
        lambda value: torch.logit((value - low) / (high - low)),
    )


# The clamps here and above stop a wild step from rounding a value onto the edge of its range in float32.
POSITIVE = Range("finite and above 0", lambda value: value > 0, lambda raw: raw.clamp(-25, 25).exp(), torch.log)
FRACTION = between(0, 1)
# A reflection with slope 1 at zero, where `abs` has slope 0 and would never leave.
NON_NEGATIVE = Range(
    "finite and at least 0", lambda value: value >= 0, lambda raw: torch.where(raw < 0, -raw, raw), torch.clone
)
REAL = Range("finite", torch.isfinite, torch.clone, torch.clone)


def tunable(name: str, legal: Range) -> Any:
    """Return the property that reads and sets the natural value of `raw_<name>`; the first assignment creates it."""
    raw_name = f"raw_{name}"

    def read(module: nn.Module) -> Tensor:
        raw = getattr(module, raw_name)
        return legal.from_raw(raw.to(torch.promote_types(raw.dtype, torch.float32)))

    def write(module: nn.Module, value: float | Sequence[float] | Tensor) -> None:
        raw = legal.to_raw(legal.check(name, value).detach().double())
        if hasattr(module, raw_name):
            with torch.no_grad():
                getattr(module, raw_name).copy_(raw)  # in place, so that an optimiser keeps its hold
        else:
            module.register_parameter(raw_name, nn.Parameter(raw.to(torch.get_default_dtype())))

    return property(read, write, doc=f"The natural value of `{raw_name}`: {legal.description}.")
