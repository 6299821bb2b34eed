"""A long stack that the command keeps on disk gets the same result as one in memory."""

import errno
import mmap
import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile

from tests.cli.test_commands import run
from tests.support.files import photo
from torchpatch.io import scratch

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


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left on device"), lambda *_: 1])
def test_a_full_disk_costs_only_memory(fault, monkeypatch):
    write_stack()
    expected = denoised("in_memory.tif")
    use_the_disk_at_once(monkeypatch)
    with mock.patch("os.pwrite", side_effect=fault) as write:
        assert denoised("no_room.tif") == expected
    assert write.called
