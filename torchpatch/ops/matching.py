"""Block matching: for each reference patch, the most similar patches around it.

Distances are summed over the channels and rounded to float32, so that in float64 a patch ties with its mirror image.
The reference comes first, ties keep raster order, and NaN comes last. Matches are constants to every derivative.

Distances come from differences, never from `|a|² + |b|² - 2ab`, which loses the noise in float32 wherever an image's
contrast is a few hundred times sigma.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import mse_loss, pad

from torchpatch.backends.operators import kernel_op
from torchpatch.backends.selection import primitive
from torchpatch.backends.tracing import is_exporting_to_onnx, is_free
from torchpatch.ops.chunks import chunks
from torchpatch.ops.grid import PatchGrid, covering_positions, sliding
from torchpatch.ops.groups import gather

Distance = Callable[[Tensor], Tensor]
"""Maps patch differences `(..., side, side)` to distances `(...)`."""

_LARGEST = torch.finfo(torch.float32).max
_ONNX_ROWS = 8


@kernel_op("match")
def _match_op(guide: Tensor, references: Tensor, side: int, radius: int, count: int) -> Tensor:
    return guide.new_empty((guide.shape[0], references.shape[0], count), dtype=torch.int32)


def _at_references(
    guide: Tensor, references: Tensor, side: int, search_size: int, count: int, *, backend: str
) -> Tensor:
    return _match_op(guide.detach(), references, side, search_size // 2, count, backend=backend)


def _on_grid(guide: Tensor, grid: PatchGrid, search_size: int, count: int, *, backend: str) -> Tensor:
    return _at_references(guide, grid.corners(guide.device), grid.side, search_size, count, backend=backend)


@primitive("match", _on_grid)
def match(guide: Tensor, grid: PatchGrid, search_size: int, count: int) -> Tensor:
    """Find the `count` patches closest in L2 to each patch of a grid, among those of its window inside the image.

    Args:
        guide: `(B, C, H, W)`. Every window must hold at least `count` patches.

    Returns:
        The matches' corners, `(B, N, count)` in int32.
    """
    images, channels = guide.shape[:2]
    side, stride, (rows, columns) = grid.side, grid.stride, grid.counts
    references = grid.corners(guide.device).view(rows, columns)
    padded = pad(guide.detach(), [search_size // 2 - grid.margin] * 4)
    values_each = search_size * max(search_size, channels * stride**2)

    def searched(patches: slice, axis: int) -> slice:
        """The pixels of `padded` that the windows of a run of references cover."""
        last = grid.shape[axis] - 2 * grid.margin - side
        start, stop = (min(patch * stride, last) for patch in (patches.start, patches.stop - 1))
        return slice(start, stop + side + search_size - 1)

    def match_tile(some: slice, down: slice, across: slice) -> Tensor:
        tile = padded[some, :, searched(down, 0), searched(across, 1)]
        window = _Window.around(references[down, across], grid, search_size)
        return window.closest(_grid_distances(tile, side, stride, search_size), count)

    def match_strip(some: slice, down: slice) -> Tensor:
        return torch.cat([match_tile(some, down, across) for across in chunks(columns, values_each, guide)], 2)

    def match_images(some: slice) -> Tensor:
        return torch.cat([match_strip(some, down) for down in chunks(rows, columns * values_each, guide)], 1)

    return torch.cat([match_images(some) for some in chunks(images, rows * columns * values_each, guide)]).flatten(1, 2)


@primitive("match", _at_references)
def match_at(guide: Tensor, references: Tensor, side: int, search_size: int, count: int) -> Tensor:
    """`match`, for the patches at any `(N,)` corners."""
    return match_by(lambda difference: difference.square().sum((-2, -1)), guide, references, side, search_size, count)


def match_by(distance: Distance, guide: Tensor, references: Tensor, side: int, search_size: int, count: int) -> Tensor:
    """`match_at`, by any distance. It cuts out every candidate, so it costs a patch's area for each."""
    guide, (images, channels) = guide.detach(), guide.shape[:2]
    found = []
    for chunk in chunks(len(references), images * channels * (search_size * side) ** 2, guide):
        window = _Window.around(references[chunk], PatchGrid(guide.shape[2:], side), search_size)
        corners = torch.where(window.inside, window.centres + window.offsets, window.centres)
        candidates = gather(guide, corners.int().expand(images, -1, -1), side).unflatten(-1, (side, side))
        differences = candidates - candidates.narrow(3, search_size**2 // 2, 1)
        found.append(window.closest(distance(differences).sum(1), count))
    return torch.cat(found, 1)


def _grid_distances(tile: Tensor, side: int, stride: int, search_size: int) -> Tensor:
    """Return `(B, rows, columns, T)`, for a tile with the windows' margin.

    Overlapping patches share their pixels' squared differences, so each is taken once and then summed in boxes.
    """
    images, channels = tile.shape[:2]
    radius, height, width = search_size // 2, *(length - search_size + 1 for length in tile.shape[2:])
    # With a row's channels side by side, one sum along one axis covers a patch's rows and channels.
    lines = tile.transpose(1, 2).contiguous()
    own = lines[:, None, radius : radius + height, :, radius : radius + width, None]
    distances = []
    if is_exporting_to_onnx():  # its runtime fuses nothing here, and would hold every pixel's whole window
        bands = iter([slice(top, top + _ONNX_ROWS) for top in range(0, search_size, _ONNX_ROWS)])
    else:
        bands = chunks(search_size, images * channels * height * width * search_size, tile)
    for down in bands:
        shifted = _windows(_windows(lines, 1, search_size)[..., down].movedim(-1, 1).contiguous(), 4, search_size)
        squares = mse_loss(shifted, own.expand_as(shifted), reduction="none").flatten(2, 3)
        sums = _run_sums(_run_sums(squares, 2, side * channels, stride * channels), 3, side, stride)
        distances.append(sums.movedim(1, 3))
    return torch.cat(distances, 3).flatten(3)


def _windows(values: Tensor, axis: int, size: int) -> Tensor:
    """A view with overlaps would tie an exported program to one side of `size`, so there it is a copy."""
    return (
        sliding(values, axis=axis, size=size, step=1) if is_free(values.shape[axis]) else values.unfold(axis, size, 1)
    )


def _run_sums(values: Tensor, axis: int, length: int, stride: int) -> Tensor:
    """Sum every `stride`-th run of `length` values along an axis, and the last run."""
    if stride > 1 and is_free(values.shape[axis]):
        starts = covering_positions(values.shape[axis] - length + 1, stride, values.device)
        runs = starts[:, None] + torch.arange(length, device=values.device)
        return values.index_select(axis, runs.flatten()).unflatten(axis, runs.shape).sum(axis + 1)
    sums, last = values.unfold(axis, length, stride).sum(-1), values.shape[axis] - length
    return torch.cat([sums, values.narrow(axis, last, length).sum(axis, True)], axis) if last % stride else sums


class _Window(NamedTuple):
    """The T candidates for each of some references, in raster order."""

    centres: Tensor
    """The references' corners, `(..., 1)`."""
    offsets: Tensor
    """From a reference's corner to its candidates', `(T,)`."""
    inside: Tensor
    """Which candidates lie in the image, `(..., T)`."""

    @classmethod
    def around(cls, references: Tensor, grid: PatchGrid, search_size: int) -> "_Window":
        (height, width), centres = grid.shape, references[..., None]
        steps = torch.arange(search_size, device=references.device) - search_size // 2
        top = centres // width
        rows, columns = top + steps, centres - top * width + steps  # ONNX has no remainder by a free size
        down, across = (rows >= 0) & (rows <= height - grid.side), (columns >= 0) & (columns <= width - grid.side)
        inside = down[..., None] & across[..., None, :]
        return cls(centres, (steps[:, None] * width + steps).flatten(), inside.flatten(-2))

    def closest(self, distances: Tensor, count: int) -> Tensor:
        """Return the corners of the `count` candidates with the least of `distances`, `(B, ..., T)`."""
        area = len(self.offsets)
        places = torch.arange(area, device=distances.device, dtype=torch.int32)
        keys = torch.where(self.inside, distances.float().nan_to_num(nan=_LARGEST), torch.inf)
        chosen = _least(keys.masked_fill(places == area // 2, -1), places, count)
        return (self.centres + self.offsets[chosen]).int()


def _least(keys: Tensor, places: Tensor, count: int) -> Tensor:
    """Return the first `count` indices of a stable sort along the last axis.

    `topk` is far quicker than a sort but breaks ties at will, and MPS gives it only 32 bits. So it first finds the last
    key that is needed, and then chooses among numbers that cannot tie.
    """
    if is_exporting_to_onnx():  # its TopK is defined to keep ties in order
        return keys.topk(count, largest=False).indices
    least, area = keys.topk(count, largest=False).values, len(places)
    chosen = places.add((keys - least[..., -1:]).sign().int(), alpha=area).topk(count, largest=False).indices
    ranks = torch.searchsorted(least, keys.gather(-1, chosen))
    return chosen.gather(-1, (ranks * area + chosen).int().argsort())
