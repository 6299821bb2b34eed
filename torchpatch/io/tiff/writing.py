"""Writing a TIFF: the source's own directories with new pixels, or else a new directory for each page."""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from torchpatch.io import exif, ifd, scratch
from torchpatch.io.ifd.tree import ANCHORED, Bytes
from torchpatch.io.metadata import Metadata, turn_back
from torchpatch.io.picture import Page, Picture, cast, checksum
from torchpatch.io.tiff import samples, tags
from torchpatch.io.tiff.reading import Tiff
from torchpatch.io.tiff.samples import Storage

_PLAIN = Storage("<", False, {}, [])


def write(file: BinaryIO, picture: Picture) -> None:
    source: Tiff | None = picture._source.native
    ifd.write(file, _new_structure(picture._pages) if source is None else _Copy(source, picture._pages).structure())


class _Copy:
    """The source's directories, with the picture's pixels in them."""

    def __init__(self, source: Tiff, pages: tuple[Page, ...]) -> None:
        self.source = source
        self.pages = {home: pages[image.pages.start : image.pages.stop] for home, image in source.images.items()}
        self.unchanged = {home for home, image in source.images.items() if checksum(self.pages[home]) == image.checksum}
        self.recoded: set[ifd.Span | None] = set()

    def structure(self) -> ifd.Structure:
        return replace(self.source.structure, directories=[self.of(each) for each in self.source.structure.directories])

    def of(self, directory: ifd.Directory) -> ifd.Directory:
        if directory.home in self.source.images:
            directory = self.image(directory)
        elif directory.home in self.source.overviews:
            directory = self.overview(directory)
        children = {code: [self.of(child) for child in group] for code, group in directory.children.items()}
        return replace(directory, children=children).without({tags.C2PA})

    def image(self, directory: ifd.Directory) -> ifd.Directory:
        image, pages = self.source.images[directory.home], self.pages[directory.home]
        count = len(pages) // image.blocks
        blocks = (_stored(pages[start : start + count], image.pages_a_plane) for start in range(0, len(pages), count))
        new, fingerprint = _encode(next(blocks), image.storage, pages[0])
        others = (_encode(block, image.storage, pages[0], keep=memoryview)[0] for block in blocks)
        further = [_stowed(b"".join(piece.data for piece in other.segments)) for other in others]
        if fingerprint == image.fingerprint:
            directory = replace(
                directory,
                segments=_in_old_homes([piece.data for piece in new.segments], directory.segments),
                further_planes=_in_old_homes(further, directory.further_planes),
            )
        else:
            self.recoded.add(directory.home)
            directory = replace(_recoded(directory, new, image.storage), further_planes=list(map(ifd.Piece, further)))
        directory = _with_text(directory, pages[0].metadata)
        if directory.home in self.recoded:
            directory = _with_nodata(directory, pages[0])
        return directory if directory.home in self.unchanged else tags.without_statistics(directory)

    def overview(self, directory: ifd.Directory) -> ifd.Directory:
        home, tile = self.source.overviews[directory.home]
        image, pages = self.source.images[home], self.pages[home]
        if home in self.unchanged and home not in self.recoded:
            return directory
        shape = directory.number(tags.HEIGHT), directory.number(tags.WIDTH)
        small = [_shrunk(page, shape) for page in pages[: image.pages_a_plane]]
        options = {key: value for key, value in image.storage.options.items() if key not in ("tile", "rowsperstrip")}
        storage = replace(image.storage, options=options | {"tile": tile})
        new = _recoded(directory, _encode(_stored(small, image.pages_a_plane), storage, pages[0])[0], storage)
        return _with_nodata(new, pages[0]) if tags.GDAL_NODATA in new else new


def _new_structure(pages: Sequence[Page]) -> ifd.Structure:
    """The first page's EXIF block lends its layout, so that a maker note stays at the offset that it counts from."""
    block, storage = exif.parse(pages[0].metadata.exif), pages[0].metadata.native or _PLAIN
    structure = ifd.Structure([], storage.byteorder, storage.bigtiff)
    has_anchors = block and any(entry.code in ANCHORED for each in block.tree() for entry in each.entries)
    if block and has_anchors and storage is _PLAIN and not block.big:
        structure = replace(block, size=0)
    directories = [_new_directory(page, structure.byteorder, is_first=page is pages[0]) for page in pages]
    return replace(structure, directories=directories)


