"""The weighted non-local average: each pixel becomes a mean of its window, weighted by how alike the patches are."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import hardtanh, pad

from torchpatch.backends.conventions import LEAST_SELF_WEIGHT
from torchpatch.backends.operators import backward_of, kernel_op
from torchpatch.backends.selection import primitive
from torchpatch.ops.adjoints import by_autograd
from torchpatch.ops.grid import mirror_pad
from torchpatch.ops.pairs import add_at_first, add_at_second, laplacian, neighbours
from torchpatch.ops.regions import Regions, belongs
from torchpatch.ops.tiles import map_tiles
from torchpatch.ops.window import Window, crop

SelfWeight = Literal["one", "max"]


def nonlocal_average(
    values: Tensor,
    guide: Tensor,
    rate: Tensor,
    threshold: Tensor,
    window: Window,
    self_weight: SelfWeight,
    adaptive: tuple[Regions, Tensor] | None = None,
) -> Tensor:
    """Average `values` over each pixel's window, with weights `exp(-rate * max(distance - threshold, 0))`.

    Args:
        values: `(B, C, H, W)`, or `(B, C, pages, H, W)` to estimate the first page from all of them.
        guide: Likewise with G channels, on which the distances are measured.
        rate: `(B, 1, 1 or H, 1 or W)`, read at the pixel that is being estimated.
        threshold: Likewise, and not negative.
        window: The sizes and the distance.
        self_weight: A pixel's weight in its own average: 1, or the largest of the others.
        adaptive: The regions to keep to, and where the Box kernel replaces a window's uniform one, `(B, 1, H, W)`.
    """
    padded = mirror_pad(values, window.reach)
    padded_guide = padded if guide is values else mirror_pad(guide, window.reach)
    planes = [rate, threshold] if adaptive is None else [rate, threshold, adaptive[1].to(rate.dtype), *adaptive[0][1:]]
    terms = torch.cat(torch.broadcast_tensors(*planes), 1)
    return _average(padded, padded_guide, terms, window, self_weight)


@kernel_op("nonlocal_average")
def _average_op(
    values: Tensor, guide: Tensor, terms: Tensor, patch_size: int, search_size: int, measure: str, self_weight: str
) -> tuple[Tensor, Tensor]:
    """The average, and planes that the back end's own backward pass reads, such as each pixel's total weight."""
    count, channels = values.shape[:2]
    size = [length - (patch_size - 1) - (search_size - 1) for length in values.shape[-2:]]
    return values.new_empty(count, channels, *size), values.new_empty(count, 3 if self_weight == "max" else 1, *size)


@kernel_op("nonlocal_average_backward", is_backward=True)
def _backward_op(
    gradient: Tensor,
    saved: list[Tensor],
    wanted: list[bool],
    patch_size: int,
    search_size: int,
    measure: str,
    self_weight: str,
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of the values and the guide, where `wanted`, and of each pixel's rate and threshold.

    `saved` holds the forward op's three tensors and its two results.
    """
    by_terms = gradient.new_empty(gradient.shape[0], 2, *gradient.shape[2:])
    return gradient.new_empty(saved[0].shape), gradient.new_empty(saved[1].shape), by_terms


@backward_of(_average_op, kept=(0, 1), constants=(1,))
def _backward(ctx: Any, gradient: Tensor, _: Tensor) -> Sequence[Tensor | None]:
    saved, (*window, self_weight) = list(ctx.saved_tensors), ctx.options
    if torch.is_grad_enabled():
        options: tuple[Any, ...] = Window(*window), self_weight
        return by_autograd(lambda *inputs: _average(*inputs, *options), saved[:3], gradient)
    wanted, terms = list(ctx.needs_input_grad[:2]), saved[2]
    by_values, by_guide, by_terms = _backward_op(gradient, saved, wanted, *ctx.options, backend=ctx.backend)
    by_terms = by_terms.sum_to_size(terms.shape[0], 2, *terms.shape[2:])
    choices = terms.shape[1] - 2  # they are constants
    return by_values, by_guide, pad(by_terms, (0, 0, 0, 0, 0, choices)) if choices else by_terms


def _through_op(
    values: Tensor, guide: Tensor, terms: Tensor, window: Window, self_weight: SelfWeight, *, backend: str
) -> Tensor:
    return _average_op(values, guide, terms, *window, self_weight, backend=backend)[0]


