"""Files are built here by other libraries or by hand, and results are read back by other libraries."""

import errno
import io
import os
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import ExifTags, Image, ImageCms, ImageOps, PngImagePlugin

from tests.support.files import png_bytes, random_pixels
from torchpatch.io import ImageFileError, MetadataWarning, Picture, list_images, read_image, write_image

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><d rating="5"/></x:xmpmeta>'


def copy_of(path, suffix=None):
    target = path.with_name(f"copy{suffix or path.suffix}")
    write_image(target, read_image(path))
    return target


def camera_exif(orientation=1):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    exif[ExifTags.Base.Make] = "Pinhole"
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.ISOSpeedRatings: 6400}
    exif[ExifTags.IFD.GPSInfo] = {ExifTags.GPS.GPSLatitudeRef: "N"}
    return exif


def blocks(shape=(2, 3, 3)):
    """Flat 16×16 blocks, which JPEG keeps almost exactly."""
    return random_pixels(shape).repeat(16, 0).repeat(16, 1)


def distance(a, b):
    return np.abs(np.asarray(a, float) - np.asarray(b, float)).max()


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_16_bit_png_keeps_its_depth(tmp_path, channels):
    pixels = random_pixels((5, 7, channels), "u2").squeeze()
    (path := tmp_path / "deep.png").write_bytes(imagecodecs.png_encode(pixels))
    np.testing.assert_array_equal(imagecodecs.png_decode(copy_of(path).read_bytes()), pixels, strict=True)
    assert read_image(path).to_tensor().shape == (1, 1 if channels < 3 else 3, 5, 7)


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_a_palette_gives_colours_and_its_transparency_gives_alpha(tmp_path, bits):
    image = Image.fromarray(random_pixels((6, 9)) >> (8 - bits)).convert("P")
    image.putpalette(random_pixels((2**bits, 3), seed=1).tobytes())
    image.save(path := tmp_path / "palette.png", bits=bits, transparency=1)
    np.testing.assert_array_equal(read_image(copy_of(path)).pixels, Image.open(path).convert("RGBA"))


def test_an_interlaced_2_bit_png_spans_black_to_white_in_silence(tmp_path, capfd, caplog):
    passes = b"\0\x00" + b"\0\x40" + b"\0\xb0"  # Adam7 on 2×2: one pixel, one pixel, then the second row
    (path := tmp_path / "laced.png").write_bytes(png_bytes(2, 2, passes, depth=2, interlace=1))
    assert read_image(path).pixels.tolist() == [[0, 85], [170, 255]]
    assert (capfd.readouterr().err, caplog.text) == ("", "")


def test_a_transparent_colour_becomes_alpha(tmp_path):
    Image.fromarray(np.uint8([[7, 9]])).save(path := tmp_path / "key.png", transparency=7)
    assert read_image(copy_of(path)).pixels.tolist() == [[[7, 0], [9, 255]]]


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp"])
def test_orientation_is_applied_exactly_once(tmp_path, suffix, orientation):
    options = {"quality": 100, "subsampling": 0, "lossless": True}
    Image.fromarray(blocks()).save(path := tmp_path / f"a{suffix}", exif=camera_exif(orientation), **options)
    shown = ImageOps.exif_transpose(Image.open(path))
    assert distance(read_image(path), shown) == 0
    same = copy_of(path)
    assert Image.open(same).size == Image.open(path).size
    for copy in (same, copy_of(path, ".tif"), copy_of(path, ".jpeg")):
        assert distance(ImageOps.exif_transpose(Image.open(copy)), shown) <= 3


@pytest.mark.parametrize("route", [(".jpg",), (".png",), (".tif", ".tiff"), (".tif", ".png", ".jpeg")])
def test_metadata_is_carried(tmp_path, route):
    path = tmp_path / "a.jpg"
    Image.fromarray(blocks()).save(path, exif=camera_exif(), icc_profile=PROFILE, dpi=(300, 150), xmp=XMP)
    for suffix in route:
        path = copy_of(path, suffix)
    with Image.open(path) as image:
        exif = image.getexif()
        assert (image.info["icc_profile"], image.info["xmp"], exif[ExifTags.Base.Make]) == (PROFILE, XMP, "Pinhole")
        assert distance(image.info["dpi"], (300, 150)) < 0.02
        assert exif.get_ifd(ExifTags.IFD.Exif) == {ExifTags.Base.ISOSpeedRatings: 6400}
        assert exif.get_ifd(ExifTags.IFD.GPSInfo) == {ExifTags.GPS.GPSLatitudeRef: "N"}


