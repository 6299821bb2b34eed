"""NumPy's .npz archives. Each array that looks like an image is a series of pages, and the others are carried along."""

import zipfile
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import BinaryIO, cast

from torchpatch.io import npy, scratch
from torchpatch.io.errors import RefusalError
from torchpatch.io.format import Format
from torchpatch.io.limits import Allowance, read_in_steps
from torchpatch.io.picture import Page, Picture, has_channel_axis
from torchpatch.io.source import Source

_SMALLEST_SIDE = 8  # so that an affine matrix or a list of points is not taken for an image


@dataclass(frozen=True)
class _Member:
    name: str
    compression: int = zipfile.ZIP_DEFLATED
    data: scratch.Bytes = b""
    """Its bytes, if it is no image."""
    pages: range = range(0)
    shape: tuple[int, ...] | None = None


def read(file: BinaryIO, max_pixels: int) -> Picture:
    allowance, members = Allowance(max_pixels), list[_Member]()
    pages: list[Page] = []
    with zipfile.ZipFile(file) as archive:
        sides = {info: _shortest_side(archive, info) for info in archive.infolist()}
        if not any(sides.values()):
            raise RefusalError("is a zip archive with no NumPy array that could be an image")
        least = _SMALLEST_SIDE if max(sides.values()) >= _SMALLEST_SIDE else 1
        for info, side in sides.items():
            member = _Member(info.filename, info.compress_type)
            if side >= least:
                with archive.open(info) as stream:
                    array = npy.read_picture(cast(BinaryIO, stream), npy.read_header(cast(BinaryIO, stream)), allowance)
                numbers = range(len(pages), len(pages) + len(array._pages))
                pages += [replace(page, series=(len(members),)) for page in array._pages]
                members.append(replace(member, pages=numbers, shape=array._array_shape))
            else:
                allowance.claim_bytes(info.file_size)
                with archive.open(info) as stream:
                    data = scratch.join(read_in_steps(cast(BinaryIO, stream), info.file_size), info.file_size)
                members.append(replace(member, data=data))
        comment = archive.comment
    shapes = [member.shape for member in members if member.pages]
    kept = [f"the array {member.name.removesuffix('.npy')!r}" for member in members if not member.pages]
    kept += ["the arrays' names and shapes"] * (len(shapes) > 1) + ["the archive's comment"] * bool(comment)
    return Picture(tuple(pages), None, shapes[0] if len(shapes) == 1 else None, Source((members, comment), tuple(kept)))


def write(file: BinaryIO, picture: Picture) -> None:
    whole = _Member("arr_0.npy", pages=range(len(picture._pages)), shape=picture._array_shape)
    members, comment = picture._source.native or ([whole], b"")
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = comment
        for member in members:
            info = zipfile.ZipInfo(member.name)
            info.compress_type = member.compression
            with archive.open(info, "w", force_zip64=True) as stream:
                stream.writelines(scratch.steps(member.data))
                if member.pages:
                    array = Picture(tuple(picture._pages[number] for number in member.pages), None, member.shape)
                    npy.write_picture(cast(BinaryIO, stream), array)


def _shortest_side(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> int:
    """Return 0 for a member that cannot be an image."""
    with archive.open(info) as stream, suppress(ValueError):
        shape, _, dtype = npy.read_header(cast(BinaryIO, stream))
        if len(shape) >= 2 and all(shape) and dtype.kind in "uif" and dtype.itemsize <= 8:
            return min((shape[:-1] if has_channel_axis(shape) else shape)[-2:])
    return 0


FORMAT: Format = replace(npy.FORMAT, name="NPZ", suffixes=(".npz",), signature=rb"PK\x03\x04", read=read, write=write)