@primitive("nonlocal_average", _through_op)
def _average(values: Tensor, guide: Tensor, terms: Tensor, window: Window, self_weight: SelfWeight) -> Tensor:
    """`nonlocal_average`, of images that are padded by the window's reach. All three tensors are float32, or float64.

    `terms` is `(B, 2 or 6, 1 or H, 1 or W)`, and `window_weights` says what they are. Neighbours that tie for the
    largest weight share the gradient of a `"max"` self-weight equally.
    """
    values = crop(values, window.patch_size // 2)
    if values.ndim == 5:
        return _average_across(values, guide, terms, window, self_weight)
    if self_weight == "one" and terms.shape[1:] == (2, 1, 1):
        return _symmetric_average(values, guide, terms, window)
    weigh = window_weights(window, self_weight, guide)

    def average(values: Tensor, guide: Tensor, terms: Tensor) -> Tensor:
        weights = weigh(guide, terms).unflatten(1, window.offsets.shape)
        return (weights[:, None] * neighbours(values, offsets=window.offsets)).sum((2, 3))

    cost = window.cost(max(values.shape[1], guide.shape[1]))
    return map_tiles(average, values, guide, terms, size=crop(guide, window.reach).shape[2:], cost=cost)


def _average_across(values: Tensor, guide: Tensor, terms: Tensor, window: Window, self_weight: SelfWeight) -> Tensor:
    pages, other = values.shape[2], window.on_other_pages
    weigh = window_weights(window, self_weight, guide, pages)

    def average(values: Tensor, guide: Tensor, terms: Tensor) -> Tensor:
        values = values.unflatten(1, (-1, pages))
        own = neighbours(values[:, :, 0], offsets=window.offsets).flatten(2, 3)
        others = neighbours(crop(values[:, :, 1:].flatten(1, 2), window.reach - other.reach), offsets=other.offsets)
        candidates = torch.cat([own, others.unflatten(1, (-1, pages - 1)).flatten(2, 4)], 2)
        return (weigh(guide.unflatten(1, (-1, pages)), terms)[:, None] * candidates).sum(2)

    channels = max(values.shape[1], guide.shape[1])
    size, cost = crop(guide, window.reach).shape[3:], window.cost(channels) + (pages - 1) * other.cost(channels)
    return map_tiles(average, values.flatten(1, 2), guide.flatten(1, 2), terms, size=size, cost=cost)


def _symmetric_average(values: Tensor, guide: Tensor, terms: Tensor, window: Window) -> Tensor:
    """Where two pixels give each other the same weight, it is found once: in the lower half of the upper's window."""
    radius, offsets = window.search_size // 2, window.offsets._replace(up=0)
    distances = window.distances(guide, offsets)
    # A pair within one row is met from both of its ends, so each meeting counts half.
    log_shares = pad(guide.new_full((1, 1, 1, 1), math.log(0.5)), (0, 0, 0, 0, 0, 0, 0, radius))

    def sums(values: Tensor, guide: Tensor, terms: Tensor) -> Tensor:
        rate, threshold = terms[..., None].split(1, 1)
        weights = torch.addcmul(log_shares, _excess(distances(guide), threshold), -rate).exp()
        total = add_at_first(weights[:, None], offsets) + add_at_second(weights[:, None])
        return torch.cat([laplacian(weights, values, offsets=offsets), total], 1)

    # The pixels beside the image pair with those in it too, so they need whole windows.
    wide_values, wide_guide = pad(values, (radius, radius)), pad(guide, (radius, radius))
    size, cost = offsets.first_pixels(wide_values).shape[4:], window.cost(max(values.shape[1], guide.shape[1]), offsets)
    found = pad(
        map_tiles(sums, wide_values, wide_guide, terms, size=size, cost=cost), [-2 * radius] * 2 + [-radius] * 2
    )
    excess, total = found.split(values.shape[1], 1)
    return crop(values, radius) - excess / total


def window_weights(
    window: Window, self_weight: SelfWeight, like: Tensor, pages: int = 1
) -> Callable[[Tensor, Tensor], Tensor]:
    """Return the function from a padded tile of the guide, and its terms, to weights `(B, T, h, w)` with sum 1.

    The channels of the terms are the rate and the threshold; then, if adaptive, the use of Box and the regions' bounds.
    With several `pages`, the guide has an axis for them, and the other pages' windows follow the first's along T.
    """
    measure, measure_by_box = window.distances(like), window._replace(measure="box").distances(like)
    other = window.on_other_pages
    is_self = pad(window.is_centre(like), (0, 0, 0, 0, 0, (pages - 1) * other.search_size**2))
    measure_across = other.distances(like, pages=pages)

    def distances_in(guide: Tensor) -> Tensor:
        if pages == 1:
            return measure(guide).flatten(1, 2)
        across = measure_across(crop(guide, window.reach - other.reach).movedim(2, 0).flatten(0, 1))
        across = across.unflatten(0, (pages - 1, -1)).transpose(0, 1).flatten(1, 3)
        return torch.cat([measure(guide[:, :, 0]).flatten(1, 2), across], 1)

    def weigh(guide: Tensor, terms: Tensor) -> Tensor:
        rate, threshold, *adaptive = terms.split(1, 1)
        chosen = distances = distances_in(guide)
        if adaptive:
            chosen = torch.where(adaptive[0] > 0, measure_by_box(guide).flatten(1, 2), distances)
        log_weights = _excess(chosen, threshold) * -rate
        if adaptive:
            log_weights = torch.where(belongs(distances, *adaptive[1:]) | is_self, log_weights, -torch.inf)
        if self_weight == "max":
            largest = torch.where(is_self, math.log(LEAST_SELF_WEIGHT), log_weights).amax(1, keepdim=True)
            log_weights = torch.where(is_self, largest, log_weights)
        return log_weights.softmax(1)

    return weigh


def _excess(distances: Tensor, threshold: Tensor) -> Tensor:
    """The upper bound is for an overflow, which would turn a gradient of 0 into NaN."""
    return hardtanh(distances + -threshold, 0.0, torch.finfo(distances.dtype).max)
