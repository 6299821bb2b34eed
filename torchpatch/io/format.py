"""What the rest of the package knows of a format: how it is recognised, and what it can hold."""

import importlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import BinaryIO, Literal

from torchpatch.extras import needs_extra
from torchpatch.io.picture import Picture
from torchpatch.io.source import Destination

METADATA = {
    "icc_profile": "the ICC profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "dpi": "the resolution",
    "description": "the description",
}
INTEGERS = tuple(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("u", ""))
NUMBERS = (*INTEGERS, "float16", "float32", "float64")


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    """A pattern for the file's first bytes."""
    read: Callable[[BinaryIO, int], Picture]
    """Takes the limit on pixels. The picture's `Source` accounts for all that its pages do not."""
    write: Callable[[BinaryIO, Picture], None]
    adapt: Callable[[Picture, Destination], Picture] | None = None
    """Settles, before any work, what else `write` will leave out or change. It may raise `RefusalError`."""
    read_extensions: Callable[[BinaryIO, int, Sequence[str | int]], Picture] | None = None
    """`read`, for a format whose images a user may choose by name."""
    library: str | None = None
    """A module that it needs from the `formats` extra."""
    kin: tuple[str, ...] = ()
    """Other formats whose `Metadata.native` it understands."""
    gzip: bool = False
    """Whether the whole file may be compressed, as in `.fits.gz`."""
    lossy: bool = False

    # What it can hold of a picture from another format:
    dtypes: tuple[str, ...] = ("uint8",)
    pages: Literal["one", "alike", "any"] = "one"
    axes: Literal["one", "unlabelled", "labelled"] = "one"
    """Of a stack. Labelled ones are known as Z, T and C."""
    any_channels: bool = False
    alpha: bool = True
    premultiplied: bool = False
    cmyk: bool = False
    nodata: bool = False
    longest_side: int = 2**31 - 1
    metadata: tuple[str, ...] = tuple(METADATA)
    largest_block: int = 2**31 - 1
    """Of EXIF, XMP or description, in bytes."""

    @property
    def general(self) -> bool:
        """Whether it is made for numbers, and not only for pictures."""
        return "float32" in self.dtypes

    def matches(self, start: bytes) -> bool:
        return re.match(self.signature, start, re.DOTALL) is not None

    def load_library(self) -> None:
        if self.library is not None:
            with needs_extra("formats"):
                importlib.import_module(self.library)
