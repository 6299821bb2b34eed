"""The correlation model of Mohamed and Hardie (2015) and the Wiener estimates that follow from it.

Equation numbers are the paper's. A group of M patches of K pixels is an M×K matrix, so the paper's product with
`E ⊗ R` is `E @ group @ R`, and its KM×KM system is never built.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.backends.precision import matmul
from torchpatch.denoisers.psf import correlate, normalised
from torchpatch.ops.matching import Distance
from torchpatch.ops.solves import Decomposed, positive_part, product, solve_kronecker
from torchpatch.whiteness import expected_wdm, wdm

# Limits on the noise's variance over the signal's. The upper one is the floor on the signal that equation 22 asks for.
NOISE_RATIOS = [1e-6, 20.0]
DISTANCE_POWERS = {"l1": 1, "l2": 2, "l10": 10, "wdm": 4}


class Spatial(NamedTuple):
    """Correlations between the pixels of one patch, for a blurred signal of variance 1."""

    within: Tensor
    """R (equation 20): blurred with blurred, K×K."""
    cross: Tensor
    """P (equations 21 and 29): blurred with sharp, K×K."""
    sharp_variance: Tensor
    """1 / C(ρ) (equation 23)."""

    @classmethod
    def of(cls, rho: Tensor, psf: Tensor | None, side: int) -> "Spatial":
        kernel = rho.new_ones(1, 1) if psf is None else normalised(psf, rho)
        reach = [side + size - 2 for size in kernel.shape]
        rows, columns = (torch.arange(-last, last + 1, dtype=rho.dtype, device=rho.device) for last in reach)
        sharp = rho ** torch.hypot(rows[:, None], columns)  # 16
        cross = correlate(sharp, kernel.flip(0, 1))  # 17
        blurred = correlate(cross, kernel)  # 18
        pixels = torch.arange(side**2, device=rho.device)
        down, across = (side - 1 + at[:, None] - at for at in (pixels // side, pixels % side))

        def between_pixels(lags: Tensor, top: int, left: int) -> Tensor:
            places = (down + top) * lags.shape[-1] + across + left
            return lags.flatten().index_select(0, places.flatten()).view_as(places)

        within = between_pixels(blurred, 0, 0)
        variance = within.diagonal().mean()  # 24
        cross = between_pixels(cross, *(size // 2 for size in kernel.shape))
        return cls(within / variance, cross / variance, 1 / variance)

    def cross_for_centre(self, block_side: int) -> Tensor:
        """The columns of P for the central square of a patch."""
        side = math.isqrt(len(self.cross))
        inset = (side - block_side) // 2
        return (
            self.cross.unflatten(1, (side, side)).narrow(1, inset, block_side).narrow(2, inset, block_side).flatten(1)
        )


def distance_function(name: str) -> Distance:
    """The distance to the power `DISTANCE_POWERS[name]`, over its mean for a difference of unit white noise."""
    power = DISTANCE_POWERS[name]
    moment = 2 ** (power / 2) * math.gamma((power + 1) / 2) / math.sqrt(math.pi)

    def measure(difference: Tensor) -> Tensor:
        if power > 2:
            difference = difference.clamp(-1e3, 1e3)  # far enough to be unrelated, and the power stays in float32
        if name == "wdm":
            return wdm(difference, difference.new_zeros(difference.shape[-2:])) / expected_wdm(difference.shape[-1])
        return (difference.square() if power == 2 else difference.abs().pow(power)).mean((-2, -1)) / moment

    return measure


def pair_differences(patches: Tensor) -> Tensor:
    """Return each patch of a group less each earlier one: `(..., M, K)` becomes `(..., M (M - 1) / 2, K)`."""
    count = patches.shape[-2]
    later, earlier = torch.tril_indices(count, count, -1, device=patches.device)
    identity = torch.eye(count, dtype=patches.dtype, device=patches.device)
    return matmul(identity[later] - identity[earlier], patches)  # exact, and it reads each patch once


def for_all_pairs(values: Tensor, count: int) -> Tensor:
    """Arrange one value for each of the `pair_differences` as a symmetric M×M matrix, with zeros on its diagonal."""
    steps = torch.arange(count, device=values.device)
    later, earlier = torch.maximum(steps[:, None], steps), torch.minimum(steps[:, None], steps)
    places = (later * (later - 1) // 2 + earlier + 1) * (later != earlier)
    return pad(values, (1, 0)).gather(-1, places.flatten().expand(*values.shape[:-1], -1)).unflatten(-1, (count, count))


def excess_over(offset: Tensor, distances: Tensor) -> Tensor:
    return torch.where(distances > offset, distances - offset, 0.0)  # 13


def signal_variance(observed_variance: Tensor, noise_variance: Tensor) -> Tensor:
    least, most = noise_variance / NOISE_RATIOS[1], noise_variance / NOISE_RATIOS[0]
    return (observed_variance - noise_variance).clamp(least, most)  # 22


def values_per_group(channels: int, count: int, area: int) -> int:
    """The size of a group's largest tensor: its `pair_differences`, unless it has few patches."""
    return channels * area * count * max(count // 2, 4)


class Groups(NamedTuple):
    """The model of groups of patches `(B, C, N, M, K)`. The channels share the correlation between patches."""

    patches: Tensor
    between: Decomposed
    """E₊, `(B, 1, N, M, M)`."""
    signal_variance: Tensor
    noise_ratio: Tensor

    @classmethod
    def of(cls, patches: Tensor, settings: Tensor, distance: str, guide: Tensor | None = None) -> "Groups":
        """`settings` holds each group's noise variance, alpha and distance offset, `(B, N, 3)`.

        The distances are those between the patches of `guide`, if there is one.
        """
        variance, alpha, offset = settings[:, None, :, :, None, None].unbind(3)
        count, side = patches.shape[-2], math.isqrt(patches.shape[-1])
        differences = pair_differences((patches if guide is None else guide) / (2 * variance).sqrt()).unflatten(
            -1, (side, side)
        )
        powers = distance_function(distance)(differences).mean(1, keepdim=True)
        apart = powers > 0  # the root has no slope at zero
        distances = torch.where(apart, powers, 1.0).pow(1 / DISTANCE_POWERS[distance]) * apart  # 14
        between = torch.exp(excess_over(offset, for_all_pairs(distances, count)) / -alpha)  # 9
        signal = signal_variance(patches.var((-2, -1), keepdim=True, correction=min(1, count * side**2 - 1)), variance)
        return cls(patches, positive_part(between), signal, variance / signal)

    def estimate(self, within: Decomposed, cross: Tensor, rows: int) -> Tensor:
        """Estimate the first `rows` patches at the pixels that `cross` has columns for (equations 27 to 29)."""
        mean = self.patches.mean((-2, -1), keepdim=True)
        sides = torch.stack([self.patches - mean, torch.ones_like(self.patches)])
        solved = solve_kronecker(self.between, within, self.noise_ratio, sides)
        estimates, sums_of_weights = product(self.between.matrix[..., :rows, :], solved, cross)
        return mean + estimates / sums_of_weights

    def weights_and_error(self, within: Decomposed, spatial: Spatial) -> tuple[Tensor, Tensor]:
        """The weights that estimate the reference patch's centre (equation 25), and its squared error (26)."""
        target = self.between.matrix[..., :1] * spatial.cross_for_centre(1).mT  # 12
        weights = solve_kronecker(self.between, within, self.noise_ratio, target)
        total, explained = (values.sum((-2, -1), keepdim=True) for values in (weights, weights * target))
        prior = self.between.matrix[..., :1, :1] * spatial.sharp_variance
        error = self.signal_variance * (prior - 2 * explained / total + explained / total.square())
        return weights / total, error.clamp_min(0)
