"""Registers the GPU kernels, and says which calls they take. Triton is imported when a kernel first runs."""

import os
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.registry import Backend

# The primitives that "auto" gives to Triton. One joins when a file in benchmarks/results shows that it passed the
# check on a real GPU and beat torch there.
PROVEN: frozenset[str] = frozenset()

_IS_INSTALLED = find_spec("triton") is not None


def is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def _obstacle() -> str | None:
    if not _IS_INSTALLED:
        return "Triton is not installed. It comes with torch's CUDA and ROCm builds for Linux"
    if not is_interpreted() and not torch.cuda.is_available():
        return "there is no CUDA or ROCm device. With TRITON_INTERPRET=1 its kernels run slowly on CPU tensors"
    return None


TRITON = Backend(
    "triton",
    device_type=lambda: "cpu" if is_interpreted() else "cuda",
    obstacle=_obstacle,
    is_default_for=lambda name: name in PROVEN and not is_interpreted(),
)


def _lazily(module: str, function: str) -> Callable[..., Any]:
    return lambda *arguments: getattr(import_module(f"{__package__}.{module}"), function)(*arguments)


def _register(name: str, module: str, can_run: Callable[..., bool]) -> None:
    TRITON.register(name, can_run=can_run)(_lazily(module, "forward"))
    TRITON.register(f"{name}_backward")(_lazily(module, "backward"))


def _can_average(values: Tensor, guide: Tensor, terms: Tensor, window: Any, self_weight: str) -> bool:
    """It takes neither pages nor adaptive regions."""
    return values.ndim == 4 and terms.shape[1] == 2 and window.patch_size <= 15


def _can_filter_groups(*arguments: Any) -> bool:
    corners = arguments[4]
    return corners.shape[2] <= 64 and _may_add_atomically()


def _can_run_cawf(image: Tensor, settings: Tensor, within: Tensor, cross: Tensor, corners: Tensor, rows: int) -> bool:
    return within.shape[0] <= 128 and corners.shape[2] <= 16 and _may_add_atomically()


def _may_add_atomically() -> bool:
    return not torch.are_deterministic_algorithms_enabled()


# Beyond these sizes a kernel's matrices no longer fit in registers.
_register("nonlocal_average", "nlm.passes", _can_average)
_register("spectral_moments", "moments", lambda planes, size, stride: size <= 21)
_register("group_wiener", "group_wiener", _can_filter_groups)
_register("cawf", "cawf.passes", _can_run_cawf)
TRITON.register("match")(_lazily("matching", "match"))