def test_png_text_and_gamma_are_carried_and_their_loss_is_named(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_text("Title", "Café")
    chunks.add(b"gAMA", struct.pack(">I", 50_000))
    Image.new("L", (4, 4)).save(path := tmp_path / "a.png", pnginfo=chunks, icc_profile=PROFILE)
    assert Image.open(copy_of(path)).info.items() >= {"Title": "Café", "gamma": 0.5}.items()
    with pytest.warns(MetadataWarning, match="NPY cannot hold the ICC profile, PNG text, PNG's gamma"):
        copy_of(path, ".npy")


def test_faulty_exif_does_not_cost_the_picture(tmp_path):
    Image.fromarray(blocks()).save(
        path := tmp_path / "a.jpg", subsampling=0, quality=100, exif=b"Exif\0\0II*\0\xff\xff\0\0junk"
    )
    for suffix in (".jpeg", ".png"):
        assert distance(read_image(copy_of(path, suffix)), read_image(path)) <= 3
    with pytest.warns(MetadataWarning, match="EXIF, which is damaged"):
        assert distance(read_image(copy_of(path, ".tif")), read_image(path)) == 0


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
def test_cmyk_keeps_its_colours(tmp_path, suffix):
    Image.frombytes("CMYK", (48, 32), blocks((2, 3, 4)).tobytes()).save(path := tmp_path / f"ink{suffix}")
    assert read_image(path).to_tensor().shape == (1, 4, 32, 48)
    assert Image.open(copy := copy_of(path)).mode == "CMYK"
    assert distance(Image.open(copy), Image.open(path)) <= 3
    with pytest.warns(MetadataWarning, match="converted to RGB"):
        assert distance(Image.open(copy_of(path, ".png")), Image.open(path).convert("RGB")) == 0


def test_content_decides_the_format(tmp_path):
    Image.fromarray(pixels := random_pixels((4, 5))).save(path := tmp_path / "é [b].JPG", "PNG")
    assert read_image(path).format == "PNG"
    np.testing.assert_array_equal(read_image(path), pixels)


@pytest.mark.parametrize(
    ("shape", "dtype", "suffix", "lost"),
    [
        ((5, 5), "u2", ".jpg", "uint16"),
        ((5, 5), "i2", ".png", "int16"),
        ((5, 5), "f4", ".png", "float32"),
        ((5, 5, 4), "u1", ".jpg", "alpha"),
        ((3, 5, 5), "u1", ".png", "2 of its 3 pages"),
        ((1, 20_000), "u1", ".webp", "16,383"),
    ],
)
def test_a_format_that_would_lose_data_says_what(tmp_path, shape, dtype, suffix, lost):
    with pytest.raises(ImageFileError, match=f"would lose .*{lost}"):
        write_image(tmp_path / f"a{suffix}", Picture.from_array(random_pixels(shape, dtype)))
    assert not list(tmp_path.iterdir())


def test_floats_are_rounded_and_clamped(tmp_path):
    values = torch.tensor([[-0.2, 0.499 / 255, 0.501 / 255, 1.3, torch.inf]])
    write_image(tmp_path / "a.png", values)
    assert np.asarray(Image.open(tmp_path / "a.png")).tolist() == [[0, 0, 1, 255, 255]]
    write_image(tmp_path / "a.tif", values)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), values.numpy(), strict=True)
    with pytest.raises(ValueError, match="5 values are NaN"):
        write_image(tmp_path / "b.png", values * torch.nan)


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "f4"])
def test_with_tensor_undoes_to_tensor(dtype):
    picture = Picture.from_array(pixels := random_pixels((2, 5, 6, 4), dtype))
    np.testing.assert_array_equal(picture.with_tensor(picture.to_tensor()).pixels, pixels, strict=True)
    with pytest.raises(ValueError, match=r"shape \(2, 3, 5, 6\)"):
        picture.with_tensor(torch.zeros(3, 5, 6))


