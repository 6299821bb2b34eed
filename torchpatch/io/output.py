"""The one rule for every format: what a file held is in its copy, or a warning names it.

A copy that would lose pixels is refused, and so is one that would replace its own source with less.
"""

import math
import struct
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchpatch.extras import MissingExtraError
from torchpatch.io import axes, gzipped, pillow, xmp
from torchpatch.io.atomic import atomic_write, identity
from torchpatch.io.errors import ImageFileError, RefusalError, describe
from torchpatch.io.format import METADATA, Format
from torchpatch.io.logs import quietly
from torchpatch.io.picture import Page, Picture
from torchpatch.io.source import Destination, listed, present


@dataclass(frozen=True)
class Output:
    """A file that is ready to be written."""

    path: Path
    format: Format
    picture: Picture
    """As the format will hold it."""
    notes: list[str]
    """What the user is to be told."""

    def write(self, *, overwrite: bool) -> None:
        compress = self.format.gzip and self.path.suffix.lower() == ".gz"
        with atomic_write(self.path, overwrite=overwrite) as file, gzipped.writing(file, compress) as stream, quietly():
            try:
                self.format.write(stream, self.picture)
            except (ValueError, RuntimeError, OverflowError, struct.error, MemoryError) as error:
                cause = f"cannot be written as {self.format.name}: {describe(error)}"
                raise ImageFileError.about(self.path, cause) from error


def plan_output(picture: Picture, destination: Destination, format: Format) -> Output:
    """Fit a picture to a format, or refuse to. It costs little, so it can be tried before the picture is denoised."""
    try:
        format.load_library()
        if lost := _pixels_lost(picture, format):
            raise RefusalError(f"{format.name} would lose {' and '.join(lost)}: write a .tif file instead")
        with quietly():
            fitted, losses = _fit(picture, destination, format)
        if picture._source.path is not None and identity(destination.path) == identity(picture._source.path):
            less = "; ".join([*losses, *_less_than_its_source(picture, format)])
            if less:
                raise RefusalError(f"is the input, which is never replaced by a file that holds less ({less})")
    except (RefusalError, MissingExtraError) as error:
        raise ImageFileError.about(destination.path, error) from error
    return Output(destination.path, format, fitted, [*losses, *dict.fromkeys(fitted._source.remarks)])


def _fit(picture: Picture, destination: Destination, format: Format) -> tuple[Picture, list[str]]:
    """Return the picture as the format will hold it, and a sentence for each kind of loss."""
    losses = []
    if picture.format != format.name:
        converted = [_converted(page, format, keep_native=picture.format in format.kin) for page in picture._pages]
        left = [*(name for _, names in converted for name in names), *picture._source.kept]
        left += _axes_lost(picture, format)
        losses += [f"{format.name} cannot hold {listed(left)}"] if left else []
        source = replace(picture._source, kept=()).without_native()
        picture = replace(picture, _pages=tuple(page for page, _ in converted), _source=source)
    if not format.cmyk and any(page.cmyk for page in picture._pages):
        losses.append(f"{format.name} cannot hold CMYK, so the colours are converted to RGB")
        picture = replace(picture, _pages=tuple(pillow.cmyk_to_rgb(p) if p.cmyk else p for p in picture._pages))
    if format.adapt is not None:
        picture = format.adapt(picture, destination)
    if picture._source.native is None:  # then nothing that XMP announces comes with the pages
        picture = picture._with_metadata(lambda metadata: replace(metadata, xmp=xmp.without_payloads(metadata.xmp)))
    if picture._source.lost:
        losses.append(f"left out: {listed(picture._source.lost)}")
    return picture, losses


def _axes_lost(picture: Picture, format: Format) -> list[str]:
    grid = None if format.axes == "labelled" else axes.grid_of(picture._pages)
    long = [f"{size} {axis}" for axis, size in grid[0].items() if size > 1] if grid else []
    kept = 1 if format.axes == "one" else max(1, len(picture.stack_shape))
    return [f"the stack's axes ({listed(long)})"] if len(long) > kept else []


def _converted(page: Page, format: Format, *, keep_native: bool) -> tuple[Page, list[str]]:
    """Return a page with the metadata that another format can hold, and the names of the rest."""
    metadata, left = page.metadata.upright(), []
    for key, name in METADATA.items():
        value = getattr(metadata, key)
        too_long = key != "icc_profile" and len(value or ()) > format.largest_block
        if value and (too_long or key not in format.metadata):
            left.append(f"{len(value):,} bytes of {name.removeprefix('the ')}" if too_long else name)
            metadata = replace(metadata, **{key: None})  # type: ignore[arg-type]
    if not keep_native:
        left += metadata.native_names
        metadata = replace(metadata, native=None, native_names=())
    if page.nodata is not None and not math.isnan(page.nodata) and not format.nodata:
        left.append(f"the no-data value {page.nodata:g}")
    return replace(page, metadata=metadata), left


def _pixels_lost(picture: Picture, format: Format) -> list[str]:
    pages = picture._pages
    is_as_read = picture.format in (format.name, *format.kin) and not picture._retyped
    dtypes = {page.colour.dtype.name for page in pages if not is_as_read} - set(format.dtypes)
    lost = [f"the depth and range of its {dtype} values" for dtype in sorted(dtypes)]
    if picture.format == format.name:
        return lost
    kinds = {(page.colour.shape, page.alpha.shape, page.colour.dtype.name) for page in pages}
    of_the_stack = {
        f"{len(pages) - 1} of its {len(pages)} pages": format.pages == "one" and len(pages) > 1,
        "the pages that differ from the first": format.pages == "alike" and len(kinds) > 1,
    }
    of_the_pages = (name for page in pages for name in _lost_of_a_page(page, format))
    return [*present(of_the_stack), *lost, *dict.fromkeys(of_the_pages)]


def _lost_of_a_page(page: Page, format: Format) -> tuple[str, ...]:
    height, width, channels = page.colour.shape
    losses = {
        "the premultiplied alpha": page.premultiplied and not format.premultiplied,
        "the depth of its CMYK": page.cmyk and page.colour.dtype != np.uint8 and not format.cmyk,
        "the alpha channel": page.alpha.shape[-1] > format.alpha and not (format.alpha and format.any_channels),
        f"some of its {channels} channels": channels not in (1, 3) and not page.cmyk and not format.any_channels,
        f"the pixels past {format.longest_side:,} a side": max(height, width) > format.longest_side,
    }
    return present(losses)


def _less_than_its_source(picture: Picture, format: Format) -> tuple[str, ...]:
    """Name what the user chose to leave behind, which is no loss until the source itself goes."""
    depths = zip(picture._source.dtypes, picture._pages, strict=False)
    losses = {
        "the other pages would be lost": not picture._is_whole,
        "the values would lose depth": any(not np.can_cast(old, page.colour.dtype) for old, page in depths),
        f"{format.name} is lossy": format.lossy and picture.format != format.name,
    }
    return present(losses)