def _new_directory(page: Page, byteorder: str, *, is_first: bool) -> ifd.Directory:
    metadata, storage = page.metadata, replace(page.metadata.native or _PLAIN, byteorder=byteorder)
    directory, _ = _encode(_stored([page], 1), storage, page)
    if block := exif.parse(metadata.exif):
        main = block.directories[0].without({*tags.CODING, *tags.RESOLUTION, tags.SUBFILE_TYPE, exif.ORIENTATION})
        children = {
            code: [each if is_first else each.without(ANCHORED) for each in group]
            for code, group in main.children.items()
        }
        directory = replace(directory.with_entries(main.without(ANCHORED).entries), children=children)
    directory = tags.without_statistics(directory.with_entries(storage.tags))
    if storage.dtype is not None and page.colour.dtype.name != storage.dtype.name:
        directory = directory.without(tags.VALUE_RANGE)
    if metadata.icc_profile:
        directory = directory.with_entries([ifd.Entry.of(tags.ICC_PROFILE, ifd.Type.UNDEFINED, metadata.icc_profile)])
    described = replace(metadata, description=metadata.description or directory.data(tags.DESCRIPTION))
    return _with_nodata(_with_text(directory, described), page)


def _stored(pages: Sequence[Page], pages_a_plane: int) -> np.ndarray:
    """Return `(planes, H, W, samples)`."""
    planes = [np.atleast_3d(page.stored) for page in pages]
    if pages_a_plane > 1:
        planes = [np.dstack(planes[start : start + pages_a_plane]) for start in range(0, len(planes), pages_a_plane)]
    return planes[0][None] if len(planes) == 1 else np.stack(planes)


def _options(stored: np.ndarray, storage: Storage, page: Page) -> dict[str, Any]:
    colours, alphas = page.colour.shape[-1], page.alpha.shape[-1]
    photometric = PHOTOMETRIC.SEPARATED if page.cmyk else PHOTOMETRIC.RGB if colours == 3 else PHOTOMETRIC.MINISBLACK
    bands = colours - 1 if photometric == PHOTOMETRIC.MINISBLACK else 0
    options: dict[str, Any] = {
        "photometric": photometric,
        "planarconfig": PLANARCONFIG.CONTIG if stored.shape[-1] > 1 else None,
        "extrasamples": [EXTRASAMPLE.UNSPECIFIED] * bands + [EXTRASAMPLE.UNASSALPHA] * alphas or None,
        "compression": COMPRESSION.ADOBE_DEFLATE,
        "resolution": None if storage.tags else page.metadata.dpi,
        **storage.options,
    }
    if storage.dtype is not None and stored.dtype.name != storage.dtype.name:
        options |= {"bitspersample": None, "colormap": None}
        if options["photometric"] in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.MINISWHITE):
            options["photometric"] = PHOTOMETRIC.MINISBLACK
    if stored.dtype.kind != "f" and stored.itemsize == 8:
        options["predictor"] = False
    if len(stored) == 1 and options.get("tile"):
        options["tile"] = options["tile"][-2:]
    return options | {"volumetric": len(stored) > 1}


def _stowed(data: bytes) -> memoryview:
    return scratch.stow(np.frombuffer(data, np.uint8)).data


