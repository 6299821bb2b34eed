"""NIfTI-1 and NIfTI-2. nibabel reads the header, and a copy has the source's header and extensions byte for byte.

A page is a slice along the third axis, as it lies in the file: its rows are the second axis and its columns the first.
"""

import math
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torchpatch.io import axes, scratch, units
from torchpatch.io.errors import RefusalError
from torchpatch.io.format import INTEGERS, Format
from torchpatch.io.limits import Allowance, read_array, read_exactly
from torchpatch.io.metadata import Metadata
from torchpatch.io.picture import Page, Picture, one_by_one
from torchpatch.io.scaling import Scaling
from torchpatch.io.source import Destination, Source, trailing

_FIRST_HEADER_SIZE, _SECOND_HEADER_SIZE, _EXTENSION_FLAG_SIZE = 348, 540, 4
_AXES = ("Z", "T", "C", "Q", "Q2")  # from the third on
_LABELS, _SURFACES = (1002, 1003), range(3000, 3100)
_METRES = {1: 1.0, 2: 1e-3, 3: 1e-6}  # by the code of the unit
_COLOUR_TYPES = {3: "RGB", 4: "RGBA"}


class _Volume(NamedTuple):
    header: bytes
    extensions: bytes
    scaling: Scaling
    trailer: bytes = b""


def read(file: BinaryIO, max_pixels: int) -> Picture:
    block = read_exactly(file, _FIRST_HEADER_SIZE)
    block += read_exactly(file, _SECOND_HEADER_SIZE - len(block)) if block[4:7] == b"n+2" else b""
    header, allowance = _parse(bytes(block)), Allowance(max_pixels)
    if int(header["intent_code"]) in _SURFACES:
        raise RefusalError("is a CIFTI file, whose values lie on a surface and not in an image")
    shape, dtype = tuple(int(size) for size in header.get_data_shape()[::-1]), header.get_data_dtype()
    if len(shape) < 2 or min(shape) < 1:
        raise RefusalError(f"an image must have rows and columns of pixels, got shape {shape[::-1]}")
    allowance.claim_pixels(math.prod(shape))
    channels = len(dtype.names or "L")
    if not dtype.names and (dtype.kind not in "uif" or dtype.itemsize > 8):
        raise RefusalError(f"holds {dtype.name} values, not integers or floats of up to 64 bits")
    slope, intercept = (None, None) if dtype.names else header.get_slope_inter()
    scaling = Scaling(np.dtype("u1") if dtype.names else dtype, slope or 1, intercept or 0)
    allowance.claim_bytes(gap := max(_EXTENSION_FLAG_SIZE, int(header["vox_offset"]) - len(block)))
    extensions = bytes(read_exactly(file, gap))

    spacing = {axis: abs(float(size)) for axis, size in zip("XYZ", header.get_zooms(), strict=False) if size}
    pages = []
    for index in np.ndindex(shape[:-2]):
        position = dict(zip(_AXES[: len(index)][::-1], index, strict=True))
        fields = {
            "series": index[:-2],
            "nodata": scaling.nodata,
            "position": position or None,
            "spacing": spacing or None,
            "unit": _METRES.get(int(header["xyzt_units"]) & 7),
        }
        values = scaling.values(read_array(file, scaling.dtype, (*shape[-2:], channels)))
        pages.append(Page.from_stored(scratch.stow(values), 3, Metadata(), **fields))
    volume = _Volume(bytes(block), extensions, scaling, allowance.read_rest(file))
    kept = ["the NIfTI header with its affine", *["its extensions"] * any(extensions), *trailing(volume.trailer)]
    remarks = ("its header says that the values are labels, which denoising spoils",) * (
        int(header["intent_code"]) in _LABELS
    )
    array_shape = (*shape, channels) if dtype.names else shape
    return Picture(tuple(pages), None, array_shape, Source(volume, tuple(kept), (), remarks))


