"""A FITS file's header-and-data units: which are images, and how each is written again."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from torchpatch.io import scratch
from torchpatch.io.errors import RefusalError
from torchpatch.io.fits import science, tiles
from torchpatch.io.fits.header import BLOCK, CARD, END, Header, join_data
from torchpatch.io.limits import Allowance, read_array, read_exactly, read_in_steps
from torchpatch.io.metadata import Metadata
from torchpatch.io.picture import Page, Picture, cast, checksum, one_by_one
from torchpatch.io.scaling import Scaling, sign_offset
from torchpatch.io.source import Destination, Source, listed, present, trailing

_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_MOST_AXES = 999
_EXTENSION = b"XTENSION"
_LABELS = {"STOKES": "C", "RGB": "C", "TIME": "T", "UTC": "T", "MJD": "T"}


@dataclass(frozen=True)
class _Unit:
    header: Header
    data: scratch.Bytes = b""
    """With its padding. An uncompressed image that became pages has none."""
    pages: range = range(0)
    checksum: int | None = None

    @property
    def is_compressed(self) -> bool:
        return self.header.get("ZIMAGE") is True

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its image, slowest axis first. A table has none."""
        if self.is_compressed:
            return _shape(self.header, "ZNAXIS")
        is_array = self.header.get("XTENSION", "IMAGE") in ("IMAGE", "IUEIMAGE") and not self.header.get(
            "GROUPS", False
        )
        return _shape(self.header) if is_array else ()

    @property
    def scaling(self) -> Scaling:
        header = self.header
        dtype = np.dtype(_DTYPES[header.get("ZBITPIX" if self.is_compressed else "BITPIX")])
        blank = header.get("BLANK", header.get("ZBLANK"))
        has_blank = dtype.kind != "f" and isinstance(blank, int) and np.iinfo(dtype).min <= blank <= np.iinfo(dtype).max
        return Scaling(dtype, header.get("BSCALE", 1) or 1, header.get("BZERO", 0), blank if has_blank else None)

    @property
    def size(self) -> int:
        """The bytes of its data, without their padding."""
        header, shape = self.header, _shape(self.header)
        count = math.prod(shape[:-1] if header.get("GROUPS", False) else shape) if shape else 0
        has_groups = "XTENSION" in header or header.get("GROUPS", False)
        count = int(header.get("GCOUNT", 1) * (header.get("PCOUNT", 0) + count)) if has_groups else count
        return count * abs(header.get("BITPIX")) // 8


def read(file: BinaryIO, max_pixels: int, extensions: Sequence[str | int] = ()) -> Picture:
    """All headers are read first, since they decide together which images become pages."""
    allowance, units, starts = Allowance(max_pixels), list[_Unit](), []
    while (block := file.read(BLOCK)) and (not units or _EXTENSION.startswith(block[:8])):
        units.append(unit := _read_header(file, block, allowance))
        starts.append(file.tell())
        file.seek(starts[-1] + unit.size + -unit.size % BLOCK)
    trailer = block + allowance.read_rest(file)
    arrays = {number: unit.header for number, unit in enumerate(units) if len(unit.shape) >= 2 and all(unit.shape)}
    images = {number: header for number, header in arrays.items() if min(units[number].shape[-2:]) > 1} or arrays
    wanted = science.named_images(arrays, extensions) if extensions else science.science_images(images)
    chosen = set(wanted or _first_kind(units, images))
    pages: list[Page] = []
    for number, unit in enumerate(units):
        file.seek(starts[number])
        if number not in chosen or unit.is_compressed:
            unit = replace(unit, data=_read_data(file, unit.size))
        if number in chosen:
            new = list(_pages(unit, _planes(file, unit), number, primary=units[0].header))
            unit = replace(unit, pages=range(len(pages), len(pages) + len(new)), checksum=checksum(new))
            pages += new
        units[number] = unit
    if not pages:
        raise RefusalError("is a FITS file with no image: it holds only tables or one-dimensional data")
    source = _account(units, trailer, images=[] if extensions else list(images), is_guess=not wanted)
    return Picture(tuple(pages), None, units[min(chosen)].shape if len(chosen) == 1 else None, source)


