"""FITS, NIfTI, NumPy's archives, Netpbm and JPEG 2000, made and read back by their own fields' libraries."""

import gzip
import io
import struct

import imagecodecs
import nibabel
import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

from tests.support.files import flipped, random_pixels, retyped, rewrite
from torchpatch.io import ImageFileError, read_image, write_image


def unpacked(path):
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


def scaled_unit(stored, kind=fits.PrimaryHDU, **options):
    unit = kind(stored, **options)
    unit.header.update(BSCALE=0.25, BZERO=100.0, BLANK=-32768)
    return unit


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_every_science_image_changes_and_nothing_else(tmp_path, name):
    primary = fits.PrimaryHDU(random_pixels((8, 9), "u2"))
    primary.header.update(CTYPE1="RA---TAN", CRVAL1=83.6, HISTORY="bias subtracted", BAYERPAT="RGGB")
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "PE()", array=[[1.0], [2.0, 3.0]])], name="STARS")
    cube, flags = (
        fits.ImageHDU(random_pixels((2, 5, 8, 9), "f4"), name="SCI"),
        fits.ImageHDU(random_pixels((8, 9)), name="DQ"),
    )
    fits.HDUList([primary, table, cube, flags, fits.ImageHDU(np.arange(5.0))]).writeto(
        path := tmp_path / name, checksum=True
    )
    pages = read_image(path)._pages
    assert (len(pages), len({page.series for page in pages}), pages[0].is_mosaic) == (11, 2, True)
    assert (pages[0].nodata, np.isnan(pages[1].nodata), pages[0].colour.dtype) == (None, True, np.uint16)
    assert unpacked(rewrite(path)[0]) == unpacked(path)
    copy, notes = rewrite(path, flipped)
    assert notes == "the images that are not science data (DQ) are kept as they were (--extension chooses others)"
    with fits.open(path) as before, fits.open(copy) as after:
        for number, (old, new) in enumerate(zip(before, after, strict=True)):
            assert (new.verify_checksum(), new.verify_datasum()) == (1, 1)
            assert fits.HeaderDiff(old.header, new.header, ignore_keywords=["CHECKSUM", "DATASUM"]).identical
            if number != 1:
                np.testing.assert_array_equal(new.data, old.data[..., ::-1, :] if number in (0, 2) else old.data)
        assert after[1].data["flux"][1].tolist() == [2, 3]
    assert "FITS headers, the other extensions (STARS, DQ, 4)" in rewrite(path, name="copy.tif")[1]


@pytest.mark.parametrize("compressed", [False, True])
def test_scaled_integers_are_physical_in_memory_and_scaled_again_in_the_file(tmp_path, compressed):
    stored = random_pixels((8, 9), "i2")
    stored[0, 0] = -32768
    units = [fits.PrimaryHDU(), scaled_unit(stored, fits.CompImageHDU)] if compressed else [scaled_unit(stored)]
    fits.HDUList(units).writeto(path := tmp_path / "a.fits")
    physical = np.where(stored == -32768, np.nan, 0.25 * stored + 100)
    np.testing.assert_array_equal(read_image(path), physical)
    with fits.open(rewrite(path, flipped)[0], do_not_scale_image_data=True) as copy:
        assert [copy[-1].header[key] for key in ("BITPIX", "BSCALE", "BZERO", "BLANK")] == [16, 0.25, 100, -32768]
        np.testing.assert_array_equal(copy[-1].data, stored[::-1])
    with fits.open(rewrite(path, retyped("f4"))[0], do_not_scale_image_data=True) as copy:
        assert (copy[-1].header["BITPIX"], {"BSCALE", "BZERO", "BLANK"} & set(copy[-1].header)) == (-32, set())
        np.testing.assert_array_equal(copy[-1].data, physical)


def test_blank_is_declared_and_becomes_nan_in_floats(tmp_path):
    unit = fits.PrimaryHDU(np.array([[0, 5], [6, 7]], "u2"))
    unit.header.update(BLANK=-32768, DATAMIN=5, DATAMAX=7)
    unit.writeto(path := tmp_path / "a.fits")
    assert read_image(path)._pages[0].nodata == 0
    copy, _ = rewrite(path, lambda picture: picture.with_colours([1.5 * picture._pages[0].colour]))
    np.testing.assert_array_equal(fits.getdata(copy), [[np.nan, 7.5], [9, 10.5]])
    assert (fits.getval(copy, "DATAMIN"), fits.getval(copy, "DATAMAX")) == (5, 10.5)
    copy, _ = rewrite(path, retyped("i4"))
    assert (fits.getval(copy, "BLANK"), "BZERO" in fits.getheader(copy)) == (0, False)


