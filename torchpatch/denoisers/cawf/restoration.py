"""The collaborative adaptive Wiener filter (Mohamed and Hardie, 2015), and its single-patch form."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma, as_batch, as_map, as_planes, check_choice, full_precision, is_volume
from torchpatch.denoisers.base import FRAMES, Denoiser, Observation, as_montage, map_on_montage
from torchpatch.denoisers.cawf.filter import Filter, Matched
from torchpatch.denoisers.cawf.model import Spatial
from torchpatch.denoisers.deblur.holder import HoldsPSF
from torchpatch.denoisers.missing import as_mask, estimate_sigma_with_gaps, interpolate_missing
from torchpatch.denoisers.nlm.guides import as_guide, guide_on_montage, guide_reach, learned_guide
from torchpatch.denoisers.psf import as_psf, convolve, lay_out, moved_like
from torchpatch.denoisers.tunable import FRACTION, tunable
from torchpatch.noise.colour import ColourSpace
from torchpatch.noise.level import resolve_sigma
from torchpatch.ops.volume_layout import join_pages, split_pages, to_montage, to_volume

Guide = Tensor | Callable[[Tensor], Tensor] | None

_TABLE_1 = {
    "low-noise": (3, 17, 10, 0.65, 2.0, 0.25, True),
    "high-noise": (5, 11, 10, 0.7, 1.4, 0.5, True),
    "blur": (9, 9, 8, 0.65, 1.2, 0.0, False),
}
_TABLE_1_COLUMNS = ("patch_size", "search_size", "num_patches", "rho", "alpha", "distance_offset", "aggregate")
# The filter mostly trusts its input, so it moves a guess only part of the way. Each round of filling therefore
# assumes a multiple of sigma, falling as the guess improves, and overshoots by a factor.
_FILLING_ROUNDS = ((1.5, 2.0), (1.0, 2.5), (0.7, 2.5))


def preset_for(relative_noise: float) -> str:
    """The denoising preset for an image's sigma over its spread."""
    return "low-noise" if relative_noise < 0.2 else "high-noise"


def cawf(
    noisy: Tensor,
    sigma: Sigma = None,
    *,
    patch_size: int = 5,
    search_size: int = 11,
    num_patches: int = 10,
    rho: float | Tensor = 0.7,
    alpha: float | Tensor = 1.4,
    distance_offset: float | Tensor = 0.5,
    distance: str = "l2",
    psf: Tensor | None = None,
    stride: int = 1,
    aggregate: bool = True,
    decorrelate: bool = True,
    mask: Tensor | None = None,
    frames: int = FRAMES,
    guide: Guide = None,
) -> Tensor:
    """`CAWF` as a function. `alpha` and `distance_offset` may hold one value per image or per pixel; `rho` is one."""
    options = Filter(patch_size, search_size, num_patches, distance, stride, aggregate)
    restoration = _Restoration(options, rho, alpha, distance_offset, psf, decorrelate, guide)
    return restoration.run(noisy, sigma, mask, frames=frames)[0]


