"""The one place where a `pixels` argument is read."""

from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from torchpatch.checks import is_inspectable, to_device

Pixels: TypeAlias = Tensor | Sequence[Sequence[int]]


def as_pixels(pixels: Pixels, batch: Tensor) -> Tensor:
    """Check (row, column) pairs against `(B, C, H, W)` and return them as an `(N, 2)` long tensor on its device."""
    try:
        pairs = pixels if isinstance(pixels, Tensor) else torch.as_tensor(pixels, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"pixels must be a tensor or a list of (row, column) pairs, got {pixels!r}") from error
    if pairs.shape in ((0,), (0, 2)):
        return batch.new_empty(0, 2, dtype=torch.long)
    if pairs.is_floating_point() or pairs.is_complex() or pairs.dtype == torch.bool:
        raise TypeError(f"pixels must hold integers, got {pairs.dtype}")
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"pixels must have shape (N, 2), one (row, column) each, got {tuple(pairs.shape)}")
    pairs = pairs.long()
    height, width = batch.shape[-2:]
    if is_inspectable(pairs):
        outside = ((pairs < 0) | (pairs >= pairs.new_tensor([height, width]))).any(1)
        if outside.any():
            raise ValueError(
                f"pixels must lie in rows 0 to {height - 1} and columns 0 to {width - 1}, "
                f"got {tuple(pairs[outside][0].tolist())}"
            )
    return to_device(pairs, batch.device)
