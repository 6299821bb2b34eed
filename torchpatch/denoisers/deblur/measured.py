"""Point spread functions as instruments and other programs save them: what is wrong with one, and its repair."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpatch.denoisers.psf import as_psf

_LEAST_SIDE = 7  # a smaller kernel has no room for a background
_FARTHEST_SHARE = 0.2
_SIGNIFICANT = 4  # in standard deviations of the noise
_BOX_SIDES = (1, 3, 7)
_MAD_TO_STD = 1.4826
_NEGLIGIBLE_LIGHT, _NEGLIGIBLE_SHIFT = 1e-5, 0.05


def psf_faults(psf: Tensor) -> list[str]:
    """Say what makes one 2-D or 3-D PSF unfit for use as it is. Each phrase follows the word "it"."""
    kernel, faults = psf.detach().cpu().double(), []
    if _is_in_fft_order(kernel):
        faults.append("has its peak in the corner, as for an FFT")
        kernel = torch.fft.fftshift(kernel)
    if min(kernel.shape[-2:]) >= _LEAST_SIDE:
        low, median = (kernel.flatten().kthvalue(1 + kernel.numel() // part).values for part in (4, 2))
        is_flat_around_a_peak = low > 0.7 * median and kernel.max() > 1.5 * median
        if is_flat_around_a_peak and median * kernel.numel() > 0.03 * kernel.sum() > 0:
            faults.append(f"lies on a background of {median:.3g}")
        elif (kernel < 0).sum() > kernel.numel() / 5 and kernel.clamp_max(0).sum() < -0.03 * kernel.sum():
            faults.append("holds noise or a negative background")
    if faults:
        kernel = _above_noise(*_without_background(kernel))
    offset, radius = _offset_and_radius(kernel)
    if offset.norm() > max(2 * radius, 1.5):
        faults.append(f"is off centre by ({', '.join(f'{each:.1f}' for each in offset.tolist())}) pixels")
    return faults


def prepare_psf(bead: Any) -> Tensor:
    """Turn an image or a volume of one bead or star into a point spread function.

    A PSF in FFT order is put in the usual one. The background is subtracted, what cannot be told from noise is set to
    zero, and the centre of the bright core is moved to the middle. Empty margins are cut off, and the sum is made 1.

    Args:
        bead: A tensor or an array, `(H, W)` or `(D, H, W)`, with some background around the bead.

    Returns:
        A float32 tensor with odd sides, on the CPU. It carries no gradient.

    Example:
        >>> import torch, torchpatch as tp
        >>> bead = 100 + 5000 * tp.gaussian_psf(1.0, size=31).roll((5, -4), (0, 1))
        >>> psf = tp.prepare_psf(bead)
        >>> torch.allclose(psf, tp.gaussian_psf(1.0, size=len(psf)).float(), atol=1e-5)
        True
    """
    kernel = as_psf(bead).detach().cpu().double()
    if kernel.ndim > 3:
        raise ValueError(f"bead must have shape (H, W) or (D, H, W), got {tuple(kernel.shape)}")
    kernel, noise = _without_background(torch.fft.fftshift(kernel) if _is_in_fft_order(kernel) else kernel)
    light = _above_noise(kernel, noise)
    if not light.any():
        raise ValueError("bead has nothing that stands above its background: leave some background around it")
    offset, _ = _offset_and_radius(light - light.max() / 4)
    fraction = offset - offset.round()
    light = _above_noise(_shifted(kernel, -fraction * (fraction.abs() > _NEGLIGIBLE_SHIFT)), noise)
    margins = [(side // 2, side // 2 + 1) for side in reversed(light.shape)]
    light = torch.nn.functional.pad(light, [each for pair in margins for each in pair])
    for axis, (side, shift) in enumerate(zip(kernel.shape, offset.round().long().tolist(), strict=True)):
        light = light.roll(-shift, axis).narrow(axis, 0, 4 * (side // 2) + 1)
    light = trimmed(light, light.ndim)
    return (light / light.sum()).float()


def trimmed(psf: Tensor, axes: int) -> Tensor:
    """Cut off the margins that hold next to no light, which would only cost time. The centre stays the centre."""
    for axis in range(-axes, 0):
        side = psf.shape[axis]
        share = psf.abs() / psf.abs().sum(tuple(range(-axes, 0)), keepdim=True)
        profile = share.movedim(axis, 0).reshape(side, -1).sum(1)
        distances = (torch.arange(side, device=psf.device) - side // 2).abs()
        beyond = (profile * (distances > distances[:, None])).sum(1)
        reach = int(torch.where(beyond <= _NEGLIGIBLE_LIGHT, distances, side).min())
        if 2 * reach + 1 < side:
            psf = psf.narrow(axis, side // 2 - reach, 2 * reach + 1)
    return psf


def _is_in_fft_order(kernel: Tensor) -> bool:
    """Whether the core wraps around the edges and avoids the middle, and is compact when the halves are swapped."""
    height = kernel - kernel.median()
    light = (height - height.max() / 4).clamp_min(0)
    if min(kernel.shape[-2:]) < 3 or (kernel > kernel.min()).sum() < 3:
        return False
    for axis in (-2, -1):
        if not light.select(axis, 0).any() or height.select(axis, kernel.shape[axis] // 2).max() > height.max() / 10:
            return False
    moments = [_offset_and_radius(each) for each in (light, torch.fft.fftshift(light))]
    as_given, swapped = (math.hypot(offset.norm(), radius) for offset, radius in moments)
    return swapped < as_given / 2


def _coordinates(kernel: Tensor) -> Tensor:
    """Each element's place from the centre, `(*kernel.shape, axes)`."""
    lines = [torch.arange(side, dtype=kernel.dtype, device=kernel.device) - side // 2 for side in kernel.shape]
    return torch.stack(torch.meshgrid(lines, indexing="ij"), -1)


def _offset_and_radius(kernel: Tensor) -> tuple[Tensor, float]:
    """The centroid of the positive values, and their root mean square distance from it."""
    places, shares = _coordinates(kernel).flatten(0, -2), kernel.clamp_min(0).reshape(-1, 1)
    shares = shares / shares.sum().clamp_min(torch.finfo(kernel.dtype).tiny)
    offset = (shares * places).sum(0)
    return offset, (shares * (places - offset).square()).sum().sqrt().item()


def _without_background(kernel: Tensor) -> tuple[Tensor, float]:
    """Subtract the level far from the peak, and give the noise there. In a volume, light travels far along the axis."""
    places = _coordinates(kernel).flatten(0, -2)[:, -2:]
    distances = (places - places[kernel.argmax()]).square().sum(1)
    far = kernel.flatten()[distances >= distances.kthvalue(math.ceil((1 - _FARTHEST_SHARE) * len(distances))).values]
    deviations = (far - far.median()).abs()
    noise = _MAD_TO_STD * deviations.median()
    # The median of whole counts is too coarse, so the values near it are averaged.
    return kernel - far[deviations <= _SIGNIFICANT * noise].mean(), noise.item()


def _above_noise(kernel: Tensor, noise: float) -> Tensor:
    """Keep the values that stand out alone, or as a group. Clipping the noise at zero would leave a haze."""
    rest = kernel
    for side in _BOX_SIDES:
        sums = rest
        for axis in range(kernel.ndim):
            sums = torch.nn.functional.pad(sums.movedim(axis, -1), (side // 2,) * 2).unfold(-1, side, 1).sum(-1)
            sums = sums.movedim(-1, axis)
        rest = rest * (sums <= _SIGNIFICANT * noise * side ** (kernel.ndim / 2))
    return (kernel - rest).clamp_min(0)


def _shifted(kernel: Tensor, shifts: Tensor) -> Tensor:
    """Move by fractions of a pixel in the Fourier domain, where interpolation does not widen the peak."""
    for axis, shift in enumerate(shifts.tolist()):
        if shift:
            side = kernel.shape[axis]
            phase = torch.exp(-2j * math.pi * shift * torch.fft.rfftfreq(side, dtype=kernel.dtype, device="cpu"))
            kernel = torch.fft.irfft(torch.fft.rfft(kernel.movedim(axis, -1)) * phase, side).movedim(-1, axis)
    return kernel
