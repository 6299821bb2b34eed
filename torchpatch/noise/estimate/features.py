"""What the network is told of each block. Nothing here depends on the image's units."""

import functools
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.backends.precision import matmul
from torchpatch.noise.colour import opponent_basis
from torchpatch.noise.estimate.blocks import SIDE, without_spikes
from torchpatch.noise.white import dct_matrix

BAND_EDGES = (0, 1, 2, 3, 5, 8, 12, 16)  # DCT indices along each axis; index k is k / 32 cycles a pixel
BANDS = (len(BAND_EDGES) - 1) ** 2
CORE = (..., slice(SIDE // 4, -SIDE // 4), slice(SIDE // 4, -SIDE // 4))
_PATCH_SIDE, _PATCH_STARTS = 5, (0, 4, 7, 11)
_TINY = 1e-12  # in units of the image's range, squared. Single precision resolves little less


class Features(NamedTuple):
    """Each field starts with the blocks' axis. The network also takes a batch of frames, with an axis before that."""

    shapes: Tensor
    """Log energies less `energy`, and other statistics. The first 3 × 49 are spectra: the plane's and the colours'."""
    energy: Tensor
    """The log of a variance that is typical of the block's fine detail, in the image's units."""
    brightness: Tensor
    """The mean of the block's core, in the image's units."""
    places: Tensor
    weights: Tensor

    @property
    def least_energy(self) -> Tensor:
        """The log energy where a scene adds least: in the finest band, and along the last principal components."""
        return self.energy + 3 * self.shapes[..., [BANDS - 1, 3 * BANDS + 28]].mean(-1)


def band_energies(pixels: Tensor, edges: tuple[int, ...] = BAND_EDGES) -> Tensor:
    """Return the mean square of each block's DCT in bands, `(..., bands)`. White noise gives σ² in all of them."""
    return _in_bands(_dct(pixels).square(), edges)


def measure(pixels: Tensor, places: Tensor, area: float, usable_share: float) -> Features:
    """Measure usable blocks of one or three channels. Three become brightness and two opponent colours."""
    tamed = without_spikes(pixels)
    low, high = tamed.amin((0, 2, 3)).double(), tamed.amax((0, 2, 3)).double()
    unit = float(high.quantile(0.99, interpolation="lower") - low.quantile(0.01, interpolation="higher")) or 1.0
    corners = tamed[..., :1, :1]
    tamed = ((tamed - corners) / unit).clamp(-1e4, 1e4).float()
    means = corners[..., 0, 0].double() / unit + tamed[CORE].mean((2, 3))
    tamed = tamed - tamed.mean((2, 3), keepdim=True)
    planes = tamed if len(pixels) == 1 else matmul(opponent_basis(tamed), tamed.flatten(1)).view_as(tamed)
    own, brightness = pixels[len(pixels) // 2], means.mean(0)

    powers = _dct(planes).square()
    powers[..., 0, 0] = (powers[..., 0, 1] + powers[..., 1, 0]) / 2  # a block's mean is the picture's
    spectra = (_in_bands(powers, BAND_EDGES) + _TINY).log().transpose(0, 1).flatten(1)
    geometric = _in_bands((powers[0] + _TINY).log(), (0, 4, 9, 16))  # such a mean ignores the few peaks of a lattice
    core = (band_energies(planes[0][CORE], (0, 2, 4, 6, 8)) + _TINY).log()
    patches = _principal_energies(planes[0])
    energy = patches[:, :4].mean(1, keepdim=True)
    spectra, finer = (
        (each - energy).clamp(-12, 12) / 3 for each in (spectra, torch.cat([geometric, core, patches], 1))
    )

    # The variances that rounding, photon counts and speckle would give, and that of the whole range.
    step = np.diff(np.unique(own[:: 1 + len(own) // 64].double().numpy())).min(initial=unit) / unit
    light = (brightness - float(own.min()) / unit).clamp_min(_TINY).float()
    ones = torch.ones_like(light)
    laws = torch.stack([float(step) ** 2 * ones + _TINY, step * light + _TINY, light**2, ones], 1).log()
    size = math.log(min(area * usable_share, 256**2)) / 2 - 4.5
    frame = ones[:, None] * ones.new_tensor([size, usable_share, len(pixels) == 3])
    others = finer, (laws - energy).clamp(-6, 16) / 5, _moments(planes[0]), _flat_shares(own), frame
    shapes = torch.cat([pad(spectra, (0, (3 - len(pixels)) * BANDS)), *others], 1)
    return Features(shapes, energy[:, 0] + 2 * math.log(unit), unit * brightness, places, ones)


def _dct(pixels: Tensor) -> Tensor:
    return _along_both_axes(dct_matrix(pixels.shape[-1], pixels), pixels)


def _along_both_axes(matrix: Tensor, blocks: Tensor) -> Tensor:
    return matmul(matmul(blocks, matrix.T).mT.contiguous(), matrix.T).mT


def _in_bands(values: Tensor, edges: tuple[int, ...]) -> Tensor:
    index = torch.arange(edges[-1])
    means = torch.stack([((low <= index) & (index < high)) / (high - low) for low, high in pairwise(edges)])
    return _along_both_axes(means.to(values), values).flatten(-2)


def _principal_energies(plane: Tensor) -> Tensor:
    """Measure 16 small patches of each block along the frame's principal components, in four bands.

    A scene fills the first components, and white noise fills all alike. Return the log energies in the flattest, the
    central, the darkest and the brightest patches and in all, and the log of the squared range of their means.
    """
    index = (torch.tensor(_PATCH_STARTS)[:, None] + torch.arange(_PATCH_SIDE)).flatten()
    index = (SIDE * index[:, None] + index).view(4, _PATCH_SIDE, 4, _PATCH_SIDE).transpose(1, 2).flatten()
    patches = plane.flatten(1).index_select(1, index).view(len(plane), 16, -1)
    means = patches.mean(2)
    details = (patches - means[..., None]).flatten(0, 1)
    power = details.square().sum(1, keepdim=True)
    scaled = details / (power + power[::7].median() + _TINY).sqrt()  # so that no bright object sets the directions
    components = torch.linalg.eigh((scaled.T @ scaled).double())[1][:, 1:].flip(1).float()
    bands = (matmul(details, components).square() @ torch.eye(4).float().repeat_interleave(6, 0) / 6).view(
        len(plane), 16, 4
    )
    # White noise is independent between the bands, so choosing by the first two does not bias the others.
    by_roughness, by_brightness = (
        torch.from_numpy(key.numpy().argsort(kind="stable")) for key in ((bands[..., :2] + _TINY).log().sum(2), means)
    )
    centre = torch.tensor([5, 6, 9, 10]).expand(len(plane), -1)
    groups = [by_roughness[:, :8], by_roughness[:, :2], centre, by_brightness[:, :4], by_brightness[:, -4:]]
    energies = [bands.gather(1, group[..., None].expand(-1, -1, 4)).mean(1) for group in groups]
    logs = torch.cat([(torch.cat([*energies, bands.mean(1)], 1) + _TINY).log(), (bands + _TINY).log().mean(1)], 1)
    return torch.cat([logs, ((means.amax(1) - means.amin(1)).square()[:, None] + _TINY).log()], 1)


def _moments(plane: Tensor) -> Tensor:
    """Skewness and kurtosis at three scales. Gaussian noise has neither, but stars, strokes and few photons do."""
    curvature = plane[:, 1:-1, 1:-1].add(
        (plane[:, :-2] + plane[:, 2:])[..., 1:-1].add_(plane[:, 1:-1, :-2]).add_(plane[:, 1:-1, 2:]), alpha=-1 / 4
    )
    moments = []
    for detail in (plane.flatten(1), curvature.flatten(1), plane.diff(dim=1).diff(dim=2).flatten(1)):
        squares = detail.square()
        variance, fourth = squares.mean(1) + _TINY, torch.linalg.vector_norm(squares, dim=1).square() / detail.shape[1]
        third = squares.mul_(detail).mean(1)
        moments += [(third / variance**1.5).asinh(), (fourth / variance**2).clamp_min(1).log() - 1]
    return torch.stack(moments, 1)


def _flat_shares(plane: Tensor) -> Tensor:
    """The shares of each block and of its core that are constant, and that lie at the least and the largest value."""
    values = plane.contiguous().numpy()  # NumPy compares several times as fast as torch
    flat, is_constant = values.reshape(-1), np.zeros(values.shape, bool)
    corner, *others = (flat[step : len(flat) - SIDE - 1 + step] for step in (0, 1, SIDE, SIDE + 1))
    is_constant.reshape(-1)[: len(corner)] = functools.reduce(np.logical_and, (corner == each for each in others))
    masks = is_constant[:, :-1, :-1], values == values.min(), values == values.max()
    shares = [part.sum((1, 2), dtype=np.uint16) / part[0].size for mask in masks for part in (mask, mask[CORE])]
    return 2 * torch.from_numpy(np.stack(shares, 1)).float().sqrt()
