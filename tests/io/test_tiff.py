"""The many forms of TIFF."""

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageOps

from tests.support.files import random_pixels
from torchpatch.io import ImageFileError, read_image, write_image


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def copy_of(path):
    write_image(target := path.with_name("copy.tif"), read_image(path))
    return target


@pytest.mark.parametrize(
    ("shape", "dtype", "options", "tensor_shape"),
    [
        ((20, 24), "u2", {"byteorder": ">"}, (1, 1)),
        ((20, 24), "i2", {"compression": "lzw", "predictor": True}, (1, 1)),
        ((20, 24), "f4", {"compression": "zlib", "predictor": True, "byteorder": ">"}, (1, 1)),
        ((20, 24), "u2", {"photometric": "miniswhite", "bigtiff": True}, (1, 1)),
        ((3, 20, 24), "u1", {"photometric": "minisblack"}, (3, 1)),
        ((3, 20, 24), "u2", {"photometric": "rgb", "planarconfig": "separate"}, (1, 3)),
        ((2, 20, 24, 3), "u1", {"photometric": "rgb", "tile": (16, 16), "compression": "lzw"}, (2, 3)),
        ((20, 24, 4), "u2", {"photometric": "rgb", "extrasamples": ["assocalpha"]}, (1, 3)),
        ((20, 24, 2), "u1", {"photometric": "minisblack", "extrasamples": ["unassalpha"]}, (1, 1)),
        ((20, 24, 3), "u1", {"photometric": "minisblack", "planarconfig": "contig"}, (1, 3)),
        ((5, 20, 24), "f4", {"photometric": "minisblack", "planarconfig": "separate"}, (1, 5)),
        ((20, 24, 4), "u2", {"photometric": "separated"}, (1, 4)),
        ((2, 5, 20, 24), "u2", {"imagej": True}, (10, 1)),
        ((2, 5, 20, 24), "u2", {"imagej": True, "truncate": True}, (10, 1)),
        ((2, 5, 20, 24), "u2", {"truncate": True}, (10, 1)),
        ((2, 5, 20, 24), "u2", {"ome": True}, (10, 1)),
        ((5, 20, 24), "u1", {"volumetric": True, "tile": (1, 16, 16)}, (5, 1)),
    ],
)
def test_every_layout_comes_back_as_it_was(path, shape, dtype, options, tensor_shape, caplog):
    tifffile.imwrite(path, pixels := random_pixels(shape, dtype), **options)
    assert read_image(path).to_tensor().shape == (*tensor_shape, 20, 24)
    with tifffile.TiffFile(path) as before, tifffile.TiffFile(copy_of(path)) as after:
        np.testing.assert_array_equal(after.asarray(), pixels, strict=True)
        for name in ("photometric", "extrasamples", "compression", "planarconfig"):
            assert getattr(after.pages[0], name) == getattr(before.pages[0], name)
    assert not caplog.text


def test_12_bit_samples_stay_12_bit(path):
    tifffile.imwrite(path, pixels := random_pixels((8, 10), "u2") >> 4, bitspersample=12)
    with tifffile.TiffFile(copy_of(path)) as tiff:
        np.testing.assert_array_equal(tiff.asarray(), pixels, strict=True)
        assert tiff.pages[0].bitspersample == 12


@pytest.mark.parametrize("kind", ["white is zero", "bilevel", "4-bit", "palette", "fax", "jpeg"])
def test_the_picture_is_the_one_that_a_viewer_shows(path, kind):
    pixels = random_pixels((16, 16))
    if kind == "fax":
        Image.fromarray(pixels > 127).save(path, compression="group4")
    else:
        stored, options = {
            "white is zero": (pixels, {"photometric": "miniswhite"}),
            "bilevel": (pixels > 127, {"photometric": "miniswhite"}),
            "4-bit": (pixels >> 4, {"bitspersample": 4}),
            "palette": (pixels, {"colormap": random_pixels((3, 256)).astype("u2") * 257}),
            "jpeg": (np.full((16, 16, 3), (200, 30, 90), "u1"), {"compression": "jpeg"}),
        }[kind]
        tifffile.imwrite(path, stored, **options)
    shown = Image.open(path).convert("RGB" if kind in ("palette", "jpeg") else "L")
    np.testing.assert_array_equal(read_image(path), shown)
    np.testing.assert_array_equal(Image.open(copy_of(path)), shown)


@pytest.mark.parametrize("orientation", [3, 6])
def test_orientation_is_applied_once(path, orientation):
    tifffile.imwrite(path, random_pixels((4, 6, 3)), extratags=[(274, "H", 1, orientation, True)])
    shown = ImageOps.exif_transpose(Image.open(path))
    np.testing.assert_array_equal(read_image(path), shown)
    np.testing.assert_array_equal(ImageOps.exif_transpose(Image.open(copy_of(path))), shown)