def test_pickles_are_never_loaded(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.save(tmp_path / "a.npy", np.array([[Payload()]]))
    with pytest.raises(ImageFileError, match="pickled"):
        read_image(tmp_path / "a.npy")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("array", [np.zeros(5), np.zeros((0, 4)), np.zeros((4, 4), complex), np.zeros((4, 4), "U1")])
def test_an_npy_file_that_is_no_image_says_why(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ImageFileError, match=r"a\.npy: an image must"):
        read_image(tmp_path / "a.npy")


@pytest.mark.parametrize("suffix", [".png", ".webp"])
def test_an_animation_is_refused_rather_than_cut_to_one_frame(tmp_path, suffix):
    first, second = (Image.new("RGB", (4, 4), colour) for colour in ("red", "blue"))
    first.save(path := tmp_path / f"a{suffix}", save_all=True, append_images=[second])
    with pytest.raises(ImageFileError, match="animation"):
        read_image(path)


def test_only_our_limit_applies(tmp_path, monkeypatch):
    write_image(path := tmp_path / "a.jpg", blocks())
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert read_image(path).pixels.shape == (32, 48, 3)


def test_huge_headers_are_refused_before_decoding(tmp_path):
    jpeg, npy = io.BytesIO(), io.BytesIO()
    Image.new("L", (17, 17)).save(jpeg, "JPEG")
    np.lib.format.write_array_header_1_0(npy, {"descr": "<f8", "fortran_order": False, "shape": (60_000, 60_000)})
    tifffile.imwrite(path := tmp_path / "huge", np.zeros((4, 4), np.uint8))
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name in ("ImageWidth", "ImageLength"):
            tiff.pages[0].tags[name].overwrite(60_000)
    huge_jpeg = jpeg.getvalue().replace(struct.pack(">HH", 17, 17), struct.pack(">HH", 60_000, 60_000), 1)
    for data in (path.read_bytes(), png_bytes(60_000, 60_000, b""), huge_jpeg, npy.getvalue()):
        path.write_bytes(data)
        with pytest.raises(ImageFileError, match="3,600,000,000 pixels, past the limit of 1,000,000,000"):
            read_image(path)


def test_a_flipped_bit_is_noticed(tmp_path):
    data = png_bytes(2, 1, b"\0ab")
    (path := tmp_path / "a.png").write_bytes(data.replace(zlib.compress(b"\0ab"), zlib.compress(b"\0ac")))
    with pytest.raises(ImageFileError, match="checksum of chunk IDAT"):
        read_image(path)


def test_overwriting_must_be_asked_for_and_keeps_links_and_permissions(tmp_path):
    (real := tmp_path / "real.png").write_bytes(b"old")
    real.chmod(0o600)
    (link := tmp_path / "link.png").symlink_to(real)
    with pytest.raises(ImageFileError, match="already exists"):
        write_image(link, random_pixels((4, 4)))
    assert real.read_bytes() == b"old"
    write_image(link, random_pixels((4, 4)), overwrite=True)
    assert (link.is_symlink(), real.stat().st_mode & 0o777, read_image(real).format) == (True, 0o600, "PNG")


def test_a_file_that_appears_during_the_write_is_kept(tmp_path, monkeypatch):
    path = tmp_path / "a.png"
    monkeypatch.setattr(os, "fsync", lambda _: path.write_bytes(b"theirs"))
    with pytest.raises(ImageFileError, match="already exists"):
        write_image(path, random_pixels((4, 4)))
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"theirs"]


@pytest.mark.parametrize(
    ("fault", "seen"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space"), ImageFileError)]
)
def test_an_interrupted_write_leaves_only_the_old_file(tmp_path, monkeypatch, fault, seen):
    def fail(_):
        raise fault

    (path := tmp_path / "a.png").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(seen):
        write_image(path, random_pixels((4, 4)), overwrite=True)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_list_images_skips_other_and_hidden_files(tmp_path):
    (tmp_path / "sub.png").mkdir()
    for name in ("b.TIFF", "a.png", "._a.png", "notes.txt", "sub.png/c.npy"):
        (tmp_path / name).touch()
    assert [path.name for path in list_images(tmp_path)] == ["a.png", "b.TIFF"]
    assert [path.name for path in list_images(tmp_path, recursive=True)] == ["a.png", "b.TIFF", "c.npy"]
