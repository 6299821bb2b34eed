"""Modules as plain data, so that loading one never unpickles an object or imports what a file names."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from torch import Tensor, nn

import torchpatch as tp
from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.networks import BandwidthCNN, ResidualCNN
from torchpatch.noise.model import NoiseModel

Classes = Sequence[type[nn.Module]]


class ForeignError(ValueError):
    """A value is neither plain data nor a Module that can be built from plain data."""


def option_names(kind: type[nn.Module]) -> list[str]:
    """The constructor's named arguments. With `**options`, also those of the class that it hands them to."""
    names: list[str] = []
    for base in kind.__mro__[: kind.__mro__.index(nn.Module)]:
        if "__init__" in vars(base):
            _, *parameters = inspect.signature(vars(base)["__init__"]).parameters.values()
            names += [one.name for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
            if not any(one.kind is one.VAR_KEYWORD for one in parameters):
                break
    return list(dict.fromkeys(names))


def describe_option(owner: nn.Module, name: str, extra: Classes = ()) -> Any:
    """Describe the constructor option `name`, which a Module keeps as an attribute of that name."""
    if not hasattr(owner, name):
        raise ForeignError(f"{_path(type(owner))}, which does not keep its argument {name!r} as an attribute")
    value = getattr(owner, name)
    is_tunable = isinstance(value, Tensor) and hasattr(owner, f"raw_{name}")
    return describe(value.tolist() if is_tunable else value, extra)


def describe(value: object, extra: Classes = ()) -> Any:
    """Return `value` in the types that `torch.load(weights_only=True)` reads, or raise `ForeignError`.

    Our own Modules, and those in `extra`, go by their names. A user's `Denoiser` goes by its full path.
    """
    match value:
        case None | bool() | str():
            return value
        case Integral():
            return int(value)
        case Real():
            return float(value)
        case Tensor():
            return value.detach().cpu().clone()
        case NoiseModel():
            return {"noise": describe(value.parts())}
        case list():
            return [describe(item, extra) for item in value]
        case tuple():
            return tuple(describe(item, extra) for item in value)
        case Mapping():
            return {"mapping": {describe(key): describe(item, extra) for key, item in value.items()}}
        case nn.Module():
            kind = type(value)
            is_own = _own_class(kind.__name__, extra) is kind
            if is_own or isinstance(value, Denoiser):
                names = [name for name in option_names(kind) if name != "sigma" or not _is_held(value)]
                options = {name: describe_option(value, name, extra) for name in names}
                return {"class": kind.__name__ if is_own else _path(kind), "options": options, **_held_sigma(value)}
    raise ForeignError(_path(value if inspect.isfunction(value) else type(value)))


def rebuild(description: Any, extra: Classes = ()) -> Any:
    """Undo `describe`. Modules come back with fresh weights."""
    match description:
        case list() | tuple():
            return type(description)(rebuild(item, extra) for item in description)
        case {"noise": parts}:
            return NoiseModel(**rebuild(parts))
        case {"mapping": items}:
            return {key: rebuild(item, extra) for key, item in items.items()}
        case {"class": str(name), "options": options}:
            kind = _users_class(name) if "." in name else _own_class(name, extra)
            if kind is None:
                raise ForeignError(
                    f"the file names {name!r}, which is neither a Module of this version of torchpatch nor a Denoiser "
                    "that this program has defined. If the class is yours, import it first"
                )
            module = kind(**{key: rebuild(item, extra) for key, item in options.items()})
            if isinstance(module, Denoiser) and "held" in description:
                module.hold_sigma(**description["held"])
            return module
    return description


def _is_held(module: nn.Module) -> bool:
    """Whether the constructor's `sigma` went to `hold_sigma`, and so is no attribute."""
    if not isinstance(module, Denoiser) or hasattr(module, "sigma"):
        return False
    option = inspect.signature(type(module)).parameters.get("sigma")
    return module.held_sigma is not None or option is None or option.default is None


def _held_sigma(module: nn.Module) -> dict[str, Any]:
    if not isinstance(module, Denoiser) or module.held_sigma is None:
        return {}
    return {"held": {"sigma": module.held_sigma.tolist(), "learn": isinstance(module.raw_held_sigma, nn.Parameter)}}


def _own_class(name: str, extra: Classes) -> type[nn.Module] | None:
    others = {kind.__name__: kind for kind in (BandwidthCNN, ResidualCNN, *extra)}
    found = getattr(tp, name) if name in dir(tp) else others.get(name)
    return found if isinstance(found, type) and issubclass(found, nn.Module) else None


def _users_class(path: str) -> type[Denoiser] | None:
    """Look among the denoisers that exist already. One that was saved from a script may have moved to a module."""
    namesakes = [kind for kind in _subclasses(Denoiser) if kind.__name__ == path.rpartition(".")[2]]
    namesakes = [kind for kind in namesakes if _own_class(kind.__name__, ()) is not kind]
    candidates = [kind for kind in namesakes if _path(kind) == path] or namesakes
    # A notebook's cell that is run again defines its class again, and the last one is meant.
    return candidates[-1] if len({_path(kind) for kind in candidates}) == 1 else None


def _subclasses(kind: type[Denoiser]) -> Iterator[type[Denoiser]]:
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _path(kind: Any) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"
