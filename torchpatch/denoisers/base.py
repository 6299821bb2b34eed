"""The contract that every denoiser keeps: shapes, dtypes, the forms of sigma, and freedom from units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torchpatch.backends.tracing import Layer, fx_proxy_among, in_graph_of
from torchpatch.checks import Sigma, as_batch, as_map, check_size, full_precision, is_volume
from torchpatch.denoisers.brightness_correction import BrightnessCorrection
from torchpatch.denoisers.tunable import POSITIVE
from torchpatch.noise import whitening
from torchpatch.noise.level import resolve_sigma, sigma_for_deepinv
from torchpatch.noise.spread import centre_and_spread, relative_noise
from torchpatch.noise.transform import Whitened
from torchpatch.noise.whitening import RealNoise
from torchpatch.ops.complex_parts import for_both_parts, from_parts, is_complex, to_parts
from torchpatch.ops.volume_layout import split_pages, to_montage, to_volume

# Methods divide by sigma. It is kept above these shares of the image's spread and of its largest sigma.
_LEAST_SHARE_OF_SPREAD = 1e-6
_LEAST_SHARE_OF_SIGMA = 1e-3
FRAMES = 13


@dataclass(frozen=True)
class Observation:
    """A noisy batch as a method sees it: centred on zero and in units of its largest sigma.

    Every method commutes with that change of units, so its two constants need no gradient. It keeps float32
    accurate and in range whatever the user's units are.
    """

    image: Tensor
    """`(B, C, H, W)`, contiguous, float32 or float64."""
    sigma: Tensor
    """`(B, 1 or C, 1 or H, 1 or W)`, always above zero."""
    relative_noise: Tensor
    """`(B, 1, 1, 1)`, from 0 to 1: the only measure of noisiness that a setting may depend on."""
    noiseless: Tensor
    """Where the user's sigma is zero."""
    original: Tensor
    centre: Tensor
    unit: Tensor
    pages: int = 1
    """The pages of a volume lie side by side in `image` and `sigma`, whose width is this many times a page's."""
    frames: int = 1
    """How many pages a search may span."""
    isotropic: bool = False
    """Whether the volume may also be sliced across its rows and its columns."""
    real_noise: RealNoise | None = None
    """For a denoiser that `takes_real_noise`, inside `Blind`: the filter that whitened the image, as `log_gain`."""

    @classmethod
    def of(cls, noisy: Tensor, sigma: Sigma, spread: float | Tensor | None = None) -> "Observation":
        batch = as_batch(noisy)
        level = resolve_sigma(sigma, batch)
        centre, own_spread = centre_and_spread(batch)
        image_spread = own_spread if spread is None else as_map(spread, batch, "spread")
        largest = level.detach().amax((1, 2, 3), keepdim=True)
        unit = torch.maximum(largest, _LEAST_SHARE_OF_SPREAD * image_spread.detach())
        unit = torch.where(unit > 0, unit, 1.0)
        scaled_sigma = (level / unit).clamp_min(_LEAST_SHARE_OF_SIGMA)
        return cls(
            image=((batch - centre.detach()) / unit).contiguous(),
            sigma=scaled_sigma,
            relative_noise=relative_noise(scaled_sigma, image_spread / unit),
            noiseless=level == 0,
            original=noisy,
            centre=centre.detach(),
            unit=unit,
        )

    def like_input(self, batch: Tensor) -> Tensor:
        """Give a batch of results the input's dtype and number of axes."""
        return (batch if self.original.ndim == 4 else batch[0]).to(self.original.dtype)

    def restore(self, estimate: Tensor, *, exact: Tensor | None = None) -> Tensor:
        """Return an estimate in the user's units. Pixels that are `exact` (default: noiseless) keep their values."""
        restored = torch.addcmul(self.centre, estimate, self.unit)
        return self.like_input(torch.where(self.noiseless if exact is None else exact, self.original, restored))


def run_method(
    method: Callable[[Observation], Tensor], noisy: Tensor, sigma: Sigma, spread: float | Tensor | None = None
) -> Tensor:
    """Run a method's maths under the contract. Function forms call this; Modules inherit it from `Denoiser`."""
    with full_precision(as_batch(noisy)):
        observation = Observation.of(noisy, sigma, spread)
        return observation.restore(method(observation) if observation.image.shape[0] else observation.image)


def run_on_volume(
    method: Callable[[Observation], Tensor],
    noisy: Tensor,
    sigma: Sigma,
    spread: float | Tensor | None = None,
    *,
    frames: int = FRAMES,
    isotropic: bool = False,
) -> Tensor:
    """`run_method`, for a method that also takes `(B, C, D, H, W)`."""
    if not is_volume(noisy):
        return run_method(method, noisy, sigma, spread)
    montage, pages = as_montage(noisy, frames), noisy.shape[2]

    def on_montage(observation: Observation) -> Tensor:
        return method(replace(observation, pages=pages, frames=frames, isotropic=isotropic))

    return to_volume(run_method(on_montage, montage, map_on_montage(sigma, noisy, "sigma"), spread), pages).contiguous()