@dataclass(frozen=True)
class _Restoration:
    """The filter with its tunable values, under the contract."""

    options: Filter
    rho: float | Tensor
    alpha: float | Tensor
    offset: float | Tensor
    psf: Tensor | None
    decorrelate: bool
    guide: Guide = None

    def run(
        self,
        noisy: Tensor,
        sigma: Sigma,
        mask: Tensor | None,
        spread: float | Tensor | None = None,
        *,
        with_error: bool = False,
        frames: int = 1,
    ) -> tuple[Tensor, ...]:
        if is_volume(noisy) and self.psf is not None and as_psf(self.psf).ndim > 2:
            raise ValueError("on a volume, CAWF takes one 2-D psf for all pages: torchpatch.Deblur takes a 3-D one")
        if not is_volume(noisy) or not self.options.has_3d_form:
            return self._run(noisy, sigma, mask, spread, with_error)
        montage, pages = as_montage(noisy, frames), noisy.shape[2]
        on_montage = replace(
            self,
            options=replace(self.options, pages=pages, frames=frames),
            alpha=map_on_montage(self.alpha, noisy, "alpha"),
            offset=map_on_montage(self.offset, noisy, "distance_offset"),
            guide=guide_on_montage(self.guide, noisy),
        )
        valid = None if mask is None else to_montage(as_mask(mask, noisy))
        results = on_montage._run(montage, map_on_montage(sigma, noisy, "sigma"), valid, spread, with_error)
        return tuple(to_volume(each, pages).contiguous() for each in results)

    def _run(
        self, noisy: Tensor, sigma: Sigma, mask: Tensor | None, spread: float | Tensor | None, with_error: bool
    ) -> tuple[Tensor, ...]:
        batch = as_batch(noisy)
        if self.psf is not None and lay_out(as_psf(self.psf), batch.shape).shape[:2] != (1, 1):
            return self._run_each(noisy, sigma, mask, spread, with_error)
        with full_precision(batch):
            valid = None if mask is None else as_mask(mask, batch)
            if valid is not None:
                sigma = estimate_sigma_with_gaps(batch, valid) if sigma is None else sigma
                noisy = torch.where(valid.view(noisy.shape), noisy, torch.nan)  # statistics skip NaN
            observation = Observation.of(noisy, sigma, spread)
            if not batch.shape[0]:
                return (observation.restore(observation.image),) * 2
            space = ColourSpace.of(observation.image, observation.sigma, decorrelate=self.decorrelate)
            spatial = self.spatial(observation.image)
            filled = observation.image if valid is None else self._fill(observation.image, valid, space, spatial)
            image, guide = space.encode(filled), self._guide_for(replace(observation, image=filled), space)
            matched = self.match(self.options, image, space.sigma, guide=guide)
            exact = observation.noiseless if self.psf is None else torch.zeros_like(observation.noiseless)
            exact = exact if valid is None else exact & valid
            restored = observation.restore(space.decode(self.options.estimate(matched, spatial)), exact=exact)
            if not with_error:
                return (restored,)
            if self.options.stride > 1:
                matched = self.match(replace(self.options, stride=1), image, space.sigma, guide=guide)
            error = space.decode_variance(self.options.errors(matched, spatial).view_as(image))
            if valid is not None and self.psf is None:  # a missing pixel lacks the precision of its own observation
                error = torch.where(valid, error, error / (1 - error / observation.sigma.square()).clamp_min(0.05))
            return restored, observation.like_input(torch.where(exact, 0.0, error * observation.unit.square()))

    def _run_each(
        self, noisy: Tensor, sigma: Sigma, mask: Tensor | None, spread: float | Tensor | None, with_error: bool
    ) -> tuple[Tensor, ...]:
        """Restore alone each image or channel that has a PSF of its own."""
        batch = as_batch(noisy)
        valid = None if mask is None else as_mask(mask, batch)
        if sigma is None and valid is not None:
            sigma = estimate_sigma_with_gaps(batch, valid)
        level, plane = resolve_sigma(sigma, batch), batch[:, :1]
        alpha, offset = (
            as_map(self.alpha, plane, "alpha", allow_zero=False),
            as_map(self.offset, plane, "distance_offset"),
        )
        spreads = None if spread is None else as_map(spread, batch, "spread")
        guide = as_batch(self.guide, "guide") if isinstance(self.guide, Tensor) else self.guide

        def run(psf: Tensor, own: Callable[[Any], Any]) -> Tensor:
            own_guide = guide if not isinstance(guide, Tensor) else own(guide[:, None])[:, 0]
            alone = replace(self, psf=psf, alpha=own(alpha), offset=own(offset), guide=own_guide)
            return torch.stack(alone._run(own(batch), own(level), own(valid), own(spreads), with_error))

        return tuple(each.reshape(noisy.shape).to(noisy.dtype) for each in _for_each_psf(run, as_psf(self.psf), batch))

    def _guide_for(self, observation: Observation, space: ColourSpace) -> Tensor | None:
        """The guide, in the units and the colours in which the image is filtered."""
        if self.guide is None:
            return None
        if callable(self.guide):
            guide = learned_guide(self.guide, replace(observation, pages=self.options.pages))
        else:
            guide = as_guide(self.guide, observation).expand(observation.image.shape[0], -1, -1, -1)
        return space.encode(guide) if guide.shape[1] == observation.image.shape[1] else guide

    def spatial(self, like: Tensor) -> Spatial:
        rho = FRACTION.check("rho", self.rho)
        if rho.numel() != 1:
            raise ValueError(f"rho must be a single value, got shape {tuple(rho.shape)}")
        psf = None if self.psf is None else as_psf(self.psf)
        if psf is not None and psf.shape[:-2].numel() > 1:
            raise ValueError(f"psf must be a single 2-D PSF here, got shape {tuple(psf.shape)}")
        psf = None if psf is None else psf.reshape(psf.shape[-2:])
        return Spatial.of(moved_like(rho, like).reshape(()), psf, self.options.patch_size)

    def match(
        self, options: Filter, image: Tensor, sigma: Tensor, pixels: Tensor | None = None, guide: Tensor | None = None
    ) -> Matched:
        plane = image.narrow(1, 0, 1)
        alpha = as_map(self.alpha, plane, "alpha", allow_zero=False)
        return options.match(image, sigma, alpha, as_map(self.offset, plane, "distance_offset"), pixels, guide)

    def _fill(self, image: Tensor, valid: Tensor, space: ColourSpace, spatial: Spatial) -> Tensor:
        """Filter and fill in turn. Within a group, the fixed point is the estimate from its valid pixels alone."""
        options = replace(self.options, aggregate=True)
        still_blurred = spatial._replace(cross=spatial.within)
        pages = options.pages
        filled = join_pages(interpolate_missing(split_pages(image, pages), split_pages(valid, pages)), pages)
        for factor, overshoot in _FILLING_ROUNDS:
            matched = self.match(options, space.encode(filled), factor * space.sigma)
            estimate = space.decode(options.estimate(matched, still_blurred))
            filled = torch.where(valid, filled, filled.lerp(estimate, overshoot))
        return filled


