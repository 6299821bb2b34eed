"""NumPy's .npy files, never with pickles."""

import math
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from torchpatch.io.errors import RefusalError, check_pixel_count
from torchpatch.io.picture import Picture, check_array, has_channel_axis


def read(file: BinaryIO, max_pixels: int) -> Picture:
    major, _ = npy_format.read_magic(file)
    read_header = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    check_pixel_count(math.prod(shape[:-1] if has_channel_axis(shape) else shape), max_pixels)
    if dtype.hasobject:
        raise RefusalError("holds pickled Python objects, which are never loaded")
    bilevel = dtype.kind == "b"
    try:
        check_array(np.broadcast_to(np.uint8(0) if bilevel else np.zeros((), dtype.base.str), shape))
    except (TypeError, ValueError) as error:
        raise RefusalError(str(error)) from error
    file.seek(0)
    array = npy_format.read_array(file, allow_pickle=False)
    return Picture.from_array(array * np.uint8(255) if bilevel else array)


def write(file: BinaryIO, picture: Picture) -> None:
    pixels = np.ascontiguousarray(picture.pixels)
    npy_format.write_array_header_1_0(file, npy_format.header_data_from_array_1_0(pixels))
    file.write(pixels.data)  # unlike `np.save`, this says why a write failed
