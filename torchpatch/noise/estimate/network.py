"""A network that reads the noise from a set of blocks. `train/noise_reader.py` trains it.

Each block gives an estimate of the noise's log variance and a precision. One weighted ridge regression combines them
into a level, a curve over brightness and a map over the frame. No formula tells texture from noise, so the network
supplies the estimates, the precisions and the ridges. It does so three times, and sees how the last fit went.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout, gelu, softplus

from torchpatch.noise.estimate.features import BAND_EDGES, BANDS, Features
from torchpatch.weights import load_weights

QUESTIONS = ("clean", "linked", "white", "curved", "uneven", "clipped")
_INPUTS, _WIDTH, _POOLS, _CONTEXT, _ROUNDS = 220, 96, 3, 96, 3
_CURVE_TERMS = 10
_MAP_DEGREES = [(down, degree - down) for degree in range(1, 5) for down in range(degree + 1)]


class Reading(NamedTuple):
    """Log variances are in the image's units. Each field starts with the frames' axis."""

    level: Tensor
    """The median of the log variance, averaged over the blocks, given that there is noise."""
    margins: Tensor
    """How far below and above `level` its 5th and 95th percentiles lie."""
    curve: Tensor
    map: Tensor
    """What brightness and place add to `level` at each block."""
    local: Tensor
    """Each block's log variance as its own pixels show it, and the log of its error: `(..., N, 2)`."""
    log_spectra: Tensor
    """`(..., 3, 49)`: the power in the plane and in the two opponent colours, over the variance."""
    odds: Tensor
    """The log odds of each of the `QUESTIONS`."""


def band_shares() -> Tensor:
    """The share of all frequencies that lies in each band, `(49,)`."""
    widths = torch.tensor(BAND_EDGES).float().diff() / BAND_EDGES[-1]
    return widths.outer(widths).flatten()


def _ranks(values: Tensor, weights: Tensor) -> Tensor:
    order = values.argsort(stable=True)
    shares = weights.gather(-1, order) / weights.sum(-1, keepdim=True)
    return torch.empty_like(shares).scatter(-1, order, shares.cumsum(-1) - shares / 2)


def _unit_range(values: Tensor) -> Tensor:
    low, high = values.aminmax(dim=-1, keepdim=True)
    return ((values - low) / (high - low)).nan_to_num().float()


def brightness_scale(features: Features) -> Tensor:
    """The mean of value and rank, both from 0 to 1. Rank alone would give a dark frame's few bright blocks no say."""
    return (_unit_range(features.brightness) + _ranks(features.brightness, features.weights)) / 2


def curve_terms(brightness: Tensor, scale: Tensor) -> Tensor:
    """The logs of four Poisson-Gaussian laws, and six bumps for a camera's tone curve."""
    laws = (_unit_range(brightness)[..., None] * 10 ** torch.arange(4)).log1p() / (1 + torch.arange(4).float() / 2)
    return torch.cat([laws, (-((5 * scale[..., None] - torch.arange(6)) ** 2) / 2).exp()], -1)


def map_terms(places: Tensor) -> Tensor:
    """Products of Legendre polynomials, down and across."""
    down, across = torch.special.legendre_polynomial_p(2 * places[..., None] - 1, torch.arange(5)).unbind(-2)
    return torch.stack([down[..., row] * across[..., column] for row, column in _MAP_DEGREES], -1)


def regress(terms: Tensor, estimates: Tensor, precisions: Tensor, ridges: Tensor) -> Tensor:
    """The one rule that combines estimates: the weights of `(..., N, T)` terms that fit best under a Gaussian prior."""
    weighted = (terms * precisions[..., None]).mT.double()
    matrix = weighted @ terms.double() + torch.diag_embed(ridges)
    return torch.linalg.solve(matrix, weighted @ estimates[..., None].double())[..., 0].float()