def _for_each_psf(work: Callable[[Tensor, Callable[[Any], Any]], Tensor], psf: Tensor, batch: Tensor) -> Tensor:
    """Join the results of `work(psf, own)`, where `own` cuts that PSF's part from a map of the batch."""
    kernels = lay_out(psf, batch.shape)

    def run(image: int, channel: int) -> Tensor:
        def own(values: Tensor | None) -> Tensor | None:
            for axis, index in enumerate((image, channel)):
                if values is not None and kernels.shape[axis] > 1 and values.shape[axis] > 1:
                    values = values.narrow(axis, index, 1)
            return values

        return work(kernels[image, channel], own)

    images, channels = map(range, kernels.shape[:2])
    return torch.cat([torch.cat([run(image, channel) for channel in channels], -3) for image in images], -4)


class CAWFOptions(HoldsPSF):
    """The options and tunable values that `CAWF`, `AWF` and `CAWFWeights` share."""

    rho = tunable(above=0, below=1)
    alpha = tunable(above=0)
    distance_offset = tunable(at_least=0)
    patch_size: int
    search_size: int
    num_patches: int
    distance: str
    stride: int
    aggregate: bool

    def _configure(self, options: Filter, psf: Tensor | None, decorrelate: bool, **tunables: float) -> None:
        for name, value in (vars(options) | tunables).items():
            if name not in ("pages", "frames"):  # these belong to a call
                setattr(self, name, value)
        self.decorrelate = decorrelate
        self.hold_psf(psf, self.rho)

    def _restoration(self, guide: Guide = None) -> _Restoration:
        options = Filter(
            self.patch_size, self.search_size, self.num_patches, self.distance, self.stride, self.aggregate
        )
        alpha, offset = (self.alpha, self.distance_offset) if hasattr(self, "raw_alpha") else (1.0, 0.0)
        guide = getattr(self, "guide", None) if guide is None else guide
        return _Restoration(options, self.rho, alpha, offset, self.psf, self.decorrelate, guide)

    @classmethod
    def preset(cls, name: str, **overrides: Any) -> Self:
        """Build the filter with a column of the paper's Table 1.

        Args:
            name: `"low-noise"` (sigma below 20 of 255), `"high-noise"` or `"blur"`, which wants a `psf=`.
            **overrides: Any of the constructor's options.
        """
        check_choice("name", name, _TABLE_1)
        accepted = inspect.signature(cls).parameters
        column = zip(_TABLE_1_COLUMNS, _TABLE_1[name], strict=True)
        return cls(**{option: value for option, value in column if option in accepted} | overrides)


