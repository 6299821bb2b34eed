"""FITS. Each image of science data is a series of pages, and a copy has all else of its source as it was."""

from torchpatch.io.fits.units import adapt, read, write
from torchpatch.io.format import INTEGERS, Format

FORMAT = Format(
    "FITS",
    (".fits", ".fit", ".fts", ".fz", ".fits.fz"),
    rb"SIMPLE  =",
    read,
    write,
    adapt,
    read_extensions=read,
    library="astropy.io.fits",
    gzip=True,
    dtypes=(*INTEGERS, "float32", "float64"),
    pages="any",
    axes="unlabelled",
    any_channels=True,
    alpha=False,
    nodata=True,
    metadata=(),
)