def adapt(picture: Picture, _: Destination) -> Picture:
    samples = picture._pages[0].samples
    if samples.shape[-1] > 1 and (samples.dtype != np.uint8 or samples.shape[-1] not in _COLOUR_TYPES):
        raise RefusalError("NIfTI holds colour and alpha only as 8-bit RGB or RGBA: write a .tif file instead")
    if picture._source.native is not None:
        return picture
    grid = axes.grid_of(picture._pages) if len(picture._pages) > 1 else None
    pages, stack = (picture._pages, picture.stack_shape) if grid is None else _in_own_order(picture._pages, *grid)
    if len(stack) > len(_AXES):
        raise RefusalError(f"NIfTI holds at most {2 + len(_AXES)} axes: write a .tif or .npy file instead")
    source = replace(picture._source, native=_new_volume(pages[0], stack))
    return replace(picture, _pages=pages, _source=source, _retyped=True)


def _in_own_order(
    pages: tuple[Page, ...], sizes: dict[str, int], places: list[dict[str, int]]
) -> tuple[tuple[Page, ...], tuple[int, ...]]:
    """Return the pages and their stack's shape, with Z, T and C on NIfTI's own axes for them.

    Unlabelled axes take the free ones in turn, and any others come last.
    """
    rest = [axis for axis in reversed(sizes) if axis not in _AXES[:3]]
    order = [
        axis if axis in sizes else rest.pop(0) if rest and rest[0].startswith("Q") else None for axis in _AXES[:3]
    ] + rest
    while order[-1] is None:
        order.pop()
    slowest_first = order[::-1]
    numbers = sorted(range(len(pages)), key=lambda number: [places[number][axis] for axis in slowest_first if axis])
    return tuple(pages[number] for number in numbers), tuple(sizes[axis] if axis else 1 for axis in slowest_first)


def write(file: BinaryIO, picture: Picture) -> None:
    volume: _Volume = picture._source.native
    if picture._retyped:
        header, samples = _parse(volume.header), picture._pages[0].samples
        header.set_data_dtype(_COLOUR_TYPES.get(samples.shape[-1], samples.dtype.newbyteorder("=")))
        header.set_slope_inter(1, 0)
        volume = volume._replace(
            header=header.binaryblock, scaling=Scaling(samples.dtype.newbyteorder(header.endianness))
        )
    file.write(volume.header + volume.extensions)
    for page in one_by_one(picture._pages):
        file.write(volume.scaling.stored(replace(page, nodata=None)).tobytes())
    file.write(volume.trailer)


def _parse(block: bytes) -> Any:
    import nibabel

    return (nibabel.Nifti1Header if len(block) == _FIRST_HEADER_SIZE else nibabel.Nifti2Header)(block, check=False)


def _new_volume(first: Page, stack: tuple[int, ...]) -> _Volume:
    import nibabel

    shape = (*first.colour.shape[1::-1], *stack[::-1])
    header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_shape(shape)
    spacing, unit, scale = first.spacing or {}, "unknown", 1.0
    if spacing and first.unit is not None:
        unit = "micron" if first.unit != units.metres("mm") and first.unit * min(spacing.values()) < 1e-4 else "mm"
        scale = first.unit / (units.metres(unit) or 1)
    steps = {axis: scale * spacing.get(axis, 1) for axis in "XYZ"} | {"T": first.time_step or 1}
    header.set_zooms([steps.get(axis, 1) for axis in ("X", "Y", *_AXES)[: len(shape)]])
    header.set_xyzt_units(unit, "sec" if first.time_step and len(shape) > 3 else "unknown")
    header.set_data_offset(header.single_vox_offset)
    return _Volume(header.binaryblock, bytes(_EXTENSION_FLAG_SIZE), Scaling(first.colour.dtype))


FORMAT = Format(
    "NIfTI",
    (".nii",),
    rb"(?:\x5c\x01\0\0|\0\0\x01\x5c).{340}n\+1\0|(?:\x1c\x02\0\0|\0\0\x02\x1c)n\+2\0",
    read,
    write,
    adapt,
    library="nibabel",
    gzip=True,
    dtypes=(*INTEGERS, "float32", "float64"),
    pages="alike",
    metadata=(),
    axes="labelled",
)
