"""Point spread functions. The centre of one is its element `(rows // 2, columns // 2)`."""

import math
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.precision import matmul
from torchpatch.checks import check_size, is_inspectable, to_device
from torchpatch.denoisers.tunable import POSITIVE
from torchpatch.ops.chunks import chunks
from torchpatch.ops.grid import mirror_pad


def gaussian_psf(std: float | Tensor, *, size: int | None = None) -> Tensor:
    """Return a Gaussian point spread function that sums to 1.

    Args:
        std: Its standard deviation in pixels. Gradients reach a tensor.
        size: Its odd side. By default it reaches four standard deviations from the centre.

    Example:
        >>> import torchpatch as tp
        >>> tp.gaussian_psf(1.0).shape
        torch.Size([9, 9])
    """
    spread = POSITIVE.check("std", std)
    size = 2 * math.ceil(4 * spread.item()) + 1 if size is None else size
    check_size("size", size, odd=True)
    line = torch.softmax(-0.5 * ((torch.arange(size, device=spread.device) - size // 2) / spread).square(), 0)
    return torch.outer(line, line)


def as_psf(psf: object) -> Tensor:
    """Check a tensor, array or nested list, and return it as a floating-point tensor."""
    kernel = psf if isinstance(psf, Tensor) else torch.from_numpy(np.array(psf, np.float64))
    if kernel.ndim != 2 or not kernel.numel():
        raise ValueError(f"psf must have two axes and not be empty, got shape {tuple(kernel.shape)}")
    kernel = kernel if kernel.is_floating_point() else kernel.float()
    if is_inspectable(kernel):
        if not kernel.isfinite().all():
            raise ValueError("psf must be finite, but it holds NaN or infinity")
        if kernel.double().sum().abs() <= 1e-6 * kernel.double().abs().sum():
            raise ValueError("psf sums to zero, so it cannot be normalised to sum to 1")
    return kernel


def moved_like(values: Tensor, like: Tensor) -> Tensor:
    """`values.to(like)`, which neither waits for a GPU nor hands it another dtype."""
    return to_device(values.to(like.dtype), like.device)


def normalised(psf: Tensor, like: Tensor) -> Tensor:
    kernel = moved_like(psf, like)
    return kernel / kernel.sum()


def convolve(batch: Tensor, psf: Tensor) -> Tensor:
    """Blur each channel of `(B, C, H, W)`, with mirrored borders."""
    (rows, columns), (height, width), margin = psf.shape, batch.shape[-2:], max(psf.shape) // 2
    top, left = margin - (rows - 1) // 2, margin - (columns - 1) // 2
    padded = mirror_pad(batch, margin)[..., top : top + height + rows - 1, left : left + width + columns - 1]
    return correlate(padded, normalised(psf, batch).flip(0, 1))


def correlate(planes: Tensor, kernel: Tensor) -> Tensor:
    """Slide a kernel over `(..., H, W)`, as `conv2d` does, but in full precision: on CUDA that keeps ten bits."""
    (rows, columns), strips = kernel.shape, []
    height, width = planes.shape[-2] - rows + 1, planes.shape[-1] - columns + 1
    for strip in chunks(height, planes[..., 0, :].numel() * max(rows, columns), planes):
        lines = planes[..., strip.start : strip.stop + rows - 1, :]
        by_row = matmul(kernel, torch.stack([lines.narrow(-1, column, width) for column in range(columns)], -2))
        terms = (part.narrow(-2, row, strip.stop - strip.start) for row, part in enumerate(by_row.unbind(-2)))
        strips.append(reduce(torch.add, terms))
    return torch.cat(strips, -2)
