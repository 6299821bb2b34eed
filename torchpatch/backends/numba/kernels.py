"""Registers the CPU kernels, and hands them tensors as arrays. Numba is imported when a kernel first runs."""

import math
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.conventions import (
    CHANNELS_AT_ONCE,
    LEAST_SELF_WEIGHT,
    TIE_STEPS,
    centred_waves,
    spectrum_basis,
)
from torchpatch.backends.registry import Backend

if TYPE_CHECKING:
    from torchpatch.backends.numba.nlm.average import Average

_OBSTACLE = None if find_spec("numba") else "Numba is not installed"
NUMBA = Backend("numba", device_type=lambda: "cpu", obstacle=lambda: _OBSTACLE, is_default_for=lambda _: True)


def _array(tensor: Tensor) -> np.ndarray:
    """Return the C-contiguous array that kernels are compiled for, sharing memory if it can."""
    return tensor.detach().contiguous().numpy()


def _average(values: Tensor, guide: Tensor, terms: Tensor, *options: Any) -> "Average":
    from torchpatch.backends.numba.nlm.average import Average

    def with_pages(images: Tensor) -> np.ndarray:
        return _array(images if images.ndim == 5 else images[:, :, None])

    patch_size, search_size, measure, self_weight = options
    value_array = with_pages(values)
    return Average(
        value_array,
        value_array if guide is values else with_pages(guide),
        _array(terms),
        _array(spectrum_basis(patch_size, guide) if measure == "wdm" else guide.new_empty(0)),
        patch_size,
        search_size,
        measure,
        LEAST_SELF_WEIGHT if self_weight == "max" else None,
    )


@NUMBA.register("nonlocal_average")
def _nonlocal_average(*arguments: Any) -> tuple[Tensor, ...]:
    return tuple(map(torch.from_numpy, _average(*arguments).forward()))


@NUMBA.register("nonlocal_average_backward")
def _nonlocal_average_backward(
    gradient: Tensor, saved: list[Tensor], wanted: list[bool], *options: Any
) -> tuple[Tensor, ...]:
    values, guide, terms, average, summary = saved
    call = _average(values, guide, terms, *options)
    found = call.backward(_array(gradient), _array(average), _array(summary), *wanted)
    by_values, by_guide, by_terms = map(torch.from_numpy, found)
    return by_values.reshape(values.shape), by_guide.reshape(guide.shape), by_terms


@NUMBA.register("search_regions")
def _search_regions(guide: Tensor, unit: Tensor, limits: Tensor, patch_size: int, search_size: int) -> Tensor:
    from torchpatch.backends.numba.nlm.regions import search_regions

    tie = TIE_STEPS * torch.finfo(guide.dtype).eps
    return torch.from_numpy(search_regions(_array(guide), unit.numpy(), _array(limits), patch_size, search_size, tie))


def _moment_arguments(planes: Tensor, size: int, stride: int) -> list[np.ndarray]:
    """Add where the patches start along each axis, and the waves."""
    starts = (np.arange(0, length - size + stride, stride).clip(max=length - size) for length in planes.shape[1:])
    return [_array(planes), *starts, *centred_waves(size)]


@NUMBA.register("spectral_moments")
def _spectral_moments(planes: Tensor, size: int, stride: int) -> Tensor:
    from torchpatch.backends.numba import moments

    return torch.from_numpy(moments.forward(*_moment_arguments(planes, size, stride)))


@NUMBA.register("spectral_moments_backward")
def _spectral_moments_backward(planes: Tensor, size: int, stride: int, gradient: Tensor) -> Tensor:
    from torchpatch.backends.numba import moments

    return torch.from_numpy(moments.backward(_array(gradient), *_moment_arguments(planes, size, stride)))


@NUMBA.register("match")
def _match(guide: Tensor, references: Tensor, side: int, radius: int, count: int) -> Tensor:
    from torchpatch.backends.numba import matching

    return torch.from_numpy(matching.match(_array(guide), _array(references), side, radius, count))


@NUMBA.register("track")
def _track(guide: Tensor, groups: Tensor, *options: Any) -> Tensor:
    from torchpatch.backends.numba import matching

    return torch.from_numpy(matching.track(_array(guide), _array(groups), *options))


@NUMBA.register("gather")
def _gather(image: Tensor, corners: Tensor, side: int) -> Tensor:
    from torchpatch.backends.numba import groups

    return torch.from_numpy(groups.gather(_array(image), _array(corners), side))


