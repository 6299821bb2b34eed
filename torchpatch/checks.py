"""Argument checks, with errors that name the argument, the legal values and what came."""

import warnings
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from numbers import Integral
from typing import TypeAlias

import torch
from torch import Tensor

from torchpatch.torch_internals import in_dispatch_mode, is_wrapped_by_transform

Sigma: TypeAlias = float | Sequence[float] | Tensor | None


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_size(name: str, value: object, *, least: int = 1, most: int | None = None, odd: bool = False) -> None:
    if isinstance(value, Integral) and not isinstance(value, bool):
        size = int(value)
        if size >= least and (most is None or size <= most) and (size % 2 == 1 or not odd):
            return
    bounds = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise ValueError(f"{name} must be an {'odd ' if odd else ''}integer {bounds}, got {value!r}")


def is_inspectable(tensor: Tensor) -> bool:
    """Whether reading the values is free: it would stall a GPU, and traced or fake tensors have none."""
    return (
        not torch.compiler.is_compiling()
        and tensor.device.type == "cpu"
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and not in_dispatch_mode()
        and not is_wrapped_by_transform(tensor)
    )


def full_precision(tensor: Tensor) -> AbstractContextManager[object]:
    """Switch autocast off on the tensor's device: patch distances and small solves need float32."""
    device = tensor.device.type
    return nullcontext() if device == "meta" else torch.autocast(device, enabled=False)


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Move a tensor, without waiting where that is safe. MPS may read a temporary after it has been freed."""
    return tensor.to(device, non_blocking=tensor.device.type == "cpu" and device.type != "mps")


def as_batch(image: Tensor, name: str = "noisy") -> Tensor:
    """Check an image tensor and return it as `(B, C, H, W)`, in float32 or float64."""
    if not isinstance(image, Tensor):
        if isinstance(image, torch.fx.Proxy):
            raise TypeError("torch.fx records this layer as one call, so trace nn.Sequential(layer)")
        raise TypeError(f"{name} must be a torch.Tensor, got {type(image).__name__}; torchpatch.denoise takes arrays")
    if image.is_complex():
        raise TypeError(f"{name} must be real here, got {image.dtype}: pass its real and imaginary parts as channels")
    if not image.is_floating_point():
        raise TypeError(
            f"{name} must be a floating-point tensor, got {image.dtype}: "
            "convert it with .float(), or call torchpatch.denoise"
        )
    if image.ndim == 5:
        raise ValueError(
            f"{name} must have shape (B, C, H, W) or (C, H, W), got {tuple(image.shape)}: this method has no 3-D form, "
            "so fold the pages into the batch"
        )
    if image.ndim not in (3, 4) or 0 in image.shape[-3:]:
        raise ValueError(f"{name} must have shape (B, C, H, W) or (C, H, W) with pixels, got {tuple(image.shape)}")
    if image.shape[-1] in (3, 4) and image.shape[-3] > 16 and image.shape[-2] > 4:  # or it is a small feature map
        warnings.warn(
            f"{name} has shape {tuple(image.shape)}, which looks like the channels-last layout (H, W, C) "
            "but is read as (C, H, W): use .movedim(-1, -3)",
            stacklevel=2,
        )
    batch = image if image.ndim == 4 else image[None]
    return batch.to(torch.promote_types(batch.dtype, torch.float32))


def is_volume(image: object) -> bool:
    return isinstance(image, Tensor) and image.ndim == 5


def as_planes(image: Tensor, name: str = "noisy") -> Tensor:
    """`as_batch`, for work that takes each channel alone. The pages of `(B, C, D, H, W)` become further channels."""
    return as_batch(image.flatten(1, 2) if is_volume(image) else image, name)


def as_map(value: float | Sequence[float] | Tensor, batch: Tensor, name: str, *, allow_zero: bool = True) -> Tensor:
    """Turn a number, one value per image or a map into a non-negative tensor with the axes of `batch`."""
    legal = f"{name} must be finite and {'at least 0' if allow_zero else 'above 0'}"
    ones = (1,) * (batch.ndim - 1)
    if isinstance(value, (int, float)):
        if not 0 <= value < float("inf") or (value == 0 and not allow_zero):
            raise ValueError(f"{legal}, got {value!r}")
        return batch.new_full((batch.shape[0], *ones), value)
    try:
        values = value if isinstance(value, Tensor) else torch.as_tensor(value, dtype=batch.dtype, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a number, a list of numbers or a tensor, got {value!r}") from error
    if is_inspectable(values):
        illegal = ~(values.isfinite() & (values >= 0 if allow_zero else values > 0))
        if illegal.any():
            raise ValueError(f"{legal}, got {values[illegal][0].item()!r}")
    shape = (values.shape[0], *ones) if values.ndim == 1 else (1,) * (batch.ndim - values.ndim) + tuple(values.shape)
    if len(shape) > batch.ndim or any(
        size != 1 and size != full for size, full in zip(shape, batch.shape, strict=True)
    ):
        raise ValueError(
            f"{name} must hold one value per image or broadcast to {tuple(batch.shape)}, "
            f"got shape {tuple(values.shape)}"
        )
    # A list became a tensor of our own, so the copy to a GPU need not wait.
    moved = values.to(batch) if values is value else to_device(values, batch.device)
    return moved.reshape(shape).expand(batch.shape[0], *shape[1:])