class _Round(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.mix, self.update = nn.Linear(_WIDTH, _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.misfit, self.context = nn.Linear(9, _WIDTH, bias=False), nn.Linear(_CONTEXT, _WIDTH, bias=False)
        self.blocks = nn.Linear(_WIDTH, _POOLS + 2)
        self.pool, self.think = nn.Linear(_POOLS * (_WIDTH // 2 + 1), _CONTEXT), nn.Linear(_CONTEXT, _CONTEXT)
        self.ridges = nn.Linear(_CONTEXT, _CURVE_TERMS + sum(_MAP_DEGREES[-1]))

    def forward(self, state: Tensor, misfit: Tensor, context: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
        hidden = gelu(self.mix(state) + self.misfit(misfit) + self.context(context)[:, None])
        state = state + self.update(hidden)
        outputs = self.blocks(state).float()
        shares = weights[..., None] * (outputs[..., :_POOLS].sigmoid() + 1e-4)
        totals = shares.sum(1)
        means = (shares / totals[:, None]).mT @ hidden[..., : _WIDTH // 2]
        thought = gelu(self.pool(torch.cat([means.flatten(1), totals.log() / 3], 1)) + context)
        context = context + self.think(dropout(thought, 0.05, self.training))
        return state, context, outputs[..., _POOLS:], shares[..., 0] / totals[:, :1], self.ridges(context).float()


class NoiseNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(_INPUTS, _WIDTH)
        self.rounds = nn.ModuleList(_Round() for _ in range(_ROUNDS))
        self.summary = nn.Sequential(nn.Linear(_CONTEXT + 3 * BANDS + 2, 2 * _CONTEXT), nn.GELU(), nn.Dropout(0.1))
        self.own, self.hint, self.local = (
            nn.Linear(_WIDTH, _WIDTH // 2),
            nn.Linear(_CONTEXT, _WIDTH // 2),
            nn.Linear(_WIDTH // 2, 2),
        )
        self.frame = nn.Linear(2 * _CONTEXT, 3 + len(QUESTIONS) + 6 * BANDS)

    def forward(self, features: Features) -> Reading:
        weights = features.weights / features.weights.sum(1, keepdim=True)

        def mean(values: Tensor) -> Tensor:
            return (weights[..., None] * values).sum(1, keepdim=True)

        scale = brightness_scale(features)
        terms = torch.cat([curve_terms(features.brightness, scale), map_terms(features.places)], 2)
        terms = torch.cat([torch.ones_like(terms[..., :1]), terms - mean(terms)], 2)
        ridge_of_term = [*range(_CURVE_TERMS), *(_CURVE_TERMS - 1 + sum(degrees) for degrees in _MAP_DEGREES)]

        origin = mean(features.energy[..., None])[..., 0]
        energy, embedded = features.energy - origin, self.embed(features.shapes)
        state = embedded
        level, context = torch.zeros_like(origin), origin.new_zeros(len(origin), _CONTEXT)
        curve = by_place = torch.zeros_like(energy)
        quietness = _ranks(energy, weights)
        for each in self.rounds:
            excess = energy - level - curve - by_place
            misfit = [excess / 3, (2 * excess).tanh(), energy / 3, curve, by_place, by_place.abs(), curve.abs()]
            state, context, outputs, shares, ridges = each(
                state, torch.stack([*misfit, 2 * scale - 1, 2 * quietness - 1], 2), context, weights
            )
            ridges = nn.functional.pad((6 * (ridges / 3).tanh() - 3).exp()[:, ridge_of_term], (1, 0))
            precisions = weights * (6 * (outputs[..., 1] / 3).tanh()).exp()
            precisions = precisions / precisions.sum(1, keepdim=True)
            estimates = energy + 3 * outputs[..., 0]
            parts = terms * regress(terms, estimates, precisions, ridges)[:, None]
            level, curve, by_place = (part.sum(2) for part in parts.tensor_split([1, 1 + _CURVE_TERMS], 2))

        fit = level + curve + by_place
        spectra = 3 * (shares[:, None] @ features.shapes)[:, 0, : 3 * BANDS] + (shares * (energy - fit)).sum(1, True)
        sizes = [(mean(part[..., None] ** 2)[:, 0] + 1e-4).sqrt() for part in (curve, by_place)]
        outputs_of_frame = self.frame(self.summary(torch.cat([context, spectra / 3, *sizes], 1))).float()
        shift, margins, odds, trust, correction = outputs_of_frame.split(
            [1, 2, len(QUESTIONS), 3 * BANDS, 3 * BANDS], 1
        )
        # Each band follows its own measurement as far as the network trusts it.
        log_spectra = (trust.sigmoid() * spectra + correction).unflatten(1, (3, BANDS))
        change, log_error = self.local(gelu(self.own(embedded) + self.hint(context)[:, None])).float().unbind(2)
        local = torch.stack([features.energy + 3 * change, 2 * log_error - 1], 2)
        return Reading(
            (origin + level[:, :1] + shift)[:, 0],
            softplus(2 * margins - 1),
            curve,
            by_place,
            local,
            log_spectra,
            3 * odds,
        )


@functools.cache
def _network() -> NoiseNetwork:
    with torch.random.fork_rng([]), torch.inference_mode(False):  # an estimate must not disturb the user's seed
        network = NoiseNetwork().float()
        network.load_state_dict(load_weights("noise_reader"))
    return network.eval().requires_grad_(False)


def read(features: Features) -> Reading:
    """Run the shipped network on one frame."""
    return Reading(*(part[0] for part in _network()(Features(*(part[None] for part in features)))))