@NUMBA.register("aggregate")
def _aggregate(patches: Tensor, corners: Tensor, side: int, height: int, width: int) -> Tensor:
    from torchpatch.backends.numba import groups

    return torch.from_numpy(groups.aggregate(_array(patches), _array(corners), side, height, width))


def _on_bands(kernel: Any, corners: Tensor, side: int, tensors: tuple[Any, ...], *shared: Any) -> Any:
    """`tensors` holds the images that are read, those that are added to, and the values of each group."""
    from torchpatch.backends.numba.bands import run_on_bands

    return run_on_bands(
        kernel, _array(corners), side, *([_array(part) for part in parts] for parts in tensors), *shared
    )


@NUMBA.register("group_wiener")
def _group_wiener(
    image: Tensor,
    pilot: Tensor,
    ridges: Tensor,
    gains: Tensor,
    corners: Tensor,
    window: Tensor,
    side: int,
    jitter: float,
) -> tuple[Tensor, Tensor]:
    from torchpatch.backends.numba.group_wiener import forward

    sums = image.new_zeros(image.shape), image.new_zeros(image.shape)
    _on_bands(forward, corners, side, ((image, pilot), sums, (ridges, gains)), _array(window), jitter)
    return sums


@NUMBA.register("group_wiener_backward")
def _group_wiener_backward(*arguments: Any) -> list[Tensor]:
    from torchpatch.backends.numba.group_wiener import backward

    image, pilot, ridges, gains, corners, window, side, jitter, d_total, d_weights = arguments
    gradients = [tensor.new_zeros(tensor.shape) for tensor in arguments[:4]]
    tensors = (image, pilot, d_total, d_weights), gradients[:2], (ridges, gains, *gradients[2:])
    _on_bands(backward, corners, side, tensors, _array(window), jitter)
    return gradients


def _cawf_arguments(within: Tensor, cross: Tensor, rows: int, ratios: list[float]) -> tuple[Any, ...]:
    values, basis = torch.linalg.eigh(within.double())
    # By symmetry most eigenvectors sum to zero. They go last, and the kernel skips them for the group of ones.
    order = basis.sum(0).abs().argsort(descending=True)
    values, basis = values[order].clamp_min(0), basis[:, order]
    ones, readout = basis.sum(0), basis.T @ cross.double()
    ones = ones[ones.abs() > 10 * torch.finfo(within.dtype).eps]
    spatial = tuple(_array(part.to(within)) for part in (values, basis, ones, readout, basis.T, readout.T))
    return spatial, rows, math.isqrt(cross.shape[1]), (*ratios, float(np.finfo(spatial[0].dtype).eps))


@NUMBA.register("cawf")
def _cawf(
    image: Tensor, settings: Tensor, within: Tensor, cross: Tensor, corners: Tensor, rows: int, ratios: list[float]
) -> tuple[Tensor, Tensor]:
    from torchpatch.backends.numba.cawf import forward

    sums = image.new_zeros(image.shape), image.new_zeros(len(image), 1, *image.shape[2:])
    shared = _cawf_arguments(within, cross, rows, ratios)
    _on_bands(forward, corners, math.isqrt(len(within)), ((image,), sums, (settings,)), *shared)
    return sums


@NUMBA.register("cawf_backward")
def _cawf_backward(*arguments: Any) -> list[Tensor]:
    from torchpatch.backends.numba.cawf import backward

    image, settings, within, cross, corners, rows, ratios, d_total = arguments
    d_image, d_settings = image.new_zeros(image.shape), settings.new_zeros(settings.shape)
    tensors = (image, d_total), (d_image,), (settings, d_settings)
    shared = _cawf_arguments(within, cross, rows, ratios)
    shares = _on_bands(backward, corners, math.isqrt(len(within)), tensors, *shared)
    d_within, d_cross = (np.sum(parts, (0, -1)) for parts in zip(*shares, strict=True))
    basis = shared[0][1]
    return [d_image, d_settings, torch.from_numpy(basis @ d_within @ basis.T), torch.from_numpy(basis @ d_cross)]


@NUMBA.register("eigh")
def _eigh(matrix: Tensor) -> tuple[Tensor, ...]:
    from torchpatch.backends.numba import eigen

    return tuple(map(torch.from_numpy, eigen.eigh(_array(matrix))))


@NUMBA.register("eigenvalues")
def _eigenvalues(matrices: Tensor) -> Tensor:
    return torch.linalg.eigvalsh(matrices)  # on the CPU nothing waits for it


