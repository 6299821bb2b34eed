"""Block matching across the pages of a montage, by the predictive search of V-BM3D (Dabov, Foi and Egiazarian, 2007).

Each group starts as the best matches on its own page. The search then moves outwards page by page, in a small window
around the best match on the page before, so it follows motion. A patch joins only by beating a member, so unrelated
pages change little. Small patches are easily led astray by noise, so large blocks first find the `Motion`.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchpatch.backends.operators import kernel_op
from torchpatch.backends.selection import primitive
from torchpatch.ops.chunks import chunks
from torchpatch.ops.grid import PatchGrid, binomial_blur
from torchpatch.ops.groups import gather
from torchpatch.ops.matching import match
from torchpatch.ops.volume_layout import by_page, join_corners, montage_corners, split_pages

_RADIUS = 3
# Under noise, a still texture's true match often loses to a chance one. So the expected place counts as closer.
_STILL_FACTOR = 0.7
# Where a scene is smooth, a block that moved by chance would pair patches whose noise is alike.
_BLOCK_SIDE, _BLOCK_RADIUS, _BLOCK_STILL_FACTOR = 24, 7, 0.75
_COARSE_FACTOR, _COARSE_SIDE, _COARSE_STILL_FACTOR = 4, 12, 0.55
_BLUR = 0.7
_LARGEST = torch.finfo(torch.float32).max


class Motion(NamedTuple):
    """Where the blocks of each page of a montage lie on the pages of its span, to the nearest pixel."""

    shifts: Tensor
    """`(B, rows, pages, columns, frames, 2)`, down and across."""
    grid: PatchGrid

    @classmethod
    def none(cls, guide: Tensor, pages: int, frames: int, side: int = _BLOCK_SIDE) -> "Motion":
        height, width = guide.shape[2], guide.shape[3] // pages
        side = min(side, height, width)
        grid = PatchGrid((height, width), side, max(2 * side // 3, 1))
        shape = guide.shape[0], grid.counts[0], pages, grid.counts[1], min(pages, frames), 2
        return cls(torch.zeros(shape, dtype=torch.int32, device=guide.device), grid)

    @classmethod
    def of(cls, guide: Tensor, pages: int, frames: int) -> "Motion":
        """To follow fast motion, the search starts from the motion of smaller copies of the pages."""
        expected = at_rest = cls.none(guide, pages, frames)
        if min(at_rest.grid.shape) > _COARSE_FACTOR * _COARSE_SIDE:
            small = by_page(partial(avg_pool2d, kernel_size=_COARSE_FACTOR), guide, pages)
            coarse = cls.none(small, pages, frames, _COARSE_SIDE)
            shifts, grid = coarse._refined(small, coarse.grid, _COARSE_STILL_FACTOR)
            enlarged = PatchGrid(at_rest.grid.shape, _COARSE_FACTOR * grid.side, _COARSE_FACTOR * grid.stride)
            expected = cls(_COARSE_FACTOR * shifts, enlarged)
        return expected._refined(guide, at_rest.grid, _BLOCK_STILL_FACTOR)

    @property
    def pages(self) -> int:
        return self.shifts.shape[2]

    def course(self, corners: Tensor, side: int) -> Tensor:
        """Return where the patches at `(N,)` corners are expected on each page of their span, `(B, N, frames)`."""
        width, pages = self.grid.shape[1], self.pages
        return self._moved(corners // (pages * width), corners // width % pages, corners % width, side)

    def align(self, page: int, *montages: Tensor) -> list[Tensor]:
        """Return a page of each montage, and then the others of its span moved into line: `(B, C, frames, H, W)`."""
        (height, width), (_, _, pages, _, frames, _) = self.grid.shape, self.shifts.shape
        rows, columns = (torch.arange(length, device=self.shifts.device) for length in (height, width))
        pixels = self._moved(rows[:, None], rows.new_full((), page), columns, 1).movedim(3, 1)
        own = page - min(max(page - frames // 2, 0), pages - frames)
        index = pixels.roll(-own, 1).flatten(1)[:, None]
        moved = (montage.flatten(2).gather(2, index.expand(-1, montage.shape[1], -1)) for montage in montages)
        return [each.unflatten(2, (frames, height, width)) for each in moved]

    def _refined(self, guide: Tensor, grid: PatchGrid, still: float) -> "Motion":
        """Track the blocks of `grid`, each around the course that this motion expects of it."""
        width, pages, frames = grid.shape[1], self.pages, self.shifts.shape[4]
        corners = montage_corners(grid, pages, guide.device).int()
        blocks = corners.expand(guide.shape[0], -1)[..., None]
        groups = torch.cat([blocks, self.course(corners, grid.side)], 2)
        path = _track(guide.detach(), groups, grid.side, pages, frames, _BLOCK_RADIUS, still)[..., 1:]
        shifts = torch.stack([path // (pages * width) - blocks // (pages * width), path % width - blocks % width], -1)
        return Motion(shifts.unflatten(1, (grid.counts[0], pages, -1)), grid)

    def _moved(self, row: Tensor, page: Tensor, column: Tensor, side: int) -> Tensor:
        """A patch moves with the block whose centre is nearest to its own."""
        (height, width), (_, rows, pages, columns, frames, _) = self.grid.shape, self.shifts.shape
        lead = (side - self.grid.side + self.grid.stride) // 2
        down = ((row + lead) // self.grid.stride).clamp(0, rows - 1)
        across = ((column + lead) // self.grid.stride).clamp(0, columns - 1)
        blocks = (down * pages + page) * columns + across
        shifts = self.shifts.flatten(1, 3).index_select(1, blocks.flatten()).unflatten(1, blocks.shape)
        row = (row[..., None] + shifts[..., 0]).clamp(0, height - side)
        column = (column[..., None] + shifts[..., 1]).clamp(0, width - side)
        return (row * pages + span(page[..., None], pages, frames)) * width + column


def find_motion(guide: Tensor, pages: int, frames: int, *, still: bool = False) -> Motion | None:
    """The motion of a noisy montage in its `ColourSpace`, or `None` if a search stays on its page."""
    if min(pages, frames) == 1:
        return None
    if still:
        return Motion.none(guide, pages, frames)
    brightness = (guide[:, :1] if guide.shape[1] == 3 else guide).detach()

    def smooth_and_centred(batch: Tensor) -> Tensor:
        return batch.lerp(binomial_blur(batch), _BLUR) - batch.nan_to_num(0, 0, 0).mean((2, 3), keepdim=True)

    return Motion.of(by_page(smooth_and_centred, brightness, pages), pages, frames)


def span(page: Tensor, pages: int, frames: int) -> Tensor:
    """The numbers of the `frames` pages nearest to each of `(..., 1)`, in order."""
    return (page - frames // 2).clamp(0, pages - frames) + torch.arange(frames, device=page.device, dtype=page.dtype)


def _at_rest(corners: Tensor, width: int, pages: int, frames: int) -> Tensor:
    page = corners // width % pages
    return corners + (span(page, pages, frames) - page) * width


def match_across(
    guide: Tensor, grid: PatchGrid, search_size: int, count: int, pages: int, frames: int, motion: Motion | None = None
) -> Tensor:
    """`match` on a montage, for the `grid` of each page. A search spans the `frames` pages nearest to its own."""
    guide = guide.detach()
    within = match(split_pages(guide, pages), grid, search_size, count)
    groups = join_corners(within, pages, grid.shape[1], grid.counts[0])
    frames = min(pages, frames)
    if frames == 1:
        return groups
    if motion is None:
        course = _at_rest(groups[..., :1], grid.shape[1], pages, frames)
    else:
        course = motion.course(montage_corners(grid, pages, guide.device).int(), grid.side)
    found = _track(guide, torch.cat([groups, course], 2), grid.side, pages, frames, _RADIUS, _STILL_FACTOR)
    return found[..., :count].contiguous()


@kernel_op("track")
def _track_op(guide: Tensor, groups: Tensor, side: int, pages: int, frames: int, radius: int, still: float) -> Tensor:
    return groups.new_empty(groups.shape)


@primitive("track", _track_op)
def _track(guide: Tensor, groups: Tensor, side: int, pages: int, frames: int, radius: int, still: float) -> Tensor:
    """Improve groups with patches from other pages. Ties go to members, then to later pages, then to earlier ones.

    Each group is followed by its expected course, `frames` corners, which the result replaces by the best matches.
    """
    images, channels, height, montage_width = guide.shape
    width, steps = montage_width // pages, torch.arange(-radius, radius + 1, device=guide.device)

    count = groups.shape[2] - frames

    def track_chunk(chunk: Tensor) -> Tensor:
        members, course = chunk.split([count, frames], -1)
        reference = members[..., :1]
        own, page = gather(guide, reference, side), reference % montage_width // width
        first = (page - frames // 2).clamp(0, pages - frames)

        def distances_to(corners: Tensor) -> Tensor:
            distances = (gather(guide, corners.int(), side) - own).square().sum((1, -1))
            return distances.float().nan_to_num(nan=_LARGEST)

        least = torch.cat([torch.full_like(reference, -1, dtype=torch.float32), distances_to(members)[..., 1:]], -1)
        path, numbers = course, span(page, pages, frames)
        for direction in (1, -1):
            centre = expected = reference
            for turn in range(direction, direction * frames, direction):
                before, expected = expected, course.gather(-1, (page + turn - first).clamp(0, frames - 1).long())
                row = centre // montage_width + expected // montage_width - before // montage_width
                column = centre % width + expected % width - before % width
                rows = (row.clamp(0, height - side) + steps)[..., None]
                columns = (column.clamp(0, width - side) + steps)[..., None, :]
                inside = (rows >= 0) & (rows <= height - side) & (columns >= 0) & (columns <= width - side)
                inside = inside.flatten(-2) & (first <= page + turn) & (page + turn < first + frames)
                corners = torch.where(inside, (rows * montage_width + columns).flatten(-2) + (page + turn) * width, 0)
                distances = distances_to(corners)
                distances = torch.where(corners == expected, still * distances, distances)
                distances = torch.where(inside, distances, torch.inf)
                centre = corners.gather(-1, distances.argmin(-1, keepdim=True))
                path = torch.where(numbers == page + turn, centre.int(), path)
                least, order = (part[..., :count] for part in torch.cat([least, distances], -1).sort(stable=True))
                members = torch.cat([members, corners.int()], -1).gather(-1, order)
        return torch.cat([members, path], -1)

    values_each = images * channels * side**2 * max(len(steps) ** 2, count)
    return torch.cat([track_chunk(groups[:, chunk]) for chunk in chunks(groups.shape[1], values_each, guide)], 1)
