"""Tunable values: a parameter `raw_<name>` that an optimiser may move anywhere, read through a legal range."""

import math
from collections.abc import Callable, Iterable, Sequence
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
        values = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device="cpu")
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
_RANGES = {(None, None, None): REAL, (0, None, None): POSITIVE, (None, None, 0): NON_NEGATIVE}


def tunable(*, above: float | None = None, below: float | None = None, at_least: float | None = None) -> Any:
    """Declare a value of a Module that `tune` or an optimiser may fit, and that no step can take out of its range.

    After `width = tunable(above=0)` in a class, the first assignment to `self.width` creates the parameter
    `raw_width`. From then on, `width` reads and sets the natural value, which may be a number or a tensor.

    Args:
        above: Alone it must be 0, for a positive value. With `below`, it is the lower end of an open interval.
        below: The upper end of that interval.
        at_least: 0, for a value that may be zero but not negative. With no argument, any finite value is legal.

    Example:
        >>> import torch, torchpatch as tp
        >>> class Fade(torch.nn.Module):
        ...     share = tp.tunable(above=0, below=1)
        >>> fade = Fade()
        >>> fade.share = 0.5
        >>> fade.raw_share.item(), fade.share.item()
        (0.0, 0.5)
    """
    if above is not None and below is not None and at_least is None and -math.inf < above < below < math.inf:
        return _Declaration(between(above, below))
    if (above, below, at_least) not in _RANGES:
        raise ValueError(
            "tunable takes above=0, at_least=0, an interval such as above=0, below=1, or nothing; "
            f"got above={above!r}, below={below!r}, at_least={at_least!r}"
        )
    return _Declaration(_RANGES[above, below, at_least])  # type: ignore[index]


@dataclass(frozen=True)
class _Declaration:
    """Learns its name from its class, then gives way to a plain property, which `torch.compile` can trace."""

    legal: Range

    def __set_name__(self, owner: type, name: str) -> None:
        legal, raw_name = self.legal, f"raw_{name}"

        def read(module: nn.Module) -> Tensor:
            raw = getattr(module, raw_name)
            return legal.from_raw(raw.to(torch.promote_types(raw.dtype, torch.float32)))

        def write(module: nn.Module, value: float | Sequence[float] | Tensor) -> None:
            values = legal.check(name, value).detach()
            raw = legal.to_raw(values.double() if values.is_cpu else values)  # MPS has no float64
            if hasattr(module, raw_name):
                with torch.no_grad():
                    getattr(module, raw_name).copy_(raw)  # in place, so that an optimiser keeps its hold
            else:
                device = value.device if isinstance(value, Tensor) else torch.get_default_device()
                module.register_parameter(raw_name, nn.Parameter(raw.to(torch.get_default_dtype()).to(device)))

        setattr(owner, name, property(read, write, doc=f"The natural value of `{raw_name}`: {legal.description}."))


def is_tunable(parameter_name: str) -> bool:
    """Whether a name from `named_parameters` is a denoiser's own scalar, and not a network's weight or a PSF."""
    name = parameter_name.rpartition(".")[2]
    return name.startswith("raw_") and name != "raw_psf"


def parameter_groups(
    model: nn.Module | Iterable[tuple[str, Tensor]], *, scalar_learning_rate: float = 0.05
) -> list[dict[str, Any]]:
    """Sort a model's trainable parameters into groups for an optimiser such as Adam or AdamW.

    A tunable value, `raw_*`, must move by about 1 where a network's weight moves by a hundredth, and decay would pull
    it towards a value with no meaning. So these get their own rate and no decay. Weight matrices and filters get the
    optimiser's rate and decay. Biases and other vectors get its rate alone.

    Args:
        model: Any Module, or pairs as from `named_parameters()`. Frozen parameters are left out.
        scalar_learning_rate: The rate for the tunable values.

    Example:
        >>> import torch, torchpatch as tp
        >>> model = torch.nn.Sequential(tp.NLM(sigma=0.1), torch.nn.Conv2d(1, 1, 3))
        >>> optimizer = torch.optim.AdamW(tp.parameter_groups(model), lr=0.001, weight_decay=0.01)
        >>> [(group["lr"], group["weight_decay"]) for group in optimizer.param_groups]
        [(0.05, 0.0), (0.001, 0.01), (0.001, 0.0)]
    """
    if not 0 <= scalar_learning_rate < math.inf:
        raise ValueError(f"scalar_learning_rate must be finite and at least 0, got {scalar_learning_rate!r}")
    named = list(model.named_parameters() if isinstance(model, nn.Module) else model)
    if not all(isinstance(pair, tuple) for pair in named):
        raise TypeError("model must be a Module or its named_parameters(), since the groups go by name")
    trained = [(name, value) for name, value in named if value.requires_grad]
    scalars = [value for name, value in trained if is_tunable(name)]
    weights = [value for name, value in trained if not is_tunable(name)]
    groups: list[dict[str, Any]] = [
        {"params": scalars, "lr": scalar_learning_rate, "weight_decay": 0.0},
        {"params": [value for value in weights if value.ndim > 1]},
        {"params": [value for value in weights if value.ndim <= 1], "weight_decay": 0.0},
    ]
    return [group for group in groups if group["params"]]
