"""From a directory's stored samples to the picture that a viewer shows, and back."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from torchpatch.io import ifd, palettes
from torchpatch.io.errors import RefusalError
from torchpatch.io.tiff import tags

_LOSSLESS = [COMPRESSION[name] for name in ("NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "ZSTD", "LZMA")]
_COLOURS = {"MINISBLACK": 1, "MINISWHITE": 1, "PALETTE": 1, "MASK": 1, "CFA": 1, "RGB": 3, "YCBCR": 3, "SEPARATED": 4}
OF_THE_CHANNELS = ("photometric", "planarconfig", "extrasamples", "colormap")


@dataclass(frozen=True)
class Storage:
    """How a page was stored, so that it is stored that way again. It is a page's `Metadata.native`."""

    byteorder: Any
    bigtiff: bool
    options: dict[str, Any]
    """For `tifffile.TiffWriter.write`."""
    tags: list[ifd.Entry]
    dtype: np.dtype | None = None
    """The type that the options suit."""
    indices: np.ndarray | None = None
    """The index of each grey, for a palette of greys."""
    order: tuple[int, ...] | None = None
    """Where each of the page's samples lies in the file, if an alpha channel comes before a band there."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1 pickled its tags as tifffile's tuples."""
        order = state["byteorder"]
        tags = [ifd.Entry.of(tag[0], tag[1], tag[3], order) if isinstance(tag, tuple) else tag for tag in state["tags"]]
        self.__dict__.update(state, tags=tags)


class Meaning(NamedTuple):
    """How a directory's samples are to be read."""

    colours: int
    table: np.ndarray | None
    """The colours or greys that replace the samples, unless these are intensities."""
    inverted: bool

    @property
    def is_expanded(self) -> bool:
        """Whether one index becomes three colours."""
        return self.table is not None and self.colours == 3


def meaning_of(page: tifffile.TiffPage) -> Meaning:
    name = getattr(page.photometric, "name", str(page.photometric))
    if tags.PHOTOMETRIC not in page.tags:  # as libtiff guesses
        name = "RGB" if page.samplesperpixel == 3 else "MINISWHITE" if page.bitspersample == 1 else "MINISBLACK"
    decoded_to_rgb = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    if name not in _COLOURS or (name == "YCBCR" and not decoded_to_rgb):
        raise RefusalError(f"has {name} pixels: convert it to grey, RGB or CMYK")
    if page.dtype is None or page.dtype.kind not in "buif":
        raise RefusalError(f"holds {page.dtype or 'unknown'} values, not integers or floats")
    if page.samplesperpixel < 1:
        raise ValueError("its pixels have no samples")
    colours, table = min(_COLOURS[name], page.samplesperpixel), None
    if name == "PALETTE" and page.colormap is not None and not _holds_intensities(page):
        table = np.asarray(page.colormap).T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        table = table[:, :1] if palettes.is_grey(table) else table
        colours = table.shape[1]
    return Meaning(colours, table, name == "MINISWHITE")


def bands_among_extras(plane: np.ndarray, page: tifffile.TiffPage, meaning: Meaning) -> tuple[int, ...]:
    """Return which samples beyond the colours are measurements, such as near infrared: all but alpha and padding."""
    extras = range(meaning.colours, 0 if meaning.table is not None else page.samplesperpixel)
    kinds = dict(zip(extras, page.extrasamples, strict=False))
    if meaning.colours == 3 and len(extras) == 1:
        is_padding = plane.dtype.kind != "f" and plane[..., 3].min() == np.iinfo(plane.dtype).max  # as in RGBX
        if is_padding or not kinds:  # viewers take an undeclared fourth sample for alpha
            return ()
    return tuple(index for index in extras if kinds.get(index, EXTRASAMPLE.UNSPECIFIED) == EXTRASAMPLE.UNSPECIFIED)


