"""The only uses of torch's private names. A new torch may move them, and `tests/test_torch_internals.py` will tell."""

import functools
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.data._utils.collate import default_collate_fn_map as default_collate_fn_map

Function = TypeVar("Function", bound=Callable[..., Any])

EXTENSION_FILE = torch._C.__file__
"""The shared library that links to torch's OpenMP."""


def tensors_in(nested: Any) -> list[Tensor]:
    """Return the tensors in any nest of tuples, lists and dicts."""
    return [leaf for leaf in tree_leaves(nested) if isinstance(leaf, Tensor)]


def map_tensors(function: Callable[[Tensor], Tensor], nested: Any) -> Any:
    return tree_map_only(Tensor, function, nested)


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode AD is active. Both see through plain torch ops alone."""
    return torch._C._are_functorch_transforms_active() or in_forward_mode()


def forward_mode_enabled() -> AbstractContextManager[object]:
    """Switch tangents back on inside a Function's `jvp`."""
    return forward_ad._set_fwd_grad_enabled(True)


def is_wrapped_by_transform(tensor: Tensor) -> bool:
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def is_batch_of_gradients(gradient: Tensor) -> bool:
    """Whether autograd's `is_grads_batched` is at work."""
    return not torch.compiler.is_compiling() and torch._C._functorch.is_legacy_batchedtensor(gradient)


def in_dispatch_mode() -> bool:
    return torch._C._len_torch_dispatch_stack() > 0


def in_function_mode() -> bool:
    return torch._C._len_torch_function_stack() > 0


@functools.cache
def can_use_amx() -> bool:
    """Whether torch's bfloat16 products run on Intel's matrix units: the processor, the system and oneDNN all agree."""
    return bool(
        torch.cpu.get_capabilities().get("amx_bf16")
        and torch.backends.cpu.get_cpu_capability() == "AVX512"
        and torch.backends.mkldnn.is_available()
        and torch.ops.mkldnn._is_mkldnn_bf16_supported()
        and torch.cpu._init_amx()
    )


def compiler_is_imported() -> bool:
    return "torch._dynamo" in sys.modules


def constant_when_compiled(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, without the seconds that it takes to import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function
