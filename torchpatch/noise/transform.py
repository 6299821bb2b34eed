"""A batch with its real noise made white and the same at every brightness, and the way back."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchpatch.backends.inference import is_finite
from torchpatch.backends.precision import matmul
from torchpatch.checks import is_inspectable
from torchpatch.noise.colour import ColourSpace, opponent_basis
from torchpatch.noise.model import NoiseModel
from torchpatch.noise.whitening import RealNoise, Whitening, turn
from torchpatch.ops.neighbourhoods import local_mean

# Real noise is uneven and heavy-tailed, so a level above the measured one does better. Chosen on simulated sensors.
_ALLOWANCE = 0.2
_LEVEL_REACH = 2
COUNTS_REACH = 7
_DENSE_LIGHT, _LEAST_LEVEL = 0.4, 0.5  # in photons a pixel, and as a share. Chosen on simulated specimens


@dataclass(frozen=True)
class Whitened:
    image: Tensor
    sigma: Tensor
    """`(B,)`: the noise's level in `image`, at the frequencies where it has any."""
    original: Tensor
    known: Tensor
    stable: Tensor
    model: NoiseModel
    whitening: Whitening
    rotation: Tensor
    linear: bool
    """Whether the image was only scaled, and not stabilised."""
    unevenness: Tensor | None
    """The level at each pixel over `sigma`, if it is uneven: the model's factors, and its curve if `linear`."""

    @classmethod
    def of(cls, batch: Tensor, model: NoiseModel | None, *, linear: bool = False) -> Self:
        """`linear` leaves the level uneven. A blur must be undone in the units in which it happened."""
        if model is not None and not isinstance(model, NoiseModel):
            raise TypeError(
                f"model must be a NoiseModel or None, got {type(model).__name__}; "
                "with a known sigma, call the denoiser itself"
            )
        model = (NoiseModel.estimate(batch) if model is None else model).matched_to(batch)
        curve = model._curve
        centre, levels = curve.middle[0], model._has_noise * curve.middle[1]
        sigma = levels.amax(1, keepdim=True)
        known = is_finite(batch) & (model._has_noise | linear)
        filled = torch.where(known, batch, centre)
        stable = (filled - centre) / curve.middle[1] if linear else curve.stabilise(filled)
        unevenness = None
        if any(factor is not None and may_hold(factor != 1) for factor in (model.frame_factor, model.page_factor)):
            unevenness = model.factor_map(*((1, 1) if model.frame_factor is None else batch.shape[2:]))
        if linear:
            by_brightness = curve.sigma(local_mean(filled, _LEVEL_REACH)) / curve.middle[1]
            unevenness = by_brightness if unevenness is None else by_brightness * unevenness
        to_white = Whitening.of(model.spectrum, model.linked)
        rotation = _grey_to_diagonal(batch, torch.where(levels > 0, levels / nonzero(sigma), 1))
        image = centre + nonzero(sigma) * turn(rotation, to_white.apply(stable))
        return cls(image, sigma.flatten(), batch, known, stable, model, to_white, rotation, linear, unevenness)

    def removed(self, denoised: Tensor) -> Tensor:
        """Return what a denoiser took from `image`, in the units of `stable`."""
        residual = (self.image - denoised) / nonzero(self.sigma).view(-1, 1, 1, 1)
        return self.whitening.undo(turn(self.rotation.mT, residual))

    @property
    def deviation(self) -> Tensor:
        """The standard deviation of the noise in `image`, `(B,)`."""
        return self.sigma * self.whitening.deviation

    @property
    def peak(self) -> Tensor:
        """`(B,)`: `sigma`, with an allowance for how far the noise was from white and even."""
        return self._with_allowance(self._rise)

    @property
    def unbiased_peak(self) -> Tensor:
        """`peak` for a network that brightens its result when told of more. That suits no measure of light."""
        return self._with_allowance(self._rise * self.model.linked)

    @property
    def sparse_level(self) -> Tensor | None:
        """The noise of stabilised counts, as a share of that in good light. No transform evens out the sparsest."""
        if self.linear or not may_hold(self.is_counted):
            return None
        black, photon = self.black_and_photon
        photons = torch.where(self.known & self.is_counted, self.original - black, photon) / photon
        return (local_mean(photons, COUNTS_REACH) / _DENSE_LIGHT).clamp(_LEAST_LEVEL**2, 1).sqrt().amax(1, keepdim=True)

    @property
    def real_noise(self) -> RealNoise:
        """Only a camera's noise is described. Scientific frames do better as a plain white problem."""
        parts = RealNoise(self.whitening.log_gain, self._rise.view(-1, 1, 1, 1))
        return parts.map(lambda part: part * self.model.linked.view(-1, 1, 1, 1))

    @property
    def is_counted(self) -> Tensor:
        counted = self.model.counted
        return (torch.zeros_like(self.known[..., 0, 0]) if counted is None else counted)[..., None, None]

    @property
    def black_and_photon(self) -> tuple[Tensor, Tensor]:
        """For counts: the value of no light, and about what one photon adds to it."""
        return self.model.values[..., :1, None], self.model._curve.sigmas[..., :1, None]

    @property
    def _rise(self) -> Tensor:
        curves = self.model._curve.sigmas
        return (curves.amax(2) / curves.amin(2)).log().amax(1)

    def _with_allowance(self, rise: Tensor) -> Tensor:
        ripple = self.model.spectrum.log().flatten(1).std(1)
        allowance: Tensor | float = _ALLOWANCE
        if self.model.upper is not None and self.model.sure is not None:
            # Half of it is fixed. The rest grows with the room that the upper bound leaves.
            room = self.model.sure * (self.model.upper / self.model._curve.sigmas - 1).amax(2).clamp(0, _ALLOWANCE)
            allowance = _ALLOWANCE / 2 + room.amax(1)
        return self.sigma * (1 + allowance * (2 * ripple + rise / 2).clamp_max(1))


def may_hold(condition: Tensor) -> bool:
    """Whether work that `condition` selects is needed. Where reading it is not free, the work is simply done."""
    return not is_inspectable(condition) or bool(condition.any())


def nonzero(sigma: Tensor) -> Tensor:
    return torch.where(sigma > 0, sigma, 1)


def _grey_to_diagonal(batch: Tensor, levels: Tensor) -> Tensor:
    """Scaling the channels to equal noise moves the direction of grey. This rotation puts it back."""
    basis = ColourSpace.of(batch, levels).basis
    identity = torch.eye(batch.shape[1], dtype=batch.dtype, device=batch.device)
    return identity if basis is None else matmul(opponent_basis(batch).T, basis)
