"""PNG: libpng codes the pixels, since Pillow cuts 16-bit colour to 8 bits, and the other chunks are handled here."""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs

from torchpatch.io.errors import RefusalError, check_pixel_count
from torchpatch.io.logs import captured_log
from torchpatch.io.metadata import EXIF_PREFIX, Metadata, orientation_in
from torchpatch.io.picture import Page, Picture

_SIGNATURE_SIZE = 8
_HEADER_END = 33
_INCHES_PER_METRE = 1 / 0.0254
_XMP_KEYWORD = b"XML:com.adobe.xmp\0"
_DESCRIPTION_KEYWORD = b"Description\0"
_LARGEST_INFLATED_CHUNK = 64 << 20
# The standard marks these unsafe to copy, but they stay true of a denoised image.
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI", b"pCAL", b"sCAL")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")

Chunk = tuple[bytes, bytes]


def read(file: BinaryIO, max_pixels: int) -> Picture:
    width, height = struct.unpack(">16xII", file.read(24))
    check_pixel_count(width * height, max_pixels)
    file.seek(0)
    data = file.read()
    metadata = _metadata([(kind, bytes(body)) for kind, body in _chunks(memoryview(data)) if kind != b"IDAT"])
    with captured_log("imagecodecs"):  # libpng remarks on every interlaced file
        stored = imagecodecs.png_decode(data)  # expands palettes, low depths and a transparent colour
    colours = 3 if stored.ndim == 3 and stored.shape[-1] >= 3 else 1
    return Picture((Page.from_stored(stored, colours, metadata),))


def write(file: BinaryIO, picture: Picture) -> None:
    (page,) = picture._pages
    stored = page.stored
    data = memoryview(imagecodecs.png_encode(stored.astype(stored.dtype.newbyteorder("="), copy=False), level=4))
    file.write(data[:_HEADER_END])
    for kind, body in _metadata_chunks(page.metadata):
        file.write(struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body)))
    file.write(data[_HEADER_END:])


def _chunks(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    start, kind = _SIGNATURE_SIZE, b""
    while kind != b"IEND":
        end = start + 8 + int.from_bytes(data[start : start + 4])
        if end + 4 > len(data):
            raise EOFError("it ends before its last chunk")
        kind = bytes(data[start + 4 : start + 8])
        if zlib.crc32(data[start + 4 : end]) == int.from_bytes(data[end : end + 4]):
            yield kind, data[start + 8 : end]
        elif kind[:1].isupper():  # a faulty ancillary chunk is skipped, as viewers do
            raise ValueError(f"the checksum of chunk {kind.decode('ascii', 'replace')} is wrong")
        start = end + 4


def _inflate(data: bytes) -> bytes:
    return zlib.decompressobj().decompress(data, _LARGEST_INFLATED_CHUNK)


def _international_text(body: bytes) -> bytes:
    rest = body.split(b"\0", 1)[1]
    text = rest[2:].split(b"\0", 2)[2]
    return _inflate(text) if rest[0] else text


def _metadata(chunks: list[Chunk]) -> Metadata:
    icc_profile = exif = xmp = dpi = description = None
    others = []
    for kind, body in chunks:
        if kind == b"acTL" and int.from_bytes(body[:4]) > 1:
            raise RefusalError("is an animation: save its frames as a TIFF stack or as separate files")
        if kind == b"iCCP":
            icc_profile = _inflate(body.split(b"\0", 1)[1][1:])
        elif kind == b"eXIf":
            exif = body.removeprefix(EXIF_PREFIX)
        elif kind == b"pHYs" and body[8:] == b"\1":
            across, down = struct.unpack(">II", body[:8])
            dpi = (across / _INCHES_PER_METRE, down / _INCHES_PER_METRE)
        elif kind == b"iTXt" and body.startswith(_XMP_KEYWORD):
            xmp = _international_text(body)
        elif kind == b"iTXt" and body.startswith(_DESCRIPTION_KEYWORD) and description is None:
            description = _international_text(body)
        elif kind in _COLOUR_CHUNKS or kind[3:].islower():  # a lower-case last letter means safe to copy
            others.append((kind, body))
    names = ("PNG text",) if any(kind in _TEXT_CHUNKS for kind, _ in others) else ()
    return Metadata(icc_profile, exif, xmp, dpi, description, orientation_in(exif), others, names)


def _metadata_chunks(metadata: Metadata) -> Iterator[Chunk]:
    if metadata.icc_profile:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc_profile)
    if metadata.exif:
        yield b"eXIf", metadata.exif
    if metadata.dpi:
        per_metre = (min(round(dots * _INCHES_PER_METRE), 2**31 - 1) for dots in metadata.dpi)
        yield b"pHYs", struct.pack(">IIB", *per_metre, 1)
    for keyword, text in ((_XMP_KEYWORD, metadata.xmp), (_DESCRIPTION_KEYWORD, metadata.description)):
        if text:
            yield b"iTXt", keyword + b"\0\0\0\0" + text
    yield from metadata.native or ()
