"""Offsets that whole columns or rows share, as in thermal cameras, scanners and sinograms.

The typical step from one column to the next is the difference of their offsets, plus what the scene adds. The offsets
are the most probable ones under that model. Both terms have long tails: a few columns may be far off, and a few edges
of the scene may run down the whole frame.
"""

from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.checks import check_choice
from torchpatch.ops.neighbourhoods import local_maximum, local_minimum

Direction: TypeAlias = Literal["columns", "rows", "both"]

_MAD_TO_SIGMA = 1.4826
_BANDS, _MOST_ROWS, _LEAST_SIDE = 6, 768, 12
_WIDEST = 7  # a stripe of more columns than this is taken for the scene
_TYPICAL_SHARE = 0.9  # the other steps count as no larger than these, in the stripes' typical strength
# Chosen on photographs, sinograms and ramps, with dense and sparse stripes.
_ROUNDS, _STEP_DEGREES, _OFFSET_DEGREES = 4, 8.0, 2.0  # of reweighting, and of freedom in Student's law
_SCENE_SLACK = 3.0  # the scene's steps are alike in neighbouring columns, so they add up faster than chance
_HINT_ROWS = 128
_LEAST_AGREEMENT, _LEAST_SHARE_OF_NOISE = 2.0, 0.3


class Stripes(NamedTuple):
    columns: Tensor
    """`(..., 1, W)`, or zeros of `(..., 1, 1)`."""
    rows: Tensor
    """`(..., H, 1)`, or zeros of `(..., 1, 1)`."""

    def removed_from(self, image: Tensor) -> Tensor:
        """A constant area, such as a border or a blown highlight, has no stripes to lose."""
        return torch.where(_is_constant(image.detach()), image, image - self.columns.to(image) - self.rows.to(image))


def check_direction(stripes: object) -> None:
    check_choice("stripes", stripes, ("columns", "rows", "both", None))


def find_stripes(image: Tensor, direction: Direction) -> Stripes:
    """Measure each channel's offsets in `(..., C, H, W)`, which may hold NaN. They carry no gradient."""
    batch, none = image.detach().flatten(0, -3)[None], image.new_zeros(*image.shape[:-2], 1, 1)
    if min(batch.shape[2:]) < _LEAST_SIDE:
        return Stripes(none, none)
    columns = none if direction == "rows" else _column_offsets(batch).view(*image.shape[:-2], 1, -1)
    rows = none if direction == "columns" else _column_offsets(batch.mT).view(*image.shape[:-2], -1, 1)
    return Stripes(columns, rows)


def evident_stripes(page: Tensor) -> Direction | None:
    """Which way `(1, C, H, W)` has stripes that a denoiser would leave in plain sight, if any."""
    if min(page.shape[2:]) < 4 * _LEAST_SIDE:
        return None
    columns, rows = (_has_columns(each[0]) for each in (page, page.mT))
    return "both" if columns and rows else "columns" if columns else "rows" if rows else None


