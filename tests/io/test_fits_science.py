"""Which images of a FITS file are science data, in the layouts that observatories use."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty

from tests.support.files import flipped, random_pixels, rewrite
from torchpatch.io import ImageFileError, read_image

# A star marks science data. `-` is a unit with no name, and `=` starts a primary array.
LAYOUTS = {
    "HST": "*SCI ERR DQ *SCI ERR DQ D2IMARR WCSDVARR SAMP TIME",
    "JWST": "*SCI ERR DQ AREA VAR_POISSON VAR_RNOISE WAVELENGTH ZEROFRAME REFOUT",
    "drizzled": "=*- WHT CTX",
    "Gemini": "*SCI VAR DQ OBJMASK",
    "Euclid": "*1-1.E.SCI 1-1.E.RMS 1-1.E.FLG",
    "MaNGA": "*FLUX IVAR MASK LSFPRE GIMG_PSF",
    "Rubin": "*IMAGE MASK VARIANCE",
    "a mosaic of CCDs": "*N1 *N2 *S1 N1_WEIGHT",
    "amplifiers": "*Segment10 *Segment11",
    "filters": "*F200W F200W_ERR *F444W F444W_ERR",
    "a primary array and an unknown table": "=*- LOOKUP",
    "a primary array and more frames": "=*- *- *CCD2 *frame3",
    "errors first": "=ERR *DATA",
}


def changed_units(path, change=flipped):
    copy, notes = rewrite(path, change)
    with fits.open(path) as before, fits.open(copy) as after:
        return [not np.array_equal(old.data, new.data) for old, new in zip(before, after, strict=True)], notes


def write_units(path, names, cards=()):
    has_primary = names[0].startswith("=")
    units = fits.HDUList([] if has_primary else [fits.PrimaryHDU()])
    for seed, name in enumerate(name.strip("=*-") for name in names):
        header = fits.Header({"EXTNAME": name, "EXTVER": 1 + sum(unit.name == name for unit in units)} if name else {})
        header.update(cards[seed] if cards else {})
        units.append((fits.ImageHDU if len(units) else fits.PrimaryHDU)(random_pixels((8, 9), "f4", seed), header))
    units.writeto(path)
    return [False] * (not has_primary) + ["*" in name for name in names]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_only_science_data_changes_and_a_warning_names_the_rest(tmp_path, layout):
    expected = write_units(path := tmp_path / "a.fits", names := LAYOUTS[layout].split())
    changed, notes = changed_units(path)
    assert changed == expected
    assert all(name.strip("=") in notes for name in names if "*" not in name)
    assert bool(notes) == any("*" not in name for name in names)


@pytest.mark.parametrize(
    ("keyword", "values"),
    [("HDUCLAS2", "DATA ERROR QUALITY"), ("EXTTYPE", "IMAGE MASK VARIANCE"), ("PRODTYPE", "image wtmap expmap")],
)
def test_a_keyword_tells_what_a_name_does_not(tmp_path, keyword, values):
    expected = write_units(path := tmp_path / "a.fits", ["*A", "B", "C"], [{keyword: each} for each in values.split()])
    assert changed_units(path)[0] == expected


def test_astropy_reads_its_uncertainty_and_psf_back_unchanged(tmp_path):
    pixels = random_pixels((8, 9), "f4")
    frame = CCDData(pixels, unit="adu", uncertainty=StdDevUncertainty(abs(pixels)), mask=pixels > 0, psf=pixels)
    frame.write(path := tmp_path / "a.fits", hdu_uncertainty="ANYTHING")
    assert changed_units(path)[0] == [True, False, False, False]


def test_a_file_with_no_science_data_gives_its_first_kind_and_says_so(tmp_path):
    expected = write_units(path := tmp_path / "a.fits", ["*FLAT1", "*FLAT2", "ERR"])
    changed, notes = changed_units(path)
    assert (changed, "no image is labelled as science data" in notes) == (expected, True)


@pytest.mark.parametrize(
    ("wanted", "names", "seeds"),
    [
        ("err", ("ERR",), [1]),
        (["SCI,2", 2], ("ERR", "SCI,2"), [1, 2]),
        ("SCI", ("SCI,1", "SCI,2"), [0, 2]),
        (1, ("SCI,1",), [0]),
    ],
)
def test_a_user_chooses_by_name_version_or_number(tmp_path, wanted, names, seeds):
    write_units(path := tmp_path / "a.fits", ["SCI", "ERR", "SCI"])
    picture = read_image(path, extensions=wanted)
    assert picture.extensions == names
    np.testing.assert_array_equal(picture.pixels.reshape(-1, 8, 9), [random_pixels((8, 9), "f4", s) for s in seeds])


def test_an_extension_that_is_not_there_is_refused_with_those_that_are(tmp_path):
    write_units(path := tmp_path / "a.fits", ["SCI", "ERR"])
    with pytest.raises(ImageFileError, match="no image extension SCI,2: its images are SCI, ERR"):
        read_image(path, extensions="SCI,2")
    with pytest.raises(ImageFileError, match="NPY file, which has no extensions"):
        read_image(rewrite(path, name="a.npy")[0], extensions="SCI")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize(("shape", "tile"), [((5, 8, 9), (2, 3, 9)), ((2, 3, 8, 9), (2, 2, 8, 4)), ((8, 9), (3, 4))])
def test_tiles_of_any_shape_are_coded_by_slabs_and_twice_alike(tmp_path, shape, tile, dtype, monkeypatch):
    pixels = random_pixels(shape, dtype)
    unit = fits.CompImageHDU(pixels, compression_type="GZIP_1", tile_shape=tile, quantize_level=0)
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(path := tmp_path / "a.fits")
    first = rewrite(path, flipped)[0].read_bytes()
    monkeypatch.setattr("time.time", lambda: 1e9)
    copy, _ = rewrite(path, flipped)
    np.testing.assert_array_equal(fits.getdata(copy), pixels[..., ::-1, :])
    assert copy.read_bytes() == first
