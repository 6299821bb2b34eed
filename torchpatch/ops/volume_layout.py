"""A volume as one image, a *montage*: its pages side by side, `(B, C, H, D * W)`. An image is a montage of one page.

Whatever works pixel by pixel, or on patches named by their corners, then serves volumes as it is. The same row of
every page is one row of the montage, so the kernels' bands of rows stay narrow however many pages a group spans.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpatch.ops.grid import PatchGrid


def to_montage(volume: Tensor) -> Tensor:
    """`(B, C, D, H, W)` to `(B, C, H, D * W)`."""
    return volume.transpose(2, 3).flatten(3)


def to_volume(montage: Tensor, pages: int) -> Tensor:
    return montage.unflatten(3, (pages, montage.shape[3] // pages)).transpose(2, 3)


def turn(montage: Tensor, pages: int, axis: int) -> Tensor:
    """Return the montage of the same volume's slices across `axis`: 0 for its pages, 1 for rows and 2 for columns.

    Turning that by the same axis undoes it. A map with one value an image stays as it is.
    """
    is_same = axis == 0 or montage.shape[2:] == (1, 1)
    return montage if is_same else to_montage(to_volume(montage, pages).transpose(2, 2 + axis)).contiguous()


def unstack_pages(volume: Tensor) -> Tensor:
    """`(B, C, D, H, W)` to a batch of pages, `(B * D, C, H, W)`."""
    return volume.transpose(1, 2).flatten(0, 1)


def stack_pages(batch: Tensor, pages: int) -> Tensor:
    """Undo `unstack_pages`."""
    return batch.unflatten(0, (-1, pages)).transpose(1, 2)


def split_pages(montage: Tensor, pages: int) -> Tensor:
    """Return the pages as a batch, `(B * D, C, H, W)`, for work that must not cross their edges."""
    return montage if pages == 1 else unstack_pages(to_volume(montage, pages))


def each_page(montage: Tensor, pages: int) -> Sequence[Tensor]:
    """Return a view of each page. A map with one value an image serves them all."""
    return montage.chunk(pages, 3) if pages > 1 and montage.shape[3] > 1 else [montage] * pages


def by_page(function: Callable[[Tensor], Tensor], montage: Tensor, pages: int) -> Tensor:
    """Apply a function of batches, such as a blur, so that it does not cross the pages' edges."""
    return join_pages(function(split_pages(montage, pages)), pages)


def join_pages(batch: Tensor, pages: int) -> Tensor:
    """Undo `split_pages`."""
    return batch if pages == 1 else to_montage(stack_pages(batch, pages))


def join_corners(corners: Tensor, pages: int, width: int, rows: int) -> Tensor:
    """Turn `(B * D, N, ...)` corners on split pages, a grid of `rows` rows each, into a montage's, in raster order."""
    if pages == 1:
        return corners
    on_pages = corners.unflatten(0, (-1, pages))
    starts = width * corners.new_ones(pages).cumsum(0, dtype=corners.dtype) - width
    on_montage = on_pages + on_pages // width * (width * (pages - 1)) + starts.view(-1, *[1] * (corners.ndim - 1))
    return on_montage.unflatten(2, (rows, -1)).transpose(1, 2).flatten(1, 3)


def montage_corners(grid: PatchGrid, pages: int, device: torch.device) -> Tensor:
    """Return the corners of the patches of `grid` on every page of a montage, in raster order."""
    return join_corners(grid.corners(device).expand(pages, -1), pages, grid.shape[1], grid.counts[0])[0]
