"""PBM, PGM and PPM. Pillow rescales their values and cuts 16-bit colour to 8 bits, so they are read here."""

import os
import re
from typing import BinaryIO, NamedTuple

import numpy as np

from torchpatch.io import scratch
from torchpatch.io.format import Format
from torchpatch.io.limits import Allowance, read_in_steps
from torchpatch.io.metadata import Metadata
from torchpatch.io.picture import Page, Picture, one_by_one
from torchpatch.io.source import Source, trailing

_COMMENT = rb"#[^\r\n]*+"
_NUMBER = rb"(?:\s|%s)*+(\d{1,10})(?!\d)" % _COMMENT
_HEADER = re.compile(rb"\s*+P(?:([14])|[2356])%s%s(?(1)|%s)(?:%s)?\s" % (_NUMBER, _NUMBER, _NUMBER, _COMMENT))
_PLAIN_VALUES = re.compile(rb"(?:[\d\s]++|%s)*+" % _COMMENT)
_VALUES_A_LINE = 10  # a line may not be longer than 70 characters


class _Coding(NamedTuple):
    white: int
    plain: bool = False
    """Whether the values are written as text."""


def read(file: BinaryIO, max_pixels: int) -> Picture:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    data, allowance, pages, position = scratch.join(read_in_steps(file, size), size), Allowance(max_pixels), [], 0
    while header := _HEADER.match(data, position):
        kind, width, height, white = (
            bytes(header[0]).lstrip()[1] - ord("0"),
            int(header[2]),
            int(header[3]),
            int(header[4] or 1),
        )
        allowance.claim_pixels(width * height)
        if not (width and height and 0 < white < 2**16):
            raise ValueError("its header has a value out of range")
        shape, bilevel = (height, width, 3 if kind % 3 == 0 else 1), kind % 3 == 1
        values, position = (_read_text if kind < 4 else _read_binary)(data, header.end(), shape, white, bilevel)
        if values.max() > white:
            raise ValueError(f"it has values past its stated maximum of {white}")
        pixels = (255 * (1 - values) if bilevel else values).astype(np.uint8 if white < 256 else np.uint16)
        coding = _Coding(255 if bilevel else white, plain=kind < 4)
        comments = b"\n".join(comment[1:].removeprefix(b" ") for comment in re.findall(_COMMENT, header[0]))
        names = () if coding.white in (255, 65535) else (f"the white level of {white}",)
        pages.append(
            Page.from_stored(
                scratch.stow(pixels), 3, Metadata(description=comments or None, native=coding, native_names=names)
            )
        )
    if not pages or re.match(rb"\s*P(?:[1-6]|$)", data[position:]):
        raise EOFError("its header is incomplete")
    rest = bytes(data[position:])
    return Picture(tuple(pages), _source=Source(rest if rest.strip() else b"", trailing(rest)))


def write(file: BinaryIO, picture: Picture) -> None:
    for page in one_by_one(picture._pages):
        height, width, channels = page.colour.shape
        coding = page.metadata.native
        if coding is None or picture._retyped:
            coding = _Coding(np.iinfo(page.colour.dtype).max)
        comments = b"".join(b"# %s\n" % line for line in (page.metadata.description or b"").splitlines())
        kind = (2 if coding.plain else 5) + (channels == 3)
        file.write(b"P%d\n%s%d %d\n%d\n" % (kind, comments, width, height, coding.white))
        values = page.stored.clip(max=coding.white).ravel()
        if coding.plain:
            words = [b"%d" % value for value in values.tolist()]
            file.writelines(
                b" ".join(words[at : at + _VALUES_A_LINE]) + b"\n" for at in range(0, len(words), _VALUES_A_LINE)
            )
        else:
            file.write(values.astype(_stored_type(coding.white)).tobytes())
    file.write(picture._source.native or b"")


def _stored_type(white: int) -> np.dtype:
    return np.dtype("u1" if white < 256 else ">u2")


def _read_binary(
    data: scratch.Bytes, start: int, shape: tuple[int, int, int], white: int, bilevel: bool
) -> tuple[np.ndarray, int]:
    height, width, channels = shape
    dtype, row = _stored_type(white), -(-width // 8) if bilevel else width * channels
    end = start + height * row * dtype.itemsize
    if end > len(data):
        raise EOFError("it ends before its pixels do")
    rows = np.frombuffer(data, dtype, height * row, start).reshape(height, row)
    return (np.unpackbits(rows, axis=1, count=width) if bilevel else rows).reshape(shape), end


def _read_text(
    data: scratch.Bytes, start: int, shape: tuple[int, int, int], white: int, bilevel: bool
) -> tuple[np.ndarray, int]:
    found = _PLAIN_VALUES.match(data, start)
    assert found is not None
    text = re.sub(_COMMENT, b"", found[0])
    words = re.findall(rb"\d", text) if bilevel else text.split()
    if len(words) != np.prod(shape):
        raise EOFError(f"it has {len(words):,} values, where its header claims {np.prod(shape):,}")
    return np.array([min(int(word), white + 1) for word in words]).reshape(shape), found.end()


FORMAT = Format(
    "PNM",
    (".pgm", ".ppm", ".pbm", ".pnm"),
    rb"P[1-6](?:\s|#[^\r\n]*+)++\d",
    read,
    write,
    dtypes=("uint8", "uint16"),
    alpha=False,
    metadata=("description",),
)
