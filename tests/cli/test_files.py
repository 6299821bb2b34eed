"""The command line on sets of files, folders and scientists' formats."""

import os
import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from typer.testing import CliRunner

from tests.support.files import photo, rms
from torchpatch.cli import app
from torchpatch.cli.jobs import plan_jobs
from torchpatch.io import read_image, write_image

FAST = ("--method", "nlm", "--sigma", "15")
OME = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
CLEAN = photo(sigma=0)

pytestmark = pytest.mark.usefixtures("in_a_folder")


def denoise(*arguments, status=0):
    result = CliRunner().invoke(app, ["denoise", *arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture
def ome_set(in_a_folder):
    """Two channels of two slices, with one file a channel."""
    ids = [f"urn:uuid:00000000-0000-4000-8000-00000000000{c}" for c in range(2)]
    parts = [f'<Channel ID="Channel:0:{c}" Name="dye {c}" SamplesPerPixel="1"/>' for c in range(2)]
    parts += [
        f'<TiffData FirstC="{c}" PlaneCount="2"><UUID FileName="c&amp;{c}.ome.tif">{ids[c]}</UUID></TiffData>'
        for c in range(2)
    ]
    parts += [f'<Plane TheZ="0" TheT="0" TheC="{c}" ExposureTime="{c + 5}"/>' for c in range(2)]
    sizes = 'SizeX="56" SizeY="48" SizeZ="2" SizeC="2" SizeT="1"'
    for c in range(2):
        xml = (
            f'{OME} UUID="{ids[c]}">'
            f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" {sizes}>{"".join(parts)}'
            "</Pixels></Image></OME>"
        )
        tifffile.imwrite(f"c&{c}.ome.tif", np.stack([photo(seed=c)] * 2), description=xml, metadata=None, ome=False)


@pytest.mark.usefixtures("ome_set")
@pytest.mark.parametrize(("output", "name"), [((), "c&1_denoised.ome.tif"), (("-o", "out"), "out/c&1.ome.tif")])
def test_the_results_of_an_ome_set_name_each_other(output, name, caplog):
    assert denoise(".", *output, *FAST).stderr == caplog.text == ""
    result = tifffile.imread(name)
    assert (result.shape, max(rms(plane, CLEAN) for plane in result.reshape(4, 48, 56)) < 8) == ((2, 2, 48, 56), True)


@pytest.mark.usefixtures("ome_set")
def test_one_file_of_an_ome_set_becomes_a_stack_of_its_own():
    assert "links to the other files" in denoise("c&1.ome.tif", *FAST).stderr
    with tifffile.TiffFile("c&1_denoised.ome.tif") as tiff:
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (tiff.series[0].axes, rms(tiff.asarray(), CLEAN) < 8, ".ome.tif" in tiff.ome_metadata) == (
            "ZYX",
            True,
            False,
        )
    assert (pixels["Channel"]["Name"], pixels["Plane"]["ExposureTime"], pixels["Plane"]["TheC"]) == ("dye 1", 6, 0)
    assert "c&0.ome.tif" in denoise("c&1.ome.tif", "-o", "out/", *FAST).stderr


def test_sigma_is_in_the_units_that_the_user_sees():
    unit = fits.PrimaryHDU(photo().astype("i2"))
    unit.header.update(BSCALE=0.01, BZERO=5.0)
    unit.writeto("sky.fits.gz")
    volume = nibabel.Nifti1Image(photo().T[..., None], np.eye(4))
    volume.header.set_slope_inter(0.01, 5)
    volume.to_filename("scan.nii.gz")
    assert denoise(".", "--method", "nlm", "--sigma", "0.15").stderr == ""
    for result in (fits.getdata("sky_denoised.fits.gz"), nibabel.load("scan_denoised.nii.gz").get_fdata().T):
        assert rms(result, 0.01 * CLEAN + 5) < 0.08


def test_a_folders_other_pictures_are_counted_in_one_line():
    for name in ("a.png", "a.gif"):
        Image.fromarray(photo()).save(name)
    write_image("b.dng", photo(), format="TIFF")
    Path("IM0001").write_bytes(bytes(128) + b"DICM")
    Path("notes.txt").write_text("hello")
    line = "warning: .: skipped 3 pictures in other formats (.dng, .gif, no suffix), such as "
    assert re.fullmatch(re.escape(line) + r"\S+\n", denoise(".", "--sigma", "0").stderr)
    assert [path.name for path in Path().glob("*_denoised*")] == ["a_denoised.png"]


def test_the_output_line_says_which_channel_is_alpha():
    write_image("a.png", photo(channels=4))
    assert "channel 4 is taken for alpha" in denoise("a.png", "--sigma", "0").stdout.splitlines()[0]


def test_overwrite_does_not_cost_an_input_a_part():
    write_image("a.webp", photo(channels=3))
    Path("a.webp").write_bytes(data := Path("a.webp").read_bytes() + b"video")
    assert "never replaced" in denoise("a.webp", "-o", "./", "--overwrite", *FAST, status=1).stderr
    assert Path("a.webp").read_bytes() == data


def test_a_drive_with_no_inode_numbers_keeps_its_files_apart(monkeypatch):
    for name in ("a/x.png", "b/x.png"):
        write_image(name, photo())
    stat = Path.stat
    monkeypatch.setattr(
        Path, "stat", lambda path, **options: os.stat_result((stat(path, **options)[0], 0, *stat(path, **options)[2:]))
    )
    assert len(plan_jobs(["a/x.png", "b/x.png", "a/../b/x.png"], None)[0]) == 2


def test_one_position_of_an_ome_set_keeps_only_its_own_image():
    pixels = 'DimensionOrder="XYZCT" Type="uint8" SizeX="56" SizeY="48" SizeZ="1" SizeC="1" SizeT="1"'
    images = "".join(
        f'<Image ID="Image:{n}" Name="well {n}"><Pixels ID="Pixels:{n}" {pixels}><Channel ID="Channel:{n}:0"/>'
        f'<TiffData IFD="0"><UUID FileName="p{n}.ome.tif">urn:uuid:{n}</UUID></TiffData></Pixels></Image>'
        for n in range(2)
    )
    xml = f'{OME} UUID="urn:uuid:1">{images}</OME>'
    tifffile.imwrite("p1.ome.tif", photo(), description=xml, metadata=None, ome=False)
    denoise("p1.ome.tif", "--sigma", "0")
    assert tifffile.xml2dict(tifffile.tiffcomment("p1_denoised.ome.tif"))["OME"]["Image"]["Name"] == "well 1"


@pytest.mark.parametrize("name", ["a.tif", "a.fits", "a.nii", "a.npz"])
def test_dtype_gives_floats_in_the_same_units(name):
    write_image(name, photo().astype("u2"))
    denoise(name, "-o", "out/", "--dtype", "float32", *FAST)
    result = read_image(f"out/{name}").pixels
    assert (result.dtype, rms(result, CLEAN) < 8, (result % 1).any()) == (np.float32, True, True)


def test_a_type_that_the_format_cannot_hold_is_refused_before_the_work(monkeypatch):
    write_image("a.png", photo())
    monkeypatch.delattr("torchpatch.pipeline.arrays.denoise_picture")
    assert (
        "PNG would lose the depth and range of its float32" in denoise("a.png", "--dtype", "float32", status=1).stderr
    )
