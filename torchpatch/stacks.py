"""Denoise the pages of a stack: one noise model for all of them, then tile by tile, back to their own dtype."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

import torchpatch as tp
from torchpatch.checks import as_map, check_choice, check_size
from torchpatch.methods import METHODS, TILE_SIZE, build_denoiser, choose_method
from torchpatch.noise.spread import centre_and_spread, relative_noise
from torchpatch.tiling import plan_tiles

_MOST_SAMPLED_VALUES = 48_000_000
_WIDE = (torch.float64, torch.int32, torch.uint32, torch.int64, torch.uint64)


def exact_dtype(dtype: torch.dtype) -> torch.dtype:
    """The float type that holds a dtype's values."""
    return torch.float64 if dtype in _WIDE else torch.float32


@dataclass(frozen=True)
class Settings:
    """The options of `denoise` that hold for every page."""

    method: str = "auto"
    strength: float = 1.0
    psf: Tensor | None = None
    tune: bool = False
    with_error: bool = False
    device: torch.device | None = None
    tile_size: int = TILE_SIZE

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_size("tile_size", self.tile_size, least=16)
        if not 0 <= self.strength < math.inf:
            raise ValueError(f"strength must be finite and at least 0, got {self.strength!r}")


@dataclass(frozen=True)
class NoisyPage:
    """An image of any dtype, `(C, H, W)`, with the maps that broadcast to it."""

    pixels: Tensor
    sigma: Tensor | None = None
    mask: Tensor | None = None
    dtype: torch.dtype = torch.float64
    """The most precise type to compute in."""

    @property
    def area(self) -> int:
        return self.pixels[0].numel()

    def as_batch(self) -> Tensor:
        """Return the page in floating point, `(1, C, H, W)`, with NaN wherever a pixel is missing."""
        batch = self.pixels[None].to(self.dtype if self.pixels.dtype in _WIDE else torch.float32)
        return batch if self.mask is None else torch.where(self.mask, batch, torch.nan)

    def count_missing(self) -> int:
        if self.mask is None and not self.pixels.is_floating_point():
            return 0
        return self.area - int(self.as_batch().isfinite().all(1).sum())

    def fits_float32(self) -> bool:
        """Whether float32, which is much faster, rounds the page by under a thousandth of a step between neighbours."""
        if self.pixels.dtype not in _WIDE:
            return True
        values = self.as_batch().nan_to_num(0, 0, 0)
        largest = values.abs().max()
        steps = values[..., :: values.shape[-2] // 64 + 1, :].diff().abs()
        typical = steps[steps > 0].median() if steps.any() else largest
        return bool(largest == 0 or 1e-12 < largest < min(1e12, 1e4 * typical.item()))

    def is_grey(self) -> bool:
        """Whether three equal channels hold one grey image. Taken for colour, its noise would pass for detail."""
        maps = [part for part in (self.pixels, self.sigma, self.mask) if part is not None and len(part) > 1]
        return len(self.pixels) == 3 and all(_same(part[0], other) for part in maps for other in part[1:])

    def first_channel(self) -> "NoisyPage":
        return NoisyPage(self.pixels[:1], *(None if part is None else part[:1] for part in (self.sigma, self.mask)))


@dataclass
class Outcome:
    """A stack's results, and an account of how they were made."""

    method: str
    noise: str
    missing: int = 0
    tuned: dict[str, float] = field(default_factory=dict)
    pages: list[Tensor] = field(default_factory=list)
    errors: list[Tensor] = field(default_factory=list)
    """Each pixel's expected squared error, if it was asked for."""


def denoise_stack(pages: Sequence[NoisyPage], settings: Settings, advance: Callable[[int], None]) -> Outcome:
    """Denoise pages of one shape and dtype. `advance` is told the area of each tile that is done."""
    channels = len(pages[0].pixels)
    if all(page.is_grey() for page in pages):
        pages = [page.first_channel() for page in pages]
    device = settings.device or pages[0].pixels.device
    if device.type == "mps" or all(page.fits_float32() for page in pages):  # Apple's GPUs have no float64
        pages = [replace(page, dtype=torch.float32) for page in pages]
    settings = replace(settings, device=device)
    missing = sum(page.count_missing() for page in pages)
    if missing == sum(page.area for page in pages) and not any(page.as_batch().isfinite().any() for page in pages):
        raise ValueError(f"no pixel is valid: all {missing:,} are NaN, infinite or masked out")
    need = _wiener_need(pages[0], settings, missing)
    outcome = Outcome(choose_method(settings.method, need), _describe_given(pages), missing)
    noiseless = settings.strength == 0 or all(page.sigma is not None and not page.sigma.any() for page in pages)
    if noiseless and settings.psf is None and pages[0].mask is None and not settings.with_error:
        outcome.pages, outcome.missing = [page.pixels.expand(channels, -1, -1).clone() for page in pages], 0
        return outcome

    denoiser, model, pages = _prepare(pages, settings, outcome, blind=pages[0].sigma is None and need is None)
    for page in pages:
        with torch.no_grad():
            result, error = _denoise_page(page, denoiser, model, settings, advance, has_holes=missing > 0)
        outcome.pages.append(result.expand(channels, -1, -1))
        outcome.errors += [] if error is None else [error.expand(channels, -1, -1)]
    return outcome


def _same(a: Tensor, b: Tensor) -> bool:
    return bool(((a == b) | ((a != a) & (b != b))).all())


def _wiener_need(page: NoisyPage, settings: Settings, missing: int) -> str | None:
    needs = {
        "a blur": settings.psf is not None,
        "a mask": page.mask is not None,
        "an error map": settings.with_error,
        f"the {missing:,} NaN or infinite pixels": missing > 0,
    }
    return next((name for name, applies in needs.items() if applies), None)


def _describe_given(pages: Sequence[NoisyPage]) -> str:
    levels = [value.item() for page in pages if page.sigma is not None for value in page.sigma.aminmax()]
    if not levels:
        return "not estimated"
    return f"sigma {min(levels):g}{'' if min(levels) == max(levels) else f' to {max(levels):g}'}, as given"


def _sample(pages: Sequence[NoisyPage]) -> list[NoisyPage]:
    """Return evenly spaced pages, as many as fit in a bounded amount of memory."""
    count = min(len(pages), max(1, _MOST_SAMPLED_VALUES // pages[0].pixels.numel()))
    return [pages[(2 * index + 1) * len(pages) // (2 * count)] for index in range(count)]


def _prepare(
    pages: Sequence[NoisyPage], settings: Settings, outcome: Outcome, *, blind: bool
) -> tuple[Any, "tp.NoiseModel | None", Sequence[NoisyPage]]:
    """Make every choice that the pages share. Return the denoiser, the noise model, and pages with their last sigma."""
    sampled = _sample(pages)
    batch = sampled[0].as_batch() if len(sampled) == 1 else torch.cat([page.as_batch() for page in sampled])
    model = sigma = None
    if blind:
        model = tp.NoiseModel.estimate(batch, pooled=True)
        outcome.noise = str(model)
    else:
        if pages[0].sigma is None:
            level = _white_level(batch)
            outcome.noise = f"sigma {level.item():.3g}, taken as white"
            pages = [replace(page, sigma=level) for page in pages]
        pages = [replace(page, sigma=settings.strength * page.sigma) for page in pages if page.sigma is not None]
        sigma = as_map(torch.stack([page.sigma for page in _sample(pages) if page.sigma is not None]), batch, "sigma")

    def noisiness() -> float:
        level = settings.strength * _white_level(batch)[None] if sigma is None else sigma
        return relative_noise(level, centre_and_spread(batch)[1]).median().item()

    denoiser: Any = build_denoiser(outcome.method, settings.psf, noisiness)
    if blind:
        denoiser = tp.Blind(denoiser, strength=settings.strength)
    device = settings.device
    denoiser.to(device)
    if settings.tune:
        before = _scalars(denoiser)
        tp.tune(denoiser, batch.to(device), None if sigma is None else sigma.to(device), progress=False)
        outcome.tuned = {name: value for name, value in _scalars(denoiser).items() if value != before[name]}
    return denoiser.eval(), model, pages


def _white_level(batch: Tensor) -> Tensor:
    """One sigma for all the pages, `(1, 1, 1)`. Blank pages have no say."""
    levels = tp.estimate_sigma(batch)
    return (levels[levels > 0] if levels.any() else levels).median().view(1, 1, 1)


def _scalars(denoiser: torch.nn.Module) -> dict[str, float]:
    """The natural values of a denoiser's own tunable parameters, each averaged to one number."""
    module: Any = getattr(denoiser, "denoiser", denoiser)
    names = [name.removeprefix("raw_") for name, _ in module.named_parameters(recurse=False) if name.startswith("raw_")]
    return {name: getattr(module, name).mean().item() for name in names}


def _denoise_page(
    page: NoisyPage,
    denoiser: Any,
    model: "tp.NoiseModel | None",
    settings: Settings,
    advance: Callable[[int], None],
    *,
    has_holes: bool,
) -> tuple[Tensor, Tensor | None]:
    batch = page.as_batch()
    device = settings.device
    sigma = None if page.sigma is None else page.sigma[None].to(batch)
    options = denoiser._whole_image_options(batch, sigma, **({} if model is None else {"model": model}))
    options = {name: value.to(device) if isinstance(value, Tensor) else value for name, value in options.items()}
    limits = _limits(page.pixels.dtype, batch if settings.psf is None and not has_holes else None)
    centre, spread = centre_and_spread(batch)
    del batch  # four times the size of an 8-bit page

    result = torch.empty_like(page.pixels)
    error = torch.empty_like(page.pixels, dtype=torch.float32) if settings.with_error else None
    height, width = page.pixels.shape[-2:]
    for tile in plan_tiles(height, width, size=settings.tile_size, reach=denoiser._reach, period=denoiser._period):
        mask = None if page.mask is None else tile.read(page.mask)
        pixels = tile.read(page.pixels)
        noisy = NoisyPage(pixels, None, mask, page.dtype).as_batch().to(device)
        arguments = (noisy,) if sigma is None else (noisy, tile.read(sigma).to(noisy))
        if has_holes:
            options["mask"] = noisy.isfinite()
        if has_holes and not options["mask"].any():  # deep inside a hole, the best guess is the page's median
            estimate, variance = centre.expand_as(noisy), spread.square().expand_as(noisy)
        elif error is not None:
            estimate, variance = denoiser.with_error(*arguments, **options)
        else:
            estimate = denoiser(*arguments, **options)
        untouched = (estimate == noisy)[0].to(pixels.device)  # these keep the digits that float32 dropped
        tile.write(result, _to_dtype(estimate[0].to(pixels.device), pixels, untouched, limits))
        if error is not None:
            tile.write(error, variance[0])
        advance(tile.area)
    return result, error


def _limits(dtype: torch.dtype, batch: Tensor | None) -> tuple[float, float]:
    """The range of a dtype. Given the image too, keep 12-bit data in a wider type within 12 bits, and so on."""
    if dtype.is_floating_point:
        return torch.finfo(dtype).min, torch.finfo(dtype).max
    lowest, highest = torch.iinfo(dtype).min, torch.iinfo(dtype).max
    if batch is not None:
        highest = min(highest, 2 ** max(8, int(batch.max().clamp_min(0)).bit_length()) - 1)
    return float(lowest), (float(highest) if highest < 2**53 else math.nextafter(highest, 0))


def _to_dtype(estimate: Tensor, pixels: Tensor, untouched: Tensor, limits: tuple[float, float]) -> Tensor:
    dtype = pixels.dtype
    wide = torch.where(untouched, pixels.to(exact_dtype(dtype)), estimate)
    return (wide if dtype.is_floating_point else wide.round()).clamp(*limits).to(dtype)
