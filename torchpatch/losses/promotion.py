"""Running a half-precision network in float32, without changing it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchpatch.torch_internals import map_tensors, tensors_in

_HALVES = (torch.float16, torch.bfloat16)
_KEEP_STATISTICS = (nn.functional.batch_norm, nn.functional.instance_norm)


def promoted(network: object, image: Tensor) -> AbstractContextManager[object]:
    """Let `network` take float32 images. A plain function hides its weights, so a half-precision image counts too."""
    tensors = [image, *(network.parameters() if isinstance(network, nn.Module) else ())]
    return _Promotion() if any(tensor.dtype in _HALVES for tensor in tensors) else nullcontext()


class _Promotion(TorchFunctionMode):
    """Converts half-precision tensors wherever they meet float32 ones. Gradients flow back through the conversion."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        given = arguments, options or {}
        dtypes = {tensor.dtype for tensor in tensors_in(given)}
        if torch.float32 not in dtypes or dtypes.isdisjoint(_HALVES) or _works_in_place(function):
            return function(*given[0], **given[1])
        wide = map_tensors(lambda tensor: tensor.float() if tensor.dtype in _HALVES else tensor, given)
        result = function(*wide[0], **wide[1])
        if function in _KEEP_STATISTICS:
            for old, new in zip(tensors_in(given), tensors_in(wide), strict=True):
                if new is not old and not isinstance(old, nn.Parameter) and old.ndim == 1:
                    old.detach().copy_(new.detach())
        return result


def _works_in_place(function: Callable[..., Any]) -> bool:
    name = getattr(function, "__name__", "")
    return name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
