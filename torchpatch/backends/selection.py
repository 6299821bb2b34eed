"""The choice between a primitive's torch definition and the kernels that the back ends have registered for it."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchpatch.backends.numba.kernels import NUMBA
from torchpatch.backends.solvers import TORCH
from torchpatch.backends.tracing import is_exporting_to_onnx, is_recording_program
from torchpatch.backends.triton.kernels import TRITON
from torchpatch.checks import check_choice
from torchpatch.torch_internals import constant_when_compiled, is_transformed

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

BACKENDS = {backend.name: backend for backend in (NUMBA, TRITON, TORCH)}


class _Choice(threading.local):
    def __init__(self) -> None:  # torch 2.11's compiler would miss a change from a default on the class
        self.backend = "auto"
        self.records: tuple[dict[str, str], ...] = ()
        """One for each `use_backend` block that is open."""


_choice = _Choice()


@contextmanager
def use_backend(backend: Literal["auto", "torch", "numba", "triton"]) -> Iterator[dict[str, str]]:
    """Choose how the patch primitives run inside a `with` block, on this thread.

    A call that the chosen back end has no kernel for runs in torch. So do forward-mode AD, the `torch.func` transforms,
    second derivatives and an export to ONNX.

    Args:
        backend: `"numba"` has kernels for the CPU, and `"triton"` for CUDA and ROCm. `"torch"` runs everything in
            plain torch. `"auto"` takes each kernel that is known to be right and faster on the tensors' device.

    Yields:
        A dict from each primitive that was called to the back end that ran it. If any of its calls ran in torch, it
        says `"torch"`. Of a compiled function, it lists only the kernels.

    Raises:
        RuntimeError: If the back end cannot run on this machine.

    Example:
        >>> import torch, torchpatch as tp
        >>> with tp.use_backend("numba") as used:
        ...     denoised = tp.NLM()(torch.rand(1, 16, 16), 0.1)
        >>> used
        {'nonlocal_average': 'numba'}
    """
    check_choice("backend", backend, ("auto", *BACKENDS))
    if backend != "auto" and (obstacle := _obstacle(backend)):
        raise RuntimeError(f"the {backend} back end cannot run: {obstacle}")
    used: dict[str, str] = {}
    previous = _choice.backend, _choice.records
    _choice.backend, _choice.records = backend, (*_choice.records, used)
    try:
        yield used
    finally:
        _choice.backend, _choice.records = previous


def chosen_backend() -> str:
    return _choice.backend


def primitive(
    name: str, through_op: Callable[..., Any] | None = None
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Decorate a primitive's torch definition, so that a kernel registered under `name` runs where it can.

    Args:
        name: The first tensor argument gives the device.
        through_op: Takes the same arguments and `backend=`, and calls the primitive's `kernel_op`, which serves
            autograd, `torch.compile` and `torch.export`. Without it the kernel itself is called.
    """

    def decorate(definition: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(definition)
        def select(*arguments: Any) -> Result:
            backend = _backend_for(name, arguments)
            if not torch.compiler.is_compiling():
                record(name, backend or TORCH.name)
            if backend is None:
                return definition(*arguments)  # type: ignore[call-arg]
            if through_op is None:
                return BACKENDS[backend].kernels[name].run(*arguments)
            return through_op(*arguments, backend=backend)

        return select  # type: ignore[return-value]

    return decorate


def _backend_for(name: str, arguments: tuple[Any, ...]) -> str | None:
    tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
    chosen = TORCH.name if is_transformed() or is_exporting_to_onnx() else _choice.backend
    for backend in _candidates(name, chosen, tensors[0].device.type):
        if BACKENDS[backend].kernels[name].can_run(*arguments):
            return backend
    return None


@constant_when_compiled
def _candidates(name: str, chosen: str, device_type: str) -> tuple[str, ...]:
    return tuple(
        backend.name
        for backend in BACKENDS.values()
        if name in backend.kernels
        and (backend.is_default_for(name) if chosen == "auto" else backend.name in (chosen, TORCH.name))
        and backend.device_type() in (device_type, "any")
        and not backend.obstacle()
    )


@constant_when_compiled
def _obstacle(backend: str) -> str | None:
    return BACKENDS[backend].obstacle()


def record(name: str, backend: str) -> None:
    """Tell the open `use_backend` blocks what ran a primitive."""
    for used in _choice.records:
        if used.get(name) != TORCH.name:
            used[name] = backend


def recomputed(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function` and keep none of its intermediates: the backward pass runs it again, on the same back end.

    Transforms and exported programs cannot do that, so there it is a plain call.
    """
    if not torch.is_grad_enabled() or is_transformed() or is_recording_program():
        return function(*arguments)
    if torch.compiler.is_compiling():
        return checkpoint(function, *arguments, use_reentrant=False)
    backend: Any = _choice.backend

    def on_same_backend(*arguments: Any) -> Result:
        with use_backend(backend):
            return function(*arguments)

    return checkpoint(on_same_backend, *arguments, use_reentrant=False, preserve_rng_state=False)
