"""The choice between a primitive's torch definition and its CPU kernel."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, NoReturn

import numpy as np
from torch import Tensor

from torchpatch.checks import check_choice


class _Choice(threading.local):
    backend = "auto"


_choice = _Choice()


@contextmanager
def use_backend(backend: Literal["auto", "torch"]) -> Iterator[None]:
    """Choose how the patch primitives run inside a `with` block, on this thread.

    Args:
        backend: `"auto"` runs CPU tensors on the Numba kernels and all others in torch. `"torch"` runs everything in
            torch, which is slower on a CPU but has second derivatives.
    """
    check_choice("backend", backend, ("auto", "torch"))
    previous, _choice.backend = _choice.backend, backend
    try:
        yield
    finally:
        _choice.backend = previous


def runs_on_kernel(tensor: Tensor) -> bool:
    return _choice.backend == "auto" and tensor.device.type == "cpu"


def as_array(tensor: Tensor) -> np.ndarray:
    """Return a CPU tensor as the C-contiguous array that kernels are compiled for, sharing memory if it can."""
    return tensor.detach().contiguous().numpy()


def refuse_second_derivative(*_: Any) -> NoReturn:
    """The backward function of every backward kernel."""
    raise RuntimeError(
        'the CPU kernels have no second derivatives: run the forward pass inside `with torchpatch.use_backend("torch")`'
    )
