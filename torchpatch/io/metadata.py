"""What a file says about its pixels, and which way up they are."""

import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from PIL import ExifTags, Image

EXIF_PREFIX = b"Exif\0\0"
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))[2-8]""")
# For each EXIF orientation: whether to transpose the stored pixels, then the steps along rows and columns.
_TURNS = {
    1: (False, 1, 1),
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


@dataclass(frozen=True)
class Metadata:
    icc_profile: bytes | None = None
    exif: bytes | None = None
    """A TIFF structure, without JPEG's prefix."""
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    description: bytes | None = None
    orientation: int = 1
    """How the file stored the pixels. In memory they are always upright."""
    native: Any = None
    """What only the file's own format can hold, as that format's module keeps it."""
    native_names: tuple[str, ...] = ()
    """The parts of `native` that a user would miss in another format."""
    unread: tuple[str, ...] = ()
    """The parts of the file that were not read, and so are missing from any output."""

    def for_another_format(self) -> "Metadata":
        """Describe upright pixels, since not every viewer honours an orientation in every format."""
        portable = replace(self, native=None, native_names=(), orientation=1)
        if self.orientation == 1:
            return portable
        exif = parse_exif(self.exif)
        exif.pop(ExifTags.Base.Orientation, None)
        return replace(
            portable,
            exif=exif.tobytes().removeprefix(EXIF_PREFIX) if exif else None,
            xmp=self.xmp and _XMP_ORIENTATION.sub(rb"\g<1>1", self.xmp),
            dpi=self.dpi[::-1] if self.dpi and _TURNS[self.orientation][0] else self.dpi,
        )


def parse_exif(data: bytes | None) -> Image.Exif:
    """Return what can be read of an EXIF block. Cameras write many faulty ones, which must not cost the picture."""
    exif = Image.Exif()
    try:
        with warnings.catch_warnings(action="ignore"):
            exif.load(data or b"")
    except Exception:
        return Image.Exif()
    return exif


def legal_orientation(value: object) -> int:
    return int(value) if isinstance(value, int) and value in _TURNS else 1


def orientation_in(exif: bytes | None) -> int:
    return legal_orientation(parse_exif(exif).get(ExifTags.Base.Orientation))


def turn_upright(stored: np.ndarray, orientation: int) -> np.ndarray:
    transpose, row_step, column_step = _TURNS[orientation]
    return (stored.swapaxes(0, 1) if transpose else stored)[::row_step, ::column_step]


def turn_back(upright: np.ndarray, orientation: int) -> np.ndarray:
    transpose, row_step, column_step = _TURNS[orientation]
    flipped = upright[::row_step, ::column_step]
    return flipped.swapaxes(0, 1) if transpose else flipped
