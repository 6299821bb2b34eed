"""Save a model, and load one from a saved file or from a training checkpoint."""

import os
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import torch
from torch import Tensor, nn

from torchpatch.io.atomic import atomic_write
from torchpatch.noise.model import NoiseModel
from torchpatch.storage import safetensors_format
from torchpatch.storage.description import ForeignError, describe, rebuild

# A saved file has the layout of a checkpoint, without the trainer's part.
KEY = "torchpatch"
FORMAT = 1
_PREFIX = "model."
_NOISE = "noise_model"


def save(model: nn.Module | NoiseModel, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
    """Write a model's options and weights to a file that `load` and `torchpatch denoise --model` read.

    The file is written whole or not at all. A subclass of `Denoiser` must keep each argument of its constructor as an
    attribute of the same name. Of any other Module only the weights are stored, so `load` needs `model=`.

    Args:
        model: The Module, or a `NoiseModel`, whose file `torchpatch denoise --noise` reads.
        path: The file to write, by custom with the extension `.pt`. With `.safetensors` it is written in that format.
        overwrite: Whether an existing file may be replaced.

    Example:
        >>> import tempfile, torchpatch as tp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tp.save(tp.NLM(patch_size=3), f"{folder}/mine.pt")
        ...     tp.load(f"{folder}/mine.pt").patch_size
        3
    """
    if not isinstance(model, nn.Module | NoiseModel):
        raise TypeError(
            f"model must be a torch.nn.Module or a NoiseModel, got {type(model).__name__}; "
            "the order is save(model, path)"
        )
    content = _content_of_noise(model) if isinstance(model, NoiseModel) else _content_of_module(model)
    with atomic_write(Path(path), overwrite=overwrite) as file:
        if Path(path).suffix.lower() != safetensors_format.SUFFIX:
            torch.save(content, file)
        elif _NOISE in content:
            safetensors_format.write(file, content[_NOISE], {KEY: content[KEY], "holds": _NOISE})
        else:
            weights = {name.removeprefix(_PREFIX): value for name, value in content["state_dict"].items()}
            safetensors_format.write(file, weights, {KEY: content[KEY]})


def _content_of_noise(model: NoiseModel) -> dict[str, Any]:
    return {KEY: {"format": FORMAT, "options": {}, "foreign": {}}, _NOISE: describe(model.parts())["mapping"]}


def _content_of_module(model: nn.Module) -> dict[str, Any]:
    model = getattr(model, "_orig_mod", model)  # what `torch.compile` has wrapped
    options, foreign = {}, {}
    try:
        options["model"] = describe(model)
    except ForeignError as error:
        foreign["model"] = str(error)
        warnings.warn(
            f"only the weights of {error} are saved: to load them, build it and pass it as model=", stacklevel=3
        )
    weights = model.state_dict(prefix=_PREFIX)
    state = {name: value.cpu() if isinstance(value, Tensor) else value for name, value in weights.items()}
    return {KEY: {"format": FORMAT, "options": options, "foreign": foreign}, "state_dict": state}


# A config can name it as its model only if it is declared to return a Module.
def load(path: str | os.PathLike[str], *, model: nn.Module | None = None) -> nn.Module:
    """Return the model in a file from `save`, or in a training checkpoint, on the CPU and in evaluation mode.

    The result is a Module, or a `NoiseModel` if the file holds one.

    It needs no Lightning, runs no code from the file, and imports nothing that the file names. It builds only
    torchpatch's own Modules, and subclasses of `Denoiser` that your program has already defined or imported.

    Args:
        path: The file.
        model: A Module to load the weights into, in place of the one that the file describes. This serves any other
            network, and a file that holds only a state dict, in torch's format or as safetensors.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it holds no model that can be built, or weights that do not fit it.
    """
    content = _read(path)
    if KEY in content:
        stored = stored_options(content, path)
        if _NOISE in content:
            return _build_noise(content[_NOISE], model, path)  # type: ignore[return-value]
        state = content.get("state_dict", {})
        state = {name.removeprefix(_PREFIX): value for name, value in state.items() if name.startswith(_PREFIX)}
        model = _build(stored, state, path) if model is None else model
    elif model is None:
        raise ValueError(
            f"{path} does not say which model it is for. If it is a state dict, build the model and pass it to "
            "torchpatch.load as model=; torchpatch.save then writes a file that stands alone"
        )
    else:
        state = content
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        raise ValueError(f"{path} does not fit the model: {' '.join(str(error).split())}") from None
    return model.eval()


def stored_options(content: object, path: object) -> Mapping[str, Any]:
    """Return torchpatch's part of a file: the `options` that could be described, and the `foreign` ones by name."""
    stored: Any = content.get(KEY) if isinstance(content, Mapping) else None
    match stored:
        case {"format": version} if version != FORMAT:
            raise ValueError(f"{path} has format {version!r}: it needs a newer torchpatch")
        case {"format": _, "options": dict(), "foreign": dict()}:
            return stored
    raise ValueError(f"{path} is not a model or a checkpoint that torchpatch wrote")


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    with Path(path).open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            is_safetensors = safetensors_format.starts_here(file)
            content = _read_safetensors(path) if is_safetensors else _read_torch(file)
        except Exception:  # a damaged file can make the reader raise nearly anything
            content = None
    if not isinstance(content, dict):
        raise ValueError(
            f"{path} is not a file from torchpatch.save or a checkpoint. It may be damaged, or hold pickled objects, "
            "which are not opened because they can run code"
        )
    return content


def _read_torch(file: BinaryIO) -> object:
    """torch's files are zip archives with checksums, unless those were switched off. `torch.load` ignores them."""
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            if any(member.CRC for member in archive.infolist()) and archive.testzip() is not None:
                return None
    file.seek(0)
    return torch.load(file, "cpu", weights_only=True)


def _read_safetensors(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """Return what the same file in torch's format would hold."""
    tensors, description = safetensors_format.read(os.fspath(path))
    if description is None:
        return tensors
    if description.get("holds") == _NOISE:
        return {KEY: description[KEY], _NOISE: tensors}
    return {KEY: description[KEY], "state_dict": {_PREFIX + name: value for name, value in tensors.items()}}


def _build(stored: Mapping[str, Any], state: Mapping[str, Any], path: object) -> nn.Module:
    if "model" in stored["foreign"]:
        raise ValueError(
            f"{path} holds only the weights of {stored['foreign']['model']}: "
            "build it, and pass it to torchpatch.load as model="
        )
    try:
        model = rebuild(stored["options"].get("model"))
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error
    if not isinstance(model, nn.Module):
        raise ValueError(f"{path} describes no model")
    for name, value in model.state_dict(keep_vars=True).items():
        if getattr(state.get(name), "dtype", None) == torch.float64:  # loading would round it
            value.data = value.data.double()
    return model


def _build_noise(parts: Any, model: nn.Module | None, path: object) -> NoiseModel:
    if model is not None:
        raise ValueError(f"{path} holds a NoiseModel, and no weights to load into model=")
    try:
        noise = NoiseModel(**parts)
        noise.check()
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} holds a damaged NoiseModel: {error}") from error
    return noise
