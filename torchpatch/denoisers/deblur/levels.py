"""The levels between which `Deblur` works: an image's contrast, and the least noise that it is safe to assume."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.denoisers.deblur.canvas import Canvas
from torchpatch.denoisers.deblur.solver import Problem
from torchpatch.denoisers.missing import estimate_sigma_with_gaps
from torchpatch.noise.spread import centre_and_spread
from torchpatch.noise.white import estimate_sigma

_LEAST_SIGMA, _LEAST_LEVEL = 0.01, 0.1  # for the fit and for the denoiser, as shares of the typical sigma
_LEAST_NOISE = 5e-4  # as a share of the contrast. With none, the inverse of a blur has no bound
_HARMLESS_VOXELS, _MOST_LOST_CONTRAST = 64, 24  # chosen on simulated filaments, shells and tissue
_SPARSE_CONTRAST = 2.5  # over the spread. A photograph's is under 2
_PSF_ERROR = 0.035  # as a share of the image's spread
_JPEG_BLOCK, _LEAST_BLOCKS = 8, 4
_LEAST_BLOCKING = 1.3  # noise alone makes the phases differ by less
_NOISE_OVER_STEPS = 0.33  # JPEG's error over the excess of the third differences at its blocks' edges


class Noise(NamedTuple):
    """A map of sigma, as the two steps see it."""

    typical: Tensor
    weights: Tensor
    """On the canvas: the typical variance over each pixel's, and 0 where nothing was measured."""
    unevenness: Tensor
    """The sigma over the typical one, averaged over the pixels that each sharp pixel's light has reached."""

    @classmethod
    def of(cls, problem: Problem, valid: Tensor, sigma: Tensor, typical: Tensor) -> "Noise":
        canvas, ratio = problem.canvas, (sigma / typical).clamp_min(_LEAST_SIGMA)
        weights = canvas.embed(valid / ratio.square())
        if ratio.shape[2:].numel() > 1:
            spectrum = canvas.spectrum(canvas.extend(ratio.expand(-1, -1, *valid.shape[2:])))
            ratio = canvas.image(problem.power * spectrum)
        return cls(typical, weights, ratio.clamp_min(_LEAST_LEVEL))

    def at(self, progress: float, canvas: Canvas) -> tuple[Tensor, Tensor]:
        """The weights of the fit, and the factor on the denoiser's sigma, which ends at each place's own noise.

        The pull should fall with that factor's square. It must be even, so the weights rise instead.
        """
        factor = self.unevenness**progress
        return self.weights * factor.square(), canvas.near_frame(factor) if factor.shape[2:].numel() > 1 else factor


def find_centre(batch: Tensor) -> Tensor:
    """Each channel's median. Subtracting it changes nothing but the rounding."""
    return _like(centre_and_spread(batch.detach().flatten(2, -2))[0], batch)


def find_scales(batch: Tensor, sigma: Tensor) -> Tensor:
    """Each image's contrast and typical sigma, as two channels. The contrast is the larger, and both are above 0."""
    contrast = _contrast(batch.flatten(2, -2))
    typical = torch.maximum(sigma.flatten(2, -2).mean((1, 2, 3), keepdim=True), _LEAST_NOISE * contrast)
    typical = torch.where(typical > 0, typical, 1)
    return _like(torch.cat([contrast.maximum(typical), typical], 1), batch)


def is_sparse(batch: Tensor) -> bool:
    """Whether an image is a few sources on a background."""
    rows = batch[..., :: 1 + batch.shape[2] // 1024, :]
    return bool((_contrast(rows) > _SPARSE_CONTRAST * centre_and_spread(rows)[1]).all())


def lost_contrast(psf: Tensor) -> Tensor:
    """The factor on a volume's contrast, for a normalised `(B, C, d, h, w)` PSF. It is 1 for any 2-D one.

    A wide 3-D PSF turns a filament into a faint haze, so the sharp volume has far more contrast than the blurred one.
    """
    if psf.ndim < 5 or psf.shape[2] == 1:
        return psf.new_ones(())
    voxels = 1 / psf.square().sum((2, 3, 4), keepdim=True).mean(1, keepdim=True)
    return (voxels / _HARMLESS_VOXELS).clamp(1, _MOST_LOST_CONTRAST)


def measure_sigma(batch: Tensor, *, has_gaps: bool = False, deblurs: bool = True) -> Tensor:
    """The white noise of images or volumes, `(B,)`. For deblurring, it is at least `least_sigma`."""
    montage = batch.detach().flatten(2, -2)
    sigma = estimate_sigma_with_gaps(montage, montage.isfinite()) if has_gaps else estimate_sigma(montage)
    return sigma.maximum(least_sigma(montage).flatten()) if deblurs else sigma


def _like(values: Tensor, batch: Tensor) -> Tensor:
    return values if batch.ndim == 4 else values[..., None]


def _contrast(batch: Tensor) -> Tensor:
    """The fourth root of each image's fourth central moment, `(B, 1, 1, 1)`. Unlike a spread, it sees a few stars."""
    known = batch.isfinite()
    share = known.to(batch.dtype).mean((2, 3), keepdim=True).clamp_min(torch.finfo(batch.dtype).eps)
    values = torch.where(known, batch, 0)
    deviations = torch.where(known, values - values.mean((2, 3), keepdim=True) / share, 0)
    unit = deviations.detach().abs().amax((1, 2, 3), keepdim=True)  # keeps the power within float32
    moment = ((deviations / torch.where(unit > 0, unit, 1)).square().square() / share).mean((1, 2, 3), keepdim=True)
    return unit * torch.where(unit > 0, moment, 1) ** 0.25


def least_sigma(batch: Tensor) -> Tensor:
    """The noise that an inexact PSF and JPEG compression stand for, `(B, 1, 1, 1)`.

    Neither shows in flat areas or at the highest frequencies, where noise is measured, but deblurring amplifies both.
    """
    spread = centre_and_spread(batch)[1]
    if min(batch.shape[2:]) < _LEAST_BLOCKS * _JPEG_BLOCK + 3:
        return _PSF_ERROR * spread
    excess = torch.minimum(_blocking(batch), _blocking(batch.mT))
    return torch.maximum(_PSF_ERROR * spread, _NOISE_OVER_STEPS * excess.sqrt())


def _blocking(batch: Tensor) -> Tensor:
    """How much rougher than the typical one of the eight phases the roughest is. A blurred image has no such steps."""
    steps = batch.diff(3).nan_to_num(0, 0, 0).square().mean((1, 2))
    by_block = steps[:, : steps.shape[1] // _JPEG_BLOCK * _JPEG_BLOCK].unflatten(1, (-1, _JPEG_BLOCK))
    # A mean would take one strong edge for the grid, so the blocks' median is used.
    excess = by_block - _LEAST_BLOCKING * by_block.sort(dim=2, stable=True).values[..., _JPEG_BLOCK // 2, None]
    return excess.sort(dim=1, stable=True).values[:, excess.shape[1] // 2].amax(1).clamp_min(0).view(-1, 1, 1, 1)
