"""Denoise the pages of a prepared stack, window by window."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch

from torchpatch.denoisers.foreign import in_eval_mode
from torchpatch.pipeline.devices import Placement
from torchpatch.pipeline.filtering import PageFilter, filter_pages
from torchpatch.pipeline.integers import holds_few_counts
from torchpatch.pipeline.messages import warn
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.plan import Plan
from torchpatch.pipeline.preparation import PreparedStack
from torchpatch.pipeline.sequences import Run, find_runs
from torchpatch.pipeline.settings import Report, Settings

_MOST_PUT_BACK = 0.25  # as a share of the pixels


def denoise_stack(stack: PreparedStack, advance: Callable[[int], None]) -> Report:
    """Fill in the pages' results. `advance` is told the area of each tile that is done."""
    pages, plan, area = stack.pages, stack.plan, sum(page.area for page in stack.pages)
    if plan is None or stack.placement is None:
        advance(area)
        return stack.report
    few_counts = holds_few_counts(pages[len(pages) // 2])
    with torch.no_grad(), in_eval_mode(plan.denoiser):
        runs = find_runs(pages, plan)
        worker = _Worker(plan, stack.settings, stack.placement, advance, few_counts)
        put_back = sum(worker.filter_run(run, pages) for run in runs)
    if put_back > _MOST_PUT_BACK * area:
        warn(
            f"in {put_back / area:.0%} of the image, what was removed did not look like noise and was put back: "
            "give the noise level with --sigma (sigma= in Python)"
        )
    searched = sum(len(run.numbers) for run in runs if len(run.numbers) > 1) if plan.frames > 1 else None
    return replace(stack.report, searched=searched)


@dataclass
class _Worker:
    """Goes through a stack window by window, and repeats a window that did not fit the device."""

    plan: Plan
    settings: Settings
    placement: Placement
    advance: Callable[[int], None]
    few_counts: bool

    def filter_run(self, run: Run, pages: Sequence[NoisyPage]) -> float:
        put_back, filters = 0.0, dict[int, PageFilter]()
        for window in run.windows():
            # A page that the last window has written to keeps its filter, which alone still has its noisy pixels.
            filters = {
                each: filters.get(each) or PageFilter.of(pages[each].detached(), self.plan, self.settings)
                for each in run.numbers[window.read]
            }
            work = partial(self._filter_window, [*filters.values()], window.kept_in_read, run)
            put_back += self.placement.attempt(work, is_tiled=True)
        return put_back

    def _filter_window(self, filters: Sequence[PageFilter], kept: slice, run: Run) -> float:
        self.plan, done = self.plan.on(self.placement.device), []
        settings = self.placement.applied_to(self.settings)

        def advance(area: int) -> None:
            done.append(area)
            self.advance(area)

        try:
            filters = [each.under(self.plan, settings) for each in filters]
            return filter_pages(filters, kept, run, advance, few_counts=self.few_counts)
        except RuntimeError:
            self.advance(-sum(done))
            raise
