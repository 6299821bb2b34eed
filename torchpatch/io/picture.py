"""An image file's content in memory."""

import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpatch.io import scratch
from torchpatch.io.metadata import Metadata, turn_back, turn_upright
from torchpatch.io.source import Source

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, eq=False)
class Page:
    """One upright image, with its colour apart from its alpha."""

    colour: np.ndarray
    """`(H, W, C)`."""
    alpha: np.ndarray
    """`(H, W, A)`, where A is 0 for an opaque page."""
    metadata: Metadata = field(default_factory=Metadata)
    cmyk: bool = False
    premultiplied: bool = False
    series: tuple[int, ...] = ()
    """Pages of one size and series share a noise model. Each channel of a microscope's hyperstack is a series."""
    nodata: float | None = None
    """The value that the file declares to mean "no data", in the units of `colour`."""
    valid: np.ndarray | None = None
    """`(H, W)`, false where the file's own mask says that a pixel is not data."""
    is_mosaic: bool = False
    """Whether the file says that the page is a Bayer mosaic."""
    position: Mapping[str, int] | None = None
    """Its index on each axis of its stack, outermost first: `{"T": 0, "Z": 4, "C": 1}`. Q is an unlabelled axis."""
    spacing: Mapping[str, float] | None = None
    """The distance between pixels along `"X"`, `"Y"` and `"Z"`, in one unit, as far as the file gives it."""
    unit: float | None = None
    """That unit in metres, if the file names it."""
    time_step: float | None = None
    """The seconds between pages along `"T"`."""

    @classmethod
    def from_stored(cls, stored: np.ndarray, colours: int, metadata: Metadata, **fields: Any) -> "Page":
        samples = turn_upright(np.atleast_3d(stored), metadata.orientation)
        return cls(samples[..., :colours], samples[..., colours:], metadata, **fields)

    @property
    def samples(self) -> np.ndarray:
        return np.concatenate([self.colour, self.alpha], -1) if self.alpha.size else self.colour

    @property
    def stored(self) -> np.ndarray:
        """The samples the way round that the metadata says, without a channel axis if there is one channel."""
        samples = turn_back(self.samples, self.metadata.orientation)
        return np.ascontiguousarray(samples[..., 0] if samples.shape[-1] == 1 else samples)