def as_shown(plane: np.ndarray, page: tifffile.TiffPage, meaning: Meaning) -> np.ndarray:
    """Convert `(H, W, samples)`."""
    bits = page.bitspersample
    if isinstance(bits, int) and bits < 8:
        scaled = (plane.astype(np.uint16) * 255 // (2**bits - 1)).astype(np.uint8)
    else:
        scaled = plane
    if meaning.table is not None:
        return np.dstack([meaning.table[plane[..., 0].astype(np.uint16)], scaled[..., 1:].astype(np.uint8)])
    if meaning.inverted:
        return invert(scaled) & (2**bits - 1) if bits in range(9, 16) else invert(scaled)
    return scaled


def invert(samples: np.ndarray) -> np.ndarray:
    """Swap white-is-zero grey for black-is-zero or back, leaving alpha alone."""
    inverted = samples.copy()
    grey = inverted[..., 0]
    grey[...] = 1 - grey if samples.dtype.kind == "f" else ~grey
    return inverted


def storage_of(page: tifffile.TiffPage, meaning: Meaning, dtype: np.dtype, entries: list[ifd.Entry]) -> Storage:
    options, indices = {"photometric": PHOTOMETRIC.MINISBLACK, **coding_of(page)}, None
    if page.photometric == PHOTOMETRIC.PALETTE and page.bitspersample in (8, 16) and page.samplesperpixel == 1:
        indices = None if meaning.table is None or meaning.colours > 1 else palettes.indices_of_greys(meaning.table)
        is_legal = page.colormap is not None and page.colormap.shape == (3, 2**page.bitspersample)
        if is_legal and (meaning.table is None or indices is not None):
            options |= {"photometric": PHOTOMETRIC.PALETTE, "colormap": page.colormap}
    elif (
        page.photometric == PHOTOMETRIC.CFA
        or (meaning.inverted and page.bitspersample in (8, 16, 32, 64))
        or (page.photometric == PHOTOMETRIC.SEPARATED and meaning.colours == 4)
    ):
        options["photometric"] = page.photometric
    if meaning.colours == 3 and page.photometric != PHOTOMETRIC.MINISBLACK:
        options["photometric"] = PHOTOMETRIC.RGB
    if page.samplesperpixel > 1:
        extras = page.samplesperpixel - (1 if meaning.table is not None else _COLOURS[options["photometric"].name])
        known = (min(extra, EXTRASAMPLE.UNASSALPHA) for extra in page.extrasamples)
        extrasamples = (*known, *[EXTRASAMPLE.UNSPECIFIED] * extras)[:extras]
        options |= {"planarconfig": PLANARCONFIG(page.planarconfig), "extrasamples": extrasamples or None}
    return Storage(page.parent.byteorder, page.parent.is_bigtiff, options, entries, dtype, indices)


def coding_of(page: tifffile.TiffPage) -> dict[str, Any]:
    """Return the options that keep a page's strips or tiles, and its compression if that loses nothing."""
    options: dict[str, Any] = {"compression": COMPRESSION.ADOBE_DEFLATE, "predictor": False}
    if page.compression in _LOSSLESS:
        options = {"compression": page.compression, "predictor": page.predictor != 1 and page.compression != 1}
    if page.bitspersample in range(9, 16) and page.dtype == np.uint16:  # packed, which rules compression out
        return {"bitspersample": page.bitspersample, "compression": COMPRESSION.NONE, "predictor": False}
    if page.is_tiled and page.tilelength % 16 == page.tilewidth % 16 == 0:
        return options | {"tile": (page.tiledepth, page.tilelength, page.tilewidth)[page.imagedepth == 1 :]}
    return options | {"rowsperstrip": page.rowsperstrip or None}


def fingerprint(page: tifffile.TiffPage) -> tuple:
    """A value that is equal for two directories if one's strips can stand for the other's."""
    special = page.photometric if page.photometric in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE) else None
    coding = (page.dtype, page.bitspersample, page.compression, page.predictor, page.fillorder)
    return (*coding, special, page.shaped, page.chunks, len(page.dataoffsets))


def _holds_intensities(page: tifffile.TiffPage) -> bool:
    """Whether a palette is only a way to display measurements, which are then the data."""
    table, tiff = np.asarray(page.colormap).T, page.parent
    if page.bitspersample != 8:
        return page.bitspersample == 16
    rising_grey = palettes.is_grey(table[1:-1]) and bool((np.diff(table[1:-1, 0].astype(int)) >= 0).all())
    scientific = tiff.is_imagej or tiff.is_stk or tiff.is_fluoview or tiff.is_sem or tiff.is_fei or tiff.is_sis
    return tiff.is_ome or tiff.is_lsm or ((scientific or rising_grey) and palettes.is_look_up_table(table))
