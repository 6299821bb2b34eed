"""A volume as one image, a *sheet*: its pages side by side, `(B, C, H, D * W)`. An image is a sheet of one page.

Whatever works pixel by pixel, or on patches named by their corners, then serves volumes as it is. The same row of
every page is one row of the sheet, so the kernels' bands of rows stay narrow however many pages a group spans.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpatch.ops.grid import PatchGrid


def to_sheet(volume: Tensor) -> Tensor:
    """`(B, C, D, H, W)` to `(B, C, H, D * W)`."""
    return volume.transpose(2, 3).flatten(3)


def to_volume(sheet: Tensor, pages: int) -> Tensor:
    return sheet.unflatten(3, (pages, sheet.shape[3] // pages)).transpose(2, 3)


def turn(sheet: Tensor, pages: int, axis: int) -> Tensor:
    """Return the sheet of the same volume's slices across `axis`: 0 for its pages, 1 for rows and 2 for columns.

    Turning that by the same axis undoes it. A map with one value an image stays as it is.
    """
    is_same = axis == 0 or sheet.shape[2:] == (1, 1)
    return sheet if is_same else to_sheet(to_volume(sheet, pages).transpose(2, 2 + axis)).contiguous()


def unstack_pages(volume: Tensor) -> Tensor:
    """`(B, C, D, H, W)` to a batch of pages, `(B * D, C, H, W)`."""
    return volume.transpose(1, 2).flatten(0, 1)


def stack_pages(batch: Tensor, pages: int) -> Tensor:
    """Undo `unstack_pages`."""
    return batch.unflatten(0, (-1, pages)).transpose(1, 2)


def split_pages(sheet: Tensor, pages: int) -> Tensor:
    """Return the pages as a batch, `(B * D, C, H, W)`, for work that must not cross their edges."""
    return sheet if pages == 1 else unstack_pages(to_volume(sheet, pages))


def each_page(sheet: Tensor, pages: int) -> Sequence[Tensor]:
    """Return a view of each page. A map with one value an image serves them all."""
    return sheet.chunk(pages, 3) if pages > 1 and sheet.shape[3] > 1 else [sheet] * pages


def by_page(function: Callable[[Tensor], Tensor], sheet: Tensor, pages: int) -> Tensor:
    """Apply a function of batches, such as a blur, so that it does not cross the pages' edges."""
    return join_pages(function(split_pages(sheet, pages)), pages)


def join_pages(batch: Tensor, pages: int) -> Tensor:
    """Undo `split_pages`."""
    return batch if pages == 1 else to_sheet(stack_pages(batch, pages))


def join_corners(corners: Tensor, pages: int, width: int, rows: int) -> Tensor:
    """Turn `(B * D, N, ...)` corners on split pages, a grid of `rows` rows each, into the sheet's, in raster order."""
    if pages == 1:
        return corners
    on_pages = corners.unflatten(0, (-1, pages))
    starts = width * corners.new_ones(pages).cumsum(0, dtype=corners.dtype) - width
    on_sheet = on_pages + on_pages // width * (width * (pages - 1)) + starts.view(-1, *[1] * (corners.ndim - 1))
    return on_sheet.unflatten(2, (rows, -1)).transpose(1, 2).flatten(1, 3)


def sheet_corners(grid: PatchGrid, pages: int, device: torch.device) -> Tensor:
    """Return the corners of the patches of `grid` on every page of a sheet, in raster order."""
    return join_corners(grid.corners(device).expand(pages, -1), pages, grid.shape[1], grid.counts[0])[0]