def _encode(
    stored: np.ndarray, storage: Storage, page: Page, keep: Callable[[bytes], memoryview] = _stowed
) -> tuple[ifd.Directory, tuple]:
    """Have tifffile write `(planes, H, W, samples)` in memory. Return its directory, and the fingerprint of that."""
    options = _options(stored, storage, page)
    if storage.order is not None:
        stored = stored[..., np.argsort(storage.order)]
    if options["photometric"] == PHOTOMETRIC.MINISWHITE:
        stored = samples.invert(stored)
    elif options["photometric"] == PHOTOMETRIC.PALETTE and storage.indices is not None:
        stored = storage.indices[stored]
    if bits := options.get("bitspersample"):
        stored = stored.clip(max=2**bits - 1)
    stored = stored if options["volumetric"] else stored[0]
    if stored.shape[-1] == 1:
        stored = stored[..., 0]
    elif options["planarconfig"] == PLANARCONFIG.SEPARATE:
        stored = np.moveaxis(stored, -1, 0)
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer, byteorder=storage.byteorder, bigtiff=stored.nbytes > 2**31, ome=False) as tiff:
        tiff.write(stored, metadata=None, software=False, **options)
    (directory,) = ifd.read(buffer).directories
    view = keep(buffer.getvalue())
    segments = [ifd.Piece(view[home.start : home.end]) for _, home in directory.segments if home]
    buffer.seek(0)
    with tifffile.TiffFile(buffer) as tiff:
        fingerprint = samples.fingerprint(tiff.pages.first)
    return ifd.Directory(segments=segments).with_entries(directory.entries), fingerprint


def _in_old_homes(data: Sequence[Bytes], old: list[ifd.Piece]) -> list[ifd.Piece]:
    return [ifd.Piece(new, home) for new, (_, home) in zip(data, old, strict=True)]


def _recoded(directory: ifd.Directory, new: ifd.Directory, storage: Storage) -> ifd.Directory:
    """Give a directory the pixels of another, with the tags that say how they are stored."""
    has_table = tags.COLOUR_MAP in new or any(entry.code == tags.COLOUR_MAP for entry in storage.tags)
    stale = {*tags.CODING, *tags.VALUE_RANGE, *(() if has_table else (tags.COLOUR_MAP,))}
    coding = [entry for entry in new.entries if entry.code in tags.CODING or entry.code == tags.COLOUR_MAP]
    return replace(directory.without(stale).with_entries(coding), segments=new.segments)


def _with_text(directory: ifd.Directory, metadata: Metadata) -> ifd.Directory:
    if metadata.description != directory.data(tags.DESCRIPTION):
        if metadata.description is None:
            directory = directory.without({tags.DESCRIPTION})
        else:
            directory = directory.with_entries([tags.text_entry(tags.DESCRIPTION, metadata.description)])
    if metadata.xmp and metadata.xmp != directory.data(tags.XMP):
        directory = directory.with_entries([ifd.Entry.of(tags.XMP, ifd.Type.BYTE, metadata.xmp)])
    return directory


def _with_nodata(directory: ifd.Directory, page: Page) -> ifd.Directory:
    """Declare the value that the page's holes have in its type. NaN speaks for itself."""
    if page.nodata is None or math.isnan(page.nodata):
        return directory if page.colour.dtype.kind == "f" else directory.without({tags.GDAL_NODATA})
    value = cast(np.array([[[page.nodata]]]), page.colour.dtype)
    value = samples.invert(value) if directory.number(tags.PHOTOMETRIC, 1) == PHOTOMETRIC.MINISWHITE else value
    return directory.with_entries([tags.text_entry(tags.GDAL_NODATA, repr(value.item()).encode())])


def _shrunk(page: Page, shape: tuple[int, int]) -> Page:
    """Average a page down to `shape`, as stored, over the pixels that are data."""
    stored = np.atleast_3d(page.stored)
    is_data = np.isfinite(stored) & (stored != page.nodata if page.nodata is not None else True)
    if page.valid is not None:
        is_data &= turn_back(page.valid, page.metadata.orientation)[..., None]
    rows, columns = (np.arange(new) * old // new for new, old in zip(shape, stored.shape, strict=False))

    def sums(values: np.ndarray) -> np.ndarray:
        bands = (
            values[top:bottom].sum(0, dtype=np.float64) for top, bottom in zip(rows, [*rows[1:], None], strict=True)
        )
        return np.stack([np.add.reduceat(band, columns) for band in bands])

    counts = sums(is_data)
    means = cast(sums(np.where(is_data, stored, 0)) / counts.clip(min=1), stored.dtype)
    small = np.where(counts > 0, means, stored[rows][:, columns])
    colours = page.colour.shape[-1]
    return replace(page, colour=small[..., :colours], alpha=small[..., colours:], metadata=Metadata())
