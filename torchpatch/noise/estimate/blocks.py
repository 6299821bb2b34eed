"""A bounded sample of an image's 16×16 blocks. Missing pixels, spikes and constant areas are dealt with here."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.ops.neighbourhoods import opened

SIDE = 16
_MOST_PAGES = 32
_SPIKE_STEPS = 3


@dataclass(frozen=True)
class Blocks:
    """Blocks on a regular grid, the same on each sampled page."""

    pixels: Tensor
    """`(C, N, 16, 16)`, on the CPU."""
    rows: Tensor
    columns: Tensor
    """The grid's centres, as shares of the frame's height and width. N runs over pages, then these."""
    area: float
    """The pixels of a page that the blocks cover."""

    @classmethod
    def of(cls, pages: Tensor, most: int) -> "Blocks":
        """Sample `(P, C, H, W)`. Odd steps meet every phase of a Bayer mosaic, of JPEG's grid and of paired pages."""
        pages, size, step = pages[:: math.ceil(len(pages) / _MOST_PAGES) | 1], pages.shape[2:], 3
        while len(pages) * math.prod((side - SIDE) // step + 1 for side in size) > most:
            step += 2
        top, left = ((side - SIDE) % step // 2 for side in size)
        grid = pages[..., top:, left:].unfold(2, SIDE, step).unfold(3, SIDE, step)
        rows, columns = (
            (start + SIDE / 2 + step * torch.arange(count).float()) / side
            for start, count, side in zip((top, left), grid.shape[2:4], size, strict=True)
        )
        pixels = _with_gaps_closed(grid.transpose(0, 1).flatten(1, 3).cpu())
        return cls(pixels, rows, columns, min(math.prod(size), len(rows) * len(columns) * SIDE**2))

    @property
    def places(self) -> Tensor:
        """`(N, 2)`."""
        grid = torch.cartesian_prod(self.rows, self.columns)
        return grid.repeat(self.pixels.shape[1] // len(grid), 1)

    @property
    def pages(self) -> Tensor:
        """`(N,)`: each block's page."""
        return torch.arange(self.pixels.shape[1]) // (len(self.rows) * len(self.columns))


def usable(pixels: Tensor) -> Tensor:
    """Which of `(C, N, 16, 16)` are finite and not constant, `(N,)`."""
    spans = pixels.amax((2, 3)) - pixels.amin((2, 3))
    return spans.isfinite().all(0) & (spans > 0).any(0)


def without_spikes(pixels: Tensor) -> Tensor:
    """Bring each hot or dead pixel of `(C, N, 16, 16)` back within the range of its four neighbours."""
    steps = pixels[..., 1::4, :].diff().abs().flatten(2).numpy()
    steps.sort()
    step = steps[..., -10, None]  # about 2 sigmas
    # In the flattened blocks a neighbour is a fixed distance away, so the loops are long ones.
    padded, row = pad(pixels, [1] * 4, mode="reflect").contiguous(), SIDE + 2
    flat, tamed = padded.flatten(), padded.clone()
    neighbours = flat[: -2 * row], flat[2 * row :], flat[row - 1 : -row - 1], flat[row + 1 : 1 - row]
    tamed.view(-1)[row:-row].clamp_(*(functools.reduce(each, neighbours) for each in (torch.minimum, torch.maximum)))
    is_spike = (padded - tamed).abs_().flatten(2).numpy() > np.where(step > 0, _SPIKE_STEPS * step, np.inf)
    np.copyto(padded.numpy(), tamed.numpy(), where=is_spike.reshape(padded.shape))
    return padded[..., 1:-1, 1:-1].contiguous()


def _with_gaps_closed(pixels: Tensor) -> Tensor:
    """Copy a pixel from nearby into each scattered gap, if few blocks are whole. A mean would make the noise weaker."""
    if pixels.sum().isfinite():
        return pixels
    finite = pixels.isfinite()
    if finite.flatten(2).all(2).float().mean() >= finite.float().mean() / 2:
        return pixels
    padded, closed = pad(pixels, [2] * 4, value=torch.nan), pixels
    rows, columns = torch.arange(SIDE)[:, None], torch.arange(SIDE)
    for down, across in torch.randint(5, (SIDE, 2, SIDE, SIDE), generator=torch.Generator().manual_seed(0)):
        closed = torch.where(closed.isfinite(), closed, padded[..., rows + down, columns + across])
    # The edge of a wide hole stays open, since copies would repeat one another there.
    return torch.where(opened(~finite, 2), torch.nan, closed)
