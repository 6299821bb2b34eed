"""RCR's two stages: sparse coding and the dictionary update. Equation numbers are the paper's.

Shapes are S segments, each with N patches of n pixels and K atoms. No residual is formed: the stages need only inner
products, which follow from the K×K Gram matrix at a fraction of the cost.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import normalize

from torchpatch.backends.precision import matmul
from torchpatch.backends.selection import primitive
from torchpatch.checks import is_inspectable

# The two stopping rules' thresholds, in units of the noise variance.
_PROJECTION_THRESHOLD = 3.0**2
POWER_THRESHOLD = 1.1

_LEAST_PROJECTION = 1e-6  # the coefficient divides by a neighbour's projection
_LEAST_WEIGHT = 1e-12  # a clamp between equal bounds has no gradient, so a weight of exactly 0 could not be trained


@dataclass(frozen=True)
class Patches:
    """The patches of some segments, and all that the stages need to know of them."""

    values: Tensor
    """`(S, N, n)`, each without its mean."""
    variance: Tensor
    """The noise's, `(S, N, 1)`."""
    weight: Tensor
    """λ, `(S, N, 1)`."""
    neighbours: Tensor
    """The indices of each patch's two neighbours, `(2, N)`."""
    energy: Tensor
    """xᵀx, `(S, N, 1)`."""
    overlap: Tensor
    """xᵀxᵐ with each neighbour, `(2, S, N, 1)`."""

    @classmethod
    def of(cls, values: Tensor, variance: Tensor, weight: Tensor, neighbours: Tensor) -> "Patches":
        overlap = torch.stack([_dot(values, values.index_select(1, index)) for index in neighbours])
        return cls(values, variance, weight + _LEAST_WEIGHT, neighbours, _dot(values, values), overlap)

    def of_neighbours(self, quantity: Tensor) -> Tensor:
        """`(S, N, K) -> (2, S, N, K)`."""
        return torch.stack([quantity.index_select(1, index) for index in self.neighbours])

    def neighbour_residuals(self, projections: Tensor, gram: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
        """Return Dᵀrᵐ and xᵀrᵐ, for the residuals rᵐ that `codes` leave in each patch's neighbours."""
        along_atoms = self.of_neighbours(projections - matmul(codes, gram))
        return along_atoms, self.overlap - _dot(projections, self.of_neighbours(codes))


def learn(patches: Patches, num_atoms: int, iterations: int, stopping: str) -> Tensor:
    """Return each segment's dictionary, `(S, n, K)`."""
    dictionary, codes = _strongest_cosines(patches.values, num_atoms), None
    for _ in range(iterations):
        projections, gram = matmul(patches.values, dictionary), matmul(dictionary.mT, dictionary)
        codes = _pursue(patches, projections, gram, codes, stopping)
        dictionary = _update(patches, dictionary, projections, gram, codes)
    return dictionary


def encode(patches: Patches, dictionary: Tensor, stopping: str) -> Tensor:
    """Return the codes, `(S, N, K)`. A first pass without the penalty supplies the neighbours' residuals."""
    projections, gram = matmul(patches.values, dictionary), matmul(dictionary.mT, dictionary)
    return _pursue(patches, projections, gram, _pursue(patches, projections, gram, None, stopping), stopping)


@primitive("sparse_coding")
def _pursue(patches: Patches, projections: Tensor, gram: Tensor, previous: Tensor | None, stopping: str) -> Tensor:
    """Give every patch one atom after another (equations 3 to 7), against the residuals of the `previous` codes."""
    segments, count, atoms = projections.shape
    by_power = stopping == "power"
    limit = patches.variance.detach() * (
        POWER_THRESHOLD * patches.values.shape[2] if by_power else _PROJECTION_THRESHOLD
    )
    # One row a patch. A used atom's limit becomes infinite, which bars it.
    rows = torch.arange(segments * count, device=projections.device)
    limit = limit.flatten(0, 1).repeat(1, atoms)
    projection, energy = projections.flatten(0, 1), patches.energy.detach().flatten(0, 1)
    penalty = None if previous is None else _Penalty.of(patches, projections, gram, previous)
    places, coefficients = [rows[:0]], [projection[:0, 0]]
    for _ in range(atoms):
        margin = (energy if by_power else projection.detach().square()) - limit
        unfinished = margin.amax(1, keepdim=True) > 0
        if is_inspectable(margin):  # elsewhere, finished patches go on with coefficients of zero
            kept = unfinished.nonzero()[:, 0]
            rows, limit, projection, energy, margin, unfinished = (
                state.index_select(0, kept) for state in (rows, limit, projection, energy, margin, unfinished)
            )
            penalty = None if penalty is None else penalty.of_rows(kept)
        with torch.no_grad():
            gain = projection.abs() if penalty is None else penalty.gain(projection)
            atom = torch.copysign(gain + 1, margin).argmax(1, keepdim=True)
        coefficient = chosen = projection.gather(1, atom)
        if penalty is not None:
            coefficient, penalty = penalty.step(chosen, atom)
        coefficient = coefficient * unfinished
        places.append(rows * atoms + atom[:, 0])
        coefficients.append(coefficient[:, 0])
        if not rows.shape[0]:
            break
        overlaps = gram.flatten(0, 1).index_select(0, rows // count * atoms + atom[:, 0])
        projection = torch.addcmul(projection, coefficient, overlaps, value=-1)
        energy = energy + (coefficient * (coefficient - 2 * chosen)).detach()
        limit = limit.scatter(1, atom, math.inf)
    codes = projections.new_zeros(projections.numel()).index_add(0, torch.cat(places), torch.cat(coefficients))
    return codes.view_as(projections)


@dataclass(frozen=True)
class _Penalty:
    """λ Σₘ |rᵀrᵐ| (equation 5), for P patches that are part of the way through their pursuit."""

    weight: Tensor
    """λ, `(P, 1)`."""
    slope: Tensor
    """dₖᵀrᵐ, by which a unit of atom k lowers the correlation: `(2, P, K)`."""
    correlation: Tensor
    """rᵀrᵐ, `(2, P, 1)`."""

    @classmethod
    def of(cls, patches: Patches, projections: Tensor, gram: Tensor, codes: Tensor) -> "_Penalty":
        slope, correlation = patches.neighbour_residuals(projections, gram, codes)
        slope = torch.where(slope.abs() < _LEAST_PROJECTION, _LEAST_PROJECTION, slope)
        return cls(patches.weight.flatten(0, 1), slope.flatten(1, 2), correlation.flatten(1, 2))

    def of_rows(self, rows: Tensor) -> "_Penalty":
        return _Penalty(self.weight[rows], self.slope.index_select(1, rows), self.correlation[:, rows])

    def gain(self, projection: Tensor) -> Tensor:
        """Return by how much each atom, with its best coefficient, would lower equation 5."""
        left = torch.addcmul(self.correlation, projection, self.slope, value=-1)
        shift = self._best_shift(left, self.slope)
        first, second = left.addcmul(shift, self.slope, value=-1).abs_()
        relief = (self.correlation.abs().sum(0) - first).sub_(second) * self.weight
        return relief.addcmul(projection, projection, value=0.5).addcmul(shift, shift, value=-0.5)

    def step(self, projection: Tensor, atom: Tensor) -> tuple[Tensor, "_Penalty"]:
        """Return the chosen atom's coefficient, and the penalty once it is subtracted."""
        slope = self.slope.gather(2, atom.expand(2, -1, -1))
        coefficient = projection + self._best_shift(self.correlation - projection * slope, slope)
        return coefficient, _Penalty(self.weight, self.slope, self.correlation - coefficient * slope)

    def _best_shift(self, left: Tensor, slope: Tensor) -> Tensor:
        """Minimise `δ²/2 + λ Σₘ |leftₘ - δ slopeₘ|`, where δ is what equation 7 adds to the projection.

        The function is convex, with a kink where each correlation is zero. Equation 7 gives its minimum between the
        kinks and beyond either; clamping picks the one that holds, or the kink, without trying every pair of signs.
        """
        first_kink, second_kink = left / slope
        first_pull, second_pull = slope.abs() * self.weight
        between = (second_pull - first_pull) * (second_kink - first_kink).sign()
        beyond = first_pull + second_pull
        between = between.clamp(torch.minimum(first_kink, second_kink), torch.maximum(first_kink, second_kink))
        return between.clamp(-beyond, beyond)


def _update(patches: Patches, dictionary: Tensor, projections: Tensor, gram: Tensor, codes: Tensor) -> Tensor:
    """Move every atom down the gradient of equation 9, averaged over the choice of patch t (equations 17 to 22)."""
    slope, correlation = patches.neighbour_residuals(projections, gram, codes)
    # Coding leaves many correlations at zero but for rounding, so their sign is softened there.
    signs = ((correlation - _dot(slope, codes)) / patches.variance).clamp(-1, 1)
    links = patches.weight * signs / (2 * codes.shape[1])
    coupled = codes
    for link, index in zip(links, patches.neighbours, strict=True):
        coupled = coupled.addcmul(link, codes.index_select(1, index)).index_add(1, index, link * codes)
    a, b = matmul(codes.mT, coupled), matmul(patches.values.mT, coupled)
    # The penalty is not convex in the dictionary: it may shorten the step, but never lengthens or reverses it.
    curvature = torch.maximum(a.diagonal(dim1=1, dim2=2), codes.square().sum(1))[:, None]
    return normalize(dictionary + (b - matmul(dictionary, a)) / curvature.clamp_min(_LEAST_PROJECTION), dim=1)


def _strongest_cosines(values: Tensor, count: int) -> Tensor:
    """Return the `count` DCT atoms that hold most of each segment's energy, from an overcomplete DCT if need be."""
    size = math.isqrt(values.shape[2])
    frequencies = max(size, math.isqrt(count) + 1)
    positions, numbers = (torch.arange(end, dtype=values.dtype, device=values.device) for end in (size, frequencies))
    waves = torch.cos(math.pi / frequencies * numbers[:, None] * (positions + 0.5))
    cosines = torch.kron(waves, waves)[1:]
    cosines = normalize(cosines - cosines.mean(1, keepdim=True))
    energies = matmul(values, cosines.T).square().sum(1)
    return cosines[energies.argsort(descending=True, stable=True)[:, :count]].mT


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return vecdot(first, second)[..., None]
