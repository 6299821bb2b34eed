"""How kernels are compiled and cached."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba

from torchpatch.backends.numba.cache import KernelCache

# Reordering sums lets loops vectorise. The flags that assume finite values stay off, so a NaN behaves as in torch.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on first use, and cache it on disk if there is anywhere to write."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # neither the install nor the user's cache folder is writable
        compiled._cache = KernelCache(function)
    return compiled


def routine(function: Callable[..., Any]) -> Any:
    """A part of a kernel, which is cached inside its callers. It compiles sooner, but Python must never call it."""
    compiled = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    resolve = compiled.get_call_template  # it would compile another copy for each constant that a caller passes
    compiled.get_call_template = lambda arguments, options: resolve(
        tuple(map(numba.types.unliteral, arguments)), options
    )
    return compiled
