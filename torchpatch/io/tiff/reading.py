"""Reading a TIFF's pages, and accounting for all else in it."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from torchpatch.io import exif, ifd, scratch, xmp
from torchpatch.io.errors import check_pixel_count
from torchpatch.io.limits import Allowance
from torchpatch.io.logs import captured_log
from torchpatch.io.metadata import Metadata, turn_upright
from torchpatch.io.picture import Page, Picture, checksum
from torchpatch.io.source import CREDENTIALS, THUMBNAIL, Source, present
from torchpatch.io.tiff import gaps, lzw, roles, samples, stacks, tags

_LARGEST_IDLE_TILE = 2**26
_CLOUD_LAYOUT = b"GDAL_STRUCTURAL_METADATA"


@dataclass(frozen=True)
class Image:
    """A directory whose pixels became pages."""

    pages: range
    storage: samples.Storage
    blocks: int
    """How many directories' worth of pixels it stands for. ImageJ and MetaMorph may give a whole stack only one."""
    pages_a_plane: int
    """1, or the number of its samples if each is a page."""
    fingerprint: tuple
    checksum: int


@dataclass(frozen=True)
class Tiff:
    """A file's `Source.native`. Its directories hold their data, except those of `images`."""

    structure: ifd.Structure
    images: dict[ifd.Span | None, Image]
    """By the home of the directory."""
    overviews: dict[ifd.Span | None, tuple[ifd.Span | None, tuple[int, ...] | None]]
    """The home of each one's page, and the shape of its own tiles."""


def read(file: BinaryIO, max_pixels: int) -> Picture:
    structure = ifd.read(file)
    roles.refuse_raw(structure)
    if faulty := tags.CODING.intersection(structure.faults):
        raise ValueError(f"{tags.name_of(min(faulty))} cannot be read")
    assigned = roles.assign(structure)
    file.seek(0)
    with captured_log("tifffile") as log, tifffile.TiffFile(file, _multifile=False, is_scanimage=False) as tiff:
        reader = _Reader(file, tiff, structure, assigned, Allowance(max_pixels))
        # tifffile logs that an ImageJ stack is cut short, and returns what is left.
        for record in log:
            if record.levelno >= logging.ERROR and "ImageJ series" in (message := record.getMessage()):
                raise ValueError(re.sub(r"<(tifffile\.)?Tiff[^>]*> ?", "", message))
        return reader.picture()


