"""What instruments, cameras and map makers put in a TIFF, beside its pages."""

import pickle
import struct
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from tests.support.files import flipped, random_pixels, retyped, rewrite
from torchpatch.io import ImageFileError, read_image, write_image

BLOCK = b"EHT = 5.00 kV; working distance = 4.1 mm"
RAMP = np.tile(np.arange(256, dtype="u2") * 257, (3, 1))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def point_at(path, code, data, new_code=None):
    """Append bytes to a file, and make the first page's tag hold their offset."""
    with tifffile.TiffFile(path) as tiff:
        entry, order, big = tiff.pages[0].tags[code].offset, tiff.byteorder, tiff.is_bigtiff
    old = path.read_bytes()
    field = struct.pack(order + ("HHQQ" if big else "HHII"), new_code or code, 16 if big else 4, 1, len(old))
    path.write_bytes(old[:entry] + field + old[entry + len(field) :] + data)


@pytest.mark.parametrize(
    ("extratags", "raw"),
    [
        ([(50706, "B", 4, b"\1\4\0\0", True)], {}),
        ([], {"photometric": "cfa"}),
        ([], {"photometric": "linear_raw", "planarconfig": "contig"}),
        ([], {}),
    ],
)
def test_a_raw_file_is_refused_whatever_its_name(path, extratags, raw):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(random_pixels((8, 9, 3)), subfiletype=1, subifds=1, extratags=extratags)
        tiff.write(random_pixels((32, 36, 3) if "planarconfig" in raw else (32, 36), "u2"), **raw)
    with pytest.raises(ImageFileError, match="raw file: develop"):
        read_image(path)


def test_a_mosaic_that_is_a_page_is_marked_and_stays_one(path):
    tifffile.imwrite(
        path, random_pixels((8, 10), "u2"), photometric="cfa", extratags=[(33422, "B", 4, b"\0\1\1\2", True)]
    )
    assert read_image(path)._pages[0].is_mosaic
    assert rewrite(path)[0].read_bytes() == path.read_bytes()


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"imagej": True, "truncate": True}, {"bigtiff": True}])
def test_an_uncompressed_copy_differs_only_in_its_pixels(path, options):
    pixels = random_pixels((2, 3, 8, 9), "u2")
    for name, values in (("a.tif", pixels), ("b.tif", pixels[..., ::-1, :])):
        tifffile.imwrite(path.with_name(name), values, photometric="minisblack", resolution=(2, 3), **options)
    assert rewrite(path, flipped)[0].read_bytes() == path.with_name("b.tif").read_bytes()


@pytest.mark.parametrize("change", [flipped, retyped("f4")])
@pytest.mark.parametrize("options", [{}, {"compression": "lzw", "rowsperstrip": 4}, {"compression": "jpeg"}])
def test_a_block_at_an_offset_stays_where_its_tag_points(path, options, change):
    pixels = random_pixels((16, 16)) * (np.arange(16) > 7)[:, None]  # flipping grows some strips and shrinks others
    tifffile.imwrite(path, pixels.astype("u1"), extratags=[(65000, "I", 1, 0, True)], **options)
    point_at(path, 65000, BLOCK)
    copy, notes = rewrite(path, change)
    with tifffile.TiffFile(copy) as tiff:
        np.testing.assert_array_equal(tiff.asarray(), change(read_image(path)).pixels, strict=True)
        assert (copy.read_bytes().startswith(BLOCK, tiff.pages[0].tags[65000].value), notes) == (True, "")
    assert "instrument's block" in rewrite(path, name="copy.npy")[1]


def test_a_page_on_its_own_claims_nothing_of_its_file(path):
    tags = [(65000, "I", 1, 0, True), (65001, "s", 0, "kept", True)]
    tifffile.imwrite(path, random_pixels((2, 8, 9)), imagej=True, extratags=tags)
    point_at(path, 65000, BLOCK)
    copy, notes = rewrite(path, lambda picture: picture.pages[0])
    with tifffile.TiffFile(copy) as tiff:
        assert (tiff.is_imagej, 65000 in tiff.pages[0].tags, tiff.pages[0].tags[65001].value) == (False, False, "kept")
    assert "instrument's block, the description of the stack" in notes


