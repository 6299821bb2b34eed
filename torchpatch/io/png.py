"""PNG: libpng codes the pixels, since Pillow cuts 16-bit colour to 8 bits, and the other chunks are handled here."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import imagecodecs
import numpy as np

from torchpatch.io import exif, palettes, unsupported, xmp
from torchpatch.io.errors import RefusalError, check_pixel_count
from torchpatch.io.format import Format
from torchpatch.io.metadata import Metadata
from torchpatch.io.picture import Page, Picture
from torchpatch.io.source import CREDENTIALS, Destination, Source, printable, trailing

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER_END = 33
_INDEXED = 3
_INCHES_PER_METRE = 1 / 0.0254
_XMP_KEYWORD = b"XML:com.adobe.xmp\0"
_DESCRIPTION_KEYWORD = b"Description\0"
_LARGEST_INFLATED_CHUNK = 64 << 20
# What the decoder has used, and Apple's index into the old compressed data.
_CODING_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND", b"iDOT")
_OF_THE_SAMPLES = {b"bKGD": "the background colour", b"sBIT": "the number of significant bits"}
# The standard marks most of these unsafe to copy, but they stay true of a denoised image.
_KEPT = {
    **dict.fromkeys((b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI"), "PNG's gamma and colour space"),
    **dict.fromkeys((b"tEXt", b"zTXt", b"iTXt"), "PNG text"),
    **dict.fromkeys((b"pCAL", b"sCAL", b"oFFs"), "PNG's calibration"),
    **dict.fromkeys((b"gmAP", b"gdAT"), "the HDR gain map"),
    b"pHYs": "the pixels' aspect ratio",
    b"tIME": "the time of the last change",
    b"sTER": "the stereo layout",
    b"sPLT": "the suggested palette",
    **_OF_THE_SAMPLES,
}

Chunk = tuple[bytes, bytes]


def read(file: BinaryIO, max_pixels: int) -> Picture:
    start = file.read(26)
    if start[12:16] == b"CgBI":
        raise RefusalError("is a PNG in Apple's own form for apps (CgBI): convert it to a standard PNG")
    width, height, depth, colour_type = struct.unpack(">16xIIBB", start)
    check_pixel_count(width * height, max_pixels)
    data = start + file.read()
    chunks, damaged, end = _chunks(memoryview(data))
    bodies = dict(chunks)
    if b"fdAT" in bodies or int.from_bytes(bodies.get(b"acTL", b"")[:4]) > 1:
        raise RefusalError(unsupported.ANIMATION)
    stored = np.atleast_3d(imagecodecs.png_decode(data[:end]))  # expands palettes, low depths and a transparent colour
    table = np.frombuffer(bodies[b"PLTE"], np.uint8).reshape(-1, 3) if colour_type == _INDEXED else None
    if table is not None and palettes.is_grey(table):
        stored = stored[..., ::3]
    colours = 3 if stored.shape[-1] >= 3 else 1
    chunks = [(kind, _expanded(kind, body, table, depth, stored)) for kind, body in chunks]
    metadata, lost = _metadata(chunks)
    if table is not None and stored.shape[-1] == 1 and b"bKGD" not in bodies and b"sBIT" not in bodies:
        greys = [] if palettes.indices_of_greys(table) is None else [(b"PLTE", table.tobytes())]
        metadata = replace(metadata, native=[*metadata.native, *greys])
    source = Source(data[end:], trailing(data[end:]), (*lost, *(f"the damaged chunk '{name}'" for name in damaged)))
    return Picture((Page.from_stored(stored, colours, metadata),), _source=source)


def adapt(picture: Picture, _: Destination) -> Picture:
    """Leave out the chunks that are true only at the source's depth."""
    chunks, description = picture._pages[0].metadata.native, picture._pages[0].metadata.description or b""
    if _as_utf8(description) != description:
        picture = picture._noting(remarks=["the description is not UTF-8, so its other bytes are written as \\xNN"])
    if not picture._retyped or not chunks:
        return picture
    picture = picture._noting(lost=[_OF_THE_SAMPLES[kind] for kind, _ in chunks if kind in _OF_THE_SAMPLES])
    still_true = [chunk for chunk in chunks if chunk[0] not in (*_OF_THE_SAMPLES, b"PLTE")]
    return picture._with_metadata(lambda metadata: replace(metadata, native=still_true))


def write(file: BinaryIO, picture: Picture) -> None:
    (page,) = picture._pages
    stored, chunks = page.stored, list(_metadata_chunks(page.metadata))
    table = dict(chunks).get(b"PLTE")
    if table and (indices := palettes.indices_of_greys(np.frombuffer(table, np.uint8).reshape(-1, 3))) is not None:
        stored = indices[stored]
    data = memoryview(imagecodecs.png_encode(stored.astype(stored.dtype.newbyteorder("="), copy=False), level=4))
    header = bytearray(data[16 : _HEADER_END - 4])
    header[9] = _INDEXED if table else header[9]
    file.write(_SIGNATURE)
    for kind, body in [(b"IHDR", bytes(header)), *chunks]:
        file.write(struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body)))
    file.write(data[_HEADER_END:])
    file.write(picture._source.native or b"")


