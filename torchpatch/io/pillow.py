"""JPEG, WebP and BMP, through Pillow."""

import io
import warnings
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, Image, ImageCms, ImageFile, JpegImagePlugin, WebPImagePlugin

from torchpatch.io.errors import RefusalError, check_pixel_count
from torchpatch.io.metadata import EXIF_PREFIX, Metadata, orientation_in
from torchpatch.io.picture import Page, Picture, cast, full_scale

_QUALITY = 95
_LOSSY = "lossy"


# The plug-ins are called directly because `Image.open` applies Pillow's own, lower, limit on pixels.
def read_jpeg(file: BinaryIO, max_pixels: int) -> Picture:
    with warnings.catch_warnings(action="ignore"):  # about faulty EXIF
        image = JpegImagePlugin.JpegImageFile(file)
    captions = [body for marker, body in image.applist if marker == "APP13"]
    names = ("IPTC captions",) if captions else ()
    unread = ("the source's extra images (a preview, a depth map or an HDR gain map)",) if "mp" in image.info else ()
    return _decode(image, max_pixels, native=captions, native_names=names, unread=unread)


def read_webp(file: BinaryIO, max_pixels: int) -> Picture:
    image = WebPImagePlugin.WebPImageFile(file)
    if image.n_frames > 1:
        raise RefusalError("is an animation: save its frames as a TIFF stack or as separate files")
    return _decode(image, max_pixels, native=_LOSSY if _is_lossy_webp(file) else None)


def read_bmp(file: BinaryIO, max_pixels: int) -> Picture:
    return _decode(BmpImagePlugin.BmpImageFile(file), max_pixels)


def write_jpeg(file: BinaryIO, picture: Picture) -> None:
    metadata = picture._pages[0].metadata
    captions = b"".join(b"\xff\xed" + (len(body) + 2).to_bytes(2) + body for body in metadata.native or ())
    _encode(file, picture, "JPEG", quality=_QUALITY, subsampling="4:4:4", comment=metadata.description, extra=captions)


def write_webp(file: BinaryIO, picture: Picture) -> None:
    lossy = picture._pages[0].metadata.native == _LOSSY
    _encode(file, picture, "WEBP", lossless=not lossy, quality=_QUALITY if lossy else 50, exact=True)


def write_bmp(file: BinaryIO, picture: Picture) -> None:
    _encode(file, picture, "BMP")


def cmyk_to_rgb(page: Page) -> Page:
    """Convert to 8-bit sRGB, through the page's ICC profile if it has a usable one."""
    inks = cast(page.colour * (255 / full_scale(page.colour.dtype)), np.dtype(np.uint8))
    image = _to_pillow(inks, cmyk=True)
    try:
        profile = io.BytesIO(page.metadata.icc_profile or b"")
        converted = ImageCms.profileToProfile(image, profile, ImageCms.createProfile("sRGB"), outputMode="RGB")
    except ImageCms.PyCMSError:
        converted = image.convert("RGB")
    return replace(page, colour=np.array(converted), cmyk=False, metadata=replace(page.metadata, icc_profile=None))


def _is_lossy_webp(file: BinaryIO) -> bool:
    file.seek(12)
    while (header := file.read(8)) and header[:4] not in (b"VP8 ", b"VP8L"):
        size = int.from_bytes(header[4:], "little")
        file.seek(size + size % 2, io.SEEK_CUR)
    return header[:4] == b"VP8 "


def _decode(image: ImageFile.ImageFile, max_pixels: int, **native: Any) -> Picture:
    check_pixel_count(image.width * image.height, max_pixels)
    mode = {"1": "L", "P": "RGB"}.get(image.mode, image.mode)
    stored = np.array(image if mode == image.mode else image.convert(mode))
    info = image.info
    exif = info.get("exif", b"").removeprefix(EXIF_PREFIX) or None
    dpi = (float(info["dpi"][0]), float(info["dpi"][1])) if min(info.get("dpi", [0])) > 0 else None
    metadata = Metadata(
        info.get("icc_profile"), exif, info.get("xmp"), dpi, info.get("comment"), orientation_in(exif), **native
    )
    return Picture((Page.from_stored(stored, len(mode.removesuffix("A")), metadata, cmyk=mode == "CMYK"),))


def _to_pillow(stored: np.ndarray, *, cmyk: bool) -> Image.Image:
    return Image.frombytes("CMYK", stored.shape[1::-1], stored.tobytes()) if cmyk else Image.fromarray(stored)


def _encode(file: BinaryIO, picture: Picture, name: str, **options: Any) -> None:
    (page,) = picture._pages
    metadata = page.metadata
    exif = metadata.exif and EXIF_PREFIX + metadata.exif
    carried = {"icc_profile": metadata.icc_profile, "exif": exif, "xmp": metadata.xmp, "dpi": metadata.dpi}
    # Pillow writes straight to a real file's descriptor, and can miss a short write on a full disk.
    encoded = io.BytesIO()
    image = _to_pillow(page.stored, cmyk=page.cmyk)
    image.save(encoded, name, **options, **{key: value for key, value in carried.items() if value})
    file.write(encoded.getbuffer())
