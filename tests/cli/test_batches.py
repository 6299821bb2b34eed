"""Runs that fail, are refused or are interrupted."""

import itertools
import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import torch.utils.serialization
from astropy.io import fits

import torchpatch as tp
from tests.cli.test_commands import FAST, names, run
from tests.support.files import photo
from torchpatch.cli.files import split_extensions
from torchpatch.io import write_image

pytestmark = pytest.mark.usefixtures("in_a_folder")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def kill_at(count, *arguments):
    """Stop as SIGKILL would, with no cleaning up, just as this many files are complete."""
    real, calls = os.fsync, itertools.count()

    def fsync(file):
        if next(calls) == count:
            raise KeyboardInterrupt
        real(file)

    def unlink_unless_unfinished(path, missing_ok):
        if path.stat().st_nlink > 1:
            os.unlink(path)  # noqa: PTH108

    with mock.patch("os.fsync", fsync), mock.patch.object(Path, "unlink", unlink_unless_unfinished):
        run("denoise", *arguments, status=130)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "options", "stops"),
    [
        (3, ("in", "-o", "out"), (0, 2)),
        (3, ("in",), (1,)),
        (40, ("in", "-o", "out", "--frames", "5"), (3, 30)),
        (1, ("in/0.png", "--error-map", "map.npy", "--method", "cawf"), (0, 1)),
    ],
)
def test_a_killed_run_is_continued_to_the_same_files(count, options, stops):
    def start_afresh():
        for path in Path().iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        for number in range(count):
            write_image(f"in/{number}.png", photo(20, 24, seed=number))

    start_afresh()
    run("denoise", *FAST, *options)
    expected = contents()
    for stop in stops:
        start_afresh()
        kill_at(stop, *FAST, *options)
        finished = {path: path.stat().st_mtime_ns for path in contents() if path.suffix != ".part"}
        assert len(contents()) == len(finished) + 1 == count + stop + 1
        run("denoise", *FAST, *options, "--skip-existing")
        assert contents() == expected
        assert finished == {path: path.stat().st_mtime_ns for path in finished}


def test_a_pattern_that_now_matches_the_results_does_not_denoise_them_again():
    for name in "ab":
        write_image(f"{name}.png", photo())
    run("denoise", "a.png", *FAST)
    result = run("denoise", *names(), *FAST, "--skip-existing")
    assert result.stdout.startswith("skipped 1 of 2 files")
    assert names() == ["a.png", "a_denoised.png", "b.png", "b_denoised.png"]


def test_an_input_is_never_taken_for_its_own_result():
    write_image("a.png", photo())
    assert "is the input" in run("denoise", "a.png", "-o", "a.png", "--skip-existing", status=1).stderr
    assert "not both" in run("denoise", "a.png", "--skip-existing", "--overwrite", status=2).stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("denoise", "-o", "a.png/out.png"), "a.png is a file, not a folder"),
        (("denoise", "-o", "a.png/deeper/"), "a.png is a file, not a folder"),
        (("denoise", "-o", f"new/{'x' * 300}.png"), "cannot be written"),
        (("denoise", "--error-map", "a.png/map.npy"), "a.png is a file"),
        (("noise", "-o", "a.png/noise.pt"), "a.png is a file"),
        (("adapt", "-o", "a.png/model.pt"), "a.png is a file"),
    ],
)
def test_an_output_that_cannot_be_written_is_refused_before_any_work(options, cause):
    write_image("a.png", photo())
    with mock.patch("torchpatch.cli.common.set_up_torch", side_effect=AssertionError):
        assert cause in run(*options, "a.png", status=1).stderr
    assert names() == ["a.png"]


def test_a_folder_that_may_not_be_written_is_refused_before_the_input_is_read():
    write_image("a.png", photo())
    with (
        mock.patch("tempfile.TemporaryFile", side_effect=PermissionError(13, "Permission denied")),
        mock.patch("torchpatch.cli.files.read_image", side_effect=AssertionError),
    ):
        assert "cannot be written: Permission denied" in run("denoise", "a.png", status=1).stderr


@pytest.mark.parametrize(("value", "cause"), [(torch.nan, "bad.pt: is damaged"), (3e38, "WienerNet returned NaN")])
def test_a_damaged_model_gives_an_error_and_no_file(value, cause):
    model = tp.WienerNet()
    for weight in model.pilot.parameters():
        weight.data.fill_(value)
    tp.save(model, "bad.pt")
    write_image("a.png", photo())
    assert cause in run("denoise", "a.png", "--model", "bad.pt", status=1).stderr
    assert names() == ["a.png", "bad.pt"]


@pytest.mark.parametrize("name", ["bad.pt", "bad.safetensors"])
def test_a_model_with_a_few_bytes_overwritten_is_refused(name):
    tp.save(tp.WienerNet(), name)
    with Path(name).open("r+b") as file:
        file.seek(file.seek(0, os.SEEK_END) // 2)
        file.write(bytes(16))
    write_image("a.png", photo())
    assert "may be damaged" in run("denoise", "a.png", "--model", name, status=1).stderr
    assert names() == ["a.png", name]


def test_a_model_that_was_saved_without_checksums_still_loads():
    with torch.utils.serialization.config.patch("save.compute_crc32", False):
        tp.save(tp.NLM(patch_size=3), "plain.pt")
    assert tp.load("plain.pt").patch_size == 3


class Faulty(tp.Denoiser):
    takes_volumes = True

    def __init__(self, value):
        super().__init__()
        self.value = value

    def estimate(self, observation):
        return observation.image.index_fill(3, torch.tensor([5]), self.value)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [None, 15])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("frames", [1, 3])
def test_a_result_that_is_not_finite_is_an_error(value, sigma, frames):
    stack = np.stack([photo(seed=seed) for seed in range(3)])
    with pytest.raises(ValueError, match="the model Faulty returned NaN or infinite"):
        tp.denoise(stack, sigma, method=Faulty(value), frames=frames)


def test_a_deblurred_result_that_is_not_finite_is_an_error():
    with pytest.raises(ValueError, match="NaN or infinite"):
        tp.denoise(photo(), 15, method=tp.Deblur(Faulty(torch.nan), psf=tp.gaussian_psf(1.0)))


@pytest.mark.parametrize(("options", "changed"), [((), "SCI"), (("--extension", "err"), "ERR")])
def test_the_output_line_names_the_extensions_that_changed(options, changed):
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(photo(), name=name) for name in ("SCI", "ERR"))]).writeto("a.fits")
    result = run("denoise", "a.fits", "-o", "b.fits", *FAST, *options)
    assert f"denoised the extension {changed})" in result.stdout
    assert ("(ERR) are kept" in result.stderr) == (not options)
    assert [name for name in ("SCI", "ERR") if (fits.getdata("b.fits", name) != photo()).any()] == [changed]


def test_lists_of_extensions_as_people_type_them():
    typed = ["SCI,ERR", "1,2", "[SCI, 2]", "SCI,1,SCI,2", "1-1.E.SCI"]
    assert split_extensions(typed) == ["SCI", "ERR", "1", "2", "SCI, 2", "SCI,1", "SCI,2", "1-1.E.SCI"]
