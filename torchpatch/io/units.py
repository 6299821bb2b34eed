"""The units of length and time that ImageJ, OME and NIfTI name."""

import unicodedata

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "pm": 1e-12, "å": 1e-10, "in": 0.0254}
_METRES |= {"meter": 1.0, "micron": 1e-6, "micrometer": 1e-6, "nanometer": 1e-9, "angstrom": 1e-10, "inch": 0.0254}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SECONDS |= {"sec": 1.0, "second": 1.0, "msec": 1e-3, "usec": 1e-6, "minute": 60.0, "hr": 3600.0, "hour": 3600.0}


def metres(unit: object) -> float | None:
    return _look_up(_METRES, unit)


def seconds(unit: object) -> float | None:
    return _look_up(_SECONDS, unit)


def _look_up(table: dict[str, float], unit: object) -> float | None:
    """ImageJ writes the sign for micro as an escape, and people type plurals."""
    name = unicodedata.normalize("NFKC", str(unit)).strip().lower().replace("\\u00b5", "u").replace("μ", "u")
    return table.get(name, table.get(name.removesuffix("s")) if len(name) > 3 else None)
