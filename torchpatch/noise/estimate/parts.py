"""The parts of a model, from what the network has read at each block."""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchpatch.noise.estimate.blocks import SIDE, Blocks
from torchpatch.noise.estimate.channel import FREQUENCIES, KNOTS, MAP_SIDE
from torchpatch.noise.estimate.features import BAND_EDGES, Features
from torchpatch.noise.estimate.network import Reading, brightness_scale, curve_terms, read, regress

_MAP_REACH = 4  # in steps of the blocks' grid
_MAP_TOLERANCE = 0.5  # in the log variance: how far a block may lie from a smooth map, short of a seam


def fit_page_offsets(features: Features, pages: Tensor) -> Tensor:
    """Read each page alone. Return how far its log variance is from the others', beyond what brightness explains."""
    estimates, margins = torch.empty_like(features.energy), torch.empty(int(pages.max()) + 1)
    for page in range(len(margins)):
        reading = read(Features(*(part[pages == page] for part in features)))
        estimates[pages == page], margins[page] = reading.level + reading.curve, reading.margins.sum()
    terms = torch.cat([one_hot(pages), curve_terms(features.brightness, brightness_scale(features))], 1)
    precisions = (margins**-2 / pages.bincount())[pages]
    offsets = regress(terms, estimates - estimates.mean(), precisions, torch.ones(terms.shape[1]))[: len(margins)]
    offsets = offsets - offsets.median()
    return offsets * (offsets.abs() > margins)


def fit_curve(features: Features, log_variances: Tensor, brightest: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the knots, and the sigma at each. The middle knot is a typical value, and the last is the brightest."""
    order = features.brightness.argsort(stable=True)
    by_block = features.brightness, brightness_scale(features), log_variances
    brightness, scale, logs = (each[order].double().numpy() for each in by_block)
    values = np.interp(np.linspace(0, 1, KNOTS - 1), scale, brightness)
    variances = np.exp(np.interp(values, brightness, logs))
    # Beyond the brightest block, the variance goes on rising as it did from the typical one.
    gain = max(0, variances[-1] - variances[KNOTS // 2]) / (
        values[-1] - values[KNOTS // 2] + variances[-1] ** 0.5 / SIDE
    )
    last = max(brightest, values[-1])
    return np.append(values, last), np.sqrt(np.append(variances, variances[-1] + gain * (last - values[-1])))


def fit_map(blocks: Blocks, kept: Tensor, features: Features, reading: Reading, even: Tensor) -> np.ndarray:
    """Return the factor on the variance, over the `even` log variances that the level and the curve give.

    It is a plane through the blocks' own estimates around each place, but not across a seam. Where texture hides the
    noise, the smooth map of the whole frame stands in. No block holds more noise than its weakest band allows.
    """
    own, errors, smooth = reading.local[:, 0] - even, reading.local[:, 1].exp(), reading.map
    own = own.maximum(smooth).minimum(features.least_energy - reading.log_spectra[0].min() - even + _MAP_TOLERANCE / 3)
    sums = own.new_zeros(2, len(kept))
    sums[:, kept] = torch.stack([own / errors**2 + smooth / _MAP_TOLERANCE**2, errors**-2 + _MAP_TOLERANCE**-2])
    sums = sums.view(2, -1, len(blocks.rows), len(blocks.columns)).mean(1)
    (rows, down), (columns, across) = _neighbours(blocks.rows), _neighbours(blocks.columns)
    totals, precisions = sums[:, rows[:, None, :, None], columns[:, None]].flatten(3)
    estimates = totals / (precisions + 1e-9)
    offsets = torch.stack(torch.broadcast_tensors(down[:, None, :, None], across[:, None]), -1).flatten(2, 3)
    terms, distances = torch.cat([torch.ones_like(offsets[..., :1]), offsets], 3), offsets.square().sum(3)
    nearest = precisions * (distances.amin(2, True) - distances).exp()
    plane = (nearest * estimates).sum(2, True) / (nearest.sum(2, True) + 1e-9)
    for _ in range(2):
        weights = (
            precisions * (-2 * distances / _MAP_REACH**2).exp() / (1 + ((estimates - plane) / _MAP_TOLERANCE) ** 4)
        )
        fitted = regress(terms, estimates, weights, torch.tensor([1e-2, 1e2, 1e2]))
        plane = (terms * fitted[:, :, None]).sum(3)
    return fitted[..., 0].double().exp().numpy()


def _neighbours(centres: Tensor) -> tuple[Tensor, Tensor]:
    """Along one axis: the blocks around each cell of the map, and their offsets from it in steps of their grid."""
    cells, count = (torch.arange(MAP_SIDE).float() + 0.5) / MAP_SIDE, min(2 * _MAP_REACH + 1, len(centres))
    places = (cells - centres[0]) / (centres[1] - centres[0] if count > 1 else 1)
    index = (places.round().long() - _MAP_REACH).clamp(0, len(centres) - count)[:, None] + torch.arange(count)
    return index, index - places[:, None]


def fit_spectra(log_bands: Tensor) -> np.ndarray:
    """From `(C, 49)` bands to `(C, 17, 17)` evenly spaced frequencies, with a mean of 1."""
    centres = [(low + high - 1) / 2 for low, high in pairwise(BAND_EDGES)]
    matrix = np.stack([np.interp(range(FREQUENCIES), centres, row) for row in np.eye(len(centres))])
    spectra = np.exp(matrix.T @ log_bands.double().numpy().reshape(-1, len(centres), len(centres)) @ matrix)
    shares = np.r_[0.5, np.ones(FREQUENCIES - 2), 0.5] / (FREQUENCIES - 1)
    return np.asarray(spectra / (shares @ spectra @ shares).mean())


def find_limits(pixels: Tensor) -> tuple[float, float]:
    """The least and the largest value, where values pile up on them, and else infinity."""
    levels, tallies = np.unique(pixels.numpy(), return_counts=True)
    low, high = (ends[0] > 2 * ends[1:4].max(initial=SIDE) for ends in (tallies, tallies[::-1]))
    return (float(levels[0]) if low else -math.inf), (float(levels[-1]) if high else math.inf)
