"""A saved model as a safetensors file: its tensors under their own names, and the rest as JSON in the metadata."""

import json
from collections.abc import Mapping
from typing import Any, BinaryIO

import safetensors.torch
import torch
from torch import Tensor

SUFFIX = ".safetensors"
_KEY = "torchpatch"
_LENGTH_BYTES = 8  # the file starts with its header's length, and the header is a JSON object


def write(file: BinaryIO, tensors: Mapping[str, Any], description: Any) -> None:
    if others := [name for name, value in tensors.items() if not isinstance(value, Tensor)]:
        raise ValueError(f"a {SUFFIX} file holds only tensors, but {others[0]} is not one: save the model as .pt")
    copies = {name: value.clone(memory_format=torch.contiguous_format) for name, value in tensors.items()}  # untied
    file.write(safetensors.torch.save(copies, {"format": "pt", _KEY: json.dumps(_tagged(description))}))


def starts_here(file: BinaryIO) -> bool:
    """It goes by the content, since torch's own format may have been saved under any name."""
    start = file.read(_LENGTH_BYTES + 1)
    file.seek(0)
    return start[_LENGTH_BYTES:] == b"{"


def read(path: str) -> tuple[dict[str, Tensor], Any]:
    """Return the tensors, and their description if `write` wrote the file."""
    with safetensors.safe_open(path, "pt") as file:
        text = (file.metadata() or {}).get(_KEY)
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118 - it is no dict
    return tensors, None if text is None else json.loads(text, object_hook=_untagged)


def _tagged(value: Any) -> Any:
    """JSON has no tuples or tensors, and its keys are text."""
    match value:
        case Tensor():
            dtype = str(value.dtype).removeprefix("torch.")
            return {"tensor": value.flatten().tolist(), "shape": list(value.shape), "dtype": dtype}
        case list():
            return [_tagged(item) for item in value]
        case tuple():
            return {"tuple": _tagged(list(value))}
        case dict():
            return {"items": _tagged([list(pair) for pair in value.items()])}
    return value


def _untagged(value: dict[str, Any]) -> Any:
    if "tensor" in value:
        return torch.tensor(value["tensor"], dtype=getattr(torch, value["dtype"]), device="cpu").view(value["shape"])
    return tuple(value["tuple"]) if "tuple" in value else dict(value["items"])
