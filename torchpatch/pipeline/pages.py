"""One image on its way through `denoise`: where its pixels come from, and where the result goes."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchpatch.io import scratch
from torchpatch.noise.impulses import Impulse, mark_impulses
from torchpatch.noise.magnitudes import NoiseKind
from torchpatch.noise.model import NoiseModel
from torchpatch.noise.stripes import Stripes
from torchpatch.pipeline.defects import find_sentinels
from torchpatch.pipeline.tiling import Span, Tile, plan_tiles

_WIDE = (torch.float64, torch.int32, torch.uint32, torch.int64, torch.uint64)
_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
_SURVEY_TILE_SIZE = 1024


def exact_dtype(dtype: torch.dtype) -> torch.dtype:
    """The float type that holds a dtype's values."""
    return torch.float64 if dtype in _WIDE else torch.float32


def dtype_range(dtype: torch.dtype) -> tuple[float, float]:
    """The least and the largest float that a dtype holds."""
    info = torch.finfo(dtype) if dtype.is_floating_point else torch.iinfo(dtype)
    is_exact = dtype.is_floating_point or info.max < 2**53
    return float(info.min), (float(info.max) if is_exact else math.nextafter(info.max, 0))


def converted(image: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a contiguous copy in `dtype`. Values are rounded and clamped, never wrapped."""
    if dtype == image.dtype or (dtype.is_floating_point and dtype.itemsize >= max(image.dtype.itemsize, 4)):
        return image.to(dtype, memory_format=torch.contiguous_format, copy=True)
    values = image.to(torch.promote_types(exact_dtype(image.dtype), exact_dtype(dtype)))
    values = values if dtype.is_floating_point else values.round()
    return values.clamp(*dtype_range(dtype)).to(dtype).contiguous()


@dataclass(frozen=True)
class NoisyPage:
    """An image of any dtype, `(C, H, W)`, with the maps that broadcast to it.

    A pixel that is NaN, infinite or masked out is *missing*, and is filled in unless `fill` is off. A pixel that has a
    `nodata` value, or lies outside the `footprint`, is *kept* as it is. Neither kind has a say in any other pixel.
    """

    pixels: Tensor
    result: Tensor
    """Starts as a copy of `pixels`, perhaps in another dtype, and is overwritten tile by tile. See `detached`."""
    sigma: Tensor | None = None
    mask: Tensor | None = None
    footprint: Tensor | None = None
    error: Tensor | None = None
    """Receives each pixel's expected squared error, if that is wanted."""
    nodata: tuple[float, ...] = ()
    fill: bool = True
    is_mosaic: bool = False
    has_holes: bool = False
    """Whether some pixels are filled in."""
    single_precision: bool = False
    """Whether to compute in float32 even if the pixels are wider."""
    position: Mapping[str, int] = field(default_factory=dict)
    spacing: Mapping[str, float] = field(default_factory=dict)
    """Both as in a file's `Page`."""
    colours: Tensor | None = None
    """For a grey page with an overlay, all three channels. Where they differ, the pixel is kept."""
    model: NoiseModel | None = None
    """The noise of the `encoded` page, if it has no `sigma`."""
    kind: NoiseKind = field(default_factory=NoiseKind)
    impulses: tuple[Impulse, ...] = ()
    stripes: Stripes | None = None

    @property
    def area(self) -> int:
        return math.prod(self.pixels.shape[1:])

    def as_batch(self) -> Tensor:
        """Return the page in floating point, `(1, C, H, W)`, with NaN at every masked or kept pixel."""
        scratch.note_use(self.pixels.nbytes)
        batch = self.pixels[None].to(torch.float32 if self.single_precision else exact_dtype(self.pixels.dtype))
        return batch.masked_fill(self._missing() | self.kept(), torch.nan) if self._has_marks else batch

    def without_impulses(self) -> Tensor:
        """`as_batch`, with NaN at salt and pepper too."""
        batch = self.as_batch()
        return batch.masked_fill(mark_impulses(batch, self.impulses), torch.nan) if self.impulses else batch

    def encoded(self) -> Tensor:
        """The page as the noise model and the denoiser see it."""
        batch = self.kind.encode(self.without_impulses())
        return batch if self.stripes is None else self.stripes.removed_from(batch)

    def kept(self) -> Tensor:
        """Which pixels come back as they are."""
        kept = torch.zeros_like(self.pixels, dtype=torch.bool) if self.fill else self._missing()
        for value in self.nodata:
            kept = kept | _equals(self.pixels, value)
        if self.colours is not None:
            kept = kept | ~_channels_agree(self.colours)
        return kept if self.footprint is None else kept | ~self.footprint

    def read(self, tile: Tile) -> "NoisyPage":
        scratch.note_use(self.pixels.nbytes)
        model = self.model and self.model.crop(tile.rows.read, tile.columns.read, self.pixels.shape[1:])
        return replace(self._with_inputs(tile.read), model=model)

    def centre(self, side: int) -> "NoisyPage":
        """The middle of the page, with at most this side."""
        cuts = (
            slice(max(length - side, 0) // 2, min((length + side) // 2, length)) for length in self.pixels.shape[1:]
        )
        return self.read(Tile(*(Span(cut, cut) for cut in cuts)))

    @property
    def noise(self) -> NoiseModel | Tensor:
        """Its sigma, or else its model. A prepared page has one of them."""
        noise = self.model if self.sigma is None else self.sigma
        assert noise is not None
        return noise

    def detached(self) -> "NoisyPage":
        """`result` may be the very memory of `pixels`. They must then be parted before anything is written."""
        return replace(self, pixels=self.pixels.clone()) if self.pixels.data_ptr() == self.result.data_ptr() else self

    def first_channel(self) -> "NoisyPage":
        """The page as grey. Its result is still written to every channel."""
        return self._with_inputs(lambda part: part[:1])

    def bands(self, chosen: slice) -> "NoisyPage":
        """The page with only some of its channels."""
        return self._view(lambda part: part if len(part) == 1 else part[chosen])

    def colour_plane(self, row: int, column: int) -> "NoisyPage":
        """One of the four planes of a Bayer mosaic."""
        return self._view(lambda part: part[:, row % part.shape[1] :: 2, column % part.shape[2] :: 2])

    def write(self, tile: Tile, estimate: Tensor, limits: tuple[float, float]) -> None:
        """Round and clamp a tile's estimate into the result. Where the estimate is NaN, the result stays as it is."""
        part, dtype = replace(self, model=None).read(tile), self.result.dtype
        estimate = estimate.to(part.pixels.device)
        is_unchanged = estimate == part.pixels.to(estimate.dtype)  # so they keep the digits that float32 drops
        values = estimate.to(torch.promote_types(estimate.dtype, exact_dtype(dtype)))
        if not dtype.is_floating_point:
            values = values.round()
        values = values.clamp(*limits).to(dtype)
        stays = is_unchanged | estimate.isnan() | part.kept()
        for value in self.nodata:  # data must not turn into no data
            stays = stays | _equals(values, value)
        result = _as_signed(self.result)
        tile.write(result, torch.where(stays, tile.read(result), _as_signed(values)))

    def limits(self, *, within_depth: bool) -> tuple[float, float]:
        """The result's range. `within_depth` keeps 12-bit data in a wider type within 12 bits, and so on."""
        lowest, highest = dtype_range(self.result.dtype)
        if not self.pixels.is_floating_point() and within_depth:
            brightest = max(int(piece.as_batch().nan_to_num().max().clamp_min(0)) for piece in self._pieces())
            lowest = max(lowest, dtype_range(self.pixels.dtype)[0])
            highest = min(highest, dtype_range(self.pixels.dtype)[1], 2 ** max(8, brightest.bit_length()) - 1)
        return lowest, highest

    def count_defects(self) -> tuple[int, int]:
        """Count the pixels that are filled in, and those that are kept, in any channel."""
        filled = kept = 0
        if self.pixels.is_floating_point() or self._has_marks:
            for piece in self._pieces():
                stays = piece.kept()
                filled += int((piece._missing() & ~stays).any(0).count_nonzero())
                kept += int(stays.any(0).count_nonzero())
        return filled, kept

    def sampled_rows(self, count: int) -> Tensor:
        """`as_batch` of about this many rows, evenly spaced."""
        step = 1 + self.pixels.shape[1] // count
        return self._with_inputs(lambda part: part[:, ::step]).as_batch()

    def thinned(self, step: int) -> "NoisyPage":
        """Every `step`-th row and column."""
        return self._with_inputs(lambda part: part[:, ::step, ::step])

    def count_impulses(self) -> int:
        marks = (mark_impulses(piece.as_batch(), self.impulses) for piece in self._pieces() if self.impulses)
        return sum(int(each.any(1).count_nonzero()) for each in marks)

    def with_sentinels(self) -> "NoisyPage":
        """Count as no data the values that lie far beyond all the others."""
        found = find_sentinels(lambda: (piece.as_batch() for piece in self._pieces()), self.sampled_rows(64))
        return replace(self, nodata=(*self.nodata, *found))

    def is_all_missing(self) -> bool:
        return not any(piece.as_batch().isfinite().any() for piece in self._pieces())

    def fits_float32(self) -> bool:
        """Whether float32, which is much faster, rounds the page by under a thousandth of a step between neighbours."""
        if self.pixels.dtype not in _WIDE:
            return True
        largest, typical_steps = 0.0, []
        for piece in self._pieces():
            values = piece.as_batch()
            largest = max(largest, values.nan_to_num(0, 0, 0).abs().max().item())
            steps = values[..., ::8, :].diff().abs()
            typical_steps += [steps[steps > 0].median().item()] if (steps > 0).any() else []
        return largest == 0 or 1e-12 < largest < min(1e12, 1e4 * min(typical_steps, default=0))

    def is_grey(self) -> bool:
        """Whether three equal channels hold one grey image. Taken for colour, its noise would pass for detail."""
        parts = (part for piece in self._pieces() for part in (piece.pixels, piece.sigma, piece.mask))
        return len(self.pixels) == 3 and all(part is None or _channels_agree(part).all() for part in parts)

    @property
    def _has_marks(self) -> bool:
        return bool(self.nodata) or any(part is not None for part in (self.mask, self.footprint, self.colours))

    def _missing(self) -> Tensor:
        finite = _as_signed(self.pixels).isfinite()
        return ~finite if self.mask is None else ~(finite & self.mask)

    def _pieces(self) -> Iterator["NoisyPage"]:
        """Cut the page up, so that a survey of it makes no full-size copy."""
        _, height, width = self.pixels.shape
        return map(replace(self, model=None).read, plan_tiles(height, width, size=_SURVEY_TILE_SIZE, reach=0))

    def _view(self, take: Callable[[Tensor], Tensor]) -> "NoisyPage":
        """A part of the page, which writes to that part of the result."""
        error = None if self.error is None else take(self.error)
        return replace(self._with_inputs(take), result=take(self.result), error=error)

    def _with_inputs(self, change: Callable[[Tensor], Tensor]) -> "NoisyPage":
        maps = {name: getattr(self, name) for name in ("pixels", "sigma", "mask", "footprint", "colours")}
        changed: dict[str, Any] = {name: change(part) for name, part in maps.items() if part is not None}
        return replace(self, **changed, stripes=self.stripes and Stripes(*map(change, self.stripes)))


def _as_signed(values: Tensor) -> Tensor:
    """The same bits, in a type that every op takes. Before 2.13, torch can do little with wide unsigned integers."""
    return values.view(_SIGNED.get(values.dtype, values.dtype))


def _equals(pixels: Tensor, value: float) -> Tensor:
    """Compare in the pixels' own precision, since a file states its float32 value in decimal."""
    if math.isnan(value):
        return _as_signed(pixels).isnan()
    return (pixels if pixels.is_floating_point() else pixels.to(exact_dtype(pixels.dtype))) == float(value)


def _channels_agree(part: Tensor) -> Tensor:
    first, others = _as_signed(part[:1]), _as_signed(part[1:])
    return ((first == others) | (first.isnan() & others.isnan())).all(0, keepdim=True)
