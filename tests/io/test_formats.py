"""What holds for every format."""

import gzip
import re
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.files import random_pixels, rewrite
from torchpatch.io import ImageFileError, MetadataWarning, Picture, read_image, write_image
from torchpatch.io.formats import FORMATS, format_of_name

ANY = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"]
# For each suffix: the dtypes, the numbers of channels, and the most pages.
HOLDS = {
    ".png": (["u1", "u2"], [1, 3, 4], 1),
    ".tif": ([*ANY, "f2"], [1, 3, 4], 3),
    ".npy": ([*ANY, ">u2", ">f8"], [1, 3, 4], 3),
    ".npz": (ANY, [1, 3, 4], 3),
    ".webp": (["u1"], [3], 1),
    ".bmp": (["u1"], [1, 3, 4], 1),
    ".ppm": (["u1", "u2"], [1, 3], 1),
    ".jp2": (["u1", "i1", "u2", "i2"], [1, 3, 4], 1),
    ".j2k": (["u1", "u2"], [1, 3, 4], 1),
    ".avif": (["u1"], [1, 3, 4], 1),
    ".heic": (["u1"], [1, 3, 4], 1),
    ".fits": (ANY, [1], 3),
    ".fits.gz": (ANY, [1], 3),
    ".nii": (ANY, [1], 3),
    ".nii.gz": (["u1"], [1, 3, 4], 3),
}
SUFFIXES = [*HOLDS, ".jpg"]


@st.composite
def arrays(draw, suffix):
    """An array that a format holds."""
    dtypes, channels, pages = HOLDS.get(suffix, (["u1"], [1, 3], 1))
    shape = (draw(st.integers(1, pages)), draw(st.integers(1, 40)), draw(st.integers(5, 40)))
    shape += (draw(st.sampled_from(channels)),)
    pixels = random_pixels(shape, draw(st.sampled_from(dtypes)), draw(st.integers(0, 99)))
    return pixels.squeeze(tuple(axis for axis in (0, 3) if shape[axis] == 1))


def test_every_format_is_tested(tmp_path):
    assert {format_of_name(tmp_path / f"a{suffix}") for suffix in SUFFIXES} == set(FORMATS)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", HOLDS)
@settings(max_examples=12)
@given(data=st.data())
def test_any_picture_that_a_format_holds_comes_back_whole(tmp_path_factory, suffix, data):
    pixels = data.draw(arrays(suffix))
    write_image(path := tmp_path_factory.mktemp("trip") / f"image{suffix}", pixels)
    copy, notes = rewrite(path)
    result = read_image(copy).pixels
    np.testing.assert_array_equal(result, pixels)
    assert (result.dtype.name, result.shape, notes) == (pixels.dtype.name, pixels.shape, "")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_cut_file_gets_one_clear_line_unless_only_padding_went(tmp_path, suffix):
    write_image(path := tmp_path / f"image{suffix}", random_pixels((9, 8)))
    data, whole = path.read_bytes(), read_image(path).pixels
    needed = 2880 + 72 if suffix == ".fits" else len(data)
    for length in {*np.linspace(0, len(data) - 1, 40).astype(int), needed - 1}:
        path.write_bytes(data[:length])
        if length < needed:
            with pytest.raises(
                ImageFileError, match=rf"^\S*image\{suffix}: is (empty|not an image|a truncated)[^\n]*$"
            ):
                read_image(path)
        else:
            np.testing.assert_array_equal(read_image(path), whole)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_changed_byte_gives_a_result_or_one_line_and_nothing_else(tmp_path, suffix, capfd, caplog):
    write_image(path := tmp_path / f"image{suffix}", random_pixels((9, 8)))
    data, generator, messages = path.read_bytes(), np.random.default_rng(0), []
    for position in generator.integers(0, min(len(data), 480), 30):
        path.write_bytes(data[:position] + generator.bytes(1) + data[position + 1 :])
        try:
            with warnings.catch_warnings(action="error"):
                warnings.simplefilter("ignore", MetadataWarning)
                write_image(tmp_path / f"copy{suffix}", read_image(path, max_pixels=10_000), overwrite=True)
        except ImageFileError as error:
            messages.append(str(error))
    assert all(re.fullmatch(rf"\S*\{suffix}: [^\n]+", message) for message in messages)
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_pixel_limit_is_exact(tmp_path, suffix):
    write_image(path := tmp_path / f"a{suffix}", random_pixels((10, 20)))
    assert read_image(path, max_pixels=200).pixels.shape[:2] == (10, 20)
    with pytest.raises(ImageFileError, match="200 pixels, past the limit of 199"):
        read_image(path, max_pixels=199)


