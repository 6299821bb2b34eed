"""Matrix products that keep all of float32's digits, whatever `torch.set_float32_matmul_precision` allows."""

import threading
from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.operators import custom_op
from torchpatch.backends.selection import is_transformed

_SETTINGS: dict[str, Any] = {"cpu": torch.backends.mkldnn.matmul, "cuda": torch.backends.cuda.matmul}  # type: ignore[attr-defined]
_changing_settings = threading.Lock()  # they belong to the whole process


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right` in full precision, with derivatives in full precision. Each has at least two axes."""
    if left.dtype != torch.float32 or not _is_lowered(left.device.type):
        return left @ right
    if is_transformed():
        return (left.double() @ right.double()).float()
    return _exact_matmul(left, right)


def _is_lowered(device: str) -> bool:
    with _changing_settings:
        return device in _SETTINGS and _SETTINGS[device].fp32_precision not in ("ieee", "none")


# What `torch.compiler.assume_constant_result` does, without the seconds that it takes to import the compiler.
_is_lowered._dynamo_marked_constant = True  # type: ignore[attr-defined]


@custom_op("exact_matmul")
def _exact_matmul(left: Tensor, right: Tensor) -> Tensor:
    with _changing_settings:
        before = [(setting, setting.fp32_precision) for setting in _SETTINGS.values()]
        try:
            overall = torch.get_float32_matmul_precision()
        except RuntimeError:  # only the settings for single back ends were changed
            overall = "highest"
        torch.set_float32_matmul_precision("highest")
        try:
            return (left @ right).contiguous()
        finally:
            torch.set_float32_matmul_precision(overall)
            for setting, precision in before:
                setting.fp32_precision = precision


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
    left, right = ctx.saved_tensors
    return (
        matmul(gradient, right.mT).sum_to_size(left.shape) if ctx.needs_input_grad[0] else None,
        matmul(left.mT, gradient).sum_to_size(right.shape) if ctx.needs_input_grad[1] else None,
    )


_exact_matmul.register_fake(lambda left, right: (left @ right).contiguous())
_exact_matmul.register_autograd(_backward, setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs))