class _Reader:
    def __init__(
        self,
        file: BinaryIO,
        tiff: tifffile.TiffFile,
        structure: ifd.Structure,
        roles: roles.Roles,
        allowance: Allowance,
    ) -> None:
        self.file, self.tiff, self.roles = file, tiff, roles
        self.frames = {frame.offset: frame for frame in tiff.pages}
        self.opened = {directory: self.open(directory) for directory in roles.pages}
        self.is_stale = stacks.describes_a_former_stack(tiff, list(self.opened.values()))
        if self.is_stale:
            tiff.is_imagej = False  # type: ignore[attr-defined]
        for page in self.opened.values():
            allowance.claim_pixels(_pixel_count(page))
            check_pixel_count(math.prod(page.tile or ()), max(allowance.max_pixels, _LARGEST_IDLE_TILE))
        self.stored = {directory: gaps.stored_pixels(page) for directory, page in self.opened.items()}
        self.stacks = {each.keyframe.offset: each for each in stacks.series_of(tiff) if each.is_truncated}
        for directory, page in self.opened.items():
            blocks = self.stacks[page.offset].size // page.size if page.offset in self.stacks else 1
            allowance.claim_pixels((blocks - 1) * _pixel_count(page))
            self.locate(directory, page, blocks)
        for directory in roles.others if tiff.is_lsm else ():
            self.locate(directory, self.open(directory), blocks=1)
        self.structure = _without_cloud_layout(ifd.survey(file, structure))
        self.lost = [CREDENTIALS for directory in structure.directories if tags.C2PA in directory]
        self.lost += [f"{tags.name_of(code)}, which is damaged" for code in structure.faults]
        self.places, self.calibration = stacks.places(tiff), stacks.calibration_of(tiff, structure.directories[0])

    def open(self, directory: ifd.Directory) -> tifffile.TiffPage:
        assert directory.home is not None
        frame = self.frames.get(directory.home.start)
        if isinstance(frame, tifffile.TiffPage):
            return frame
        self.tiff.filehandle.seek(directory.home.start)
        page = tifffile.TiffPage(self.tiff, index=1)  # any but the first, which has to have an LSM file's own tag
        if frame is not None:  # tifffile corrects the sizes that an LSM file gives
            page.dataoffsets, page.databytecounts = frame.dataoffsets, frame.databytecounts
        return page

    def locate(self, directory: ifd.Directory, page: tifffile.TiffPage, blocks: int) -> None:
        """Record where a page's pixels lie, which tifffile knows better than a faulty file's tags."""
        homes = [ifd.Span(*pair) for pair in zip(page.dataoffsets, page.databytecounts, strict=True)]
        further = [ifd.Span(homes[0].start + page.nbytes * block, page.nbytes) for block in range(1, blocks)]
        if max(home.end for home in homes + further) > self.tiff.filehandle.size:
            raise EOFError("it ends before its pixels do")
        if further and not page.is_final:
            raise ValueError("its stack has a single directory, but its pages are not stored as plain samples")
        directory.segments[:] = [ifd.Piece(b"", home) for home in homes]
        directory.further_planes[:] = [ifd.Piece(b"", home) for home in further]

    def picture(self) -> Picture:
        pages: list[Page] = []
        images = {}
        for directory in self.opened:
            new, image = self.decode(directory, first=len(pages))
            pages += new
            images[directory.home] = image
        overviews = {
            directory.home: (page.home, samples.coding_of(self.open(directory)).get("tile"))
            for directory, page in self.roles.overviews.items()
        }
        self.load_attachments()
        source = Source(Tiff(self.structure, images, overviews), self.kept(), tuple(self.lost), self.remarks())
        return Picture(tuple(pages), _source=source)

    def kept(self) -> tuple[str, ...]:
        roles = self.roles
        images = {
            "the mask": roles.masks,
            "the overviews": roles.overviews,
            "the sub-images": roles.unknown,
            THUMBNAIL: roles.others and not roles.unknown and not roles.overviews,
        }
        return (*present(images), *tags.names_of_fixed_parts(self.structure))

    def remarks(self) -> tuple[str, ...]:
        has_layers = any(map(tags.has_layers, self.opened))
        sparse = [stored for stored in self.stored.values() if stored is not None]
        missing = sparse and gaps.describe(sparse[0]) + f" (the first of {len(sparse):,} such pages)" * (
            len(sparse) > 1
        )
        remarks = {
            f"the source stores no values for {missing}, so they stay empty and count as no data": missing,
            "the sub-images are kept as they were, and are not denoised": self.roles.unknown,
            "the Photoshop layers are kept as they were, and Photoshop shows them in place of the result": has_layers,
            "the description is dropped, for the pages that the source lists but lacks": self.is_stale,
        }
        return present(remarks)

    def load_attachments(self) -> None:
        total = 0
        for directory in self.structure.tree():
            for index, (_, home) in enumerate(directory.segments if directory not in self.opened else ()):
                assert home is not None
                total += home.size
                if home.end > self.structure.size or total > 64 * self.structure.size:
                    raise EOFError("it ends before its masks or overviews do")
                self.file.seek(home.start)
                directory.segments[index] = ifd.Piece(self.file.read(home.size), home)

    def decode(self, directory: ifd.Directory, first: int) -> tuple[list[Page], Image]:
        page = self.opened[directory]
        meaning = samples.meaning_of(page)
        blocks = list(map(scratch.stow, self.blocks(directory, page)))
        stored = [plane.reshape(*plane.shape[:2], -1) for block in blocks for plane in np.moveaxis(block, 0, -1)]
        planes = [samples.as_shown(plane, page, meaning) for plane in stored]
        metadata = self.metadata(directory, page, meaning, planes[0].dtype)
        storage = metadata.native
        axis = stacks.axis_of_samples(page, next(iter(self.opened.values())), planes[0][..., -1])
        if axis:
            options = {key: value for key, value in storage.options.items() if key not in samples.OF_THE_CHANNELS}
            metadata = replace(metadata, native=replace(storage, options=options))
        bands = () if axis else samples.bands_among_extras(planes[0], page, meaning)
        if bands and bands[-1] >= meaning.colours + len(bands):  # an alpha channel lies before one of them
            alphas = (index for index in range(meaning.colours, page.samplesperpixel) if index not in bands)
            storage = replace(storage, order=(*range(meaning.colours), *bands, *alphas))
            metadata = replace(metadata, native=storage)
            planes = [scratch.stow(plane[..., storage.order]) for plane in planes]
        if meaning.is_expanded and tags.GDAL_NODATA in directory:
            self.lost.append("the no-data value, which is an index into the palette")
        has_pattern = page.photometric == PHOTOMETRIC.CFA or tags.CFA_PATTERN in directory
        fields = {
            "cmyk": page.photometric == PHOTOMETRIC.SEPARATED and meaning.colours == 4 and not axis and not bands,
            "premultiplied": EXTRASAMPLE.ASSOCALPHA in page.extrasamples and not axis,
            "nodata": None if meaning.is_expanded else _nodata(directory, page, meaning),
            "valid": self.valid(directory, metadata.orientation),
            "is_mosaic": has_pattern and page.samplesperpixel == 1,
            **self.calibration,
        }
        pages = []
        for number, plane in enumerate(planes):
            block, depth = divmod(number, page.imagedepth)
            series, position = self.places.get((page.offset, block), stacks.Place())
            position = (position or {}) | ({"Z": depth} if page.imagedepth > 1 else {})
            for index, part in enumerate(np.split(plane, plane.shape[-1], -1) if axis else [plane]):
                place = position | ({axis: index} if axis and axis not in position else {})
                # Unlabelled planes that were stored as colours are most often channels.
                key = (series, position.get("C", 0), index if axis in ("C", "Q") else 0)
                colours = 1 if axis else meaning.colours + len(bands)
                pages.append(Page.from_stored(part, colours, metadata, series=key, position=place or None, **fields))
                metadata = replace(metadata, description=None) if metadata.description else metadata
        numbers = range(first, first + len(pages))
        image = Image(
            numbers, storage, len(blocks), len(pages) // len(planes), samples.fingerprint(page), checksum(pages)
        )
        return pages, image

    def blocks(self, directory: ifd.Directory, page: tifffile.TiffPage) -> Iterator[np.ndarray]:
        """Each is `(separate samples, depth, H, W, contiguous samples)`."""
        if page.compression == COMPRESSION.LZW and page.fillorder == 1:
            for start, size in zip(page.dataoffsets, page.databytecounts, strict=True):
                self.file.seek(start)
                lzw.check(self.file.read(size))
        yield page.asarray().reshape(page.shaped)
        for _, home in directory.further_planes:
            assert home is not None
            self.tiff.filehandle.seek(home.start)
            stored_type = np.dtype(page.dtype).newbyteorder(self.tiff.byteorder)
            yield self.tiff.filehandle.read_array(stored_type, page.size).reshape(page.shaped)

    def valid(self, directory: ifd.Directory, orientation: int) -> np.ndarray | None:
        valid = self.stored[directory]
        if (mask := self.roles.masks.get(directory)) is not None:
            page = self.open(mask)
            check_pixel_count(page.size, 4 * self.opened[directory].size)
            gaps.stored_pixels(page)  # a sparse mask's gaps rightly read as 0
            valid = np.asarray(next(self.blocks(mask, page)).any((0, 1, 4))) & (True if valid is None else valid)
        return None if valid is None else turn_upright(valid, orientation)

    def metadata(
        self, directory: ifd.Directory, page: tifffile.TiffPage, meaning: samples.Meaning, dtype: np.dtype
    ) -> Metadata:
        entries = tags.page_entries(directory.without({tags.C2PA}), self.structure)
        shown = [entry for entry in entries if meaning.table is None or entry.code != tags.COLOUR_MAP]
        description = None if self.is_stale else directory.data(tags.DESCRIPTION)
        return Metadata(
            icc_profile=directory.data(tags.ICC_PROFILE),
            exif=exif.block_of(directory, self.structure.byteorder),
            xmp=xmp.without(directory.data(tags.XMP), xmp.CREDENTIALS),
            dpi=exif.dpi_of(directory),
            description=stacks.with_colour_axis(description) if meaning.is_expanded else description,
            orientation=exif.orientation_of(directory),
            native=samples.storage_of(page, meaning, dtype, shown),
            native_names=tags.names_of_page_entries(shown),
        )