def test_a_metamorph_stack_stays_one_unless_its_type_changes(path):
    pixels = random_pixels((3, 8, 9), "u2")
    table = np.tile(np.array([1, 2, 2451545, 0, 2451545, 0], "<u4"), 3).tobytes()
    tifffile.imwrite(
        path, pixels[0], metadata=None, extratags=[(33628, "I", 2, (0, 1), True), (33629, 5, 3, table[:24], True)]
    )
    with tifffile.TiffFile(path) as tiff:
        field = tiff.pages[0].tags[33629].offset + 4
    data = path.read_bytes() + pixels[1:].tobytes()
    path.write_bytes(data[:field] + struct.pack("<II", 3, len(data)) + data[field + 8 :] + table)
    copy, notes = rewrite(path, flipped)
    with tifffile.TiffFile(copy) as tiff:
        np.testing.assert_array_equal(tiff.asarray(), pixels[:, ::-1])
        assert (tiff.stk_metadata["ZDistance"].tolist(), notes) == ([0.5] * 3, "")
    copy, notes = rewrite(path, retyped("f4"))
    with tifffile.TiffFile(copy) as tiff:
        np.testing.assert_array_equal(tiff.asarray(), pixels.astype("f4"), strict=True)
        assert (tiff.is_stk, notes) == (False, "left out: the MetaMorph settings")


def test_a_big_endian_bigtiff_keeps_its_exif(path):
    tifffile.imwrite(path, random_pixels((8, 9)), byteorder=">", bigtiff=True, extratags=[(34664, 16, 1, 0, True)])
    point_at(path, 34664, struct.pack(">QHHQH6xQ", 1, 34855, 3, 1, 1600, 0), new_code=34665)
    for copy, _ in (rewrite(path, retyped("u2")), rewrite(rewrite(path, name="b.png")[0], name="c.tif")):
        with tifffile.TiffFile(copy) as tiff:
            assert tiff.pages[0].tags.valueof("ExifTag") == {"ISOSpeedRatings": 1600}


def test_a_tag_that_points_nowhere_is_named(path):
    tifffile.imwrite(path, pixels := random_pixels((8, 9)), extratags=[(34664, "I", 1, 0, True)])
    point_at(path, 34664, b"", new_code=34665)
    copy, notes = rewrite(path)
    np.testing.assert_array_equal(tifffile.imread(copy), pixels)
    assert notes == "left out: the tag ExifTag, which is damaged"


@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize("subifds", [None, 2])
def test_a_map_keeps_its_mask_and_gets_new_overviews(path, subifds, dtype):
    pixels, valid = random_pixels((32, 48)).astype("i2") * 4, np.tri(32, 48, 20, dtype=bool)
    pixels[0, 0] = pixels[-1, 0] = -9999
    statistics = '<GDALMetadata><Item name="STATISTICS_MEAN">5</Item><Item name="UNIT">m</Item></GDALMetadata>'
    tags = [(42113, "s", 0, "-9999", True), (33550, "d", 3, (30, 30, 0), True), (42112, "s", 0, statistics, True)]
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(pixels, tile=(16, 16), compression="zlib", subifds=subifds, metadata=None, extratags=tags)
        tiff.write(valid, photometric="mask", subfiletype=4, metadata=None)
        tiff.write(pixels[::2, ::2], subfiletype=1, metadata=None)
    (page,) = read_image(path)._pages
    assert (page.nodata, page.valid.tolist()) == (-9999, valid.tolist())
    assert rewrite(path)[0].read_bytes() == path.read_bytes()
    copy, notes = rewrite(path, lambda picture: retyped(dtype)(flipped(picture)))
    with tifffile.TiffFile(copy) as tiff:
        full, mask, overview = (tiff.pages[0], *tiff.pages[0].pages) if subifds else tiff.pages
        np.testing.assert_array_equal(full.asarray(), pixels[::-1].astype(dtype), strict=True)
        np.testing.assert_array_equal(mask.asarray(), valid)
        data = np.ma.masked_array(pixels[::-1], ~valid | (pixels[::-1] == -9999))
        assert abs(overview.asarray() - data.reshape(16, 2, 24, 2).mean((1, 3))).max() <= 0.5
        assert (float(full.tags[42113].value), full.tags[33550].value, notes) == (-9999, (30, 30, 0), "")
        assert full.tags[42112].value == '<GDALMetadata><Item name="UNIT">m</Item></GDALMetadata>'
    notes = rewrite(path, name="copy.npy")[1]
    assert all(name in notes for name in ("georeferencing", "no-data value -9999", "mask", "overviews"))


