"""A batch with its real noise made white and of one level, and the way back."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.precision import matmul
from torchpatch.checks import is_inspectable
from torchpatch.denoisers.base import Denoiser
from torchpatch.noise.blocks import opponent_basis
from torchpatch.noise.clipping import unclip
from torchpatch.noise.colour import ColourSpace
from torchpatch.noise.last_check import keep_only_noise
from torchpatch.noise.model import NoiseModel
from torchpatch.noise.photometry import flux_of_sources, stable_level_of, with_light_of
from torchpatch.noise.whitening import RealNoise, Whitening, turn
from torchpatch.ops.neighbourhoods import local_maximum, local_mean, local_minimum

# Real noise is uneven and heavy-tailed, so a level above the measured one does better. Chosen on simulated sensors.
_ALLOWANCE = 0.2
_LINKED_SLACK = 1.7  # linked colours share one curve, though white balance can make one twice as noisy as another
_BIAS_REACH = 4
_MASK_REACH = 4
_LEVEL_REACH = 2


@dataclass(frozen=True)
class WhiteProblem:
    image: Tensor
    sigma: Tensor
    """`(B,)`: the noise's level in `image`, at the frequencies where it has any."""
    original: Tensor
    known: Tensor
    stable: Tensor
    model: NoiseModel
    whitening: Whitening
    rotation: Tensor
    unevenness: Tensor | None
    """The noise's level at each pixel over `sigma`, if the image was only scaled and not stabilised."""

    @classmethod
    def of(cls, batch: Tensor, model: NoiseModel | None, *, linear: bool = False) -> "WhiteProblem":
        """`linear` leaves the level uneven. A blur must be undone in the units in which it happened."""
        if model is not None and not isinstance(model, NoiseModel):
            raise TypeError(
                f"model must be a NoiseModel or None, got {type(model).__name__}; "
                "with a known sigma, call the denoiser itself"
            )
        model = (NoiseModel.estimate(batch) if model is None else model)._matched_to(batch)
        curve = model._curve
        centre, levels = curve.middle[0], model._has_noise * curve.middle[1]
        sigma = levels.amax(1, keepdim=True)
        known = batch.isfinite() & (model._has_noise | linear)
        filled = torch.where(known, batch, centre)
        stable = (filled - centre) / curve.middle[1] if linear else curve.stabilise(filled)
        unevenness = curve.sigma(local_mean(filled, _LEVEL_REACH)) / curve.middle[1] if linear else None
        to_white = Whitening.of(model.spectrum, model.linked)
        rotation = _grey_to_diagonal(batch, torch.where(levels > 0, levels / _nonzero(sigma), 1))
        image = centre + _nonzero(sigma) * turn(rotation, to_white.apply(stable))
        return cls(image, sigma.flatten(), batch, known, stable, model, to_white, rotation, unevenness)

    @property
    def deviation(self) -> Tensor:
        """The standard deviation of the noise in `image`, `(B,)`."""
        return self.sigma * self.whitening.deviation

    def sigma_for(self, denoiser: Denoiser) -> Tensor:
        """The level that serves a denoiser best, `(B,)` or a map. It is `sigma` if the noise was white and even."""
        level = denoiser.suitable_sigma(self.deviation, self._peak(self._rise_for(denoiser)))
        if self.unevenness is not None:
            return level.view(-1, 1, 1, 1) * self.unevenness
        if denoiser.takes_real_noise and _may_hold(self._is_counted):
            # Told of far more noise than there is, a network keeps lone photons as detail.
            black, photon = self._black_and_photon
            photons = torch.where(self.known & self._is_counted, self.original - black, photon) / photon
            return level.view(-1, 1, 1, 1) * stable_level_of(photons).amax(1, keepdim=True)
        return level

    def options_for(self, denoiser: Denoiser) -> dict[str, Any]:
        """What a denoiser is told beside sigma."""
        if not denoiser.takes_real_noise:
            return {}
        # Only a camera's noise is described. Scientific frames do better as a plain white problem.
        return {"real_noise": self.real_noise.map(lambda part: part * self.model.linked.view(-1, 1, 1, 1))}

    @property
    def real_noise(self) -> RealNoise:
        gains = self.whitening.log_gain
        if gains.shape[1] == 3:  # a `ColourSpace` mixes channels that are not linked, so these share their mean
            gains = torch.where(self.model.linked.view(-1, 1, 1, 1), gains, gains.mean(1, keepdim=True))
        return RealNoise(gains, self._rise.view(-1, 1, 1, 1))

    def checked(self, denoised: Tensor, strength: float) -> tuple[Tensor, Tensor]:
        """Put back what was removed but is not noise. Return that result, and the share of the pixels concerned."""
        slack = torch.ones_like(self.sigma).masked_fill(self.model.linked, _LINKED_SLACK)
        unit = _nonzero(max(strength, 1) * slack * self._peak(self._rise)).view(-1, 1, 1, 1)
        noise, doubted = keep_only_noise((self.image - denoised) / unit)
        return self.image - unit * noise, (doubted & self.known).to(noise.dtype).mean((1, 2, 3))

    def restore(self, denoised: Tensor) -> Tensor:
        sigma = _nonzero(self.sigma).view(-1, 1, 1, 1)
        removed = self.whitening.undo(turn(self.rotation.mT, (self.image - denoised) / sigma))
        curve, limits = self.model._curve, self.model._limits
        if self.unevenness is not None:
            return self.original - torch.where(self.known, removed * curve.middle[1], 0)
        estimate = curve.invert(self.stable - removed)
        level = curve.sigma(estimate)
        # The inverse is curved, so it is biased. The bias is the local mean of its departure from its tangent.
        departure = torch.where(self.known, self.original - estimate - removed * level, 0)
        estimate = estimate + local_mean(departure, _BIAS_REACH)
        estimate = self._with_light_kept(estimate)
        if _may_hold(limits.isfinite()):
            estimate = unclip(estimate, level, limits)
        return torch.where(self.known & ~self._is_masked(), estimate, self.original)

    def restore_variance(self, variance: Tensor, estimate: Tensor) -> Tensor:
        """Turn the expected squared error of the denoised `image` into that of the restored `estimate`."""
        curve = self.model._curve
        level = curve.sigma(estimate) if self.unevenness is None else curve.middle[1]
        return torch.where(self.known, variance * (level / _nonzero(self.sigma).view(-1, 1, 1, 1)).square(), 0)

    @property
    def _is_counted(self) -> Tensor:
        return self.model._counted[..., None, None]

    @property
    def _black_and_photon(self) -> tuple[Tensor, Tensor]:
        """For counts: the value of no light, and about what one photon adds to it."""
        return self.model.values[..., :1, None], self.model._curve.sigmas[..., :1, None]

    def _peak(self, rise: Tensor) -> Tensor:
        ripple = self.model.spectrum.log().flatten(1).std(1)
        return self.sigma * (1 + _ALLOWANCE * (2 * ripple + rise / 2).clamp_max(1))

    @property
    def _rise(self) -> Tensor:
        curves = self.model._curve.sigmas
        return (curves.amax(2) / curves.amin(2)).log().amax(1)

    def _rise_for(self, denoiser: Denoiser) -> Tensor:
        """A network that is told of a rise brightens the result. That suits a camera, but not a measure of light."""
        return self._rise * self.model.linked if denoiser.takes_real_noise else self._rise

    def _with_light_kept(self, estimate: Tensor) -> Tensor:
        observed = torch.where(self.known, self.original, estimate)
        is_measured = ~self.model.linked.view(-1, 1, 1, 1)  # a camera's processed colours are no measure of light
        if _may_hold(is_measured):
            estimate = estimate + is_measured * flux_of_sources(observed - estimate, self.stable)
        if _may_hold(self._is_counted):
            black, photon = self._black_and_photon
            kept = with_light_of((observed - black) / photon, (estimate - black) / photon)
            estimate = torch.where(self._is_counted, black + photon * kept, estimate)
        return estimate

    def _is_masked(self) -> Tensor:
        """Whether a pixel lies in a constant square. Borders, masks and blown highlights do, and hold no noise."""
        image = self.original.detach()
        may_be_empty = self._is_counted & (image <= self.model.values[..., :1, None])
        is_constant = local_minimum(image, _MASK_REACH) == local_maximum(image, _MASK_REACH)
        return local_maximum(is_constant.to(torch.uint8), _MASK_REACH).bool() & ~may_be_empty


def _may_hold(condition: Tensor) -> bool:
    """Whether work that `condition` selects is needed. Where reading it is not free, the work is simply done."""
    return not is_inspectable(condition) or bool(condition.any())


def _nonzero(sigma: Tensor) -> Tensor:
    return torch.where(sigma > 0, sigma, 1)


def _grey_to_diagonal(batch: Tensor, levels: Tensor) -> Tensor:
    """Scaling the channels to equal noise moves the direction of grey. This rotation puts it back."""
    basis = ColourSpace.of(batch, levels).basis
    identity = torch.eye(batch.shape[1], dtype=batch.dtype, device=batch.device)
    return identity if basis is None else matmul(opponent_basis(batch).T, basis)
