"""JPEG 2000, through OpenJPEG. A copy gets a new codestream, which loses nothing, among the source's other boxes."""

import struct
from dataclasses import replace
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from torchpatch.io import boxes, exif, unsupported, xmp
from torchpatch.io.boxes import Box
from torchpatch.io.errors import RefusalError, check_pixel_count
from torchpatch.io.format import Format
from torchpatch.io.metadata import Metadata
from torchpatch.io.picture import Page, Picture
from torchpatch.io.source import CREDENTIALS, Source, trailing

_SIGNATURE = Box(b"jP  ", b"\r\n\x87\n")
_START, _COMMENT, _FIRST_TILE, _END = b"\xff\x4f\xff\x51", b"\xff\x64", b"\xff\x90", b"\xff\xd9"
_XMP, _EXIF = bytes.fromhex("be7acfcb97a942e89c71999491e3afac"), b"JpgTiffExif->JP2"
_GEOTIFF = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")
_CMYK, _SRGB, _GREY = 12, 16, 17
_STRUCTURE = (b"jP  ", b"ftyp", b"rreq", b"jp2h", b"jp2c", b"free")
_OF_THE_SAMPLES = (b"ihdr", b"bpcc", b"colr", b"pclr", b"cmap", b"cdef")
_NOTES_OF_ENCODERS = (b"Created by OpenJPEG", b"Kakadu-", b"Kdu-Layer-Info", b"Creator: JasPer")


class _Codestream(NamedTuple):
    height: int
    width: int
    bits: list[int]
    """Of each component."""
    comments: list[bytes]
    without_comments: tuple[bytes, bytes]
    """The main header and the tiles."""


class _Container(NamedTuple):
    boxes: list[Box]
    """With an empty codestream."""
    is_direct: bool
    """Whether the components were the channels as they are, so that the header still describes them."""
    trailer: bytes


def read_codestream(file: BinaryIO, max_pixels: int) -> Picture:
    data = file.read()
    stored, metadata = _decode(data, data, max_pixels)
    channels = stored.shape[-1]
    return Picture((Page.from_stored(stored, channels - (channels in (2, 4)), metadata),))


def read(file: BinaryIO, max_pixels: int) -> Picture:
    data = file.read()
    located, trailer = boxes.locate(data)
    parts = [box for box, _ in located]
    streams, header = [box.body for box in parts if box.kind == b"jp2c"], boxes.split(boxes.find(parts, b"jp2h") or b"")
    if len(streams) > 1 or boxes.find(parts, b"moov") is not None:
        raise RefusalError(unsupported.ANIMATION)
    if not streams or trailer[4:8] in (b"uuid", b"xml "):
        raise EOFError("it ends before its boxes do")
    space, profile = (
        int.from_bytes(boxes.find(header, b"colr", b"\1") or b"") % 2**32,
        boxes.find(header, b"colr", b"\2"),
    )
    definitions = list(struct.iter_unpack(">HHH", (boxes.find(header, b"cdef") or b"")[2:]))
    is_reordered = any(kind == 0 and colour != index + 1 for index, kind, colour in definitions)
    is_direct = space in (0, _CMYK, _SRGB, _GREY) and not is_reordered and boxes.find(header, b"pclr") is None
    stored, metadata = _decode(streams[0], streams[0] if is_direct else data, max_pixels)
    block = (boxes.find(parts, b"uuid", _EXIF) or b"").removeprefix(exif.PREFIX) or None
    metadata = replace(
        metadata,
        icc_profile=profile[2:] if profile else None,
        exif=block,
        xmp=xmp.without(boxes.find(parts, b"uuid", _XMP), xmp.CREDENTIALS),
        native=metadata.native if boxes.find(header, b"pclr") is None else None,
    )
    channels, alphas = stored.shape[-1], [kind for _, kind, _ in definitions if kind in (1, 2)]
    implied = not definitions and channels == {_GREY: 2, _SRGB: 4}.get(space)
    fields = {"cmyk": space == _CMYK and channels >= 4, "premultiplied": 2 in alphas}
    page = Page.from_stored(stored, max(1, channels - (len(alphas) or implied)), metadata, **fields)
    lost = (CREDENTIALS,) * any(box.is_credentials for box in parts)
    parts = [Box(b"jp2c", b"") if box.kind == b"jp2c" else box for box in parts if not box.is_credentials]
    others = [box for box in (*header, *parts) if box.kind not in (*_STRUCTURE, *_OF_THE_SAMPLES)]
    kept = [_name(box) for box in others if not box.body.startswith((_XMP, _EXIF))]
    return Picture((page,), _source=Source(_Container(parts, is_direct, trailer), (*kept, *trailing(trailer)), lost))


def write_codestream(file: BinaryIO, picture: Picture) -> None:
    file.write(_encode(picture))