def _pixel_count(page: tifffile.TiffPage) -> int:
    return page.imagedepth * math.ceil(page.samplesperpixel / 4) * page.imagelength * page.imagewidth


def _nodata(directory: ifd.Directory, page: tifffile.TiffPage, meaning: samples.Meaning) -> float | None:
    """Return GDAL's no-data value as a pixel has it. Its text is often rounded, or past what the type can hold."""
    dtype = np.dtype(page.dtype)
    with suppress(ValueError, OverflowError, IndexError):
        value = float((directory.data(tags.GDAL_NODATA) or b"").replace(b",", b"."))
        if dtype.kind == "f" and math.isclose(abs(value), largest := float(np.finfo(dtype).max), rel_tol=1e-5):
            value = math.copysign(largest, value)
        if dtype.kind == "f" or value.is_integer():
            pixel = np.array([[[value if dtype.kind == "f" else int(value)]]], dtype)
            return float(samples.as_shown(pixel, page, meaning).item())
    return None


def _without_cloud_layout(structure: ifd.Structure) -> ifd.Structure:
    """Drop GDAL's note on the order of a cloud-optimised file, and the copy of each tile's size and end beside it."""
    blocks = tuple(block for block in structure.blocks if block.data[: len(_CLOUD_LAYOUT)] != _CLOUD_LAYOUT)
    return structure if blocks == structure.blocks else replace(structure, blocks=blocks, padding=())