@pytest.mark.parametrize(
    ("dtype", "method"), [("u2", "RICE_1"), ("i4", "GZIP_1"), ("i2", "HCOMPRESS_1"), ("f4", "RICE_1"), ("f8", "GZIP_2")]
)
def test_a_tile_compressed_cube_stays_compressed_and_loses_nothing_more(tmp_path, dtype, method):
    pixels = random_pixels((2, 16, 20), dtype)
    if pixels.dtype.kind == "f":
        pixels[0, 0, 0] = np.nan
    unit = fits.CompImageHDU(pixels, fits.Header({"OBJECT": "M 67"}), "SCI", method, tile_shape=(1, 16, 20))
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(path := tmp_path / "a.fits.fz", checksum=True)
    assert rewrite(path)[0].read_bytes() == path.read_bytes()
    copy, _ = rewrite(path, flipped)
    with fits.open(path) as before, fits.open(copy) as after, fits.open(copy, disable_image_compression=True) as raw:
        np.testing.assert_array_equal(after[1].data, before[1].data[:, ::-1])
        assert (after["SCI"].header["OBJECT"], raw[1].header["ZIMAGE"], raw[1].verify_checksum()) == ("M 67", True, 1)
    with pytest.raises(ImageFileError, match="640 pixels"):
        read_image(path, max_pixels=639)


def test_a_faulty_card_and_missing_padding_cost_nothing(tmp_path):
    fits.PrimaryHDU(pixels := random_pixels((8, 9), "i2"), fits.Header({"OBSERVER": "x"})).writeto(
        path := tmp_path / "a.fit"
    )
    data = path.read_bytes().replace(b"'x       '", fault := b"J\xfcrgen M. ")
    path.write_bytes(data[: 2880 + pixels.nbytes])
    assert rewrite(path)[0].read_bytes() == data
    assert fault in rewrite(path, retyped("f4"))[0].read_bytes()


def test_colours_become_a_cube_with_a_series_each_and_a_table_is_no_image(tmp_path):
    write_image(path := tmp_path / "a.fits", pixels := random_pixels((8, 9, 3), "u2"))
    np.testing.assert_array_equal(fits.getdata(path), np.moveaxis(pixels, -1, 0))
    assert len({page.series for page in read_image(path)._pages}) == 3
    fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1.0])]).writeto(path, overwrite=True)
    with pytest.raises(ImageFileError, match="no image"):
        read_image(path)


@pytest.mark.parametrize("shape", [(9, 8), (9, 8, 3), (9, 8, 4, 2)])
@pytest.mark.parametrize(
    ("kind", "name", "order"), [(nibabel.Nifti1Image, "a.nii.gz", "<"), (nibabel.Nifti2Image, "a.nii", ">")]
)
def test_nifti_keeps_its_header_its_extensions_and_its_scaling(tmp_path, kind, name, order, shape):
    affine = np.array([[0, 2, 0, -90], [0.5, 0, 0, 10], [0, 0, 3, 7], [0, 0, 0, 1.0]])
    image = kind(random_pixels(shape, "f4"), affine, kind.header_class(endianness=order), dtype="i2")
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"b = 1000"))
    nibabel.save(image, path := tmp_path / name)
    picture, values = read_image(path), nibabel.load(path).get_fdata()
    np.testing.assert_allclose(picture.pixels, values.T, rtol=1e-6)
    assert picture._pages[-1].position == (dict(zip("ZT", np.subtract(shape[2:], 1), strict=False)) or None)
    assert picture._pages[0].spacing == dict(zip("XYZ"[: len(shape)], (0.5, 2, 3), strict=False))
    assert unpacked(rewrite(path)[0]) == unpacked(path)
    for change, dtype, expected in ((flipped, "int16", values[:, ::-1]), (retyped("f4"), "float32", values)):
        copy = nibabel.load(rewrite(path, change)[0])
        np.testing.assert_allclose(copy.get_fdata(), expected, rtol=1e-6)
        assert (copy.get_data_dtype().name, copy.affine.tolist(), type(copy)) == (dtype, affine.tolist(), kind)
        assert copy.header.extensions[0].get_content() == b"b = 1000"
    assert "affine, its extensions" in rewrite(path, name="copy.tif")[1]