def _has_columns(page: Tensor) -> bool:
    """Most columns must stand out from their neighbours, and by the same amount in the upper and the lower half."""
    sample = page[:, :: -(-page.shape[1] // _HINT_ROWS)].mean(0).cpu()
    curvature = sample.diff(2)
    upper, lower = (_median(half, 0) for half in curvature.tensor_split(2))
    shared, apart, noise = (each.abs().nanmedian() for each in (upper + lower, upper - lower, curvature - upper))
    return bool(shared > _LEAST_AGREEMENT * apart and shared > 2 * _LEAST_SHARE_OF_NOISE * noise > 0)


def _column_offsets(batch: Tensor) -> Tensor:
    sample = batch[..., :: -(-batch.shape[2] // _MOST_ROWS), :].nan_to_num(torch.nan, torch.nan, torch.nan)
    steps = sample.masked_fill(_is_constant(sample), torch.nan).diff()
    step, variance = _typical_steps(steps)
    unit = _deviation(step.masked_fill(variance.isinf(), torch.nan), -1).nan_to_num()
    unit = torch.maximum(unit, 1e-3 * step.abs().amax(-1, keepdim=True)).clamp_min(1e-18)
    step, variance = step / unit, (variance / unit.square()).clamp_min(1e-4)
    # A running median keeps the scene's edges and slopes, so what it leaves holds only narrow stripes.
    profile = pad(step, (1, 0)).cumsum(-1)
    smooth = _median(_around(profile, _WIDEST), -1)[..., 0]
    offsets = profile - smooth
    excess = (offsets.diff().square() - variance).masked_fill(variance.isinf(), torch.nan)
    excess = excess.minimum(excess.nanquantile(_TYPICAL_SHARE, -1, keepdim=True))
    strength = excess.nanmean(-1, keepdim=True).nan_to_num().clamp_min(1e-3)
    # Offsets do not add up, so where the profile climbs, the scene has a slope in every row.
    climb = _around(smooth, _WIDEST)[..., 1:, :: 2 * _WIDEST].diff()[..., 0]
    variance = _SCENE_SLACK * variance + (climb / _WIDEST).square()
    for _ in range(_ROUNDS):
        trust = _student_precision(step - offsets.diff(), variance, _STEP_DEGREES)
        prior = _student_precision(offsets, strength, _OFFSET_DEGREES)
        before, after = pad(trust, (1, 0)), pad(trust, (0, 1))
        offsets = _solve_tridiagonal(-before, prior + before + after, -after, -pad(trust * step, (1, 1)).diff())
    return unit * offsets


def _typical_steps(steps: Tensor) -> tuple[Tensor, Tensor]:
    """Return each column's robust mean, and its variance. That includes how much bands of rows disagree."""
    centre = _median(steps, -2)
    scale = _median((steps - centre).abs().nanmean(-1, keepdim=True), -2)
    scale = scale.maximum(1e-6 * centre.nan_to_num().abs().amax(-1, keepdim=True))  # stripes may be the only noise
    for _ in range(3):
        misfit = ((steps - centre) / scale).nan_to_num(0, 0, 0)
        weights = steps.isfinite() / (1 + misfit.square() / 3)
        total = weights.sum(-2, keepdim=True)
        centre = centre + scale * (weights * misfit).sum(-2, keepdim=True) / total
    pulls = torch.stack([band.sum(-2, keepdim=True) for band in (weights * misfit).tensor_split(_BANDS, -2)])
    variance = scale.square() * (2 * pulls.square().sum(0) / total).clamp_min(1) / total
    return centre.nan_to_num(0, 0, 0), variance.nan_to_num(torch.inf, torch.inf)


def _student_precision(misfit: Tensor, variance: Tensor, degrees: float) -> Tensor:
    return (degrees + 1) / (degrees * variance + misfit.square())


def _solve_tridiagonal(below: Tensor, diagonal: Tensor, above: Tensor, target: Tensor) -> Tensor:
    """Cyclic reduction along the last axis. Each round doubles how far apart the coupled unknowns lie."""
    for distance in (1 << level for level in range((target.shape[-1] - 1).bit_length())):
        row = torch.stack([below, above, target]) / diagonal
        left, right = row.roll(distance, -1), row.roll(-distance, -1)  # what wraps around is multiplied by 0
        below, above = -row[0] * left[0], -row[1] * right[1]
        diagonal, target = 1 - row[0] * left[1] - row[1] * right[0], row[2] - row[0] * left[2] - row[1] * right[2]
    return target / diagonal


def _around(values: Tensor, reach: int) -> Tensor:
    return pad(values, (reach, reach, 0, 0), mode="replicate").unfold(-1, 2 * reach + 1, 1)


def _median(values: Tensor, axis: int) -> Tensor:
    return values.nanquantile(0.5, axis, keepdim=True)


def _deviation(values: Tensor, axis: int) -> Tensor:
    return _MAD_TO_SIGMA * _median(values.abs(), axis)


def _is_constant(image: Tensor) -> Tensor:
    return local_maximum(local_minimum(image, 2).eq(local_maximum(image, 2)).to(torch.uint8), 2).bool()
