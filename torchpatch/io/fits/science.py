"""Which of a FITS file's images are science data. The others describe them, and must not change.

The standard gives an extension's name no meaning, so this rests on conventions: STScI's and Gemini's `SCI`, `ERR`,
`VAR` and `DQ`, astropy's `UNCERT` and `MASK`, ESO's `HDUCLAS2`, Rubin's `EXTTYPE` and NOIRLab's `PRODTYPE`.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping

from torchpatch.io.errors import RefusalError
from torchpatch.io.fits.header import Header
from torchpatch.io.source import listed

_LABELS = ("EXTNAME", "HDUNAME", "EXTTYPE", "HDUCLAS2", "PRODTYPE", "UTYPE")


def _words(whole: str) -> str:
    """Digits and punctuation part the words of a label, as in `CHIP1.ERR`."""
    return rf"(?<![A-Z])(?:{'|'.join(whole.split())})(?:MAP|IMAGE|IMG|ARR|S)?(?![A-Z])"


_ERRORS = "ERR|UNCERT|VARIANCE|IVAR|INVVAR|COVAR|" + _words("VAR SIG SIGMA STD STDDEV STDEV RMS STAT UNC R?NOISE SNR")
_WEIGHTS = "WEIGHT|WHT|WGT|" + _words("WT EXP EXPOSURE EXPTIME TIME SAMP NUM NPIX COV COVERAGE CONF HIT DEPTH")
_FLAGS = "DQ|MASK|FLAG|BPM|QUAL|BADPIX|" + _words("FLG MSK CON CTX CONTEXT SEGM? SEGMENTATION LABEL DETECTION")
_CALIBRATION = "PSF|BACKGROUND|" + _words("BKG BG SKY FLAT DARK BIAS GAIN MODEL KERNEL LSF PATHLOSS BARSHADOW")
_GEOMETRY = "WCS|D2IM|DISTORT|" + _words("D[XY] AREA WAVE WAVELENGTH LAMBDA RA DEC LAT LON LATITUDE LONGITUDE")
_AUXILIARY = re.compile("|".join((_ERRORS, _WEIGHTS, _FLAGS, _CALIBRATION, _GEOMETRY)))
_SCIENCE = re.compile(_words("SCI SCIENCE DATA FLUX IMAGE IMG IM FRAME CCD CHIP AMP DET PRIMARY"))


def science_images(images: Mapping[int, Header]) -> list[int]:
    """Return the numbers of the images that no label marks as auxiliary.

    Beside a primary array or an image that is labelled as science data, one with an unknown name is auxiliary too.
    """
    labels = {number: " ".join(header.get(key, "") for key in _LABELS).upper() for number, header in images.items()}
    candidates = [number for number in images if not _AUXILIARY.search(labels[number])]
    known = {number for number in candidates if number == 0 or _SCIENCE.search(labels[number])}
    return [number for number in candidates if not known or number in known or not labels[number].strip()]


def named_images(images: Mapping[int, Header], wanted: Iterable[str | int]) -> list[int]:
    """Return the numbers of the images that a user names, as `"SCI"`, `"SCI,2"` or `3`."""
    chosen: set[int] = set()
    for text in wanted:
        name, _, version = (part.strip().upper() for part in str(text).partition(","))
        found = [
            number
            for number, header in images.items()
            if name in (str(number), _name(header, number).upper()) and version in ("", str(header.get("EXTVER", 1)))
        ]
        if not found:
            raise RefusalError(f"has no image extension {text}: its images are {listed(names_of(images).values())}")
        chosen.update(found)
    return sorted(chosen)


def names_of(headers: Mapping[int, Header]) -> dict[int, str]:
    """Name each unit as a user may: `SCI`, or `SCI,2` if several share that name, or its number if it has none."""
    names = {number: _name(header, number) for number, header in headers.items()}
    counts = Counter(names.values())
    return {
        number: name if counts[name] == 1 else f"{name},{headers[number].get('EXTVER', 1)}"
        for number, name in names.items()
    }


def _name(header: Header, number: int) -> str:
    return header.get("EXTNAME", "").strip() or (str(number) if number else "PRIMARY")
