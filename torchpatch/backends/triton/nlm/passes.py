"""The forward and the backward pass of the non-local average, in bands that keep to the budget."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad
from triton import cdiv, next_power_of_2

from torchpatch.backends.conventions import LEAST_SELF_WEIGHT
from torchpatch.backends.triton.nlm import weights
from torchpatch.backends.triton.nlm.pairs import PIXELS, Pairs
from torchpatch.backends.triton.runtime import bands

_LEAST_OFFSETS = 32  # a band leaves room for this many, so that its sums are not reloaded too often
_MOST_CHANNELS = 8  # that a thread holds

Part = tuple[slice, slice, slice]
Options = tuple[int, int, str]
"""The patch's size, the window's size and the measure."""


def forward(
    values: Tensor, guide: Tensor, terms: Tensor, patch_size: int, search_size: int, measure: str, self_weight: str
) -> Sequence[Tensor]:
    """Return the average, and each pixel's total weight. For `"max"`, also its largest log-weight and how many tie."""
    options, by_max = (patch_size, search_size, measure), self_weight == "max"
    own, parts = _inside(values, options), _parts(values, guide, options)
    terms = terms.expand(len(own), 2, *own.shape[2:])
    if len(parts) == 1:
        return _forward(values, guide, terms, options, by_max)
    average, summary = own.new_empty(own.shape), own.new_empty(len(own), 3 if by_max else 1, *own.shape[2:])
    for kept, read in parts:
        average[kept], summary[kept] = _forward(values[read], guide[read], terms[kept], options, by_max)
    return average, summary


def backward(
    gradient: Tensor,
    saved: list[Tensor],
    wanted: list[bool],
    patch_size: int,
    search_size: int,
    measure: str,
    self_weight: str,
) -> Sequence[Tensor]:
    (values, guide, terms, *results), options = saved, (patch_size, search_size, measure)
    parts = _parts(values, guide, options)
    at_pixels = [gradient, terms.expand(len(values), 2, *gradient.shape[2:]), *results]
    if len(parts) == 1:
        return _backward(values, guide, at_pixels, options, wanted[1])
    by_values, by_guide, by_terms = (each.new_zeros(each.shape) for each in (values, guide, at_pixels[1]))
    for kept, read in parts:
        found = _backward(values[read], guide[read], [each[kept] for each in at_pixels], options, wanted[1])
        for total, part in zip((by_values[read], by_guide[read], by_terms[kept]), found, strict=True):
            total.add_(part)
    return by_values, by_guide, by_terms


def _forward(values: Tensor, guide: Tensor, terms: Tensor, options: Options, by_max: bool) -> tuple[Tensor, Tensor]:
    pairs, own = Pairs(guide, *options), _inside(values, options)
    images, channels, rows, columns = own.shape
    changes = own.new_zeros(own.shape)
    summary = own.new_full((images, 3 if by_max else 1, rows, columns), 1)
    if by_max:
        summary[:, 0], summary[:, 1] = 0, math.log(LEAST_SELF_WEIGHT)
    block, pixels = min(next_power_of_2(channels), _MOST_CHANNELS), PIXELS // 4
    programs = cdiv(channels, block) * cdiv(rows * columns, pixels)
    arguments = values.contiguous(), terms.contiguous(), changes, summary, channels
    constants = {"REACH": _reach(options), "BY_MAX": by_max, "CHANNELS": block, "PIXELS": pixels}
    for offsets, measured in pairs.in_runs():
        pairs.launch(weights.add_neighbours, programs, offsets, measured, *arguments, **constants)
    if by_max:
        summary[:, 0] += summary[:, 1].exp()
    return torch.addcdiv(own, changes, summary[:, :1], out=changes), summary


def _backward(
    values: Tensor, guide: Tensor, at_pixels: list[Tensor], options: Options, for_guide: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Every gradient is linear in that of each channel, so the channels go a few at a time."""
    (gradient, terms, average, summary), channels = at_pixels, values.shape[1]
    pairs, scaled, by_max = Pairs(guide, *options, finite=True), gradient / summary[:, :1], summary.shape[1] > 1
    states = {}
    for first in range(0, channels, _MOST_CHANNELS):
        own, own_scaled, own_average = (each[:, first : first + _MOST_CHANNELS] for each in (values, scaled, average))
        planes = [terms, own_scaled, own_average]
        if by_max:
            by_own_weight = (own_scaled * (_inside(own, options) - own_average)).sum(1, keepdim=True)
            planes += [summary[:, 1:2], by_own_weight / summary[:, 2:]]
        states[first] = pairs.buffer(sum(each.shape[1] for each in planes), *values.shape[2:], zeroed=True)
        torch.cat(planes, 1, out=_inside(states[first], options))
    d_values = pad(scaled * summary[:, 1:2].exp() if by_max else scaled, [_reach(options)] * 4).contiguous()
    d_terms, d_features = values.new_zeros(len(values), 2, *values.shape[2:]), pairs.zero_gradient()
    values = pairs.buffer(*values.shape[1:]).copy_(values)
    for offsets, measured in pairs.in_runs():
        slopes = pairs.buffer(*measured.shape[1:])
        for first, state in states.items():
            block = min(channels - first, _MOST_CHANNELS)
            pixels = PIXELS if block <= 4 else PIXELS // 2
            arguments = measured, values, state, slopes, d_values, d_terms, channels, first
            constants = {"BY_MAX": by_max, "CHANNELS": block, "ADDS": first > 0, "PIXELS": pixels}
            pairs.launch(weights.find_slopes, cdiv(pairs.area, pixels), offsets, *arguments, **constants)
        if for_guide:
            pairs.add_gradient(offsets, slopes, d_features, spare=measured)
    return (
        d_values,
        pairs.guide_gradient(d_features),
        _inside(d_terms, options).clone(memory_format=torch.contiguous_format),
    )


def _reach(options: Options) -> int:
    return options[0] // 2 + options[1] // 2


def _inside(padded: Tensor, options: Options) -> Tensor:
    reach = _reach(options)
    return padded[..., reach : padded.shape[2] - reach, reach : padded.shape[3] - reach]


def _parts(values: Tensor, guide: Tensor, options: Options) -> list[tuple[Part, Part]]:
    """Return where each band lies in the result, and in the padded images."""
    (patch_size, _, measure), margins, every = options, 2 * _reach(options), slice(None)
    features = guide.shape[1] * (patch_size**2 + 1 if measure == "wdm" else 1)
    values_a_row = max(features, 2 * values.shape[1], _LEAST_OFFSETS) * guide.shape[3]
    found = bands(len(guide), guide.shape[2] - margins, values_a_row)
    return [((some, every, band), (some, every, slice(band.start, band.stop + margins))) for some, band in found]
