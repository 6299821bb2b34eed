"""Denoise the pages of a prepared stack, window by window."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torchpatch.backends.inference import inference
from torchpatch.denoisers.wrapped import in_eval_mode
from torchpatch.pipeline.deblurring import Survey, deblur_pages, find_volumes, is_deblur
from torchpatch.pipeline.devices import Placement
from torchpatch.pipeline.filtering import PageFilter, filter_pages
from torchpatch.pipeline.integers import holds_few_counts
from torchpatch.pipeline.messages import warn
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.plan import Plan
from torchpatch.pipeline.preparation import PreparedStack
from torchpatch.pipeline.sequences import Run, find_runs
from torchpatch.pipeline.settings import Report, Settings
from torchpatch.pipeline.tiling import Span

_MOST_PUT_BACK = 0.25  # as a share of the pixels


def denoise_stack(stack: PreparedStack, on_progress: Callable[[int], None]) -> Report:
    """Fill in the pages' results. `on_progress` is told the area of each tile that is done."""

    def advance(area: int) -> None:
        on_progress(round(stack.share * area))

    pages, plan, area = stack.pages, stack.plan, sum(page.area for page in stack.pages)
    if plan is None or stack.placement is None:
        advance(area)
        return stack.report
    with inference(pages[0].area), in_eval_mode(plan.denoiser):
        few_counts = holds_few_counts(pages[len(pages) // 2])
        worker = _Worker(plan, stack.settings, stack.placement, advance)
        if is_deblur(plan):
            surveys = [worker.deblur([pages[each] for each in line]) for line in find_volumes(pages, plan)]
            return replace(stack.report, in_linear_light=any(each.white is not None for each in surveys))
        runs = find_runs(pages, plan)
        put_back = sum(worker.filter_run(run, pages, few_counts=few_counts) for run in runs)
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

    def filter_run(self, run: Run, pages: Sequence[NoisyPage], *, few_counts: bool) -> float:
        work = partial(filter_pages, run=run, few_counts=few_counts)
        return self._through([pages[each] for each in run.numbers], run.windows(), work)

    def deblur(self, pages: Sequence[NoisyPage]) -> Survey:
        survey = self.placement.attempt(lambda: Survey.of(pages, self.plan.on(self.placement.device)))
        windows = survey.windows(len(pages), self.plan.denoiser.period)
        self._through(pages, windows, partial(deblur_pages, survey=survey), survey.statistics)
        return survey

    def _through(
        self,
        pages: Sequence[NoisyPage],
        windows: Sequence[Span],
        work: Callable[..., float],
        statistics: dict[str, Any] | None = None,
    ) -> float:
        put_back, filters = 0.0, dict[int, PageFilter]()
        for window in windows:
            # A page that the last window has written to keeps its filter, which alone still has its noisy pixels.
            filters = {
                each: filters.get(each) or PageFilter.of(pages[each].detached(), self.plan, self.settings, statistics)
                for each in range(len(pages))[window.read]
            }
            attempt = partial(self._filter_window, [*filters.values()], window.kept_in_read, work)
            put_back += self.placement.attempt(attempt, is_tiled=True)
        return put_back

    def _filter_window(self, filters: Sequence[PageFilter], kept: slice, work: Callable[..., float]) -> float:
        self.plan, done = self.plan.on(self.placement.device), []
        settings = self.placement.applied_to(self.settings)

        def advance(area: int) -> None:
            done.append(area)
            self.advance(area)

        try:
            filters = [each.under(self.plan, settings) for each in filters]
            return work(filters, kept, advance=advance)
        except RuntimeError:
            self.advance(-sum(done))
            raise
