"""The noise of an image that is the magnitude of a complex signal: Rician in MRI, and speckle in radar and ultrasound.

Each kind says how an image is shown to the noise model and the denoiser, and how the signal follows from their result.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchpatch.checks import check_choice, is_inspectable
from torchpatch.noise.curve import NoiseCurve
from torchpatch.noise.model import NoiseModel
from torchpatch.noise.transform import nonzero
from torchpatch.ops.neighbourhoods import local_mean, opened

_PILOT_REACH, _MEAN_REACH, _BIAS_REACH = 3, 6, 12
_LARGEST_RATIO = 10.0  # of an intensity to its estimate. Speckle passes it at one pixel in 22,000
_LARGEST_LOG_WEIGHT, _LARGEST_SHORTFALL = 1.0, 1.3
_BLOCK_SIDE, _QUARTILE_OF_NOISE = 16, 0.9  # the lower quartile of such blocks' power, for white noise of variance 1
_MOST_NEGATIVE_SHARE = 0.05  # interpolation undershoots a little

_RAYLEIGH_MEAN = math.sqrt(math.pi / 2)
_AIR_CONTRAST = (0.51, 0.59)  # standard deviation over mean. It is 0.523 with no signal, and 0.50 with one of sigma
_LEAST_AIR_SHARE, _AIR_WIDTH = 0.02, 0.25
_FAINTEST_POWER = 0.5  # in sigma². Below this the mean hardly depends on the signal, so the estimate fades to 0
_MOST_SAMPLED_SIDE = 512


class NoiseKind:
    """Noise that is added to the signal, which is how any image is taken unless the user says otherwise."""

    reach = 0
    """The margin that `encode` and `decode` add to a tile's."""
    is_additive = True
    takes_sigma = True
    """Whether `encode` leaves the image as it is, so that a sigma and a blur keep their meaning."""

    def check(self, batch: Tensor) -> None:
        """Refuse an image that cannot have this noise."""

    def check_method(self, *, deblurs: bool) -> None:
        if deblurs and not self.takes_sigma:
            raise ValueError("a blur cannot be undone under speckle, which is removed from the image's logarithm")

    def describe(self, model: str) -> str:
        return model

    def encode(self, batch: Tensor) -> Tensor:
        return batch

    def fit(self, encoded: Tensor, *, pooled: bool = False) -> NoiseModel:
        return NoiseModel.estimate(encoded, pooled=pooled)

    def for_page(self, model: NoiseModel, encoded: Tensor) -> NoiseModel:
        return model.for_page(encoded)

    def decode(self, estimate: Tensor, batch: Tensor, noise: NoiseModel | Tensor) -> Tensor:
        """Turn an estimate of the encoded batch's mean into the signal. `noise` is the model, or else sigma."""
        return estimate

    def decode_variance(self, variance: Tensor, signal: Tensor) -> Tensor:
        return variance


class _Magnitude(NoiseKind):
    is_additive = False

    def check(self, batch: Tensor) -> None:
        if is_inspectable(batch) and (share := (batch < 0).float().mean().item()) > _MOST_NEGATIVE_SHARE:
            raise ValueError(
                f"Rician noise and speckle are those of a magnitude, but {share:.0%} of the values are negative: "
                "for decibels or for a signed image, leave out --noise (noise= in Python)"
            )