@pytest.mark.parametrize(
    ("dtype", "text", "value"),
    [
        ("f4", "-3.40282e+38", np.finfo("f4").min),
        ("f4", "0.1", np.float32(0.1)),
        ("u1", "-9999", None),
        ("u1", "x", None),
    ],
)
def test_the_no_data_value_is_the_one_that_pixels_have(path, dtype, text, value):
    tifffile.imwrite(path, random_pixels((8, 9), dtype), extratags=[(42113, "s", 0, text, True)])
    assert read_image(path)._pages[0].nodata == (value and float(value))


@pytest.mark.parametrize("kind", ["grey", "HiLo", "16 bits"])
def test_a_look_up_table_is_kept_over_its_intensities(path, kind):
    table, pixels = RAMP.copy(), random_pixels((8, 9), "u2" if kind == "16 bits" else "u1")
    if kind != "grey":
        table[:, 0], table[:, 255] = (0, 0, 65535), (65535, 0, 0)
    tifffile.imwrite(path, pixels, colormap=table, imagej=kind != "grey")
    for change, expected in ((flipped, pixels[::-1]), (retyped("f4"), pixels.astype("f4"))):
        with tifffile.TiffFile(rewrite(path, change)[0]) as tiff:
            np.testing.assert_array_equal(tiff.asarray(), expected, strict=True)
            np.testing.assert_array_equal(tiff.pages[0].tags[320].value, table)
    assert "look-up table" in rewrite(path, name="copy.png")[1]


@pytest.mark.parametrize("channels", [2, 3, 4])
@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"ome": True, "photometric": "minisblack"}])
def test_each_labelled_channel_is_a_series(path, options, channels):
    if channels > 2 and not options:  # as tifffile stores them by default
        options = {"photometric": "rgb", "planarconfig": "separate"}
    tifffile.imwrite(path, pixels := random_pixels((5, channels, 8, 9), "u2"), metadata={"axes": "ZCYX"}, **options)
    pages = read_image(path)._pages
    assert [page.position for page in pages] == [{"Z": z, "C": c} for z in range(5) for c in range(channels)]
    assert (
        len({page.series for page in pages}) == len({(page.series, page.position["C"]) for page in pages}) == channels
    )
    with tifffile.TiffFile(rewrite(path, lambda picture: retyped("f4")(flipped(picture)))[0]) as tiff:
        np.testing.assert_array_equal(tiff.asarray(), pixels[..., ::-1, :].astype("f4"), strict=True)
        assert (tiff.series[0].axes, not tiff.is_ome or 'Type="float"' in tiff.ome_metadata) == ("ZCYX", True)


def test_the_spacing_of_a_stack_is_read(path):
    tifffile.imwrite(
        path, random_pixels((2, 8, 9)), imagej=True, resolution=(4, 5), metadata={"spacing": 2, "axes": "ZYX"}
    )
    assert read_image(path)._pages[1].spacing == {"X": 0.25, "Y": 0.2, "Z": 2}
    tifffile.imwrite(path, random_pixels((2, 8, 9)), ome=True, metadata={"PhysicalSizeX": 0.5, "PhysicalSizeZ": 3})
    assert read_image(path)._pages[1].spacing == {"X": 0.5, "Z": 3}


