"""The file formats: how each is recognised, and what each can hold."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

from torchpatch.io import npy, pillow, png, tiff
from torchpatch.io.errors import ImageFileError
from torchpatch.io.picture import Page, Picture

_METADATA = {
    "icc_profile": "the ICC profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "dpi": "the resolution",
    "description": "the description",
}


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    """A pattern for the file's first bytes."""
    read: Callable[[BinaryIO, int], Picture]
    write: Callable[[BinaryIO, Picture], None]
    general: bool = False
    """Whether it holds any number of pages and channels, of any dtype."""
    dtypes: tuple[str, ...] = ("uint8",)
    alpha: bool = True
    cmyk: bool = False
    longest_side: int = 2**31 - 1
    metadata: tuple[str, ...] = tuple(_METADATA)

    def check(self, picture: Picture, path: Path) -> None:
        """Refuse to lose pixel data."""
        if lost := self._lost(picture._pages):
            raise ImageFileError.about(path, f"{self.name} would lose {' and '.join(lost)}: write a .tif file instead")

    def fit(self, picture: Picture, path: Path) -> tuple[Picture, list[str]]:
        """Return the picture as this format will hold it, and notes on what changed."""
        self.check(picture, path)
        pages = picture._pages
        notes = [
            f"{name} are left out" for name in dict.fromkeys(name for page in pages for name in page.metadata.unread)
        ]
        if picture.format != self.name:
            left = [name for page in pages for name in self._metadata_left_behind(page)]
            notes += [f"{self.name} cannot hold {', '.join(dict.fromkeys(left))}"] if left else []
            pages = tuple(replace(page, metadata=page.metadata.for_another_format()) for page in pages)
        if not self.cmyk and any(page.cmyk for page in pages):
            notes.append(f"{self.name} cannot hold CMYK, so the colours are converted to RGB")
            pages = tuple(pillow.cmyk_to_rgb(page) if page.cmyk else page for page in pages)
        return replace(picture, _pages=pages), notes

    def _metadata_left_behind(self, page: Page) -> list[str]:
        left = [name for key, name in _METADATA.items() if key not in self.metadata and getattr(page.metadata, key)]
        return [*left, *page.metadata.native_names]

    def _lost(self, pages: tuple[Page, ...]) -> list[str]:
        first = pages[0]
        dtype, channels = first.colour.dtype.name, first.colour.shape[-1]
        if self.name == "TIFF":
            return []
        losses = {
            "the premultiplied alpha": first.premultiplied,
            "the depth of its CMYK": first.cmyk and dtype != "uint8",
        }
        if self.general:
            kinds = {(page.colour.shape, page.alpha.shape, page.colour.dtype) for page in pages}
            losses["the pages that differ from the first"] = len(kinds) > 1
        else:
            losses |= {
                f"{len(pages) - 1} of its {len(pages)} pages": len(pages) > 1,
                f"the depth and range of its {dtype} values": dtype not in self.dtypes,
                "the alpha channel": first.alpha.shape[-1] > self.alpha,
                f"some of its {channels} channels": channels not in (1, 3) and not first.cmyk,
                f"the pixels past {self.longest_side:,} a side": max(first.colour.shape[:2]) > self.longest_side,
            }
        return [name for name, is_lost in losses.items() if is_lost]


FORMATS = (
    Format("PNG", (".png",), rb"\x89PNG\r\n\x1a\n", png.read, png.write, dtypes=("uint8", "uint16")),
    Format("TIFF", (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", tiff.read, tiff.write, general=True, cmyk=True),
    Format(
        "JPEG",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        rb"\xff\xd8\xff",
        pillow.read_jpeg,
        pillow.write_jpeg,
        alpha=False,
        cmyk=True,
        longest_side=65_500,
    ),
    Format(
        "WebP",
        (".webp",),
        rb"RIFF....WEBP",
        pillow.read_webp,
        pillow.write_webp,
        longest_side=16_383,
        metadata=("icc_profile", "exif", "xmp"),
    ),
    Format("BMP", (".bmp",), rb"BM....\0\0\0\0", pillow.read_bmp, pillow.write_bmp, alpha=False, metadata=("dpi",)),
    Format("NPY", (".npy",), rb"\x93NUMPY", npy.read, npy.write, general=True, metadata=()),
)
SUFFIXES = {suffix: format for format in FORMATS for suffix in format.suffixes}


def format_of_content(start: bytes) -> Format | None:
    return next((format for format in FORMATS if re.match(format.signature, start, re.DOTALL)), None)


def format_for_writing(path: Path, name: str | None = None) -> Format:
    """Return the format called `name`, or else the one that the path's suffix stands for."""
    if name is not None:
        named = {format.name.upper(): format for format in FORMATS}
        if name.upper() not in named:
            raise ValueError(f"format must be one of {', '.join(map(repr, named))}, got {name!r}")
        return named[name.upper()]
    if path.suffix.lower() not in SUFFIXES:
        known = ", ".join(format.suffixes[0] for format in FORMATS)
        raise ImageFileError.about(path, f"the name must end in one of {known}")
    return SUFFIXES[path.suffix.lower()]