def test_an_array_becomes_a_volume_and_complex_values_are_refused(tmp_path):
    write_image(path := tmp_path / "a.nii", pixels := random_pixels((2, 5, 8, 9), "f4"))
    np.testing.assert_array_equal(nibabel.load(path).get_fdata(), pixels.T)
    nibabel.save(nibabel.Nifti1Image(pixels.astype("c8"), np.eye(4)), path)
    with pytest.raises(ImageFileError, match="complex64"):
        read_image(path)


def test_an_archive_keeps_the_arrays_that_are_no_images(tmp_path):
    images = {"volume": random_pixels((2, 8, 9), "f4"), "photo": np.asfortranarray(random_pixels((10, 9, 3)))}
    others = {"affine": np.eye(4), "mask": np.tri(9, dtype=bool), "name": np.array("T1"), "objects": np.array([None])}
    np.savez_compressed(path := tmp_path / "a.npz", **images, **others)
    with np.load(rewrite(path, flipped)[0], allow_pickle=True) as copy:
        for name, array in {"volume": images["volume"][:, ::-1], "photo": images["photo"][::-1], **others}.items():
            np.testing.assert_array_equal(copy[name], array, strict=True)
    assert "the array 'affine'" in rewrite(path, name="copy.tif")[1]


@pytest.mark.parametrize(
    ("data", "pixels"),
    [
        (b"P5\n# gain 3\n2 1\n4095\n\x0f\xff\x00\x07", [[4095, 7]]),
        (b"P6\n1 1\n65535\n\1\2\3\4\5\6", [[[258, 772, 1286]]]),
        (b"P2\n2 2\n15\n0 3 15 9\n", [[0, 3], [15, 9]]),
        (b"P5\n2 1\n255\n\n P5\n2 1\n255\nAB", [[[10, 32]], [[65, 66]]]),
    ],
)
def test_netpbm_keeps_its_values_its_maximum_and_its_comments(tmp_path, data, pixels):
    (path := tmp_path / "a.pgm").write_bytes(data)
    assert (read_image(path).pixels.tolist(), rewrite(path)[0].read_bytes()) == (pixels, data)


@pytest.mark.parametrize("data", [b"P4 3#c\n2\n\x40\xa0", b"P1\n3 2\n010\n1 0 1"])
def test_a_bitmap_is_read_as_a_viewer_shows_it(tmp_path, data):
    (path := tmp_path / "a.pbm").write_bytes(data)
    assert np.asarray(Image.open(rewrite(path)[0])).tolist() == [[255, 0, 255], [0, 255, 0]]


def test_jpeg_2000_keeps_its_depth_and_its_boxes(tmp_path):
    pixels = random_pixels((20, 24, 3), "u2") >> 4
    geo = struct.pack(">I4s", 27, b"uuid") + bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03") + b"UTM"
    (path := tmp_path / "a.jp2").write_bytes(
        imagecodecs.jpeg2k_encode(pixels, bitspersample=12, codecformat="jp2") + geo
    )
    data = rewrite(path, flipped)[0].read_bytes()
    np.testing.assert_array_equal(imagecodecs.jpeg2k_decode(data), pixels[::-1], strict=True)
    assert (data.endswith(geo), data[data.index(b"ihdr") + 14]) == (True, 11)
    assert rewrite(path, name="copy.j2k")[1] == "J2K cannot hold georeferencing"


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA"])
def test_jpeg_2000_agrees_with_pillow(tmp_path, mode):
    Image.fromarray(random_pixels((20, 24, 4))).convert(mode).save(file := io.BytesIO(), "JPEG2000", comment=b"mine")
    (path := tmp_path / "a.jp2").write_bytes(file.getvalue())
    assert read_image(path)._pages[0].alpha.shape[-1] == mode.count("A")
    for name in ("copy.jp2", "copy.j2k"):
        with Image.open(rewrite(rewrite(path, name="b.png")[0] if name == "copy.jp2" else path, name=name)[0]) as copy:
            np.testing.assert_array_equal(copy, Image.open(path))
            assert (copy.mode, copy.info["comment"]) == (mode, b"mine")
