"""Fit one image's noise model, by choosing between three accounts of each channel.

They are photon counts, white noise as the quiet patches show it, and the trained reader's claim once it is audited.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.noise import blocks as sampling
from torchpatch.noise.audit import audit_channel, audit_colours
from torchpatch.noise.candidate import FREQUENCIES, Candidate
from torchpatch.noise.counts import fit_counts
from torchpatch.noise.drawings import blank_paper, is_drawing
from torchpatch.noise.evidence import Patches
from torchpatch.noise.lattices import shows_lattice
from torchpatch.noise.law import fit_white_noise
from torchpatch.noise.trained_fit import read_blocks
from torchpatch.noise.white import estimate_sigma

_LEAST_SIDE, _LEAST_SIDE_TO_READ = 8, 32
_PLANE_SIDE, _MOST_PLANES = 24, 500
# The reader's variance over that of the white noise, which it must pass to be preferred.
_LEAST_IF_CONFIRMED, _LEAST_IF_DOUBTED = 0.85, 3.0
_MOST_FINE_POWER = 0.5  # of a doubted spectrum, at the highest frequencies. White has 1


class Fit(NamedTuple):
    values: Tensor
    sigmas: Tensor
    spectrum: Tensor
    linked: Tensor
    limits: Tensor
    counted: Tensor


def fit_pages(pages: Tensor) -> Fit:
    """Fit one model to `(P, C, H, W)`. Its tensors are float64 or boolean, on the CPU, with no batch axis."""
    with torch.device("cpu"):
        candidates = _choose(pages)
        channels = [
            (each.values, np.sqrt(each.variances), spectrum, each.limits, each.counted)
            for each in candidates
            for spectrum in each.spectra
        ]
        values, sigmas, spectrum, limits, counted = (
            torch.tensor(np.array(part)) for part in zip(*channels, strict=True)
        )
        return Fit(values, sigmas, spectrum, torch.tensor(len(candidates) < len(channels)), limits, counted)


def _choose(pages: Tensor) -> list[Candidate]:
    """Return a candidate for each channel, or one for three linked channels."""
    side = min(pages.shape[-2:])
    if side < _LEAST_SIDE:
        return [_fit_sliver(channel) for channel in pages[:: math.ceil(len(pages) / 8)].split(1, 1)]
    planes = _sample_planes(pages)
    readings: list[Candidate | None] = [None] * len(planes)
    if side >= _LEAST_SIDE_TO_READ and not is_drawing(planes.mean(0)):
        blocks, area = sampling.sample_blocks(pages)
        blocks = sampling.with_gaps_closed(blocks)
        is_linked = sampling.channels_are_linked(blocks)
        reading = read_blocks(blocks, area) if is_linked else None
        if reading is not None and (audited := audit_colours(reading, planes)) is not None:
            return [audited]
        if reading is not None or not is_linked:  # else the reader has seen a drawing
            readings = [read_blocks(channel, area) for channel in blocks.split(1)]
    return [_fit_channel(*channel) for channel in zip(planes, readings, strict=True)]


def _sample_planes(pages: Tensor) -> np.ndarray:
    """Return `(C, N, H, W)`: the pages themselves, or pieces of them that do not overlap if they are large."""
    if pages[:, 0].numel() <= _MOST_PLANES * _PLANE_SIDE**2:
        planes = pages.transpose(0, 1).cpu()
    else:
        side = min(_PLANE_SIDE, *pages.shape[-2:])
        planes, _ = sampling.sample_blocks(pages, side=side, most=_MOST_PLANES, least_step=side | 1)
    return sampling.with_gaps_closed(planes.double().nan_to_num(math.nan, math.nan, math.nan)).numpy()


def _fit_sliver(channel: Tensor) -> Candidate:
    """A strip of a few pixels says too little for more than one level of white noise."""
    centre = channel.cpu().nanmedian().nan_to_num(0, 0, 0)
    return Candidate.constant(centre.item(), estimate_sigma(channel).median().item())


def _fit_channel(planes: np.ndarray, reading: Candidate | None) -> Candidate:
    if (counts := fit_counts(planes)) is not None:
        return counts
    patches = Patches.of(planes)
    if not len(patches) or (reading is None and blank_paper(planes) is not None):
        return Candidate.constant(0, 0)
    white = fit_white_noise(patches, np.nanmax(planes))
    if reading is None or shows_lattice(planes):
        return white
    audited, is_confirmed = audit_channel(reading, replace(patches.unclipped_at_black(), spectrum=reading.spectra[0]))
    if not is_confirmed and reading.spectra[0, FREQUENCIES // 2 :, FREQUENCIES // 2 :].mean() > _MOST_FINE_POWER:
        return white  # noise that is so nearly white would have shown in that fit
    least = (_LEAST_IF_CONFIRMED if is_confirmed else _LEAST_IF_DOUBTED) * white.variance_at(patches.brightness)
    if np.mean(audited.variance_at(patches.brightness) > least) < 0.5:
        return white
    variances = np.maximum(audited.variances, _LEAST_IF_CONFIRMED * white.variance_at(audited.values))
    return replace(audited, variances=variances, limits=white.limits)