def as_montage(volume: Tensor, frames: int) -> Tensor:
    check_size("frames", frames)
    if 0 in volume.shape[1:]:
        raise ValueError(f"noisy must have shape (B, C, D, H, W) with pixels, got {tuple(volume.shape)}")
    return to_montage(volume)


def as_pages(noisy: Tensor) -> tuple[Tensor, int]:
    """`as_batch`, where each page of a volume is an image. It also returns how many pages a volume has."""
    if not is_volume(noisy):
        return as_batch(noisy), 1
    return split_pages(as_batch(as_montage(noisy, FRAMES)), noisy.shape[2]), noisy.shape[2]


def map_on_montage(value: Any, noisy: Tensor, name: str) -> Any:
    """Lay out a setting that broadcasts to a volume as its montage is. One for an image is returned as it is."""
    if not is_volume(noisy) or value is None or isinstance(value, (int, float)):
        return value
    like = noisy.new_empty((), dtype=torch.promote_types(noisy.dtype, torch.float32)).expand(noisy.shape)
    values = as_map(value, like, name)
    return to_montage(values if values.shape[2:] == (1, 1, 1) else values.expand(-1, -1, *noisy.shape[2:]))


def uneven(level: Tensor, *factors: Tensor | None) -> Tensor:
    """Return one level for each image, times those of some maps that exist."""
    level = level.reshape(-1, 1, 1, 1)
    for factor in factors:
        level = level if factor is None else level * factor
    return level