def test_an_imagej_hyperstack_keeps_its_metadata_and_stays_in_one_piece(path):
    metadata = {"axes": "ZCYX", "spacing": 0.5, "unit": "um", "Labels": list("abcdef"), "Info": "µ"}
    options = {"resolution": (3.25, 3.25), "byteorder": ">"}
    tifffile.imwrite(path, random_pixels((3, 2, 8, 9), "u2"), imagej=True, metadata=metadata, **options)
    with tifffile.TiffFile(path) as before, tifffile.TiffFile(copy_of(path)) as after:
        assert after.imagej_metadata == before.imagej_metadata
        assert after.pages[0].resolution == (3.25, 3.25)
        assert set(np.diff([page.dataoffsets[0] for page in after.pages])) == {8 * 9 * 2}


def test_an_imagej_look_up_table_stays_a_look_up_table(path):
    green = np.outer([0, 257, 0], np.arange(256)).astype("u2")
    tifffile.imwrite(path, pixels := random_pixels((2, 8, 9)), imagej=True, colormap=green)
    with tifffile.TiffFile(copy_of(path)) as tiff:
        np.testing.assert_array_equal(tiff.asarray(), pixels)
        np.testing.assert_array_equal(tiff.pages[0].colormap, green)


def test_ome_metadata_does_not_point_at_the_old_file(path):
    tifffile.imwrite(path, pixels := random_pixels((8, 9), "u2"), ome=True, metadata={"PhysicalSizeX": 0.25})
    xml = tifffile.tiffcomment(path)
    uuid = tifffile.xml2dict(xml)["OME"]["UUID"]
    named = xml.replace('PlaneCount="1"/>', f'PlaneCount="1"><UUID FileName="a.tif">{uuid}</UUID></TiffData>')
    tifffile.tiffcomment(path, named)
    with tifffile.TiffFile(copy_of(path)) as tiff:
        assert ("a.tif" in named, "a.tif" in tiff.ome_metadata) == (True, False)
        assert 'PhysicalSizeX="0.25"' in tiff.ome_metadata
        np.testing.assert_array_equal(tiff.asarray(), pixels)


@pytest.mark.parametrize("options", [{}, {"big_tiff": True}])
def test_exif_and_private_tags_are_carried(path, options):
    tags = {ExifTags.IFD.Exif: {ExifTags.Base.ISOSpeedRatings: 6400}, 33550: (0.5, 0.5, 0.0), 315: "A lab"}
    Image.fromarray(random_pixels((8, 9))).save(path, tiffinfo=tags, **options)
    with tifffile.TiffFile(copy_of(path)) as tiff:
        copied = tiff.pages[0].tags
        assert copied.valueof("ExifTag") == {"ISOSpeedRatings": 6400}
        assert (copied.valueof(33550), copied.valueof(315)) == ((0.5, 0.5, 0.0), "A lab")


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"ome": True}])
def test_a_description_left_from_another_file_does_not_stop_the_read(path, options):
    tifffile.imwrite(path, pixels := random_pixels((5, 8, 9)), **options)
    Image.fromarray(pixels[0, :6]).save(path, description=tifffile.tiffcomment(path))
    np.testing.assert_array_equal(read_image(path), pixels[0, :6])


def test_pages_may_differ(path):
    pages = [random_pixels((8, 9), "u2"), random_pixels((5, 6, 3)), random_pixels((8, 9), "f4")]
    for page in pages:
        tifffile.imwrite(path, page, append=True)
    picture = read_image(copy_of(path))
    for page, expected in zip(picture.pages, pages, strict=True):
        np.testing.assert_array_equal(page.pixels, expected, strict=True)
    with pytest.raises(ValueError, match="pages differ"):
        picture.to_tensor()


def test_the_pixel_limit_counts_every_page(path):
    for options in ({}, {"truncate": True}):
        tifffile.imwrite(path, random_pixels((5, 10, 10)), **options)
        with pytest.raises(ImageFileError, match="limit of 499"):
            read_image(path, max_pixels=499)


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"imagej": True, "truncate": True}, {"compression": "lzw"}])
def test_no_cut_drops_a_page_in_silence(path, options):
    tifffile.imwrite(path, pixels := random_pixels((2, 6, 7), "u2"), **options)
    data = path.read_bytes()
    refused = 0
    for length in range(0, len(data), 3):
        path.write_bytes(data[:length])
        try:
            picture = read_image(path)
        except ImageFileError:
            refused += 1
            continue
        if len(picture.pages) == 1:  # cut exactly after the first page
            with pytest.warns(UserWarning, match="lists but lacks"):
                write_image(path, picture, overwrite=True)
        else:  # only unused bytes were cut
            np.testing.assert_array_equal(picture, pixels)
    assert 3 * refused > len(data) - 24


def test_colours_that_would_be_misread_are_refused(path):
    tifffile.imwrite(path, random_pixels((8, 8, 3)), photometric="cielab")
    with pytest.raises(ImageFileError, match="CIELAB"):
        read_image(path)
