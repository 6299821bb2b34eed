"""A lower bound on the sharp image, which stops the dark rings around stars, beads and lamps."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchpatch.denoisers.deblur.solver import Problem
from torchpatch.ops.grid import mirror_index, sliding

_CELL, _CELLS_A_BLOCK = 4, 6
_WIDEST_PSF_A_BLOCK = 48
_DEEPEST_NOISE = 3  # the lowest of a window's cells, in their standard deviations
_SLACK = 0.7  # under the median, in the same unit. With less, the bound would lift a plain sky
_HIDDEN_DEPTH = 12  # how many times deeper than it looks a dark detail may be, on a plain background
_LEAST_APERTURE, _FAINTEST_SOURCE, _MOST_CHANGE = 4.0, 0.05, 0.5  # in pixels, in sigmas, and as a share


def block_side(psf_side: int) -> int:
    """The bound is constant over blocks of this side."""
    return _CELL * _CELLS_A_BLOCK * -(-psf_side // _WIDEST_PSF_A_BLOCK)


def find_floor(blurred: Tensor, sigma: Tensor, psf_side: int) -> Tensor:
    """Return a map that broadcasts to an image or a volume. It is the same on all pages.

    Around each block, `dip` is how far the darkest part lies under the median, beyond what noise explains. Among
    sources on a background there is none, and the bound is the background. The larger the dip's share of the whole
    range, the more likely the blur hides dark detail, and the bound falls far under it.
    """
    side, (height, width) = block_side(psf_side), blurred.shape[-2:]

    def windows(image: Tensor) -> Tensor:
        """The means of the cells in 3×3 blocks, `(B, C, rows, columns, cells)`."""
        for axis, length in ((-2, height), (-1, width)):
            places = torch.arange(-side, length + -length % side + side, device=image.device)
            image = image.index_select(axis, mirror_index(places, length))
        cells = avg_pool2d(image.flatten(1, -3), _CELL).unflatten(1, (image.shape[1], -1))
        for axis in (3, 4):
            cells = sliding(cells, axis=axis, size=3 * side // _CELL, step=side // _CELL)
        return cells.movedim(2, -1).flatten(4)

    ordered = windows(blurred).sort(stable=True).values
    low, median, high = (ordered.select(-1, rank) for rank in (0, ordered.shape[-1] // 2, -1))
    is_even = sigma.shape[2:].numel() == 1
    noise = (sigma.flatten(2)[..., None] if is_even else windows(sigma.expand_as(blurred)).amin(-1)) / _CELL
    dip = (median - low - _DEEPEST_NOISE * noise).clamp_min(0)
    floor = median - _SLACK * noise - dip - _HIDDEN_DEPTH * dip * (dip / torch.where(dip > 0, high - low, 1))
    for axis, length in ((-2, height), (-1, width)):
        floor = floor.index_select(axis, torch.arange(length, device=floor.device) // side)
    return floor if blurred.ndim == 4 else floor[:, :, None]


def with_flux_kept(estimate: Tensor, problem: Problem, is_measured: Tensor, sigma: Tensor) -> Tensor:
    """Scale each source until, blurred, it has the light that was measured around it. The rest stays as it is.

    Without its dark ring, a source that is still too wide holds too much light. This is a step of Richardson and
    Lucy's iteration, on the peaks alone and over an aperture about three times as wide as the PSF.
    """
    canvas = problem.canvas
    squares = [each.square() for each in canvas.frequencies(sigma)]
    aperture = problem.power**4 * torch.exp(-2 * (math.pi * _LEAST_APERTURE) ** 2 * sum(squares[1:], squares[0]))

    def around(image: Tensor) -> Tensor:
        return canvas.image(aperture * canvas.spectrum(image))

    light = estimate - problem.floor
    peaks = (light - 2 * around(light).clamp_min(0)).clamp_min(0)
    residual = is_measured * (problem.blurred - canvas.image(problem.transfer * canvas.spectrum(estimate)))
    if problem.saturated is not None:
        residual = residual.masked_fill(problem.saturated, 0)
    change = around(residual) / (around(peaks).clamp_min(0) + _FAINTEST_SOURCE * sigma)
    return estimate + peaks * change.clamp(-_MOST_CHANGE, _MOST_CHANGE)