@dataclass(frozen=True)
class Speckle(_Magnitude):
    """Noise that multiplies the intensity by a factor whose mean is 1. It may have any number of looks."""

    power: int
    """The intensity is the image to this power."""

    reach = _PILOT_REACH + 3 * _BIAS_REACH
    takes_sigma = False

    def describe(self, model: str) -> str:
        return f"speckle. In the log of the intensity: {model}"

    def encode(self, batch: Tensor) -> Tensor:
        """The log of the intensity, which has even noise.

        A denoiser would keep the log's long tail of dark pixels as detail. So below the local mean it continues as a
        cube root, whose noise is nearly Gaussian (Wilson and Hilferty, 1931).
        """
        is_data, is_lit = self._is_data(batch), batch.isfinite() & (batch > 0)
        root = torch.where(is_lit, torch.where(is_lit, batch, 1) ** (self.power / 3), 0)
        pilot = _mean_of(root, is_data, _PILOT_REACH)
        is_data = is_data & (pilot > 0)
        pilot = torch.where(is_data, pilot, 1)
        ratio = root / pilot
        return torch.where(is_data, 3 * (pilot.log() + ratio.clamp_min(1).log() + ratio.clamp_max(1) - 1), torch.nan)

    def fit(self, encoded: Tensor, *, pooled: bool = False) -> NoiseModel:
        """The estimate can fall short on skewed noise. The finest detail of the flatter blocks corrects that."""
        model, batch = NoiseModel.estimate(encoded, pooled=pooled), encoded.detach()
        if min(batch.shape[2:]) <= 2 * _BLOCK_SIDE:
            return model
        detail = (batch / model.sigma_map(batch)).diff(dim=2).diff(dim=3) / 2
        power = avg_pool2d(detail.square().nan_to_num(torch.nan, torch.nan), _BLOCK_SIDE)
        power = (power.transpose(0, 1)[None] if pooled else power).flatten(2)
        level = (power.nanquantile(0.25, 2, keepdim=True) / _QUARTILE_OF_NOISE).sqrt().nan_to_num(1)
        return replace(model, sigmas=model.sigmas * level.clamp(1, _LARGEST_SHORTFALL), lower=None, upper=None)

    def for_page(self, model: NoiseModel, encoded: Tensor) -> NoiseModel:
        return model  # the pages share their number of looks

    def decode(self, estimate: Tensor, batch: Tensor, noise: NoiseModel | Tensor) -> Tensor:
        """A mean of logs is too dark. The ratio of intensity to estimate says by how much, whatever the looks."""
        is_filtered = self._is_data(batch) & estimate.isfinite() & (estimate != self.encode(batch))
        signal = (estimate.nan_to_num() / self.power).exp()
        ratio = (torch.where(is_filtered, batch, 0) / signal).clamp(0, _LARGEST_RATIO ** (1 / self.power))
        # Weighing by the estimate keeps the mean intensity. The cap keeps a bright target from setting its neighbours'.
        level = _mean_of(estimate.nan_to_num(0, 0, 0), is_filtered, _BIAS_REACH)
        weights = (estimate.nan_to_num(0, 0, 0) - level).clamp(max=_LARGEST_LOG_WEIGHT).exp() * is_filtered
        bias = local_mean(_mean_of(ratio**self.power, weights, _BIAS_REACH, otherwise=1), _BIAS_REACH)
        is_filled = ~batch.isfinite() & estimate.isfinite()
        return torch.where(is_filtered | is_filled, signal * bias.clamp_min(1e-6) ** (1 / self.power), batch)

    def decode_variance(self, variance: Tensor, signal: Tensor) -> Tensor:
        return variance * (signal / self.power).square()

    @staticmethod
    def _is_data(batch: Tensor) -> Tensor:
        """A lone zero is dark speckle, but an area of zeros lies outside the scan."""
        return batch.isfinite() & ~opened(batch <= 0, 1)


