"""Point spread functions: common ones, and how they are checked and applied. The centre is at `size // 2`."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchpatch import limits
from torchpatch.backends.precision import matmul
from torchpatch.checks import check_size, is_inspectable, to_device
from torchpatch.denoisers.tunable import NON_NEGATIVE, POSITIVE, REAL
from torchpatch.ops.chunks import chunks
from torchpatch.ops.grid import mirror_pad

_MOST_IMAGE_SIDES, _ALWAYS_LEGAL_SIDE = 4, 257
_SAMPLES_PER_PIXEL = 4  # along a line of motion

Values = float | Sequence[float] | Tensor


def gaussian_psf(std: Values, *, size: int | None = None) -> Tensor:
    """Return a Gaussian point spread function that sums to 1.

    Args:
        std: Its standard deviation in pixels. Gradients reach a tensor. Several values give one PSF each, on leading
            axes of the same shape.
        size: Its odd side. By default it reaches four standard deviations from the centre.

    Example:
        >>> import torchpatch as tp
        >>> tp.gaussian_psf(1.0).shape, tp.gaussian_psf([0.5, 1.0, 0.7]).shape
        (torch.Size([9, 9]), torch.Size([3, 9, 9]))
    """
    spread = _one_or_several(POSITIVE.check("std", std))
    line = torch.softmax(-0.5 * (_offsets("std", spread, 4, size) / spread[..., None]).square(), -1)
    return line[..., :, None] * line[..., None, :]


def disc_psf(radius: Values, *, size: int | None = None) -> Tensor:
    """Return the point spread function of a lens that is out of focus: an even disc that sums to 1.

    Its rim fades over one pixel, so the radius need not be whole.

    Args:
        radius: In pixels. Gradients reach a tensor. Several values give one PSF each.
        size: Its odd side. By default it just holds the disc.

    Example:
        >>> import torchpatch as tp
        >>> tp.disc_psf(2.5).shape
        torch.Size([7, 7])
    """
    rim = _one_or_several(POSITIVE.check("radius", radius))
    offsets = _offsets("radius", rim, 1, size)
    return normalised((rim[..., None, None] + 0.5 - torch.hypot(offsets[:, None], offsets)).clamp(0, 1), rim)


def motion_psf(length: Values, angle: Values = 0.0, *, size: int | None = None) -> Tensor:
    """Return the point spread function of steady motion along a line. It is centred, and sums to 1.

    Args:
        length: How far the image moved during the exposure, in pixels. Gradients reach a tensor.
        angle: In degrees, anticlockwise from the horizontal as the image is shown. Gradients reach a tensor. Several
            lengths or angles give one PSF each.
        size: Its odd side. By default it holds the line at any angle.

    Example:
        >>> import torchpatch as tp
        >>> tp.motion_psf(4, 90)[:, 2].round(decimals=3).tolist()
        [0.125, 0.25, 0.25, 0.25, 0.125]
    """
    path, turn = NON_NEGATIVE.check("length", length), REAL.check("angle", angle)
    like = path if isinstance(length, Tensor) or not isinstance(angle, Tensor) else _one_or_several(turn)
    path, turn = (moved_like(_one_or_several(values), _one_or_several(like))[..., None] for values in (path, turn))
    offsets = _offsets("length", path, 0.5, size)
    count = _SAMPLES_PER_PIXEL * max(len(offsets) - 1, 1)
    along = path * ((torch.arange(count, dtype=path.dtype, device=path.device) + 0.5) / count - 0.5)
    down, across = (  # each moment's light is shared between the four nearest pixels
        (1 - ((along * slope)[..., None] - offsets).abs()).clamp_min(0)
        for slope in (-turn.deg2rad().sin(), turn.deg2rad().cos())
    )
    return normalised(matmul(down.mT, across), path)


def _one_or_several(values: Tensor) -> Tensor:
    values = values if values.is_floating_point() else values.float()
    return values.reshape(()) if values.shape == (1,) else values


def _offsets(name: str, values: Tensor, reach: float, size: int | None) -> Tensor:
    """The pixels' distances from the centre. By default they go as far as `reach` times the largest value."""
    if size is None:
        largest, limit = values.max().item(), limits.PSF_SIDE // 2 / reach
        if largest > limit:
            raise ValueError(f"{name} must be at most {limit:g} pixels, got {largest:g}")
        size = 2 * math.ceil(reach * largest) + 1
    check_size("size", size, most=limits.PSF_SIDE, odd=True)
    return torch.arange(size, dtype=values.dtype, device=values.device) - size // 2


def as_psf(psf: object) -> Tensor:
    """Check a tensor, array or nested list, and return it as a floating-point tensor."""
    try:
        kernel = psf if isinstance(psf, Tensor) else torch.from_numpy(np.array(psf, np.float64))
    except (TypeError, ValueError) as error:
        raise TypeError(f"psf must be a tensor, an array or a nested list of numbers, got {psf!r:.60}") from error
    if not 2 <= kernel.ndim <= 5 or not kernel.numel():
        raise ValueError(f"psf must have two to five axes and not be empty, got shape {tuple(kernel.shape)}")
    kernel = kernel if kernel.is_floating_point() else kernel.float()
    if is_inspectable(kernel):
        if not kernel.isfinite().all():
            raise ValueError("psf must be finite, but it holds NaN or infinity")
        _check_sums(kernel, kernel.ndim)
    return kernel


def lay_out(psf: Tensor, shape: Sequence[int]) -> Tensor:
    """Give a PSF the axes of a batch of this shape, `(B, C, H, W)` or `(B, C, D, H, W)`, as broadcasting would."""
    kernel, axes = psf[(None,) * (len(shape) - psf.ndim)], len(shape) - 2
    if kernel.ndim > len(shape) or any(
        own != 1 and own != full for own, full in zip(kernel.shape, shape[:2], strict=False)
    ):
        sides = "rows, columns" if axes == 2 else "pages, rows, columns"
        raise ValueError(
            f"psf has shape {tuple(psf.shape)}, which does not suit a batch of {tuple(shape)}: it must be ({sides}), "
            f"(C, {sides}) for one a channel, or (B, 1 or C, {sides}) for one an image"
            + (". A 3-D PSF needs a volume, (B, C, D, H, W)" if axes == 2 and psf.ndim == 3 else "")
        )
    for own, full in zip(kernel.shape[2:], shape[2:], strict=True):
        if own > _ALWAYS_LEGAL_SIDE and own > _MOST_IMAGE_SIDES * full:
            raise ValueError(
                f"psf has a side of {own}, where the image has {full}: "
                f"the limit is {max(_ALWAYS_LEGAL_SIDE, _MOST_IMAGE_SIDES * full)}, so crop it"
            )
    if is_inspectable(kernel):
        _check_sums(kernel, axes)
    return kernel


def _check_sums(kernel: Tensor, axes: int) -> None:
    each = kernel.detach().double().flatten(-axes)
    if (each.sum(-1).abs() <= 1e-6 * each.abs().sum(-1)).any():
        raise ValueError("psf sums to zero, so it cannot be normalised to sum to 1")


def moved_like(values: Tensor, like: Tensor) -> Tensor:
    """`values.to(like)`, which neither waits for a GPU nor hands it another dtype."""
    return to_device(values.to(like.dtype), like.device)


def normalised(psf: Tensor, like: Tensor, axes: int = 2) -> Tensor:
    """Scale each PSF on the last `axes` to sum to 1."""
    kernel = moved_like(psf, like)
    return kernel / kernel.sum(tuple(range(-axes, 0)), keepdim=True)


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