def write(file: BinaryIO, picture: Picture) -> None:
    (page,) = picture._pages
    container: _Container = picture._source.native or _new_container(page.metadata)
    stream = _encode(picture)
    for box in container.boxes:
        if box.kind == b"jp2h":
            old, new = boxes.split(box.body), _header_for(page, depth=stream[42])
            described = (b"ihdr", b"bpcc") if container.is_direct else _OF_THE_SAMPLES
            box = Box(
                box.kind,
                boxes.join(
                    [*(new[:1] if container.is_direct else new), *(each for each in old if each.kind not in described)]
                ),
            )
        elif box.kind == b"uuid" and box.body.startswith(_XMP):
            box = Box(box.kind, _XMP + (page.metadata.xmp or b""))
        file.write(bytes(Box(box.kind, stream) if box.kind == b"jp2c" else box))
    file.write(container.trailer)


def _parse(stream: bytes) -> _Codestream:
    if not stream.startswith(_START) or not stream.rstrip(b"\0").endswith(_END):
        raise EOFError("its codestream is incomplete")
    right, bottom, left, top, count = struct.unpack_from(">4I16xH", stream, 8)
    comments, header, start = [], [stream[:2]], 2
    while not stream.startswith(_FIRST_TILE, start):
        end = start + 2 + struct.unpack_from(">H", stream, start + 2)[0]
        if stream.startswith(_COMMENT, start):
            comments.append(stream[start + 6 : end])
        else:
            header.append(stream[start:end])
        start = end
    bits = [1 + (depth & 0x7F) for depth in stream[42 : 42 + 3 * count : 3]]
    return _Codestream(bottom - top, right - left, bits, comments, (b"".join(header), stream[start:]))


def _decode(stream: bytes, data: bytes, max_pixels: int) -> tuple[np.ndarray, Metadata]:
    """Decode `data`, which is the codestream or its whole file. The metadata's `native` is the number of bits."""
    parsed = _parse(stream)
    check_pixel_count(parsed.height * parsed.width * -(-len(parsed.bits) // 4), max_pixels)
    if len(set(parsed.bits)) > 1:
        raise RefusalError("has channels of different depths: convert it to TIFF")
    stored, bits = np.atleast_3d(imagecodecs.jpeg2k_decode(data, planar=False)), parsed.bits[0]
    if bits < 8 and stored.dtype == np.uint8 and stored.shape[-1] == len(parsed.bits):
        stored, bits = (stored.astype(np.uint16) * 255 // (2**bits - 1)).astype(np.uint8), 8
    description = b"\n".join(comment for comment in parsed.comments if not comment.startswith(_NOTES_OF_ENCODERS))
    return stored, Metadata(description=description or None, native=bits)


def _encode(picture: Picture) -> bytes:
    (page,) = picture._pages
    stored = page.stored.astype(page.colour.dtype.newbyteorder("="), copy=False)
    bits = (not picture._retyped and page.metadata.native) or 8 * stored.itemsize
    signed = stored.dtype.kind == "i"
    stored = stored.clip(-(2 ** (bits - 1)) * signed, 2 ** (bits - signed) - 1)
    options = {"codecformat": "j2k", "reversible": True, "planar": False, "mct": page.colour.shape[-1] == 3}
    header, tiles = _parse(bytes(imagecodecs.jpeg2k_encode(stored, bitspersample=bits, **options))).without_comments
    text = page.metadata.description or b""
    comments = (text[start : start + 65_000] for start in range(0, len(text), 65_000))
    return header + b"".join(_COMMENT + struct.pack(">HH", len(part) + 4, 1) + part for part in comments) + tiles


def _new_container(metadata: Metadata) -> _Container:
    blocks = [Box(b"uuid", label + body) for label, body in ((_EXIF, metadata.exif), (_XMP, metadata.xmp)) if body]
    parts = [_SIGNATURE, Box(b"ftyp", b"jp2 \0\0\0\0jp2 "), Box(b"jp2h", b""), *blocks, Box(b"jp2c", b"")]
    return _Container(parts, is_direct=False, trailer=b"")


def _header_for(page: Page, depth: int) -> list[Box]:
    height, width, channels = np.atleast_3d(page.stored).shape
    colours, profile = page.colour.shape[-1], page.metadata.icc_profile
    header = [
        Box(b"ihdr", struct.pack(">IIHBBBB", height, width, channels, depth, 7, 0, 0)),
        Box(b"colr", b"\2\0\0" + profile if profile else struct.pack(">B2xI", 1, _SRGB if colours == 3 else _GREY)),
    ]
    roles = (struct.pack(">HHH", index, *((0, index + 1) if index < colours else (1, 0))) for index in range(channels))
    return [*header, Box(b"cdef", channels.to_bytes(2) + b"".join(roles))] if channels > colours else header


def _name(box: Box) -> str:
    if box.body.startswith(_GEOTIFF) or b"gml.data" in box.body[:32]:
        return "georeferencing"
    return "the resolution" if box.kind == b"res " else box.name


JP2 = Format(
    "JPEG 2000",
    (".jp2", ".jpf", ".jpx"),
    bytes(_SIGNATURE),
    read,
    write,
    kin=("J2K",),
    dtypes=("uint8", "int8", "uint16", "int16"),
    metadata=("icc_profile", "exif", "xmp", "description"),
)
CODESTREAM = replace(
    JP2,
    name="J2K",
    suffixes=(".j2k", ".j2c", ".jpc"),
    signature=rb"\xff\x4f\xff\x51",
    read=read_codestream,
    write=write_codestream,
    kin=(JP2.name,),
    metadata=("description",),
)