def _can_look_up(values: Tensor, knots: Tensor, tables: Tensor) -> bool:
    """The kernel has no backward pass, and no half precision."""
    return not tables.requires_grad and min(values.element_size(), tables.element_size()) >= 4


@NUMBA.register("look_up", can_run=_can_look_up)
def _look_up(values: Tensor, knots: Tensor, tables: Tensor) -> Tensor:
    from torchpatch.backends.numba.tables import look_up

    result = tables.new_empty(*tables.shape[:3], values.shape[2])
    look_up(*map(_array, (values, knots, tables, result)))
    return result


def _has_own_curves(image: Tensor, knots: Tensor, tables: Tensor, _: int) -> bool:
    return image.shape[:2] == knots.shape[:2] and tables.dtype == image.dtype


@NUMBA.register("noise_curve", can_run=_has_own_curves)
def _noise_curve(image: Tensor, knots: Tensor, tables: Tensor, function: int) -> Tensor:
    from torchpatch.backends.numba.curve import evaluate

    planes, own_knots, own_tables = (_array(each.flatten(0, 1)) for each in (image.flatten(2), knots, tables))
    return torch.from_numpy(evaluate(planes, own_knots, own_tables, function)).reshape(image.shape)


@NUMBA.register("is_finite")
def _is_finite(image: Tensor) -> Tensor:
    return torch.from_numpy(np.asarray(np.isfinite(image.detach().numpy())))  # torch makes four passes of it


def _separably(image: Tensor, taps: list[float], spacing: int = 1, *, takes_largest: bool = False) -> Tensor:
    from torchpatch.backends.numba.separable import filter_planes

    planes = _array(image).reshape(-1, *image.shape[-2:])
    return torch.from_numpy(filter_planes(planes, taps, spacing, takes_largest)).view(image.shape)


def _is_roomy(image: Tensor, reach: int = 1) -> bool:
    return min(image.shape[-2:]) > max(2 * reach, 32)


@NUMBA.register("binomial_blur", can_run=_is_roomy)
def _binomial_blur(image: Tensor, spacing: int = 1) -> Tensor:
    return _separably(image, [weight / 16 for weight in (1, 4, 6, 4, 1)], spacing)


@NUMBA.register("local_mean", can_run=_is_roomy)
def _local_mean(image: Tensor, reach: int) -> Tensor:
    return _separably(image, [1 / (2 * reach + 1)] * (2 * reach + 1))


@NUMBA.register("local_minimum", can_run=_is_roomy)
def _local_minimum(image: Tensor, reach: int) -> Tensor:
    return _separably(image, [-1] * (2 * reach + 1), takes_largest=True)


@NUMBA.register("local_maximum", can_run=_is_roomy)
def _local_maximum(image: Tensor, reach: int) -> Tensor:
    return _separably(image, [1] * (2 * reach + 1), takes_largest=True)


# The kernel's constants have the precision of float32.
@NUMBA.register("convolve", can_run=lambda features, *_: features.dtype == torch.float32)
def _convolve(
    features: Tensor, weight: Tensor, skip: Tensor | None, activate: bool, needs_slope: bool
) -> tuple[Tensor, Tensor]:
    from torchpatch.backends.numba import winograd

    shape = (*features.shape[:3], weight.shape[0])
    shapes = shape, shape if needs_slope else (0, 0, 0, 0)
    result, slope = (torch.from_numpy(winograd.aligned(*shape, allocate=np.empty)) for shape in shapes)
    ending = winograd.ACTIVATED if activate else winograd.PLAIN if skip is None else winograd.PLUS_OTHER
    other = _array(slope if skip is None else skip)
    winograd.convolve(_array(features), _array(weight), _array(result), other, ending, torch.get_num_threads())
    return result, slope


@NUMBA.register("convolve_weight_gradient")
def _convolve_weight_gradient(features: Tensor, gradient: Tensor) -> Tensor:
    from torchpatch.backends.numba import winograd

    return torch.from_numpy(winograd.correlate(_array(features), _array(gradient), torch.get_num_threads()))


def _can_multiply(left: Tensor, right: Tensor) -> bool:
    return left.dtype == right.dtype == torch.float32 and right.shape[1] % CHANNELS_AT_ONCE == 0 and right.numel() > 0


@NUMBA.register("product", can_run=_can_multiply)
def _product(left: Tensor, right: Tensor) -> Tensor:
    from torchpatch.backends.numba import products

    rows = _array(left.T).T if left.T.is_contiguous() else _array(left)
    return torch.from_numpy(products.product(rows, _array(right), torch.get_num_threads()))