@pytest.mark.parametrize(("metadata", "planes"), [({}, 4), ({"axes": "SYX"}, 3), (None, 3)])
def test_a_fourth_plane_is_data_if_the_shape_says_so(path, metadata, planes):
    pixels = random_pixels((4, 8, 9))
    tifffile.imwrite(path, pixels, photometric="rgb", planarconfig="separate", metadata=metadata)
    result = tifffile.imread(rewrite(path, flipped)[0])
    np.testing.assert_array_equal(result, [*pixels[:planes, ::-1], *pixels[planes:]])


def test_ome_refuses_a_type_that_it_has_no_name_for(path):
    tifffile.imwrite(path, random_pixels((8, 9)), ome=True)
    with pytest.raises(ImageFileError, match="OME-TIFF cannot hold int64"):
        rewrite(path, retyped("i8"))


def test_a_picture_survives_pickling(path):
    tifffile.imwrite(path, random_pixels((2, 8, 9)), extratags=[(65001, "H", 2, (7, 8), True)])
    write_image(copy := path.with_name("copy.tif"), pickle.loads(pickle.dumps(read_image(path))))
    assert copy.read_bytes() == path.read_bytes()
    # Version 0.1 had another class for a page's storage, with tifffile's tuples for tags.
    storage = pickle.loads(b"ctorchpatch.io.tiff\n_Layout\n.").__new__(type(read_image(path)._pages[0].metadata.native))
    storage.__setstate__(
        {"byteorder": ">", "bigtiff": False, "options": {}, "tags": [(65001, 3, 2, b"\0\7\0\x08", True)]}
    )
    copy, _ = rewrite(path, lambda picture: picture.pages[1]._with_metadata(lambda old: replace(old, native=storage)))
    with tifffile.TiffFile(copy) as tiff:
        assert tiff.pages[0].tags[65001].value == (7, 8)


@pytest.mark.parametrize(("layers", "warned"), [(b"\0\0\0\0", False), (b"\0\0\0\4sky ", True)])
def test_photoshop_layers_are_kept_with_a_warning(path, layers, warned):
    block = b"Adobe Photoshop Document Data Block\x008BIMLayr" + layers
    tifffile.imwrite(path, random_pixels((8, 9)), extratags=[(37724, 7, len(block), block, True)])
    copy, notes = rewrite(path, flipped)
    assert (block in copy.read_bytes(), "Photoshop shows them" in notes) == (True, warned)


def overwrite(path, code, value, page=0):
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[page].tags[code].overwrite(value)


def test_a_directory_that_links_to_itself_is_refused(path):
    tifffile.imwrite(path, random_pixels((8, 9)))
    data = path.read_bytes()
    link = 10 + 12 * data[8]
    path.write_bytes(data[:link] + data[4:8] + data[link + 4 :])
    with pytest.raises(ImageFileError, match="loop"):
        read_image(path)


def test_pixels_with_no_samples_are_refused(path):
    tifffile.imwrite(path, random_pixels((8, 9)))
    overwrite(path, 277, 0)
    with pytest.raises(ImageFileError, match="damaged"):
        read_image(path)


def test_an_extra_sample_of_unknown_meaning_passes_through(path):
    tifffile.imwrite(path, pixels := random_pixels((8, 9, 4)), photometric="rgb")
    overwrite(path, 338, 199)
    np.testing.assert_array_equal(read_image(rewrite(path)[0]), pixels)


