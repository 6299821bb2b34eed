"""Matrix products that keep all of float32's digits, whatever `torch.set_float32_matmul_precision` allows."""

import threading
from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.operators import custom_op
from torchpatch.torch_internals import constant_when_compiled, is_transformed

_SETTINGS: dict[str, Any] = {"cpu": torch.backends.mkldnn.matmul, "cuda": torch.backends.cuda.matmul}  # type: ignore[attr-defined]
_PARENTS: tuple[Any, ...] = torch.backends, torch.backends.cudnn, torch.backends.mkldnn
_changing_settings = threading.Lock()  # they belong to the whole process


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right` in full precision, with derivatives in full precision. Each has at least two axes."""
    if left.dtype != torch.float32 or not _is_lowered(left.device.type):
        return left @ right
    if is_transformed():
        return (left.double() @ right.double()).float()
    return _exact_matmul(left, right)


@constant_when_compiled
def _is_lowered(device: str) -> bool:
    with _changing_settings:
        return device in _SETTINGS and _SETTINGS[device].fp32_precision not in ("ieee", "none")


@custom_op("exact_matmul")
def _exact_matmul(left: Tensor, right: Tensor) -> Tensor:
    with _changing_settings:
        before = _stored_settings()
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


def _stored_settings() -> list[tuple[Any, str]]:
    """Reading a setting of "none" gives the one that it inherits. So those above it are cleared meanwhile."""
    cleared = []
    for parent in _PARENTS:
        cleared.append((parent, parent.fp32_precision))
        parent.fp32_precision = "none"
    stored = [(setting, setting.fp32_precision) for setting in _SETTINGS.values()]
    for parent, precision in reversed(cleared):
        parent.fp32_precision = precision
    return stored


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
    left, right = ctx.saved_tensors
    return (
        matmul(gradient, right.mT).sum_to_size(left.shape) if ctx.needs_input_grad[0] else None,
        matmul(left.mT, gradient).sum_to_size(right.shape) if ctx.needs_input_grad[1] else None,
    )


_exact_matmul.register_fake(lambda left, right: (left @ right).contiguous())
_exact_matmul.register_autograd(_backward, setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs))
