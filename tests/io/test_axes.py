"""A stack's axes and steps, when it is written in another format."""

import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from tests.support.files import random_pixels, rewrite

SIZES = {"T": 2, "Z": 5, "C": 3, "Y": 8, "X": 9}


def as_nifti(path):
    return nibabel.load(rewrite(path, name="a.nii")[0])


@pytest.mark.parametrize("axes", ["TZCYX", "CTZYX", "ZCTYX", "ZYX", "TYX", "CYX", "TCYX"])
def test_each_axis_lands_on_its_own(tmp_path, axes):
    pixels = random_pixels([SIZES[axis] for axis in axes], "u2")
    tifffile.imwrite(path := tmp_path / "a.tif", pixels, ome=True, photometric="minisblack", metadata={"axes": axes})
    order = "XYZTC"[: 1 + max(map("XYZTC".index, axes))]
    expected = np.einsum(f"{axes}->{''.join(axis for axis in order if axis in axes)}", pixels)
    expected = expected.reshape([SIZES[axis] if axis in axes else 1 for axis in order])
    np.testing.assert_array_equal(as_nifti(path).dataobj, expected, strict=True)


@pytest.mark.parametrize(
    ("options", "steps", "units"),
    [
        ({"spacing": 2.0, "unit": "um", "finterval": 7.0}, (0.25, 0.25, 2, 7), ("micron", "sec")),
        ({"spacing": 2.0, "unit": "\\u00B5m", "finterval": 2, "tunit": "min"}, (0.25, 0.25, 2, 120), ("micron", "sec")),
        ({"spacing": 500, "unit": "microns", "zunit": "nm"}, (0.25, 0.25, 0.5, 1), ("micron", "unknown")),
        ({"unit": "cm"}, (2.5, 2.5, 10, 1), ("mm", "unknown")),
        ({"spacing": 3, "unit": "pixel"}, (0.25, 0.25, 3, 1), ("unknown", "unknown")),
        (
            {"PhysicalSizeX": 80, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.08, "PhysicalSizeZ": 0.3}
            | {"TimeIncrement": 50, "TimeIncrementUnit": "ms"},
            (0.08, 0.08, 0.3, 0.05),
            ("micron", "sec"),
        ),
    ],
)
def test_the_steps_keep_their_units(tmp_path, options, steps, units):
    kind = {"imagej": True, "resolution": (4, 4)} if "unit" in options else {"ome": True}
    tifffile.imwrite(
        path := tmp_path / "a.tif", random_pixels((2, 5, 8, 9)), **kind, metadata={"axes": "TZYX", **options}
    )
    header = as_nifti(path).header
    assert (header.get_zooms(), header.get_xyzt_units()) == (pytest.approx(steps), units)


def test_the_images_of_one_file_lie_on_an_axis_after_the_channels(tmp_path):
    pixels = random_pixels((2, 5, 8, 9))
    with tifffile.TiffWriter(path := tmp_path / "a.tif", ome=True) as writer:
        for volume in pixels:
            writer.write(volume, metadata={"axes": "ZYX"})
    np.testing.assert_array_equal(as_nifti(path).dataobj, pixels.T.reshape(9, 8, 5, 1, 1, 2), strict=True)


def test_a_fits_cube_in_time_is_no_volume(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", random_pixels((5, 8, 9), "f4"), fits.Header({"CTYPE3": "TIME"}))
    assert as_nifti(path).shape == (9, 8, 1, 5)


def test_a_format_that_has_no_such_axes_names_them(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", random_pixels((2, 5, 8, 9)), imagej=True, metadata={"axes": "TZYX"})
    assert "the stack's axes (2 T, 5 Z)" in rewrite(path, name="a.npy")[1]
    assert "axes" not in rewrite(path, name="a.nii")[1]
    assert "the stack's axes (2 T, 5 Z)" in rewrite(tmp_path / "a.nii", name="b.tif")[1]
