"""NumPy's .npy files, never with pickles."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from torchpatch.io import scratch
from torchpatch.io.errors import RefusalError
from torchpatch.io.format import NUMBERS, Format
from torchpatch.io.limits import Allowance, read_array
from torchpatch.io.metadata import Metadata
from torchpatch.io.picture import Page, Picture, check_array, has_channel_axis, one_by_one
from torchpatch.io.source import Source, trailing


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype


def read(file: BinaryIO, max_pixels: int) -> Picture:
    picture = read_picture(file, read_header(file), Allowance(max_pixels))
    rest = file.read()
    remarks = ("the arrays after the first are kept as they were, and are not denoised",) * FORMAT.matches(rest)
    return replace(picture, _source=Source(rest, trailing(rest), (), remarks))


def write(file: BinaryIO, picture: Picture) -> None:
    write_picture(file, picture)
    file.write(picture._source.native or b"")


def read_header(file: BinaryIO) -> Header:
    major, _ = npy_format.read_magic(file)
    read_fields = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
    return Header(*read_fields(file))


def read_picture(file: BinaryIO, header: Header, allowance: Allowance) -> Picture:
    shape, _, dtype = header
    allowance.claim_pixels(math.prod(shape[:-1] if has_channel_axis(shape) else shape))
    if dtype.hasobject:
        raise RefusalError("holds pickled Python objects, which are never loaded")
    bilevel = dtype.kind == "b"
    try:
        check_array(np.broadcast_to(np.uint8(0) if bilevel else np.zeros((), dtype.base.str), shape))
    except (TypeError, ValueError) as error:
        raise RefusalError(str(error)) from error
    planes = (plane * np.uint8(255) if bilevel else plane for plane in _planes(file, header))
    return Picture(tuple(Page.from_stored(scratch.stow(plane), 3, Metadata()) for plane in planes), None, shape)


def _planes(file: BinaryIO, header: Header) -> Iterator[np.ndarray]:
    axes = 3 if has_channel_axis(header.shape) else 2
    stack, page = header.shape[:-axes], header.shape[-axes:]
    count = math.prod(stack)
    if not header.fortran_order:
        yield from (read_array(file, header.dtype, page) for _ in range(count))
        return
    # The file holds one column of every page, and then the next column.
    stored = (read_array(file, header.dtype, (page[0], count)) for _ in range(math.prod(page[1:])))
    columns = [scratch.stow(column.T.copy()) for column in stored]
    for number in np.arange(count).reshape(stack, order="F").flat:
        yield np.stack([column[number] for column in columns], dtype=header.dtype).reshape(page[::-1]).T


def write_picture(file: BinaryIO, picture: Picture) -> None:
    """Page by page, and unlike `np.save`, this says why a write failed."""
    first = picture._pages[0].samples
    fields = {"descr": npy_format.dtype_to_descr(first.dtype), "fortran_order": False, "shape": picture._shape}
    npy_format.write_array_header_1_0(file, fields)
    for page in one_by_one(picture._pages):
        if ((samples := page.samples).shape, samples.dtype) != (first.shape, first.dtype):
            raise ValueError("the pages differ in size or depth")
        file.write(np.ascontiguousarray(samples).reshape(-1).view(np.uint8).data)


FORMAT = Format(
    "NPY",
    (".npy",),
    rb"\x93NUMPY",
    read,
    write,
    dtypes=NUMBERS,
    pages="alike",
    axes="unlabelled",
    any_channels=True,
    metadata=(),
)
