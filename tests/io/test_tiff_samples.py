"""Strips and tiles that a TIFF lacks, and its samples beyond the colours."""

import numpy as np
import pytest
import tifffile

import torchpatch as tp
from tests.support.files import flipped, random_pixels, rewrite
from torchpatch.io import ImageFileError, read_image

LAYOUTS = {
    "strips": {"rowsperstrip": 8},
    "deflated strips": {"rowsperstrip": 8, "compression": "zlib"},
    "tiles": {"tile": (16, 16)},
    "LZW tiles": {"tile": (16, 16), "compression": "lzw"},
}


def without_the_fourth(values):
    return (*values[:3], 0, *values[4:])


def write_edited(path, pixels, layout, edit, tags=("Offsets", "ByteCounts"), **options):
    tifffile.imwrite(path, pixels, **LAYOUTS[layout], **options)
    with tifffile.TiffFile(path, mode="r+b") as file:
        for name in tags:
            tag = file.pages[-1].tags[("Tile" if "tiles" in layout else "Strip") + name]
            tag.overwrite(edit(tag.value))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("edit", "tags", "cause"),
    [
        (without_the_fourth, ["Offsets"], "1 of a page's . .* lack an offset or a size"),
        (without_the_fourth, ["ByteCounts"], "1 of a page's . .* lack an offset or a size"),
        (lambda values: values[:3], ["Offsets", "ByteCounts"], "lists only 3 of"),
        (lambda values: values[:1], ["Offsets", "ByteCounts"], "lists only 1 of"),
    ],
)
def test_a_page_with_missing_parts_is_refused(tmp_path, layout, edit, tags, cause):
    write_edited(path := tmp_path / "a.tif", random_pixels((40, 30), "u2"), layout, edit, tags)
    with pytest.raises(ImageFileError, match=f"damaged TIFF file: .*{cause}"):
        read_image(path)


def test_a_later_page_is_checked_too(tmp_path):
    write_edited(path := tmp_path / "a.tif", random_pixels((2, 40, 30)), "strips", lambda values: values[:3])
    with pytest.raises(ImageFileError, match="lists only 3 of"):
        read_image(path)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_gaps_of_a_sparse_file_are_named_and_darken_nothing(tmp_path, layout):
    noisy = np.random.default_rng(0).normal(1000, 30, (40, 30)).astype("u2")
    write_edited(path := tmp_path / "a.tif", noisy, layout, without_the_fourth)
    gap = tifffile.imread(path) == 0
    np.testing.assert_array_equal(read_image(path).page_records[0].valid, ~gap)
    copy, notes = rewrite(path, lambda picture: tp.denoise(picture, 30, method="nlm"))
    assert f"{gap.sum()} pixels in rows {16 if 'tiles' in layout else 24} to 31" in notes
    result = tifffile.imread(copy)
    assert (result[gap].any(), result[~gap].std() < 12, result[~gap].min() > 940) == (False, True, True)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(
    ("photometric", "extras", "alphas"),
    [
        ("rgb", [0], []),
        ("rgb", [0, 0, 2], [5]),
        ("rgb", [2, 0], [3]),
        ("rgb", [1], [3]),
        ("minisblack", [2, 0], [1]),
        ("miniswhite", [0], []),
        ("separated", [0], []),
    ],
)
def test_only_a_declared_alpha_passes_through(tmp_path, photometric, extras, alphas, planar):
    count = {"rgb": 3, "separated": 4}.get(photometric, 1) + len(extras)
    pixels, axis = random_pixels((8, 9, count), "u2"), 0 if planar else -1
    options = {"photometric": photometric, "extrasamples": extras, "planarconfig": 1 + planar, "metadata": None}
    tifffile.imwrite(path := tmp_path / "a.tif", np.moveaxis(pixels, -1, axis), **options)
    expected = pixels[::-1].copy()
    expected[..., alphas] = pixels[..., alphas]
    with tifffile.TiffFile(rewrite(path, flipped)[0]) as copy:
        np.testing.assert_array_equal(np.moveaxis(copy.asarray(), axis, -1), expected)
        assert (copy.pages[0].photometric.name.lower(), list(copy.pages[0].extrasamples)) == (photometric, extras)


def test_the_padding_of_rgbx_is_no_band(tmp_path):
    pixels = np.dstack([random_pixels((8, 9, 3)), np.full((8, 9), 255, "u1")])
    tifffile.imwrite(path := tmp_path / "a.tif", pixels, photometric="rgb", extrasamples=[0], metadata=None)
    np.testing.assert_array_equal(read_image(rewrite(path, name="a.png")[0]), pixels)