@pytest.mark.parametrize("suffix", [".fits.gz", ".nii.gz"])
def test_a_compressed_file_may_not_expand_past_the_limit(tmp_path, suffix):
    write_image(path := tmp_path / f"a{suffix}", np.zeros((300, 300), "u1"))
    whole = path.read_bytes()
    path.write_bytes(whole[:-20])  # the limit is met before the cut is
    with pytest.raises(ImageFileError, match="90,000 pixels, past the limit"):
        read_image(path, max_pixels=1000)
    path.write_bytes(whole + 100 * gzip.compress(bytes(2**20)))
    with pytest.raises(ImageFileError, match="bytes that are not pixels"):
        read_image(path, max_pixels=90_000)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_disk_that_fills_halfway_leaves_only_the_old_file(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    (path := tmp_path / f"a{suffix}").write_bytes(b"old")
    format_of_name(path).load_library()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (9000, limits[1]))
    try:
        with pytest.raises(ImageFileError, match="cannot be written"):
            write_image(path, random_pixels((128, 128)), overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("suffix", [".png", ".tif", ".jpg", ".npy", ".ppm", ".jp2", ".avif", ".heic", ".fits", ".nii"])
def test_trailing_bytes_are_kept_in_the_same_format_and_named_in_another(tmp_path, suffix):
    write_image(path := tmp_path / f"a{suffix}", random_pixels((9, 8)))
    path.write_bytes(path.read_bytes() + (extra := b"Calibration table of some instrument"))
    copy, notes = rewrite(path)
    assert (copy.read_bytes().endswith(extra), notes) == (True, "")
    assert re.search(r"WebP cannot hold .*3\d bytes", rewrite(path, name="copy.webp")[1])


@pytest.mark.parametrize("suffix", [".webp", ".bmp"])
def test_an_input_is_never_replaced_by_a_file_that_lacks_a_part(tmp_path, suffix):
    write_image(path := tmp_path / f"a{suffix}", random_pixels((9, 8, 3)))
    path.write_bytes(data := path.read_bytes() + b"extra")
    assert rewrite(path)[1] == "left out: the 5 bytes after the image"
    (tmp_path / f"link{suffix}").hardlink_to(path)
    for name in (path.name, f"link{suffix}"):
        with pytest.raises(ImageFileError, match=r"never replaced .*5 bytes after"):
            rewrite(path, name=name)
    assert path.read_bytes() == data


def test_an_input_is_never_replaced_by_fewer_pages_less_depth_or_a_lossy_format(tmp_path):
    write_image(path := tmp_path / "a.tif", random_pixels((2, 9, 8), "u2"))
    picture, data = read_image(path), path.read_bytes()
    shallow = picture.with_colours([page.colour.astype("u1") for page in picture._pages])
    for less, cause in ((picture.pages[0], "other pages"), (shallow, "depth")):
        with pytest.raises(ImageFileError, match=f"never replaced .*{cause}"):
            write_image(path, less, overwrite=True)
    assert path.read_bytes() == data
    write_image(path := tmp_path / "a.jpg", random_pixels((9, 8)), format="PNG")
    with pytest.raises(ImageFileError, match="JPEG is lossy"):
        rewrite(path, name=path.name)


@pytest.mark.parametrize(
    ("suffix", "module"), [(".fits", "astropy.io.fits"), (".nii.gz", "nibabel"), (".heic", "pillow_heif")]
)
def test_a_missing_library_gets_the_command_that_installs_it(tmp_path, monkeypatch, suffix, module):
    write_image(path := tmp_path / f"a{suffix}", pixels := random_pixels((9, 8)))
    monkeypatch.setitem(sys.modules, module, None)
    for attempt in (lambda: read_image(path), lambda: write_image(path, Picture.from_array(pixels), overwrite=True)):
        with pytest.raises(ImageFileError, match=rf'a\{suffix}: .*pip install "torchpatch\[formats\]"'):
            attempt()


@pytest.mark.parametrize(
    ("name", "start", "cause"),
    [
        ("IM0001", b"II*\0".ljust(128, b"\0") + b"DICM", "DICOM"),
        ("a.tif", bytes(128) + b"DICM", "DICOM"),
        ("a.tif", b"ZISRAWFILE", "CZI"),
        ("a.nd2", b"\xda\xce\xbe\x0a", "ND2"),
        ("a.nd2", b"\0\0\0\x0cjP  \r\n\x87\n", "ND2"),
        ("a.dm4", b"\0\0\0\4", "Gatan"),
        ("a.png", b"GIF89a", "GIF"),
        ("a.tif", b"II*\0\x10\0\0\0CR\x02\0", "raw file"),
        ("a.heic", b"\0\0\0\x18ftypcrx ", "raw file"),
        ("a.NEF", b"MM\0*", "raw file"),
        ("a.avif", b"\0\0\0\x18ftypavis", "animation"),
        ("a.png.gz", gzip.compress(b"\x89PNG\r\n\x1a\n", mtime=0), "unpack it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_known_formats_are_refused_by_name(tmp_path, name, start, cause):
    (path := tmp_path / name).write_bytes(start + bytes(64))
    with pytest.raises(ImageFileError, match=cause):
        read_image(path)
