"""WebP, through Pillow."""

from typing import BinaryIO

from PIL import WebPImagePlugin

from torchpatch.io import exif, pillow, unsupported, xmp
from torchpatch.io.errors import RefusalError, check_pixel_count
from torchpatch.io.format import Format
from torchpatch.io.metadata import Metadata
from torchpatch.io.picture import Picture
from torchpatch.io.source import CREDENTIALS, Source, printable, trailing

_LOSSY = "lossy"
_KNOWN_CHUNKS = (b"VP8X", b"VP8 ", b"VP8L", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP ")


def read(file: BinaryIO, max_pixels: int) -> Picture:
    data = file.read()
    end = 8 + int.from_bytes(data[4:8], "little")
    chunks, start = {}, 12
    while start < min(end, len(data)):
        size = int.from_bytes(data[start + 4 : start + 8], "little")
        chunks[data[start : start + 4]] = data[start + 8 : start + 8 + size]
        start += 8 + size + size % 2
    if canvas := chunks.get(b"VP8X"):  # libwebp makes room for it as soon as the file is opened
        width, height = (1 + int.from_bytes(canvas[at : at + 3], "little") for at in (4, 7))
        check_pixel_count(width * height, max_pixels)
    file.seek(0)
    image = WebPImagePlugin.WebPImageFile(file)
    if image.n_frames > 1:
        raise RefusalError(unsupported.ANIMATION)
    block = chunks.get(b"EXIF", b"").removeprefix(exif.PREFIX) or None
    metadata = Metadata(
        icc_profile=chunks.get(b"ICCP"),
        exif=block,
        xmp=xmp.without_payloads(chunks.get(b"XMP ")),
        orientation=exif.orientation_in(block),
        native=_LOSSY if b"VP8 " in chunks else None,
    )
    others = (kind for kind in chunks if kind not in _KNOWN_CHUNKS)
    lost = [CREDENTIALS if kind == b"C2PA" else f"the chunk '{printable(kind)}'" for kind in others]
    return Picture((pillow.decode(image, metadata, max_pixels),), _source=Source(lost=(*lost, *trailing(data[end:]))))


def write(file: BinaryIO, picture: Picture) -> None:
    (page,) = picture._pages
    metadata = page.metadata
    coding = {"quality": pillow.QUALITY} if metadata.native == _LOSSY else {"lossless": True, "quality": 50}
    carried = {"icc_profile": metadata.icc_profile, "exif": metadata.exif, "xmp": metadata.xmp}
    file.write(pillow.encode(page, "WEBP", exact=True, **coding, **carried))


FORMAT = Format(
    "WebP", (".webp",), rb"RIFF....WEBP", read, write, longest_side=16_383, metadata=("icc_profile", "exif", "xmp")
)
