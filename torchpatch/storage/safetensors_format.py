"""A saved model as a safetensors file: its tensors under their own names, and the rest as JSON in the metadata."""

import json
import zlib
from collections.abc import Mapping
from typing import Any, BinaryIO

import safetensors.torch
import torch
from torch import Tensor

SUFFIX = ".safetensors"
_KEY, _CHECKSUM = "torchpatch", "torchpatch_crc32"
_LENGTH_BYTES = 8  # the file starts with its header's length, and the header is a JSON object


def write(file: BinaryIO, tensors: Mapping[str, Any], description: Any) -> None:
    if others := [name for name, value in tensors.items() if not isinstance(value, Tensor)]:
        raise ValueError(f"a {SUFFIX} file holds only tensors, but {others[0]} is not one: save the model as .pt")
    copies = {name: value.clone(memory_format=torch.contiguous_format) for name, value in tensors.items()}  # untied
    metadata = {"format": "pt", _KEY: json.dumps(_tagged(description)), _CHECKSUM: _checksum(copies)}
    file.write(safetensors.torch.save(copies, metadata))


def starts_here(file: BinaryIO) -> bool:
    """It goes by the content, since torch's own format may have been saved under any name."""
    start = file.read(_LENGTH_BYTES + 1)
    file.seek(0)
    return start[_LENGTH_BYTES:] == b"{"


def read(path: str) -> tuple[dict[str, Tensor], Any]:
    """Return the tensors, and their description if `write` wrote the file."""
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata() or {}
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118 - it is no dict
    if _CHECKSUM in metadata and metadata[_CHECKSUM] != _checksum(tensors):
        raise ValueError("its checksum is wrong")
    return tensors, json.loads(metadata[_KEY], object_hook=_untagged) if _KEY in metadata else None


def _checksum(tensors: Mapping[str, Tensor]) -> str:
    """The format has none of its own."""
    value = 0
    for name in sorted(tensors):
        value = zlib.crc32(tensors[name].flatten().view(torch.uint8).numpy(force=True).data, value)
    return f"{value:08x}"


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