class CAWF(CAWFOptions, Denoiser):
    """The collaborative adaptive Wiener filter: denoising, deblurring and missing pixels in one weighted sum.

    Each pixel's group is the patches most like its own. Their pixels are modelled with covariance
    `signal variance * E ⊗ R`, where `E = exp(-max(D - distance_offset, 0) / alpha)` falls with the distance D between
    two patches (1 for noise alone), and R is `rho ** distance in pixels`, blurred by the PSF. The weights are that
    model's Wiener solution, scaled to sum to 1. Which patches form a group is a constant in the backward pass. With
    the `"l2"` distance it also takes `(B, C, D, H, W)`, and groups patches from neighbouring pages.

    Args:
        patch_size: The odd side of a patch (the paper's √K).
        search_size: The odd side of the search window (√L).
        num_patches: Patches in a group (M).
        rho: The correlation of neighbouring pixels, between 0 and 1. Higher is smoother. Tunable.
        alpha: How slowly the correlation between patches falls with their distance. Tunable.
        distance_offset: The distance below which patches count as the same (D₀). Tunable.
        distance: `"l1"`, `"l2"`, `"l10"` or `"wdm"`. Only `"l2"` has the fused kernel; the others are much slower.
        psf: The blur to undo, `(rows, columns)`, centred on `(rows // 2, columns // 2)` and normalised to sum to 1.
            Axes before those give one for each channel, or `(B, 1 or C, rows, columns)` for each image, which is then
            restored alone. Pass an `nn.Parameter` to learn it. For a blur wider than a patch, use `Deblur`.
        stride: The step between reference patches, up to `patch_size`. The time falls with its square.
        aggregate: Whether to estimate every pixel of every patch of a group and average them, or only the centre of
            the reference patch.
        decorrelate: Whether to filter three channels as brightness and two opponent colours.
        guide: A network that learns what to measure distances on, as in `NLM`. A guide has no fused kernel.

    Example:
        >>> import torch, torchpatch as tp
        >>> blurred = torch.rand(1, 1, 24, 24)
        >>> deblur = tp.CAWF.preset("blur", psf=tp.gaussian_psf(1.0))
        >>> restored, error = deblur.with_error(blurred, 0.05)
        >>> restored.shape == error.shape == blurred.shape
        True

    References:
        K. M. Mohamed and R. C. Hardie, "A collaborative adaptive Wiener filter for image restoration using a
        spatial-domain multi-patch correlation model", EURASIP Journal on Advances in Signal Processing, 2015.
    """

    tuning_loss = "sure"
    takes_mask = takes_blur = True

    def __init__(
        self,
        *,
        patch_size: int = 5,
        search_size: int = 11,
        num_patches: int = 10,
        rho: float = 0.7,
        alpha: float = 1.4,
        distance_offset: float = 0.5,
        distance: str = "l2",
        psf: Tensor | None = None,
        stride: int = 1,
        aggregate: bool = True,
        decorrelate: bool = True,
        guide: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if guide is not None and not isinstance(guide, nn.Module):
            raise TypeError(f"guide must be a torch.nn.Module, got {type(guide).__name__}; pass an image to the call")
        self.guide = guide
        options = Filter(patch_size, search_size, num_patches, distance, stride, aggregate)
        self._configure(options, psf, decorrelate, rho=rho, alpha=alpha, distance_offset=distance_offset)

    def forward(  # type: ignore[override]
        self,
        noisy: Tensor,
        sigma: Sigma = None,
        *,
        mask: Tensor | None = None,
        spread: float | Tensor | None = None,
        guide: Guide = None,
    ) -> Tensor:
        """Restore a batch, as every denoiser does.

        `mask` broadcasts to it and is false where pixels are missing. `guide` is an image in the same units or a
        network, and replaces the Module's.
        """
        return self._restoration(guide).run(noisy, sigma, mask, spread, frames=self.frames)[0]

    def with_error(
        self, noisy: Tensor, sigma: Sigma = None, *, mask: Tensor | None = None, spread: float | Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the restored batch, and the squared error that the model expects of each single-pixel estimate."""
        level = self._given_or_held(sigma)
        restored, error = self._restoration().run(noisy, level, mask, spread, with_error=True, frames=self.frames)
        return restored, error

    def blur(self, sharp: Tensor) -> Tensor:
        """Apply the PSF, if there is one: this turns an estimate back into what the noise was added to."""
        if self.psf is None:
            return sharp
        planes = as_planes(sharp, "sharp")
        return _for_each_psf(lambda psf, own: convolve(own(planes), psf), self.psf, planes).view(sharp.shape).to(sharp)

    @property
    def takes_volumes(self) -> bool:
        return self._restoration().options.has_3d_form

    @property
    def reach(self) -> int:
        return self.patch_size + self.search_size + guide_reach(getattr(self, "guide", None))

    @property
    def period(self) -> int:
        return self.stride


class AWF(CAWF):
    """The adaptive Wiener filter: `CAWF` with the reference patch alone. Quicker, and a little less accurate.

    It has `CAWF`'s methods, and those of its options that one patch leaves a meaning. Its tunable value is `rho`.
    `aggregate` is off, as in the paper; turning it on averages the estimates of overlapping patches, which gains.

    Example:
        >>> import torch, torchpatch as tp
        >>> tp.AWF(patch_size=7)(torch.rand(3, 24, 24), 0.1).shape
        torch.Size([3, 24, 24])
    """

    def __init__(
        self,
        *,
        patch_size: int = 5,
        rho: float = 0.7,
        psf: Tensor | None = None,
        stride: int = 1,
        aggregate: bool = False,
        decorrelate: bool = True,
    ) -> None:
        nn.Module.__init__(self)
        self._configure(Filter(patch_size, 1, 1, "l2", stride, aggregate), psf, decorrelate, rho=rho)

    @classmethod
    def preset(cls, name: str, **overrides: Any) -> Self:
        """Build the filter with the patch size and `rho` of `CAWF.preset(name)`."""
        return super().preset(name, **{"aggregate": False} | overrides)
