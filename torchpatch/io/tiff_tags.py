"""A TIFF page's tags: which are carried over, and the EXIF directories that tifffile does not write."""

import re
import struct
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import tifffile
from PIL import ExifTags, Image, TiffImagePlugin

from torchpatch.io.metadata import EXIF_PREFIX, parse_exif

XMP, DESCRIPTION, ORIENTATION = 700, 270, 274
TRUNCATED = b', "truncated": true'
Tag = tuple[int | str, int | str, int | None, Any, bool]

# Tags that describe the old pixels' layout or range, point into the old file, or travel as `Metadata`.
_NOT_COPIED = {
    *tifffile.TIFF.TAG_FILTERED,
    *(254, 255, 280, 281, 288, 289, 292, 293, 320, 340, 341, 347, *range(512, 522), 529, 530, 531, 532),
    *(33628, 33629, 33630, 33631, 34412, 37724),  # MetaMorph's and Zeiss's offsets, Photoshop's layers
    *(DESCRIPTION, 282, 283, 296, 305, XMP, 34675),
}
_POINTER_TYPES = (tifffile.DATATYPE.IFD, tifffile.DATATYPE.IFD8)
# Make, model, software, date, artist and copyright: EXIF keeps them in the main directory.
_MAIN_EXIF_TAGS = (271, 272, 305, 306, 315, 33432)
_DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
_UNREAD = {
    330: "sub-images (such as a pyramid's smaller levels)",
    34412: "Zeiss LSM settings",
    37724: "Photoshop layers",
}
_NAMES = {50839: "ImageJ overlays and labels", 34735: "georeferencing", 33723: "IPTC captions"}


def raw_value(page: tifffile.TiffPage, code: int) -> bytes | None:
    tag = page.tags.get(code)
    return None if tag is None else bytes(tag.astuple()[3])


def copied_tags(page: tifffile.TiffPage) -> list[Tag]:
    return [tag.astuple() for tag in page.tags if tag.code not in _NOT_COPIED and tag.dtype not in _POINTER_TYPES]


def notable_names(page: tifffile.TiffPage) -> tuple[str, ...]:
    return tuple(name for code, name in _NAMES.items() if code in page.tags)


def unread_names(page: tifffile.TiffPage) -> tuple[str, ...]:
    return tuple(f"the source's {name}" for code, name in _UNREAD.items() if code in page.tags)


def description_for_a_copy(description: bytes) -> bytes:
    """Drop what is true only of the old file: that pages lack directories, and OME's references to it by name."""
    text = description.rstrip(b"\0").replace(TRUNCATED, b"")
    own = re.search(rb"<(?:\w+:)?OME\b[^>]*\bUUID=\"([^\"]+)\"", text)
    if own is None:
        return text
    return re.sub(rb"<(?:\w+:)?UUID\b[^>]*>\s*" + re.escape(own[1]) + rb"\s*</(?:\w+:)?UUID>", b"", text)


def read_exif(file: BinaryIO, page: tifffile.TiffPage) -> bytes | None:
    exif = Image.Exif()
    for code in _MAIN_EXIF_TAGS:
        if isinstance(text := page.tags.valueof(code), str):
            exif[code] = text
    if any(code in page.tags for code in _DIRECTORIES):
        source = Image.Exif()
        source.bigtiff, source.endian = page.parent.is_bigtiff, page.parent.byteorder
        with warnings.catch_warnings(record=True, action="always") as complaints:
            source.load_from_fp(file, page.offset)
            exif.update({code: directory for code in _DIRECTORIES if (directory := _directory(source, code))})
        if any(re.search("Truncated|Expecting to read", str(complaint.message)) for complaint in complaints):
            raise EOFError("it ends inside its EXIF data")
    return exif.tobytes().removeprefix(EXIF_PREFIX) if exif else None


def main_exif_tags(exif: Image.Exif) -> list[Tag]:
    texts = {code: exif.get(code) for code in _MAIN_EXIF_TAGS}
    return [
        (code, 2, 0, text.encode("latin-1", "replace"), True) for code, text in texts.items() if isinstance(text, str)
    ]


def directory_placeholders(exif: Image.Exif) -> list[Tag]:
    """Reserve an entry for each EXIF directory, under the unused code just before its own so that order is kept."""
    return [(code - 1, 4, 1, 0, True) for code in _DIRECTORIES if _directory(exif, code)]


def append_directories(file: BinaryIO, blocks: list[bytes | None]) -> None:
    """Append each page's EXIF directories to a finished file, and turn its placeholders into pointers to them."""
    file.flush()
    with tifffile.TiffFile(Path(file.name)) as tiff:
        order, big = tiff.byteorder, tiff.is_bigtiff
        entries = [
            (tag.offset, code, _directory(parse_exif(block), code))
            for page, block in zip(tiff.pages, blocks, strict=True)
            for code in _DIRECTORIES
            if (tag := page.aspage().tags.get(code - 1)) is not None
        ]
    for entry_offset, code, values in entries:
        directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II" if order == "<" else b"MM", group=code)
        directory._bigtiff = big
        directory.update(values)
        file.write(bytes(file.seek(0, 2) % 2))  # directories start on even bytes
        start = file.tell()
        file.write(directory.tobytes(start))
        file.seek(entry_offset)
        file.write(struct.pack(order + ("HHQQ" if big else "HHII"), code, 18 if big else 4, 1, start))


def _directory(exif: Image.Exif, code: int) -> dict[int, Any]:
    values = exif.get_ifd(code) if code in exif else {}
    return {key: value for key, value in values.items() if key != ExifTags.IFD.Interop}  # a pointer into the old file
