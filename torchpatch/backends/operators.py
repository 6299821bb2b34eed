"""torch's custom operators, without their cost at start-up."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchpatch.backends.selection import is_transformed
from torchpatch.checks import is_inspectable


def custom_op(name: str, *, device_types: str | None = None) -> Callable[[Callable[..., Any]], Any]:
    """`torch.library.custom_op`, for a function that changes none of its arguments.

    The first call of such an operator imports torch's compiler, which takes over a second and 150 MiB. So until
    something else has imported it, a call that nothing records goes straight to the function.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        operator = torch.library.custom_op(f"torchpatch::{name}", function, mutates_args=(), device_types=device_types)

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            if (
                torch.compiler.is_compiling()
                or "torch._dynamo" in sys.modules
                or not _is_unrecorded(arguments, options)
            ):
                return operator(*arguments, **options)
            with torch.no_grad():
                return function(*arguments, **options)

        for method in ("register_fake", "register_autograd", "register_vmap"):
            setattr(call, method, getattr(operator, method))
        return call

    return decorate


def _is_unrecorded(*arguments: Any) -> bool:
    if is_transformed() or torch.jit.is_tracing() or torch._C._len_torch_function_stack():
        return False
    tensors = [leaf for leaf in tree_leaves(arguments) if isinstance(leaf, Tensor)]
    return all(is_inspectable(each) and not (each.requires_grad and torch.is_grad_enabled()) for each in tensors)