@dataclass(frozen=True, eq=False, repr=False)
class Picture:
    """The pixels of a file, upright and at their own depth, with all that is needed to write them back.

    `torchpatch.denoise` takes and returns a `Picture`. For a Module, use `to_tensor` and `with_tensor`.

    Example:
        >>> import numpy as np
        >>> from torchpatch.io import Picture
        >>> picture = Picture.from_array(np.full((4, 6, 4), 51, np.uint8))
        >>> picture.to_tensor().shape  # alpha stays behind
        torch.Size([1, 3, 4, 6])
        >>> picture.with_tensor(10 * picture.to_tensor()).pixels[0, 0].tolist()
        [255, 255, 255, 51]
    """

    _pages: tuple[Page, ...]
    format: str | None = None
    """The format that it was read from, such as `"PNG"`."""
    _array_shape: tuple[int, ...] | None = None
    _source: Source = Source()  # noqa: RUF009 (it is frozen, and old pickles need a default on the class)
    _retyped: bool = False
    """Whether the pages have been given a type, which then replaces the way that the file stored them."""

    @classmethod
    def from_array(cls, array: np.ndarray) -> "Picture":
        """Wrap an array: `(H, W)` is grey, a last axis of 1, 3 or 4 is grey, RGB or RGBA, and other axes are pages."""
        check_array(array)
        stack = array if has_channel_axis(array.shape) else array[..., None]
        pages = (Page.from_stored(stack[index], 3, Metadata()) for index in np.ndindex(stack.shape[:-3]))
        return cls(tuple(pages), None, array.shape)

    @property
    def pixels(self) -> np.ndarray:
        """A new array, `(H, W)` or `(H, W, C)` with alpha last, after an axis of pages if there are several."""
        return self._stack([page.samples for page in self._pages]).reshape(self._shape)

    @property
    def extensions(self) -> tuple[str, ...]:
        """The names of the FITS extensions that the pages come from. A file with no extensions has none."""
        return self._source.extensions

    @property
    def pages(self) -> list["Picture"]:
        """Each page as a picture of its own. A TIFF's pages may differ in size and depth."""
        if len(self._pages) == 1:
            return [replace(self, _array_shape=None)]
        source = self._source.without_native()
        return [Picture((page,), self.format, None, source, self._retyped) for page in self._pages]

    def to_tensor(self) -> "Tensor":
        """Return the colour channels as float32 `(pages, C, H, W)`. Integers are divided by their type's maximum."""
        import torch

        stack = self._stack([np.moveaxis(page.colour, -1, 0) for page in self._pages])
        return torch.from_numpy(stack.astype(np.float32, order="C")).div_(full_scale(stack.dtype))

    def with_tensor(self, tensor: "Tensor") -> "Picture":
        """Undo `to_tensor`: return this picture with new colours, rounded and clamped to its depth."""
        height, width, channels = self._pages[0].colour.shape
        expected = (len(self._pages), channels, height, width)
        batch = tensor[None] if tensor.ndim == 3 else tensor
        if batch.shape != expected or not batch.is_floating_point():
            raise ValueError(
                f"tensor must be floating point of shape {expected}, got {tensor.dtype} {(*tensor.shape,)}"
            )
        dtype = self._pages[0].colour.dtype
        images = (image.detach().cpu().double().movedim(0, -1).numpy() for image in batch)
        return self.with_colours([cast(image * full_scale(dtype), dtype) for image in images])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.pixels, dtype, copy=None)

    def __repr__(self) -> str:
        height, width, channels = (first := self._pages[0]).colour.shape
        return (
            f"Picture(format={self.format!r}, pages={len(self._pages)}, height={height}, width={width}, "
            f"channels={channels}, alpha={first.alpha.size > 0}, dtype={first.colour.dtype})"
        )

    @property
    def page_records(self) -> tuple[Page, ...]:
        """Each page's own arrays, `colour` and `alpha`, both `(H, W, C)`, with what the file says about the page."""
        return self._pages

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The lengths of the axes that the pages lie on."""
        shape, count = self._array_shape or (), len(self._pages)
        leading = (shape[:length] for length in range(len(shape) - 1))
        return next((each for each in leading if math.prod(each) == count), (count,) * (count > 1))

    @property
    def _shape(self) -> tuple[int, ...]:
        """That of `pixels`."""
        first, count = self._pages[0], len(self._pages)
        height, width, samples = *first.colour.shape[:2], first.colour.shape[2] + first.alpha.shape[2]
        return self._array_shape or (*[count] * (count > 1), height, width, *[samples] * (samples > 1))

    @property
    def _is_whole(self) -> bool:
        """Whether it has all the pages of its file."""
        return len(self._pages) >= len(self._source.dtypes)

    def with_colours(self, colours: Sequence[np.ndarray], *, retyped: bool = False) -> "Picture":
        """Replace the colours, in the same units. `retyped` says that their type was asked for.

        That matters where it is the type that they had: a file's scaled integers are floats in memory.
        """
        pages = []
        for page, colour in zip(self._pages, colours, strict=True):
            same_type = colour.dtype.name == page.colour.dtype.name
            retyped = retyped or not same_type
            alpha = page.alpha if same_type else cast(page.alpha, colour.dtype)
            pages.append(replace(page, colour=colour, alpha=alpha))
        return replace(self, _pages=tuple(pages), _retyped=self._retyped or retyped)

    def _with_metadata(self, change: Callable[[Metadata], Metadata]) -> "Picture":
        pages = (replace(page, metadata=change(page.metadata)) for page in self._pages)
        return replace(self, _pages=tuple(pages))

    def _noting(self, *, lost: Sequence[str] = (), remarks: Sequence[str] = ()) -> "Picture":
        source = self._source
        return replace(self, _source=replace(source, lost=(*source.lost, *lost), remarks=(*source.remarks, *remarks)))

    @staticmethod
    def _stack(arrays: list[np.ndarray]) -> np.ndarray:
        if len({(array.shape, array.dtype) for array in arrays}) > 1:
            raise ValueError("the pages differ in size or depth: take them one by one from .pages")
        return np.stack(arrays, dtype=arrays[0].dtype)


def one_by_one(pages: Iterable[Page]) -> Iterator[Page]:
    """Go through a long stack, so that the pages on disk give their memory back."""
    for page in pages:
        yield page
        scratch.note_use(page.colour.nbytes)


def checksum(pages: Sequence[Page]) -> int:
    """Tells a writer whether pages are still as they were read, without a copy of them."""
    value = 0
    for page in one_by_one(pages):
        value = zlib.crc32(np.ascontiguousarray(page.colour, page.colour.dtype.newbyteorder("=")).data, value)
    return value


def check_array(array: np.ndarray) -> None:
    if array.dtype.kind not in "uif" or array.dtype.itemsize > 8:
        raise TypeError(f"an image must hold integers or floats of up to 64 bits, got {array.dtype}")
    if array.ndim < 2 or array.size == 0:
        raise ValueError(f"an image must have rows and columns of pixels, got shape {array.shape}")


def has_channel_axis(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and shape[-1] in (1, 3, 4)


def full_scale(dtype: np.dtype) -> float:
    """The value that shows as white."""
    return float(np.iinfo(dtype).max) if dtype.kind in "ui" else 1.0


def cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Convert floats to `dtype`. Integers are rounded and clamped, never wrapped."""
    if dtype.kind == "f":
        return values.astype(dtype)
    if missing := np.count_nonzero(np.isnan(values)):
        raise ValueError(f"{missing:,} values are NaN, which {dtype} cannot hold")
    limits = np.iinfo(dtype)
    highest = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max  # 2^63 - 1 is no float
    return np.rint(values, dtype=np.float64).clip(limits.min, highest).astype(dtype)
