"""A long stack that the command keeps on disk gets the same result as one in memory."""

import errno
import mmap
import os
from pathlib import Path
from unittest import mock

import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from tests.cli.test_commands import run
from tests.support.files import photo, rms
from torchpatch.io import read_image, scratch

pytestmark = [
    pytest.mark.skipif(not hasattr(mmap, "MADV_DONTNEED"), reason="the disk is not used on this system"),
    pytest.mark.usefixtures("in_a_folder"),
]

LAYOUTS = {
    "plain": {},
    "compressed": {"compression": "zlib"},
    "one directory": {"imagej": True, "truncate": True, "byteorder": ">", "metadata": {"axes": "TYX"}},
}


def denoised(name, *options):
    run("denoise", "a.tif", "-o", name, "--method", "nlm", "--frames", "5", "--sigma", "15", *options)
    return Path(name).read_bytes()


def write_stack(**layout):
    stack = np.random.default_rng(0).normal(photo(25, 31) + 100.0, 15, (30, 25, 31)).astype("u2")
    tifffile.imwrite("a.tif", stack, **layout)


def use_the_disk_at_once(monkeypatch):
    monkeypatch.setattr(scratch, "_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(scratch, "_BYTES_BETWEEN_RELEASES", 0)


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--dtype", "float32")])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_file_is_the_same_byte_for_byte(layout, options, monkeypatch):
    write_stack(**LAYOUTS[layout])
    expected = denoised("in_memory.tif", *options)
    use_the_disk_at_once(monkeypatch)
    with mock.patch("os.pwrite", wraps=os.pwrite) as write:
        assert denoised("on_disk.tif", *options) == expected
    assert write.call_count > 30


def test_a_stack_in_one_directory_needs_no_more_disk_than_a_plain_one(monkeypatch):
    use_the_disk_at_once(monkeypatch)
    written = []
    for layout in ("plain", "one directory"):
        write_stack(**LAYOUTS[layout])
        with mock.patch("os.pwrite", wraps=os.pwrite) as write:
            denoised(f"{layout}.tif")
        written.append(sum(len(call.args[1]) for call in write.call_args_list))
    assert written[1] <= written[0]


@pytest.mark.slow
@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left on device"), lambda *_: 1])
def test_a_full_disk_costs_only_memory(fault, monkeypatch):
    write_stack()
    expected = denoised("in_memory.tif")
    use_the_disk_at_once(monkeypatch)
    with mock.patch("os.pwrite", side_effect=fault) as write:
        assert denoised("no_room.tif") == expected
    assert write.called


def with_errors(name, stack):
    units = [fits.ImageHDU(stack, name="SCI"), fits.ImageHDU(stack.astype("f4"), name="ERR")]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(name, checksum=True)


OTHER_FORMATS = {
    "a.fits": with_errors,
    "a.fits.gz": with_errors,
    "a.fits.fz": lambda name, stack: fits.CompImageHDU(stack).writeto(name),
    "a.nii.gz": lambda name, stack: nibabel.save(nibabel.Nifti1Image(stack.T, np.eye(4)), name),
    "a.npy": np.save,
    "fortran.npy": lambda name, stack: np.save(name, stack.astype(">u2", order="F")),
    "a.npz": lambda name, stack: np.savez_compressed(name, stack=stack, mask=stack > 200),
    "a.pgm": lambda name, stack: Path(name).write_bytes(
        b"".join(b"P5 31 25 65535\n" + page.astype(">u2").tobytes() for page in stack)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("room", [1000, 12], ids=["on disk", "the disk fills up"])
@pytest.mark.parametrize("name", OTHER_FORMATS)
def test_other_formats_use_the_disk_too(name, room, monkeypatch):
    clean = photo(25, 31, sigma=0) + 100.0
    OTHER_FORMATS[name](name, stack := np.random.default_rng(0).normal(clean, 15, (20, 25, 31)).astype("u2"))
    np.testing.assert_array_equal(read_image(name), stack)
    run("denoise", name, "-o", "in_memory/", "--method", "nlm", "--sigma", "15")
    use_the_disk_at_once(monkeypatch)
    monkeypatch.setattr(scratch, "STEP", 4096)
    real = os.pwrite
    with mock.patch("os.pwrite", side_effect=lambda *given: real(*given) if write.call_count < room else 0) as write:
        run("denoise", name, "-o", "on_disk/", "--method", "nlm", "--sigma", "15")
    assert write.call_count >= 12
    assert Path("on_disk", name).read_bytes() == Path("in_memory", name).read_bytes()
    assert rms(read_image(f"on_disk/{name}"), clean) < 12


@pytest.mark.parametrize("shape", [(2, 5, 8, 9), (5, 8, 9, 3), (8, 9, 4), (8, 9)])
def test_pages_are_gathered_from_an_array_in_fortran_order(shape):
    np.save("a.npy", np.asfortranarray(array := np.random.default_rng(0).random(shape)))
    np.testing.assert_array_equal(read_image("a.npy"), array, strict=True)