class Denoiser(Layer):
    """The base of every denoiser. A subclass writes `estimate`, and declares whatever differs from the defaults.

    The base class checks the input, accepts every form of `sigma`, and makes the result independent of the image's
    units. `denoise`, `Blind`, `tune` and training go by the declarations alone, and never by a denoiser's class.
    Each declaration may be a class attribute or a property.
    """

    reach: Any = 64
    """The margin, in pixels, that a tile needs for its inside to match the whole image's result."""
    period: Any = 1
    """Tiles start at multiples of this many pixels, so that they share the whole image's grid of strided patches."""
    tuning_loss: Literal["whiteness", "sure"] = "whiteness"
    """The loss that `tune` uses by default. `"whiteness"` asks that all of the noise go, which suits an averaging
    filter. `"sure"` suits Wiener filters and networks, which rightly leave some."""
    takes_sigma = True
    """Whether `forward` is told the noise level. `Blind` is not, since it finds the noise itself."""
    _models_noise = False
    fits_blurred_data = False
    """Whether it takes `Deblur`'s options, and must be given the image in its own units and not whitened."""
    takes_mask = False
    """Whether `forward` takes `mask=`, which is true at the valid pixels, and fills in the others."""
    takes_blur = False
    """Whether the method can undo the point-spread function in its `psf` attribute."""
    takes_volumes: Any = False
    """Whether the method has a 3-D form: `forward` then takes `(B, C, D, H, W)`, and searches across the pages."""
    takes_real_noise = False
    """Whether `Blind` says how it has whitened the image, so that the method can look at it as it was before."""
    frames = FRAMES
    """How many pages of a volume a search spans. Set it on a denoiser to change it."""
    isotropic = False
    """Set it on a denoiser if its volumes look alike along all three axes, as an MRI scan does and a video does not."""
    pretrained = False
    """Whether the values are already trained, so that tuning them on one image tends to make them worse."""
    tones: BrightnessCorrection
    """What `adapt` has learned about brightness, if anything. `forward` applies it to what `estimate` returns."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Complex images and a held sigma are dealt with here, so that they serve every subclass's `forward`."""
        if fx_proxy_among(arguments, options) is not None:
            return super().__call__(*arguments, **options)
        if self.held_sigma is None and not is_complex(arguments[0] if arguments else options.get("noisy")):
            return super().__call__(*arguments, **options)
        noisy, *rest = arguments or [options.pop("noisy")]
        sigma = self._given_or_held(rest.pop(0) if rest else options.pop("sigma", None))
        rest = [] if sigma is None and not rest else [for_both_parts(sigma, noisy), *rest]
        if "mask" in options:
            options["mask"] = for_both_parts(options["mask"], noisy)
        result = super().__call__(to_parts(noisy), *rest, **options)
        return from_parts(result) if is_complex(noisy) else result

    def forward(
        self,
        noisy: Tensor,
        sigma: Sigma = None,
        *,
        spread: float | Tensor | None = None,
        real_noise: RealNoise | None = None,
    ) -> Tensor:
        """Denoise a batch.

        Args:
            noisy: `(B, C, H, W)` or `(C, H, W)`, floating point, in any units. A denoiser that `takes_volumes` also
                takes `(B, C, D, H, W)`.
            sigma: The noise's standard deviation in those units: a number, one value per image, or a tensor that
                broadcasts to `noisy`. `None` takes the held sigma if there is one, and otherwise estimates it.
            spread: The robust spread of the whole image, when `noisy` is a tile of it. Measured by default.
            real_noise: What `Blind` hands to a denoiser that `takes_real_noise`. Leave it out.

        Returns:
            The estimate, with the shape, dtype and device of `noisy`.
        """

        def method(seen: Observation) -> Tensor:
            estimate, correction = self.estimate(replace(seen, real_noise=real_noise)), getattr(self, "tones", None)
            if isinstance(correction, BrightnessCorrection) and seen.pages == estimate.shape[1] == 1:
                # it has learned on single grey images
                estimate = correction(estimate, seen.image, seen.sigma, seen.centre, seen.unit)
            return in_graph_of(estimate, self.parameters())

        if self.takes_volumes:
            return run_on_volume(method, noisy, sigma, spread, frames=self.frames, isotropic=self.isotropic)
        return run_method(method, noisy, sigma, spread)

    def estimate(self, observation: Observation) -> Tensor:
        """Return the clean image, `(B, C, H, W)`, in the units of `observation.image`."""
        raise NotImplementedError(f"{type(self).__name__} must define estimate(self, observation)")

    def hold_sigma(self, sigma: float | Sequence[Any] | Tensor, *, learn: bool = False) -> Self:
        """Keep a sigma for the calls that give none, as those of `nn.Sequential`, and return this denoiser.

        Args:
            sigma: Above 0, in the input's units: a number, or a tensor that broadcasts to the input.
            learn: Whether it is a parameter, `raw_held_sigma`. Otherwise it is a buffer of that name.

        Example:
            >>> import torch, torchpatch as tp
            >>> layer = tp.CAWF().hold_sigma(0.1, learn=True)
            >>> torch.nn.Sequential(layer)(torch.rand(1, 1, 16, 16)).square().sum().backward()
            >>> bool(layer.raw_held_sigma.grad != 0)
            True
        """
        if not self.takes_sigma:
            raise ValueError(f"{type(self).__name__} finds the noise itself, so it cannot hold a sigma")
        like = next(self.parameters(), torch.empty(0))
        raw = POSITIVE.to_raw(POSITIVE.check("sigma", sigma).detach()).to(like)
        if self.held_sigma is not None:
            del self.raw_held_sigma
        if learn:
            self.register_parameter("raw_held_sigma", nn.Parameter(raw))
        else:
            self.register_buffer("raw_held_sigma", raw)
        return self

    @property
    def held_sigma(self) -> Tensor | None:
        """The value that `hold_sigma` keeps, or `None`."""
        raw = getattr(self, "raw_held_sigma", None)
        return None if raw is None else POSITIVE.from_raw(raw.to(torch.promote_types(raw.dtype, torch.float32)))

    _handle_sigma = staticmethod(sigma_for_deepinv)

    def _given_or_held(self, sigma: Sigma) -> Sigma:
        return self.held_sigma if sigma is None else sigma

    def image_statistics(self, batch: Tensor, sigma: Sigma = None) -> dict[str, Any]:
        """Measure a whole image, and return the keyword arguments of `forward` that hand the result to its tiles."""
        return {"spread": centre_and_spread(batch)[1]}

    def suitable_sigma(self, total: Tensor, peak: Tensor) -> Tensor:
        """Choose the sigma to be told for real noise, which stays a little uneven after `Blind` has whitened it.

        Args:
            total: The noise's standard deviation, `(B,)`. It suits a method that compares whole patches.
            peak: Its level at the frequencies where it is strongest, `(B,)`. It suits a method that shrinks spectra.
        """
        return peak

    def sigma_for(self, whitened: Whitened) -> Tensor:
        """The sigma to be told for a batch that `Blind` has whitened: `suitable_sigma`, times any unevenness."""
        return uneven(self.suitable_sigma(whitened.deviation, whitened.peak), whitened.unevenness)

    def tile_and_margin(self, tile_size: int, *, whitened: bool) -> tuple[int, int]:
        """The side and the margin of a page's tiles. `whitened` says that `Blind`'s filters surround the method."""
        return tile_size, self.reach + (whitening.REACH if whitened else 0)

    def blur(self, sharp: Tensor) -> Tensor:
        """Turn an estimate back into what the noise was added to. Only a method that deblurs changes it."""
        return sharp

    @property
    def deblurs(self) -> bool:
        """Whether the method has been given a blur to undo."""
        return self.takes_blur and getattr(self, "psf", None) is not None

    @property
    def gives_error(self) -> bool:
        """Whether the method has written `with_error`."""
        return type(self).with_error is not Denoiser.with_error

    def with_error(self, noisy: Tensor, sigma: Sigma = None) -> tuple[Tensor, Tensor]:
        """Return what `forward` does, and the squared error that the method expects at each pixel."""
        raise NotImplementedError(f"{type(self).__name__} cannot estimate its error")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Whole weights bring their brightness correction, or their lack of one."""
        if f"{prefix}tones.values" in state_dict and not hasattr(self, "tones"):
            self.tones = BrightnessCorrection().to(next(self.parameters(), torch.empty(0)))
        elif isinstance(getattr(self, "tones", None), BrightnessCorrection):
            missing = self.state_dict(prefix=prefix).keys() - state_dict.keys()
            if missing == self.tones.state_dict(prefix=f"{prefix}tones.").keys():
                del self.tones
        super()._load_from_state_dict(state_dict, prefix, *arguments)