def _chunks(data: memoryview) -> tuple[list[Chunk], list[str], int]:
    """Return the chunks but for the pixels, the names of those that are damaged, and the end of the last."""
    chunks, damaged, start, kind = [], [], len(_SIGNATURE), b""
    while kind != b"IEND":
        end = start + 8 + int.from_bytes(data[start : start + 4])
        if end + 4 > len(data):
            raise EOFError("it ends before its last chunk")
        kind = bytes(data[start + 4 : start + 8])
        if zlib.crc32(data[start + 4 : end]) == int.from_bytes(data[end : end + 4]):
            chunks += [] if kind == b"IDAT" else [(kind, bytes(data[start + 8 : end]))]
        elif kind[:1].islower():  # viewers skip a faulty ancillary chunk too
            damaged.append(printable(kind))
        else:
            raise ValueError(f"the checksum of chunk {printable(kind)} is wrong")
        start = end + 4
    return chunks, damaged, start


def _expanded(kind: bytes, body: bytes, table: np.ndarray | None, depth: int, stored: np.ndarray) -> bytes:
    """Restate a chunk that counts in the file's samples, for the samples as they are decoded."""
    channels = stored.shape[-1]
    colours = 3 if channels >= 3 else 1
    if kind == b"sBIT":
        return (body if table is None else body[:colours]).ljust(channels, bytes([8 * stored.itemsize]))
    if kind == b"bKGD" and table is not None:
        return table[int.from_bytes(body) % len(table), :colours].astype(">u2").tobytes()
    if kind == b"bKGD" and depth < 8:
        return (int.from_bytes(body) % 2**depth * 255 // (2**depth - 1)).to_bytes(2)
    return body


def _inflate(data: bytes) -> bytes:
    inflater = zlib.decompressobj()
    inflated = inflater.decompress(data, _LARGEST_INFLATED_CHUNK)
    if not inflater.eof:
        raise ValueError("it is cut short or too long")
    return inflated


def _international_text(body: bytes) -> bytes:
    rest = body.split(b"\0", 1)[1]
    text = rest[2:].split(b"\0", 2)[2]
    return _inflate(text) if rest[0] else text


def _portable(kind: bytes, body: bytes) -> dict[str, object]:
    """Return the field of `Metadata` that a chunk holds, if any."""
    if kind == b"iCCP":
        return {"icc_profile": _inflate(body.split(b"\0", 1)[1][1:])}
    if kind == b"eXIf":
        return {"exif": body.removeprefix(exif.PREFIX)}
    if kind == b"pHYs" and body[8:] == b"\1" and all(per_metre := struct.unpack(">II", body[:8])):
        return {"dpi": tuple(dots / _INCHES_PER_METRE for dots in per_metre)}
    if kind == b"iTXt" and body.startswith(_XMP_KEYWORD):
        return {"xmp": xmp.without(_international_text(body), xmp.CREDENTIALS)}
    if kind == b"iTXt" and body.startswith(_DESCRIPTION_KEYWORD):
        return {"description": _international_text(body)}
    return {}


def _metadata(chunks: list[Chunk]) -> tuple[Metadata, list[str]]:
    """Return the metadata, and the names of the chunks that no copy can hold."""
    fields: dict = {}
    kept, names, lost = [], [], []
    for kind, body in chunks:
        try:
            portable = _portable(kind, body)
        except (ValueError, IndexError, zlib.error):
            lost.append(f"the damaged chunk '{printable(kind)}'")
            continue
        name = _KEPT.get(kind, f"the chunk '{printable(kind)}'")
        if portable.keys() - fields.keys():
            fields |= portable
        elif kind in _KEPT or kind[3:].islower():  # a lower-case last letter means safe to copy
            kept.append((kind, body))
            names.append(name)
        elif kind not in _CODING_CHUNKS:
            lost.append(CREDENTIALS if kind == b"caBX" else name)
    orientation = exif.orientation_in(fields.get("exif"))
    return Metadata(**fields, orientation=orientation, native=kept, native_names=tuple(names)), lost


def _as_utf8(text: bytes) -> bytes:
    """PNG's text must be UTF-8. JPEG's comments and TIFF's descriptions declare no encoding."""
    return text.decode("utf-8", "backslashreplace").encode()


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
            yield b"iTXt", keyword + b"\0\0\0\0" + _as_utf8(text)
    yield from metadata.native or ()


FORMAT = Format("PNG", (".png",), _SIGNATURE, read, write, adapt, dtypes=("uint8", "uint16"))