class Rician(_Magnitude):
    """The magnitude of a complex signal whose two parts have Gaussian noise of level sigma."""

    def describe(self, model: str) -> str:
        return f"Rician, {model}"

    def fit(self, encoded: Tensor, *, pooled: bool = False) -> NoiseModel:
        """Rice's law gives the curve, so whatever else makes the level vary is a factor across the frame."""
        batch = encoded.detach()
        model, is_data = NoiseModel.estimate(batch, pooled=pooled), batch.isfinite() & ~opened(batch <= 0, 1)
        mean, knots = _mean_of(batch.nan_to_num(0, 0, 0), is_data, _MEAN_REACH), model.values.shape[2]
        sigma, factor = _sigma_of_air(batch, model.sigmas.amax(2), pooled), torch.ones_like(batch[:1, :1, :1, :1])
        for _ in range(2):  # the level that is found decides where the law narrows the noise
            narrowing = _rician_curve(torch.ones_like(batch[:, :, 0, 0]), knots).sigma(
                mean / nonzero(sigma[..., None, None] * factor)
            )
            # With the brightness taken away, a noisy middle cannot pass for noise that grows with it.
            even = NoiseModel.estimate(torch.where(is_data, (batch - mean) / narrowing, torch.nan), pooled=pooled)
            factor, measured = even.factor_map(*batch.shape[2:]), even.sigmas[..., knots // 2]
            sigma = _sigma_of_air(batch / factor, measured, pooled)
        curve = _rician_curve(nonzero(sigma), knots)
        sure = even.complete().parts()["sure"] | (sigma != measured)
        sigmas = curve.sigmas * (sigma > 0)[..., None]
        return NoiseModel(curve.values, sigmas, model.spectrum, model.linked, sure=sure, frame_factor=even.frame_factor)

    def for_page(self, model: NoiseModel, encoded: Tensor) -> NoiseModel:
        return model  # the slices of a scan share their sigma, and differ in how much air they hold

    def decode(self, estimate: Tensor, batch: Tensor, noise: NoiseModel | Tensor) -> Tensor:
        """Invert the mean of Rice's law, by Newton's method in the signal's power."""
        if isinstance(noise, NoiseModel):
            model = noise.matched_to(batch)
            noise = model.sigmas[..., -1:, None] * model.factor_map(*batch.shape[2:])
        is_noisy = (noise > 0) & estimate.isfinite()
        sigma = torch.where(noise > 0, noise, 1)
        mean = torch.where(is_noisy, estimate, 0).clamp_min(0) / sigma
        power = (mean.square() - _RAYLEIGH_MEAN**2).clamp_min(0)
        for _ in range(2):
            expected, slope = _rician_mean(power)
            power = (power + (mean - expected) / slope).clamp_min(0)
        signal = sigma * power * (power + _FAINTEST_POWER * (-power / _FAINTEST_POWER).exp()).rsqrt()
        return torch.where(is_noisy, signal, estimate)


KINDS = {"rician": Rician(), "speckle-intensity": Speckle(1), "speckle-amplitude": Speckle(2)}


def kind_of(noise: object) -> NoiseKind:
    """Read a `noise` argument."""
    if noise is None or isinstance(noise, NoiseModel):
        return NoiseKind()
    if not isinstance(noise, str):
        raise TypeError(f"noise must be a name or a NoiseModel, got {type(noise).__name__}: a level goes in sigma")
    check_choice("noise", noise, KINDS)
    return KINDS[noise]


def _mean_of(values: Tensor, counts: Tensor, reach: int, otherwise: float = 0) -> Tensor:
    """The local mean of values that count or not, or that count by a weight."""
    share = local_mean(counts.to(values.dtype), reach)
    return torch.where(share > 0, local_mean(values * counts, reach) / share.clamp_min(1e-6), otherwise)


def _rician_mean(power: Tensor) -> tuple[Tensor, Tensor]:
    """The mean magnitude of a signal of this power, and its slope in the power. Sigma is 1."""
    zeroth, first = torch.special.i0e(power / 4), torch.special.i1e(power / 4)
    return _RAYLEIGH_MEAN * (zeroth + power / 2 * (zeroth + first)), _RAYLEIGH_MEAN / 4 * (zeroth + first)


def _rician_curve(sigma: Tensor, knots: int) -> NoiseCurve:
    """The magnitude's standard deviation by its mean, for `(B, C)` sigmas. It is within 0.3 % of sigma at the end."""
    power = (10 * torch.linspace(0, 1, knots, dtype=sigma.dtype, device=sigma.device) ** 1.5).square()
    mean = _rician_mean(power)[0]
    return NoiseCurve(sigma[..., None] * mean, sigma[..., None] * (2 + power - mean.square()).sqrt())


def _sigma_of_air(batch: Tensor, otherwise: Tensor, pooled: bool) -> Tensor:
    """Sigma from the mean of the darkest parts, `(B, C)`, if they hold noise alone.

    An error of 1 % in sigma leaves 0.2 sigma in the air. Only a mean is that exact.
    """
    step = 1 + max(batch.shape[2:]) // _MOST_SAMPLED_SIDE
    batch = batch[..., ::step, ::step]
    is_data = batch.isfinite() & ~opened(batch <= 0, 1)
    values = torch.where(is_data, batch, 0)
    # A pixel has no say in whether it is air, or the air's darker noise would be favoured.
    count = (2 * _PILOT_REACH + 1) ** 2
    around = (count * local_mean(values, _PILOT_REACH) - values) / (count - 1)
    around = around.masked_fill(local_mean(is_data.to(values.dtype), _PILOT_REACH) < 0.9, torch.nan)
    values, around = ((each.transpose(0, 1)[None] if pooled else each).flatten(2) for each in (values, around))
    sample = around[..., :: 1 + around.shape[2] // _MOST_SAMPLED_SIDE**2]
    mean = sample.nanquantile(_LEAST_AIR_SHARE, 2, keepdim=True)
    for _ in range(4):
        is_air = (around / mean - 1).abs() < _AIR_WIDTH
        air = torch.where(is_air, values, torch.nan)
        mean = air.nanmean(2, keepdim=True)
    contrast = (air / mean - 1).square().nanmean(2).sqrt()
    is_rayleigh = (contrast > _AIR_CONTRAST[0]) & (contrast < _AIR_CONTRAST[1])
    has_air = is_rayleigh & (is_air.to(values.dtype).mean(2) > _LEAST_AIR_SHARE)
    return torch.where(has_air, mean[..., 0] / _RAYLEIGH_MEAN, otherwise)
