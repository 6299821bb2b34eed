"""What cameras and phones put in JPEG, PNG, WebP and BMP files, beside the pixels."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, PngImagePlugin

from tests.support.files import flipped, photo, random_pixels, retyped, rewrite, rms
from torchpatch.io import ImageFileError, read_image

VIDEO = b"\0\0\0\x18ftypmp42" + bytes(range(200))
CLAIMS = (
    b'<x:xmpmeta><rdf:Description xmp:Rating="5" GCamera:MotionPhoto="1" hdrgm:Version=\'1.0\' '
    b'xmpNote:HasExtendedXMP="AB" GDepth:Mime="image/png" dcterms:provenance="self#jumbf=c2pa">'
    b'<Container:Directory><rdf:Seq><Container:Item Item:Length="212"/></rdf:Seq></Container:Directory>'
    b"</rdf:Description></x:xmpmeta>"
)
NO_CLAIMS = b'<x:xmpmeta><rdf:Description xmp:Rating="5"></rdf:Description></x:xmpmeta>'


def segment(marker, body):
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def encoded(format="JPEG", pixels=None, **options):
    Image.fromarray(photo(channels=3) if pixels is None else pixels).save(file := io.BytesIO(), format, **options)
    return file.getvalue()


def png_with(*chunks, pixels=None):
    data = encoded("PNG", pixels)
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return data[:33] + b"".join(framed) + data[33:]


def saved(path, data):
    path.write_bytes(data)
    return path


def test_a_jpeg_keeps_every_payload_even_in_place_and_another_format_names_them(tmp_path):
    bodies = [(0xE1, b"FLIR\0\1\0\0" + bytes(range(99))), (0xE1, b"http://ns.adobe.com/xmp/extension/\0AB")]
    bodies += [(0xE4, b"Qualcomm Camera"), (0xED, b"Photoshop 3.0\0captions"), (0xFE, b"one"), (0xFE, b"two")]
    extra = b"".join(segment(*body) for body in bodies)
    path = saved(tmp_path / "a.jpg", encoded(xmp=CLAIMS, extra=extra, progressive=True) + VIDEO + b"SEFT")
    before = np.asarray(Image.open(path))
    assert rewrite(path, flipped, path.name)[1] == "the thermal data is kept as it was, and is not denoised"
    data = path.read_bytes()
    assert (extra in data, data.endswith(b"\xff\xd9" + VIDEO + b"SEFT"), b'MotionPhoto="1"' in data) == (True,) * 3
    assert rms(Image.open(path), before[::-1]) < 3
    copy, notes = rewrite(path, name="copy.png")
    for name in ("thermal", "extended XMP", "APP4 segment ('Qualcomm Camera')", "IPTC", "video", "Samsung"):
        assert name in notes
    assert Image.open(copy).info["xmp"] == NO_CLAIMS


def test_the_index_of_extra_images_follows_them(tmp_path):
    extra = Image.fromarray(random_pixels((12, 14)))
    path = saved(tmp_path / "a.jpg", encoded("MPO", save_all=True, append_images=[extra], quality=30))
    copy, notes = rewrite(path, flipped)
    with Image.open(path) as before, Image.open(copy) as after:
        assert after.mpinfo[0xB002][0]["Size"] == copy.read_bytes().index(b"\xff\xd9\xff\xd8") + 2
        before.seek(1)
        after.seek(1)
        np.testing.assert_array_equal(after, before)
    assert not notes
    assert "gain map" in rewrite(path, name="copy.png")[1]


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp", ".tif"])
def test_content_credentials_are_dropped_aloud_and_never_in_place(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    if suffix == ".tif":
        tags = [(52545, 7, 12, b"jumbc2pa....", True), (700, 1, len(CLAIMS), CLAIMS, True)]
        tifffile.imwrite(path, photo(), extratags=tags)
    elif suffix == ".webp":
        data = encoded("WEBP", xmp=CLAIMS) + b"C2PA\4\0\0\0c2pa"
        saved(path, b"RIFF" + struct.pack("<I", len(data) - 8) + data[8:])
    else:
        jpeg = encoded(xmp=CLAIMS, extra=segment(0xEB, b"JP\0\1\0\0\0\1jumbc2pa"))
        saved(path, jpeg if suffix == ".jpg" else png_with(b"caBXc2pa", b"iTXtXML:com.adobe.xmp\0\0\0\0\0" + CLAIMS))
    copy, notes = rewrite(path)
    assert ("C2PA" in notes, b"c2pa" in copy.read_bytes(), b"xmp:Rating" in copy.read_bytes()) == (True, False, True)
    with pytest.raises(ImageFileError, match=r"never replaced .*C2PA"):
        rewrite(path, name=path.name)


@pytest.mark.parametrize("suffix", [".jpeg", ".png", ".tif"])
def test_a_maker_note_keeps_its_offset_and_a_mistyped_tag_costs_nothing(tmp_path, suffix):
    main = struct.pack(">H HHIH2x HHI4s HHII I", 3, 274, 3, 1, 6, 282, 2, 3, b"72", 34665, 4, 1, 50, 0)
    block = (
        b"MM\0*\0\0\0\x08"
        + main
        + struct.pack(">H HHII I", 1, 37500, 7, 8, 68, 0)
        + b"NOTE\0\0\0\x4c"
        + b"its target" * 3
    )
    path = saved(tmp_path / "a.jpg", encoded(exif=b"Exif\0\0" + block))
    copy, notes = rewrite(path, name=f"copy{suffix}")
    data = copy.read_bytes()
    assert data[data.index(b"MM\0*") :][68:106] == block[68:]
    assert Image.open(copy).getexif().get_ifd(34665)[37500] == block[68:76]
    assert (read_image(copy).pixels.shape, notes) == ((56, 48, 3), "")


@pytest.mark.parametrize(("bits", "options", "error"), [(12, {"level": 95}, 10), (16, {"lossless": True}, 0)])
def test_a_deep_jpeg_keeps_its_depth(tmp_path, bits, options, error):
    data = imagecodecs.jpeg8_encode(photo().astype("u2") << bits - 8, bitspersample=bits, **options)
    copy, _ = rewrite(saved(tmp_path / "a.jpg", data), flipped)
    assert rms(imagecodecs.jpeg8_decode(copy.read_bytes()), imagecodecs.jpeg8_decode(data)[::-1]) <= error


@pytest.mark.parametrize(("encoding", "text"), [("utf-8", "café"), ("latin-1", "caf\\xe9")])
def test_a_comment_becomes_png_text_and_loses_no_byte(tmp_path, encoding, text):
    copy, notes = rewrite(saved(tmp_path / "a.jpg", encoded(comment="café".encode(encoding))), name="copy.png")
    assert (Image.open(copy).text, "not UTF-8" in notes) == ({"Description": text}, encoding != "utf-8")


def test_a_block_too_long_for_jpeg_is_named_and_a_long_profile_is_split(tmp_path):
    chunks = (b"iTXtXML:com.adobe.xmp\0\0\0\0\0" + b"x" * 70_000, b"iCCPp\0\0" + zlib.compress(b"icc" * 50_000))
    copy, notes = rewrite(saved(tmp_path / "a.png", png_with(*chunks)), name="copy.jpg")
    assert (notes, Image.open(copy).info["icc_profile"]) == ("JPEG cannot hold 70,000 bytes of XMP", b"icc" * 50_000)


def test_each_png_chunk_is_kept_or_named(tmp_path):
    kept = (b"cICP\x09\x10\0\1", b"tIME\x07\xe8\1\2\3\4\5", b"prVt safe to copy", b"sBIT\5\6\5", b"bKGD\0\1\0\2\0\3")
    data = png_with(*kept, b"prVT unsafe", b"tEXtkey\0text", b"iCCPp\0\0junk").replace(b"key", b"KEY")
    copy, notes = rewrite(path := saved(tmp_path / "a.png", data))
    assert all(chunk in copy.read_bytes() for chunk in kept)
    assert notes == "left out: the chunk 'prVT', the damaged chunk 'iCCP', the damaged chunk 'tEXt'"
    assert "TIFF cannot hold PNG's gamma and colour space" in rewrite(path, name="copy.tif")[1]
    assert "significant bits" in rewrite(path, retyped("u2"))[1]


def test_a_palettes_background_becomes_its_colour(tmp_path):
    image, chunks = Image.new("P", (4, 4)), PngImagePlugin.PngInfo()
    image.putpalette([1, 2, 3, 40, 50, 60])
    image.save(path := tmp_path / "a.png", pnginfo=chunks)
    data, chunk = path.read_bytes(), b"bKGD\1"
    at = data.index(b"IDAT") - 4
    path.write_bytes(data[:at] + b"\0\0\0\1" + chunk + struct.pack(">I", zlib.crc32(chunk)) + data[at:])
    assert b"bKGD\0\x28\0\x32\0\x3c" in rewrite(path)[0].read_bytes()


@pytest.mark.parametrize("suffix", [".png", ".bmp", ".tif"])
def test_a_grey_palette_stays_grey(tmp_path, suffix):
    image = Image.fromarray(photo()).convert("P")
    image.putpalette(np.arange(255, -1, -1, dtype="u1").repeat(3).tobytes())
    image.save(path := tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(read_image(path), 255 - photo())
    with Image.open(rewrite(path, flipped)[0]) as copy:
        np.testing.assert_array_equal(copy.convert("L"), 255 - photo()[::-1])
        assert suffix == ".bmp" or copy.getpalette() == image.getpalette()


def test_a_bmp_keeps_its_alpha_and_its_profile(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    path = saved(tmp_path / "a.png", encoded("PNG", pixels := random_pixels((5, 7, 4)), icc_profile=profile))
    copy, notes = rewrite(rewrite(path, name="b.bmp")[0])
    np.testing.assert_array_equal(Image.open(copy), pixels)
    assert (notes, Image.open(rewrite(copy, name="c.png")[0]).info["icc_profile"]) == ("", profile)


def test_stray_bytes_between_segments_cost_only_a_warning(tmp_path):
    data = encoded()
    copy, notes = rewrite(saved(tmp_path / "a.jpg", data[:20] + b"stray" + data[20:]))
    assert (rms(Image.open(copy), Image.open(io.BytesIO(data))) < 3, notes) == (
        True,
        "left out: 5 stray bytes between its segments",
    )
