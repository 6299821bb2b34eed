"""The non-local average as a torch op."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpatch.backends.conventions import LEAST_SELF_WEIGHT, spectrum_basis
from torchpatch.backends.operators import custom_op
from torchpatch.backends.selection import as_array, refuse_second_derivative

if TYPE_CHECKING:
    import numpy as np

    from torchpatch.backends.numba.nlm.average import Average


def average(values: Tensor, guide: Tensor, terms: Tensor, window: tuple[int, int, str], self_weight: str) -> Tensor:
    return _average_op(values, guide, terms, *window, self_weight)[0]


def _with_pages(images: Tensor) -> "np.ndarray":
    return as_array(images if images.ndim == 5 else images[:, :, None])


def _on_arrays(values: Tensor, guide: Tensor, terms: Tensor, options: tuple[int, int, str, str]) -> "Average":
    from torchpatch.backends.numba.nlm.average import Average

    patch_size, search_size, measure, self_weight = options
    value_array = _with_pages(values)
    return Average(
        value_array,
        value_array if guide is values else _with_pages(guide),
        as_array(terms),
        as_array(spectrum_basis(patch_size, guide) if measure == "wdm" else guide.new_empty(0)),
        patch_size,
        search_size,
        measure,
        LEAST_SELF_WEIGHT if self_weight == "max" else None,
    )


@custom_op("nonlocal_average", device_types="cpu")
def _average_op(
    values: Tensor, guide: Tensor, terms: Tensor, patch_size: int, search_size: int, measure: str, self_weight: str
) -> tuple[Tensor, Tensor]:
    average, summary = _on_arrays(values, guide, terms, (patch_size, search_size, measure, self_weight)).forward()
    return torch.from_numpy(average), torch.from_numpy(summary)


@_average_op.register_fake
def _(
    values: Tensor, guide: Tensor, terms: Tensor, patch_size: int, search_size: int, measure: str, self_weight: str
) -> tuple[Tensor, Tensor]:
    count, channels = values.shape[:2]
    size = [length - (patch_size - 1) - (search_size - 1) for length in values.shape[-2:]]
    return values.new_empty(count, channels, *size), values.new_empty(count, 3 if self_weight == "max" else 1, *size)


@custom_op("nonlocal_average_backward", device_types="cpu")
def _backward_op(
    gradient: Tensor,
    saved: list[Tensor],
    wanted: list[bool],
    patch_size: int,
    search_size: int,
    measure: str,
    self_weight: str,
) -> tuple[Tensor, Tensor, Tensor]:
    values, guide, terms, average, summary = saved
    call = _on_arrays(values, guide, terms, (patch_size, search_size, measure, self_weight))
    by_values, by_guide, by_terms = call.backward(as_array(gradient), as_array(average), as_array(summary), *wanted)
    return (
        torch.from_numpy(by_values.reshape(values.shape)),
        torch.from_numpy(by_guide.reshape(guide.shape)),
        torch.from_numpy(by_terms),
    )


@_backward_op.register_fake
def _(gradient: Tensor, saved: list[Tensor], *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    by_terms = gradient.new_empty(gradient.shape[0], 2, *gradient.shape[2:])
    return gradient.new_empty(saved[0].shape), gradient.new_empty(saved[1].shape), by_terms


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(*inputs[:3], *output)
    ctx.mark_non_differentiable(output[1])
    ctx.options = inputs[3:]


def _backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    saved = list(ctx.saved_tensors)
    by_values, by_guide, by_terms = _backward_op(gradient, saved, list(ctx.needs_input_grad[:2]), *ctx.options)
    terms = saved[2]
    by_terms = by_terms.sum_to_size(terms.shape[0], 2, *terms.shape[2:])
    by_terms = torch.nn.functional.pad(by_terms, (0, 0, 0, 0, 0, terms.shape[1] - 2))  # the choices are constants
    return by_values, by_guide, by_terms, None, None, None, None


_average_op.register_autograd(_backward, setup_context=_save)
_backward_op.register_autograd(refuse_second_derivative)
