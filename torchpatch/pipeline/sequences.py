"""Which pages of a stack are searched together: those along one axis, whose noise is independent and alike."""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from statistics import median

import torch

from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.plan import Plan
from torchpatch.pipeline.samples import NoiseSample, busiest_crop
from torchpatch.pipeline.tiling import Span, plan_spans

_SEARCHED_AXES = ("Z", "T", "Q")
_MOST_ANISOTROPY = 3.0
# Shares of the noise's variance. The more pages are averaged, the more a pattern that they all have stands out.
_MOST_SHARED, _MOST_SHARED_IN_ALL = 0.2, 0.3
_LEAST_VOLUME_SIDE = 16
_VOLUME_FRAMES, _VOLUME_WINDOW, _VOLUME_MARGIN = 7, 20, 4


@dataclass(frozen=True)
class Run:
    """Pages that are searched together."""

    numbers: list[int]
    """Their places in the stack."""
    frames: int
    isotropic: bool = False

    def windows(self) -> list[Span]:
        """The parts that are in memory at once. A search stays within one, so they need only overlap a little."""
        if self.isotropic:
            return plan_spans(len(self.numbers), _VOLUME_WINDOW, _VOLUME_MARGIN)
        return plan_windows(len(self.numbers), self.frames)


def plan_windows(count: int, frames: int, *, joined: int = 1) -> list[Span]:
    """Split a sequence into overlapping parts, each of which is as long as `joined` windows."""
    size, margin = max(3 * frames // 2, 8), (frames + 1) // 5
    return plan_spans(count, joined * size - 2 * margin * (joined - 1), margin)


def find_runs(pages: Sequence[NoisyPage], plan: Plan) -> list[Run]:
    """Put every page in one run. A page that would gain nothing from the others has a run of its own."""
    if plan.frames == 1 or len(pages) == 1:
        return [Run([number], 1) for number in range(len(pages))]
    axis, lines = _choose_axis(pages)
    runs = []
    for numbers, shared in (part for line in lines for part in _split(line, pages, plan)):
        isotropic = _is_isotropic([pages[number] for number in numbers], axis)
        frames = min(plan.frames, _VOLUME_FRAMES) if isotropic else plan.frames
        if shared * (frames - 1) > _MOST_SHARED_IN_ALL:
            frames = 1 + int(_MOST_SHARED_IN_ALL / shared)
        runs.append(Run(numbers, frames, isotropic))
    return runs


def lines_in_depth(pages: Sequence[NoisyPage]) -> list[list[int]]:
    """The pages' numbers along Z, or else along the last unlabelled axis, or else along that of a search."""
    named = [axis for axis in pages[0].position if axis == "Z"] or [
        axis for axis in pages[0].position if axis[0] == "Q"
    ]
    return _choose_axis(pages, named[-1:])[1]


def _choose_axis(pages: Sequence[NoisyPage], among: Sequence[str] = ()) -> tuple[str, list[list[int]]]:
    """Return the axis along which neighbours are most alike, and the lines of pages along it."""

    def lines_along(axis: str) -> list[list[int]]:
        lines = defaultdict(list)
        for number, page in enumerate(pages):
            lines[tuple(place for place in page.position.items() if place[0] != axis)].append(number)
        return list(lines.values())

    def change(axis: str) -> float:
        line = max(lines_along(axis), key=len)
        if len(line) == 1:
            return torch.inf
        first, second = (pages[line[len(line) // 2 - step]].as_batch() for step in (0, 1))
        return (first - second).abs().nanmean().nan_to_num().item()

    axes = among or [axis for axis in pages[0].position if axis.startswith(_SEARCHED_AXES)]
    axis = min(axes, key=change, default="Q")
    return axis, lines_along(axis)


@dataclass
class _Strand:
    """Pages of a line whose noise is alike."""

    numbers: list[int]
    shares: list[float] = field(default_factory=list)
    """How much of its noise each has in common with the one before."""


def _split(line: list[int], pages: Sequence[NoisyPage], plan: Plan) -> Iterator[tuple[list[int], float]]:
    """Sort pages into strands of alike noise, which may take turns, as two channels do.

    A page that is blank or repeats another's noise stands alone. Each strand comes with the share of the noise that
    neighbours in it typically have in common.
    """
    crop = busiest_crop(pages[line[len(line) // 2]])
    strands: list[_Strand] = []
    recent: deque[tuple[int, NoiseSample, _Strand]] = deque(maxlen=plan.frames - 1)
    for number in line:
        sample = NoiseSample.of(pages[number].read(crop))
        shared = [] if sample is None else [sample.shared_with(other) for _, other, _ in recent]
        if sample is None or max(shared, default=0) > _MOST_SHARED:
            strands.append(_Strand([number]))
            continue
        for (before, other, strand), share in zip(reversed(recent), reversed(shared), strict=True):
            if strand.numbers[-1] == before and sample.is_as_noisy_as(other):
                strand.shares.append(share)
                break
        else:
            strands.append(strand := _Strand([]))
        strand.numbers.append(number)
        recent.append((number, sample, strand))
    return ((strand.numbers, median(strand.shares or [0])) for strand in strands)


def _is_isotropic(pages: Sequence[NoisyPage], axis: str) -> bool:
    """Whether the pages form a volume whose slices in the other two directions are images of the same kind."""
    if axis == "T" or min(len(pages), *pages[0].pixels.shape[1:]) < _LEAST_VOLUME_SIDE:
        return False
    spacing = pages[0].spacing
    if axis == "Z" and {"X", "Z"} <= spacing.keys() and spacing["Z"] > _MOST_ANISOTROPY * spacing["X"]:
        return False
    # Files often state a spacing of 1 for want of a better one, so the pixels have the last word.
    crop = busiest_crop(pages[len(pages) // 2])
    ratios = []
    for first in range(0, len(pages) - 3, max(4, len(pages) // 8)):
        slab = torch.cat([page.read(crop).as_batch() for page in pages[first : first + 4]]).mean(1)
        # Differences between the means of 2×2×2 cubes hold little noise, and the same amount along each axis.
        cubes = torch.nn.functional.avg_pool3d(slab[None], 2)[0]
        through, down, across = (cubes.diff(dim=each).square().nanmean() for each in range(3))
        ratios.append(2 * through / (down + across))
    ratio = torch.stack(ratios).nanmedian().item()
    return 0.5 < ratio < _MOST_ANISOTROPY