def test_an_imagej_stack_whose_strips_overlap_is_laid_out_afresh(path):
    tifffile.imwrite(path, random_pixels((5, 20, 24), "u2"), imagej=True)
    with tifffile.TiffFile(path) as tiff:
        first = tiff.pages[0].dataoffsets[0]
    overwrite(path, 273, first + 2, page=3)
    np.testing.assert_array_equal(tifffile.imread(rewrite(path, flipped)[0]), flipped(read_image(path)))


def test_a_stack_with_no_compression_tag_stays_uncompressed(path):
    tifffile.imwrite(path, pixels := random_pixels((5, 8, 9), "u2"), imagej=True, truncate=True)
    path.write_bytes(path.read_bytes().replace(struct.pack("<HHI", 259, 3, 1), struct.pack("<HHI", 260, 3, 1)))
    np.testing.assert_array_equal(tifffile.imread(rewrite(path, flipped)[0]), pixels[:, ::-1])


@pytest.mark.parametrize("compression", [None, "lzw"])
def test_an_lsm_file_keeps_its_settings_and_thumbnails_and_each_channel_is_a_series(path, compression):
    pixels, thumbnail = random_pixels((3, 2, 8, 9), "u2") >> 4, random_pixels((3, 4, 4))
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    sizes = {"DimensionX": 9, "DimensionY": 8, "DimensionZ": 3, "DimensionChannels": 2, "DimensionTime": 1}
    for name, value in {"MagicNumber": 0x0400494C, "StructureSize": info.nbytes, "VoxelSizeZ": 2e-6, **sizes}.items():
        info[name] = value
    with tifffile.TiffWriter(path) as tiff:
        for index, planes in enumerate(pixels):
            tags = [(34412, "B", info.nbytes, info.tobytes(), True)] * (index == 0)
            options = {"planarconfig": "separate", "metadata": None}
            tiff.write(planes, photometric="minisblack", compression=compression, extratags=tags, **options)
            tiff.write(thumbnail, photometric="rgb", subfiletype=1, **options)
    # Zeiss gives the depths of two channels by an offset, though they would fit in the directory.
    entry, data = struct.pack("<HHI", 258, 3, 2), path.read_bytes()
    path.write_bytes(data.replace(entry + b"\x10\0\x10\0", entry + struct.pack("<I", len(data))) + b"\x10\0\x10\0")
    pages = read_image(path)._pages
    assert (len({page.series for page in pages}), pages[-1].position, pages[0].spacing) == (
        2,
        {"Z": 2, "C": 1},
        {"Z": 2e-6},
    )
    copy, notes = rewrite(path, flipped)
    with tifffile.TiffFile(path) as before, tifffile.TiffFile(copy) as after:
        np.testing.assert_array_equal(after.asarray(), before.asarray()[..., ::-1, :])
        np.testing.assert_array_equal(after.pages[-1].asarray(), thumbnail)
        assert (after.pages[0].tags[34412].valueoffset, notes) == (before.pages[0].tags[34412].valueoffset, "")
    assert rewrite(path, retyped("f4"))[1] == "left out: the thumbnail, the Zeiss LSM settings"


@pytest.mark.parametrize("after_a_full_table", [False, True])
def test_lzw_data_that_could_crash_its_decoder_is_refused(path, after_a_full_table):
    tifffile.imwrite(path, pixels := random_pixels((100, 100)), compression="lzw")
    np.testing.assert_array_equal(read_image(path), pixels)
    with tifffile.TiffFile(path) as tiff:
        start = tiff.pages[0].dataoffsets[0]
    data = path.read_bytes()
    bits = np.unpackbits(np.frombuffer(data[start:], "u1"))
    position, entries = 9, 257
    while after_a_full_table:  # walk to the second reset, code by code
        width = min(12, (entries + 1).bit_length())
        code, position, entries = bits[position : position + width], position + width, entries + 1
        after_a_full_table = int("".join(map(str, code)), 2) != 256
    bits[position : position + 2] = 1
    path.write_bytes(data[:start] + np.packbits(bits).tobytes())
    with pytest.raises(ImageFileError, match="LZW data is corrupt"):
        read_image(path)
