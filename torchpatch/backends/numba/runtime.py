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
    """A part of a kernel, which is cached inside its callers. It compiles sooner, but Python must never call it.

    It counts no references to arrays, which would take two atomic operations for each argument. So it cannot make an
    array, and may return one only to another routine.
    """
    return _compile_part(function, counts_references=False)


def allocator(function: Callable[..., Any]) -> Any:
    """A routine that makes arrays for a kernel."""
    return _compile_part(function, counts_references=True)


def _compile_part(function: Callable[..., Any], *, counts_references: bool) -> Any:
    compiled = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=counts_references, **_OPTIONS)(function)
    resolve = compiled.get_call_template  # it would compile another copy for each constant that a caller passes
    compiled.get_call_template = lambda arguments, options: resolve(
        tuple(map(numba.types.unliteral, arguments)), options
    )
    return compiled
