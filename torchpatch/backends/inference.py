"""Savings that only `denoise` takes, since nothing differentiates its result: bfloat16, and kernels with no op.

A Module that is called directly takes neither, so its result is the same with and without gradients.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchpatch.backends.numba.kernels import NUMBA
from torchpatch.backends.selection import chosen_backend
from torchpatch.checks import is_inspectable
from torchpatch.torch_internals import can_use_amx

Function = TypeVar("Function", bound=Callable[..., Tensor])

_LEAST_AREA = 256 * 256  # on a smaller page, preparing the kernels takes longer than they save


class _Mode(threading.local):
    def __init__(self) -> None:
        self.is_on = False


_mode = _Mode()


@contextmanager
def inference(area: int) -> Iterator[None]:
    """Work on pages of this many pixels with no gradients. Naming a back end declines the savings."""
    previous, _mode.is_on = _mode.is_on, area >= _LEAST_AREA and chosen_backend() == "auto" and not NUMBA.obstacle()
    try:
        with torch.no_grad():
            yield
    finally:
        _mode.is_on = previous


def is_inferring(tensor: Tensor) -> bool:
    """Whether the savings apply to work on this tensor."""
    return is_inspectable(tensor) and _mode.is_on and not torch.is_grad_enabled() and tensor.dtype != torch.float64


def in_network_precision(features: Tensor) -> Tensor:
    """Round to bfloat16 where AMX multiplies it. Other processors' bfloat16 has no lead over Winograd's float32."""
    return features.bfloat16() if is_inferring(features) and can_use_amx() else features


def shortcut(name: str) -> Callable[[Function], Function]:
    """Decorate a torch function of an image, so that the CPU kernel `name` takes its place during `inference`."""

    def decorate(definition: Function) -> Function:
        @functools.wraps(definition)
        def select(image: Tensor, *arguments: Any, **options: Any) -> Tensor:
            if is_inferring(image) and image.dtype == torch.float32:
                kernel = NUMBA.kernels[name]
                if kernel.can_run(image, *arguments, **options):
                    return kernel.run(image, *arguments, **options)
            return definition(image, *arguments, **options)

        return select  # type: ignore[return-value]

    return decorate


@shortcut("is_finite")
def is_finite(image: Tensor) -> Tensor:
    return image.isfinite()
