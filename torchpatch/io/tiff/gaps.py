"""Strips and tiles that a page lacks. tifffile fills them with zeros, which would pass for data."""

import math

import numpy as np
import tifffile

_MOST_NAMED = 3


def stored_pixels(page: tifffile.TiffPage) -> np.ndarray | None:
    """Return `(H, W)`, false where a sparse file leaves a strip or tile out, or None if it has them all.

    GDAL marks those with an offset and a size of 0. Any other gap is damage.
    """
    kind, expected = "tiles" if page.is_tiled else "strips", math.prod(page.chunked)
    offsets, sizes = np.array(page.dataoffsets[:expected]), np.array(page.databytecounts[:expected])
    if page.is_contiguous and offsets.all() and (sizes.sum() >= page.nbytes or expected == 1):
        return None  # it is read in one run, so a faulty size or number of rows costs nothing
    if (listed := min(len(offsets), len(sizes))) < expected:
        raise ValueError(f"it lists only {listed:,} of a page's {expected:,} {kind}")
    if faulty := np.count_nonzero((offsets == 0) != (sizes == 0)):
        raise ValueError(f"{faulty:,} of a page's {expected:,} {kind} lack an offset or a size")
    if offsets.all():
        return None
    height, width = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
    rows, columns = np.arange(page.imagelength) // height, np.arange(page.imagewidth) // width
    return (offsets.reshape(-1, rows[-1] + 1, columns[-1] + 1).min(0) > 0)[rows[:, None], columns]


def describe(stored: np.ndarray) -> str:
    """Name the rows that have gaps."""
    edges = np.flatnonzero(np.diff(~stored.all(1), prepend=False, append=False)).reshape(-1, 2)
    spans = ", ".join(f"{start} to {stop - 1}" for start, stop in edges[:_MOST_NAMED])
    return f"{np.count_nonzero(~stored):,} pixels in rows {spans}{' and others' * (len(edges) > _MOST_NAMED)}"
