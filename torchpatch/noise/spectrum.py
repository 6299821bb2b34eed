"""The noise's spectrum, read from the flattest blocks by a small trained network.

The flattest blocks hold noise plus some texture, and the lower the frequency the more of it is texture. No formula
separates the two, so a perceptron learns to, from simulated cameras and microscopes (`train/noise_reader.py`).
"""

import functools
import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

from torchpatch.noise.blocks import BAND_EDGES, Blocks, band_energies, band_shares, to_opponent
from torchpatch.weights import load_weights

BANDS = (len(BAND_EDGES) - 1) ** 2
LEAST_ENERGY = 1e-14

_FLATNESS_RANKS = (0, 0.04, 0.15, 0.4, 0.9)
_GROUPS = len(_FLATNESS_RANKS) - 1
_SPECTRA = _GROUPS + 2  # a channel's own groups, and two groups of the other channels
_SCALARS = 2 * _GROUPS + 5
_WIDTH = 160
_DROPOUT = 0.15
_LARGEST_TRAINED_AREA = 500  # in blocks


@dataclass(frozen=True)
class Reading:
    """What the network makes of a set of blocks, for each channel (brightness and two opponents, if there are 3)."""

    log_energies: Tensor
    """`(C, 49)`: the noise's energy in each band."""
    log_error: Tensor
    """`(C,)`: the log of the expected error in `log_variance`."""
    drawn: Tensor
    """`(C,)`: the log odds that the blocks are text or drawings, with no noise at all."""

    @property
    def log_variance(self) -> Tensor:
        return log_variance(self.log_energies)


def log_variance(log_energies: Tensor) -> Tensor:
    return (log_energies + band_shares().log()).logsumexp(-1)


class NoiseReader(nn.Module):
    """Maps `describe`'s statistics to a `Reading`."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(_SPECTRA * BANDS + _SCALARS, _WIDTH)
        self.hidden = nn.ModuleList(nn.Linear(_WIDTH, _WIDTH) for _ in range(3))
        self.head = nn.Linear(_WIDTH, 2 * BANDS + 2)

    def forward(self, spectra: Tensor, scalars: Tensor) -> Reading:
        flat = spectra[:, 1]
        level = log_variance(flat)[:, None]
        shape = flat - level
        others = (spectra - flat[:, None]).clamp(-8, 8)
        inputs = [shape.clamp_min(-12) / 2, others[:, 0], others[:, 2:].flatten(1) / 2, scalars, (level + 8) / 3]
        state = self.embed(torch.cat(inputs, 1))
        for layer in self.hidden:
            state = state + layer(nn.functional.dropout(nn.functional.gelu(state), _DROPOUT, self.training))
        correction, trust, log_error, drawn = self.head(nn.functional.gelu(state)).split([BANDS, BANDS, 1, 1], 1)
        # Each band follows its own measurement as far as the network trusts it.
        return Reading(level + trust.sigmoid() * shape + correction, log_error[:, 0], drawn[:, 0])


def describe(blocks: Blocks, scale: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Rank blocks by flatness and return the statistics of each group: log spectra, `(C, 6, 49)`, and `(C, 12)` more.

    `scale`, `(C, N)`, is each block's relative noise level, which is divided out first.
    """
    pixels = to_opponent(blocks.pixels if scale is None else blocks.pixels / scale[..., None, None])
    channels, count = pixels.shape[:2]
    energies = band_energies(pixels) + LEAST_ENERGY
    order = _texture(energies).argsort(stable=True)
    groups = [order[int(low * count) : int(high * count) + 1] for low, high in pairwise(_FLATNESS_RANKS)]
    own = torch.stack([energies[:, group].mean(1) for group in groups], 1).log()
    others = own if channels == 1 else torch.stack([own[1:].mean(0), own[0], own[0]])

    # Text and drawings have rare, large steps between runs of equal pixels; noise has neither.
    steps = (pixels[..., 1::2, 1:] - pixels[..., ::2, :-1]).square().flatten(2)
    power = steps.mean(2, keepdim=True) + LEAST_ENERGY
    shapes = torch.stack(
        [(steps / power).square().mean(2).clamp_min(1).log() - 1, 4 * (steps < 1e-6 * power).float().mean(2)]
    )
    area = math.log(min(count * blocks.area, _LARGEST_TRAINED_AREA)) / 2 - 1.5
    context = torch.tensor([[area, blocks.usable_share, channels == 3, index > 0] for index in range(channels)])
    scalars = torch.cat([*(shapes[..., group].mean(2).T for group in groups), context.to(own)], 1)
    return torch.cat([own, others[:, 1:3]], 1), scalars


def _texture(energies: Tensor) -> Tensor:
    """Each block's energy over that of the quietest quarter, band by band, so that the noise's colour cancels."""
    total = energies.sum((0, 2))
    quiet = energies[:, total <= total.quantile(0.25)].mean(1, keepdim=True)
    quiet = quiet + 1e-3 * quiet.mean()
    return ((energies / quiet) @ band_shares().sqrt()).sum(0)


@functools.cache
def _trained_reader() -> NoiseReader:
    with torch.device("meta"):  # draws no random numbers, so the user's seed is not disturbed
        reader = NoiseReader()
    reader.load_state_dict(load_weights("noise_reader"), assign=True)
    return reader.float().eval().requires_grad_(False)


def read_noise(blocks: Blocks, scale: Tensor | None = None) -> Reading:
    return _trained_reader()(*describe(blocks, scale))