def _first_kind(units: Sequence[_Unit], images: Iterable[int]) -> list[int]:
    """Of a file with no science data, such as a lone flat field, take the first image and its namesakes."""
    names = {number: units[number].header.get("EXTNAME", "").rstrip("0123456789") for number in images}
    return [number for number, name in names.items() if name == names[min(names)]]


def _account(units: list[_Unit], trailer: bytes, *, images: Sequence[int], is_guess: bool) -> Source:
    """`images` are those that the user has not chosen among."""
    names = science.names_of({number: unit.header for number, unit in enumerate(units)})
    chosen = tuple(names[number] for number, unit in enumerate(units) if unit.pages)
    others = listed(names[number] for number, unit in enumerate(units) if unit.data and not unit.pages)
    left = listed(names[number] for number in images if not units[number].pages)
    kept = ("the FITS headers", *present({f"the other extensions ({others})": others}), *trailing(trailer))
    remarks = {
        f"no image is labelled as science data, so the first kind is taken for it ({listed(chosen)})": is_guess,
        f"the images that are not science data ({left}) are kept as they were (--extension chooses others)": left,
    }
    is_plain = len(units) == 1
    return Source((units, trailer), kept, (), present(remarks), extensions=() if is_plain else chosen)


def adapt(picture: Picture, _: Destination) -> Picture:
    """A colour picture becomes a cube of its channels, as astronomers' programs store one."""
    if all(page.colour.shape[-1] == 1 for page in picture._pages):
        return picture
    planes = (
        replace(page, colour=plane)
        for page in picture._pages
        for plane in np.split(page.colour, page.colour.shape[-1], -1)
    )
    height, width, channels = picture._pages[0].colour.shape
    is_cube = len({page.colour.shape for page in picture._pages}) == 1
    shape = (*picture.stack_shape, channels, height, width) if is_cube else None
    return replace(picture, _pages=tuple(planes), _array_shape=shape)


def write(file: BinaryIO, picture: Picture) -> None:
    units, trailer = picture._source.native or (_new_units(picture), b"")
    for unit in units:
        header, data = unit.header, unit.data
        if pages := picture._pages[unit.pages.start : unit.pages.stop]:
            retyped = picture._retyped or unit.checksum is None
            changed = retyped or checksum(pages) != unit.checksum
            if changed or not unit.is_compressed:
                header, data = _encode(unit, pages, retyped=retyped)
                header = header.with_checksums(data) if changed else unit.header
        file.write(bytes(header))
        file.writelines(scratch.steps(data))
    file.write(trailer)


def _shape(header: Header, keyword: str = "NAXIS") -> tuple[int, ...]:
    count = header.get(keyword)
    axes = range(min(count, _MOST_AXES), 0, -1) if isinstance(count, int) else ()
    shape = tuple(header.get(f"{keyword}{axis}") for axis in axes)
    if not all(isinstance(size, int) and size >= 0 for size in (count, *shape)):
        raise ValueError(f"a header lacks a valid {keyword}")
    return shape


def _read_header(file: BinaryIO, block: bytes, allowance: Allowance) -> _Unit:
    blocks = [block + read_exactly(file, BLOCK - len(block))]
    while not any(blocks[-1].startswith(END, start) for start in range(0, BLOCK, CARD)):
        allowance.claim_bytes(BLOCK)
        if not blocks[-1][:8].strip(b"\0"):
            raise ValueError("a header has no end")
        blocks.append(bytes(read_exactly(file, BLOCK)))
    unit = _Unit(header := Header.of(b"".join(blocks)))
    if header.get("BITPIX") not in _DTYPES:
        raise ValueError("a header lacks a valid BITPIX")
    if unit.size < 0:
        raise ValueError("a header gives a negative size")
    pixels = math.prod(unit.shape) if len(unit.shape) >= 2 else 0
    allowance.claim_pixels(pixels)
    allowance.claim_bytes(BLOCK + max(0, unit.size - 8 * pixels))
    return unit


def _read_data(file: BinaryIO, size: int) -> scratch.Bytes:
    def parts() -> Iterator[scratch.Bytes]:
        yield from read_in_steps(file, size)
        yield file.read(-size % BLOCK).ljust(-size % BLOCK, b"\0")  # many cameras leave the last padding out

    return scratch.join(parts(), size + -size % BLOCK)


