"""The axes of a TIFF's stacks, as ImageJ, OME, tifffile and microscopes describe them."""

import json
import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PLANARCONFIG

from torchpatch.io import exif, ifd, units
from torchpatch.io.tiff import ome

TRUNCATED = b', "truncated": true'


class Place(NamedTuple):
    series: int = 0
    position: dict[str, int] | None = None


def places(tiff: tifffile.TiffFile) -> dict[tuple[int, int], Place]:
    """Return the place of each plane, by the offset of its directory and its number there."""
    found = {}
    for number, series in enumerate(series_of(tiff)):
        if all(frame is None for frame in series):  # all of it lies in other files
            continue
        planes = series.size // max(1, series.keyframe.size)
        outer = next((n for n in range(series.ndim + 1) if math.prod(series.shape[:n]) == planes), None)
        if outer is None or not (series.is_truncated or len(series) == planes):
            continue
        axes = series.axes[:outer].replace("I", "Q")
        # A plain stack may have been saved page by page, which makes each page a series of its own.
        number = number if series.kind not in ("shaped", "generic", "uniform") else 0
        for count, index in enumerate(np.ndindex(series.shape[:outer])):
            if (frame := series.keyframe if series.is_truncated else series[count]) is not None:
                found[frame.offset, count if series.is_truncated else 0] = Place(number, _position(axes, index))
    return found


def series_of(tiff: tifffile.TiffFile) -> list[tifffile.TiffPageSeries]:
    """A description that does not fit the file costs only the labels."""
    with suppress(Exception):
        return tiff.series
    return []


def describes_a_former_stack(tiff: tifffile.TiffFile, pages: list[tifffile.TiffPage]) -> bool:
    """Whether an editor saved one whole page of an ImageJ stack, and kept the description of all of them."""
    if len(pages) > 1 or (tiff.imagej_metadata or {}).get("images", 1) == 1:
        return False
    (only,) = pages
    end = only.dataoffsets[-1] + only.databytecounts[-1]
    return not only.is_final or only.offset >= end or end == tiff.filehandle.size


def describes_a_stack(description: bytes) -> bool:
    return description.startswith((b"ImageJ=", b'{"shape"', b"shape=")) or ome.is_ome(description)


def axis_of_samples(page: tifffile.TiffPage, first_page: tifffile.TiffPage, fourth: np.ndarray) -> str | None:
    """Return the axis that a page's samples lie on, if they are planes of a stack and not a pixel's colours.

    tifffile stores an axis of 3 or 4 as RGB or RGBA unless it is told otherwise, and writes the true shape beside it.
    """
    if page.samplesperpixel == 1 or page.imagedepth > 1:
        return None
    if page.parent.is_lsm:
        return "C"
    described = _shaped(page.description) or _shaped(first_page.description)
    shape, axes = described.get("shape"), described.get("axes")
    if not isinstance(shape, list) or tuple(shape[-3:]) != page.shape:
        return None
    planar = page.planarconfig == PLANARCONFIG.SEPARATE
    if isinstance(axes, str) and len(axes) == len(shape):
        label = axes[-3 if planar else -1].upper()
        is_photograph = not planar and page.samplesperpixel == 3
        return None if label == "S" or is_photograph else label
    could_be_data = page.extrasamples == (EXTRASAMPLE.UNASSALPHA,) and page.samplesperpixel == 4 and planar
    return "Q" if could_be_data and ((fourth != fourth.min()) & (fourth != fourth.max())).any() else None


def with_colour_axis(description: bytes | None) -> bytes | None:
    """Correct tifffile's description of a palette's indices, which have become colours."""
    described = _shaped(description or b"")
    if not isinstance(described.get("shape"), list):
        return description
    described["shape"].append(3)
    return json.dumps(described | ({"axes": f"{described['axes']}S"} if "axes" in described else {})).encode()


def calibration_of(tiff: tifffile.TiffFile, first: ifd.Directory) -> dict[str, Any]:
    """Return a `Page`'s spacing, its unit and its time step."""
    stated: dict[str, Any] = {}
    with suppress(Exception):  # a faulty description
        stated = _stated_steps(tiff, first)
    steps = {axis: step for axis, step in stated.items() if isinstance(step[0], float | int) and 0 < step[0] < math.inf}
    interval, time_unit = steps.pop("T", (0, None))
    name = next((own for _, own in steps.values()), None)
    unit, spacing = units.metres(name), {}
    for axis, (size, own) in steps.items():
        if own == name:
            spacing[axis] = float(size)
        elif unit and (own_unit := units.metres(own)):
            spacing[axis] = size * own_unit / unit
    return {"spacing": spacing or None, "unit": unit, "time_step": interval * (units.seconds(time_unit) or 0) or None}


def _stated_steps(tiff: tifffile.TiffFile, first: ifd.Directory) -> dict[str, Any]:
    """The step along each axis, as a size and the name of its unit."""
    if tiff.is_ome:
        return ome.steps_in(tiff.ome_metadata or "")
    if lsm := tiff.lsm_metadata:
        return {axis: (lsm[f"VoxelSize{axis}"], "m") for axis in "XYZ"} | {"T": (lsm.get("TimeIntervall"), "s")}
    if not (imagej := tiff.imagej_metadata):
        return {}
    dots = exif.resolution_of(first)
    sizes = {"X": 1 / dots[0], "Y": 1 / dots[1], "Z": imagej.get("spacing")} if dots else {}
    steps = {axis: (size, imagej.get(f"{axis.lower()}unit", imagej.get("unit"))) for axis, size in sizes.items()}
    return steps | {"T": (imagej.get("finterval"), imagej.get("tunit", "s"))}


def _position(axes: str, index: tuple[int, ...]) -> dict[str, int]:
    """Number the axes that share a letter: Q, Q2, Q3."""
    names = (axis + str(axes.count(axis, 0, at + 1)) if axis in axes[:at] else axis for at, axis in enumerate(axes))
    return dict(zip(names, index, strict=True))


def _shaped(description: str | bytes) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(described := json.loads(description), dict) and "shape" in described:
            return described
    return {}
