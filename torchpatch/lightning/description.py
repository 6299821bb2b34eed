"""Our own Modules as plain data, so that loading a checkpoint never unpickles an object or imports what it names."""

import inspect
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from torch import Tensor, nn

import torchpatch as tp
from torchpatch.lightning.networks import BandwidthCNN, ResidualCNN
from torchpatch.lightning.objective import LossTerm

_TRAINING_CLASSES = {kind.__name__: kind for kind in (BandwidthCNN, ResidualCNN, LossTerm)}


class ForeignError(ValueError):
    """A value is neither plain data nor one of our Modules."""


def option_names(kind: type) -> list[str]:
    parameters = inspect.signature(kind).parameters.values()
    return [one.name for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]


def describe_option(owner: nn.Module, name: str) -> Any:
    """Describe the constructor option `name`, which each of our Modules keeps as an attribute of that name."""
    value = getattr(owner, name)
    is_tunable = isinstance(value, Tensor) and hasattr(owner, f"raw_{name}")
    return describe(value.tolist() if is_tunable else value)


def describe(value: object) -> Any:
    """Return `value` in the types that `torch.load(weights_only=True)` reads, or raise `ForeignError`."""
    match value:
        case None | bool() | str():
            return value
        case Integral():
            return int(value)
        case Real():
            return float(value)
        case Tensor():
            return value.detach().cpu().clone()
        case list():
            return [describe(item) for item in value]
        case tuple():
            return tuple(describe(item) for item in value)
        case Mapping():
            return {"mapping": {describe(key): describe(item) for key, item in value.items()}}
        case nn.Module() if _own_class(type(value).__name__) is type(value):
            options = {name: describe_option(value, name) for name in option_names(type(value))}
            return {"class": type(value).__name__, "options": options}
    raise ForeignError(f"{type(value).__module__}.{type(value).__qualname__}")


def rebuild(description: Any) -> Any:
    """Undo `describe`. Modules come back with fresh weights."""
    match description:
        case list() | tuple():
            return type(description)(rebuild(item) for item in description)
        case {"mapping": items}:
            return {key: rebuild(item) for key, item in items.items()}
        case {"class": name, "options": options}:
            kind = _own_class(name)
            if kind is None:
                raise ForeignError(
                    f"the checkpoint names {name!r}, which is not a Module of this version of torchpatch"
                )
            return kind(**{key: rebuild(item) for key, item in options.items()})
    return description


def _own_class(name: str) -> type[nn.Module] | None:
    found = getattr(tp, name) if name in dir(tp) else _TRAINING_CLASSES.get(name)
    return found if isinstance(found, type) and issubclass(found, nn.Module) else None