def _planes(file: BinaryIO, unit: _Unit) -> Iterator[np.ndarray]:
    """As they are stored."""
    shape, dtype = unit.shape, unit.scaling.dtype
    if unit.is_compressed:
        return tiles.decompress(unit.header, unit.data, shape)
    return (read_array(file, dtype, shape[-2:]) for _ in range(math.prod(shape[:-2])))


def _pages(unit: _Unit, planes: Iterable[np.ndarray], number: int, primary: Header) -> Iterator[Page]:
    header, shape, scaling = unit.header, unit.shape, unit.scaling
    axes: list[str] = []
    for axis in range(3, len(shape) + 1):
        kind = header.get(f"CTYPE{axis}", "RGB" if shape[-axis] == 3 else "")
        label = _LABELS.get(kind.upper(), "Z")
        axes.insert(0, f"Q{axis}" if label in axes else label)
    pattern = header.get("BAYERPAT", primary.get("BAYERPAT", "")).strip().upper()
    is_mosaic = sorted(pattern) == sorted("RGGB") and "C" not in axes  # a debayered cube often keeps the card
    for index, stored in zip(np.ndindex(shape[:-2]), planes, strict=True):
        position = dict(zip(axes, index, strict=True))
        fields = {"series": (number, position.get("C", 0)), "nodata": scaling.nodata, "position": position or None}
        yield Page.from_stored(scratch.stow(scaling.values(stored)), 1, Metadata(), is_mosaic=is_mosaic, **fields)


def _new_units(picture: Picture) -> list[_Unit]:
    """Pages that are alike form one cube. Otherwise each is an extension."""
    pages = picture._pages
    if len({(page.colour.shape, page.colour.dtype) for page in pages}) == 1:
        groups = [(range(len(pages)), picture.stack_shape)]
    else:
        groups = [(range(number, number + 1), ()) for number in range(len(pages))]
    units: list[_Unit] = []
    for numbers, stack in groups:
        shape = (*stack, *pages[numbers.start].colour.shape[:2])
        axes = {f"NAXIS{axis}": size for axis, size in enumerate(shape[::-1], start=1)}
        first, last = (
            ({"XTENSION": "IMAGE"}, {"PCOUNT": 0, "GCOUNT": 1}) if units else ({"SIMPLE": True}, {"EXTEND": True})
        )
        units.append(_Unit(Header(()).with_values(**first, BITPIX=8, NAXIS=len(shape), **axes, **last), pages=numbers))
    return units


def _encode(unit: _Unit, pages: Sequence[Page], *, retyped: bool) -> tuple[Header, scratch.Bytes]:
    header, scaling = unit.header, _scaling_for(pages[0]) if retyped else unit.scaling
    if retyped:
        bits = next(bits for bits, dtype in _DTYPES.items() if scaling.dtype == dtype)
        header = header.with_values(**{"ZBITPIX" if unit.is_compressed else "BITPIX": bits}, ZBLANK=None)
        header = header.with_values(
            BSCALE=1 if scaling.intercept else None, BZERO=scaling.intercept or None, BLANK=scaling.blank
        )
    header = _with_true_range(header, pages)
    planes = (scaling.stored(page)[..., 0].astype(scaling.dtype, copy=False) for page in one_by_one(pages))
    if unit.is_compressed:
        return tiles.compress(header, planes, unit.shape)
    return header, join_data((plane.tobytes() for plane in planes), math.prod(unit.shape) * scaling.dtype.itemsize)


def _scaling_for(page: Page) -> Scaling:
    dtype = page.colour.dtype
    stored = np.dtype(_DTYPES[8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1)])
    intercept = 0 if stored.kind == dtype.kind else sign_offset(stored)
    if dtype.kind == "f" or page.nodata is None or math.isnan(page.nodata):
        return Scaling(stored, 1, intercept)
    return Scaling(stored, 1, intercept, cast(np.array(page.nodata), dtype).item() - intercept)


def _with_true_range(header: Header, pages: Sequence[Page]) -> Header:
    """Widen DATAMIN and DATAMAX if the result has gone past them."""
    for keyword, extreme in (("DATAMIN", min), ("DATAMAX", max)):
        if isinstance(stated := header.get(keyword), int | float):
            data = (page.colour[np.isfinite(page.colour) & (page.colour != page.nodata)] for page in one_by_one(pages))
            ends = [end.item() for values in data if values.size for end in (values.min(), values.max())]
            header = header.with_values(**{keyword: extreme([stated, *ends])})
    return header
