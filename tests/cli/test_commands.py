import json
import re
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from typer.testing import CliRunner

import torchpatch as tp
from tests.support.files import photo, png_bytes, random_pixels, rms
from torchpatch import progress
from torchpatch.cli import app
from torchpatch.io import read_image, write_image

FAST = ("--method", "nlm", "--sigma", "15")


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_photo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image("photo.png", photo())


def run(*arguments, status=0):
    result = CliRunner().invoke(app, arguments, catch_exceptions=False, env={"COLUMNS": "200"})
    assert result.exit_code == status, result.output
    return result


def run_main(before, *arguments):
    """Run the real entry point in a new process, which fails if torch is imported."""
    script = f"import sys; sys.modules['torch'] = None\n{before}\nfrom torchpatch.cli import main; main()"
    return subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=False)


def names(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def pixels(name):
    return read_image(name).pixels


def test_with_no_options_the_result_goes_beside_the_input_and_the_noise_is_one_line():
    lines = run("denoise", "photo.png").stdout.splitlines()
    assert lines[0].startswith("photo.png -> photo_denoised.png (wiener-net")
    assert lines[1:] == [f"  noise: {tp.NoiseModel.estimate(torch.from_numpy(photo()).float()[None])}"]
    np.testing.assert_array_equal(Image.open("photo_denoised.png"), tp.denoise(photo()))


def test_options_reach_the_denoiser():
    threads = torch.get_num_threads()
    options = ("--method", "nlm", "--strength", "0.5", "--tile-size", "32", "--threads", "1", "--device", "cpu")
    assert "scaled by 0.5" in run("denoise", "photo.png", "-o", "new/out.tif", *options).stdout
    assert torch.get_num_threads() == 1
    torch.set_num_threads(threads)
    expected = tp.denoise(photo(), method="nlm", strength=0.5, tile_size=32)
    np.testing.assert_array_equal(tifffile.imread("new/out.tif"), expected)


@pytest.mark.parametrize("sigma", [(), ("--sigma", "15")])
def test_tune_changes_the_settings_and_prints_them(sigma):
    run("denoise", "photo.png", "-o", "plain.png", "--method", "nlm", *sigma)
    assert (
        "tuned: bandwidth" in run("denoise", "photo.png", "-o", "tuned.png", "--method", "nlm", "--tune", *sigma).stdout
    )
    assert 0 < rms(pixels("tuned.png"), pixels("plain.png")) < rms(pixels("tuned.png"), photo())


@pytest.mark.parametrize(
    ("name", "shape", "dtype"), [("a.png", (9, 8, 4), "u2"), ("a.tif", (2, 9, 8), "f4"), ("a.npy", (2, 1, 9, 8), ">i4")]
)
def test_sigma_0_returns_the_file(name, shape, dtype):
    write_image(name, image := random_pixels(shape, dtype))
    run("denoise", name, "--sigma", "0", "-o", "out/")
    np.testing.assert_array_equal(pixels(f"out/{name}"), image, strict=True)


def test_every_page_is_denoised_whatever_its_size():
    for page in (pages := [photo(), photo(20, 30, 3), photo(seed=1)]):
        tifffile.imwrite("a.ome.tif", page, append=True, ome=False)
    run("denoise", "a.ome.tif", *FAST)
    for result, page in zip(read_image("a_denoised.ome.tif").pages, pages, strict=True):
        np.testing.assert_array_equal(result, tp.denoise(page, 15, method="nlm"))


def test_names_print_as_typed_and_a_misnamed_png_stays_lossless():
    Path("photo.png").rename(name := "[bold]é :smile: 1.JPG")
    assert f"./{name} -> [bold]é :smile: 1_denoised.JPG" in run("denoise", f"./{name}", *FAST).stdout
    assert Image.open("[bold]é :smile: 1_denoised.JPG").format == "PNG"
    assert run("denoise", "a\x1b[2J\n.png", status=1).stderr == "error: a\\x1b[2J\\n.png: No such file or directory\n"


def test_each_bad_file_gets_one_line_and_the_rest_are_done():
    Path("cut.png").write_bytes(Path("photo.png").read_bytes()[:200])
    Path("empty.tif").touch()
    Path("text.jpg").write_text("hello")
    Path("nothing").mkdir()
    np.save("row.npy", np.ones(9))
    causes = {"nothing": "no images", "cut.png": "truncated", "empty.tif": "empty", "text.jpg": "not an image"}
    causes |= {"gone.png": "No such file", "row.npy": "rows and columns"}
    lines = run("denoise", *causes, "photo.png", "-o", "out", *FAST, status=1).stderr.splitlines()
    for line, (name, cause) in zip(lines, causes.items(), strict=True):
        assert re.match(f"error: {name}: .*{cause}", line)
    assert names("out") == ["photo.png"]


def test_a_folder_skips_other_files_and_earlier_results():
    Path("notes.txt").write_text("hello")
    run("denoise", ".", *FAST)
    run("denoise", ".", "photo.png", "--overwrite", *FAST)
    assert names() == ["notes.txt", "photo.png", "photo_denoised.png"]


def test_inputs_with_one_name_get_different_outputs():
    sources = {"a/x.png": "x.png", "b/X.png": "X_3.png", "b/x_2.png": "x_2.png"}
    for seed, source in enumerate(sources):
        write_image(source, photo(seed=seed))
    run("denoise", "a", "b", "-o", "out", "--sigma", "0", "--overwrite")
    for source, target in sources.items():
        np.testing.assert_array_equal(pixels(f"out/{target}"), pixels(source))


def test_nothing_is_overwritten_unasked():
    Path("photo_denoised.png").write_bytes(b"old")
    Path("link.png").symlink_to("photo.png")
    assert "already exists" in run("denoise", "photo.png", *FAST, status=1).stderr
    for output in ("photo.png", "link.png", "."):
        assert "is the input" in run("denoise", "photo.png", "-o", output, *FAST, status=1).stderr
    assert (Path("photo_denoised.png").read_bytes(), rms(pixels("photo.png"), photo())) == (b"old", 0)
    run("denoise", "photo.png", "-o", "photo.png", "--overwrite", *FAST)
    assert rms(pixels("photo.png"), photo()) > 10


def test_one_input_never_replaces_another():
    write_image("photo_denoised.png", other := photo(seed=1))
    result = run("denoise", "photo.png", "photo_denoised.png", "--overwrite", *FAST, status=1)
    assert "one of the inputs" in result.stderr
    np.testing.assert_array_equal(pixels("photo_denoised.png"), other)


def test_losses_are_named():
    write_image("deep.png", photo().astype("u2"))
    assert "JPEG would lose the depth" in run("denoise", "deep.png", "-o", "a.jpg", status=1).stderr
    Image.fromarray(photo()).save("print.png", dpi=(300, 300))
    result = run("denoise", "print.png", "-o", "a.npy", *FAST)
    assert result.stderr == "warning: a.npy: NPY cannot hold the resolution\n"


def test_a_sigma_on_the_wrong_scale_gets_a_warning():
    assert "own units" in run("denoise", "photo.png", "--method", "nlm", "--sigma", "0.1").stderr


@pytest.mark.slow
def test_blur_and_psf():
    np.save("psf.npy", 7 * tp.gaussian_psf(1.0).numpy())
    assert "(deblur" in run("denoise", "photo.png", "-o", "blur.png", "--blur", "1").stdout
    run("denoise", "photo.png", "-o", "psf.png", "--psf", "psf.npy")
    expected = tp.denoise(photo(), psf=tp.gaussian_psf(1.0))
    assert max(rms(pixels(name), expected) for name in ("blur.png", "psf.png")) < 0.1
    np.save("zero.npy", np.zeros((3, 3)))
    assert "psf" in run("denoise", "photo.png", "--psf", "zero.npy", status=1).stderr.lower()


def test_mask_and_error_map():
    valid = np.ones((48, 56), bool)
    valid[20:24, 10:14] = False
    Image.fromarray(valid).save("mask.png")
    options = ("--sigma", "15", "--mask", "mask.png", "--overwrite")
    assert "16 missing pixels" in run("denoise", "photo.png", *options, "--error-map", "error.tif").stdout
    np.testing.assert_array_equal(pixels("photo_denoised.png"), tp.denoise(photo(), 15, mask=valid, method="cawf"))
    error = tifffile.imread("error.tif")
    assert 0.25 < error.mean() / rms(pixels("photo_denoised.png"), photo(sigma=0)) ** 2 < 4
    assert error[~valid].mean() > error[valid].mean()
    white = re.search(r"to (\S+) in white", run("denoise", "photo.png", *options, "--error-map", "error.png").stdout)[1]
    assert np.median(np.abs(pixels("error.png") / 255 * float(white) - np.sqrt(error))) < 0.1
    for target in ("photo.png", "mask.png", "photo_denoised.png"):
        assert target in run("denoise", "photo.png", *options, "--error-map", target, status=1).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--sigma -1", "at least 0"),
        ("--strength nan", "finite"),
        ("--method bm3d", "cascade-net"),
        ("--method nlm --blur 1", "nlm cannot handle --blur"),
        ("--blur 1 --psf photo.png", "not both"),
        ("--device abacus", "abacus cannot be used"),
        ("--device meta", "meta cannot be used"),
        ("other.png --error-map e.tif", "needs one input"),
    ],
)
def test_bad_options_are_usage_errors(options, message):
    assert message in run("denoise", "photo.png", *options.split(), status=2).stderr
    assert names() == ["photo.png"]


@pytest.mark.slow
def test_help_and_the_pixel_limit_do_not_load_torch():
    assert "denoise" in run_main("", "--help").stdout
    Path("huge.png").write_bytes(png_bytes(50_000, 50_000, b""))
    result = run_main("", "denoise", "huge.png")
    assert result.returncode == 1
    assert re.fullmatch("error: huge.png: .* limit of 1,000,000,000 .*\n", result.stderr)
    assert "limit of 100 " in run("denoise", "photo.png", "--max-pixels", "100", status=1).stderr


@pytest.mark.slow
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143)])
def test_a_signal_during_the_write_leaves_only_the_old_file(name, status):
    before = f"""
import os, signal
from torchpatch.cli.denoise import _Run
from torchpatch.io import write_image
signal.signal(signal.SIGINT, signal.default_int_handler)
_Run.do = lambda _, job, picture: write_image(job.target, picture, overwrite=True)  # spares loading torch
os.fsync = lambda _: signal.raise_signal(signal.{name})
"""
    Path("photo_denoised.png").write_bytes(b"old")
    result = run_main(before, "denoise", "photo.png", "--overwrite")
    assert (result.returncode, result.stderr.strip()) == (status, "")
    assert (names(), Path("photo_denoised.png").read_bytes()) == (["photo.png", "photo_denoised.png"], b"old")


def test_the_progress_bar_shows_on_a_terminal_only(monkeypatch, capsys):
    def work():
        with progress.progress_bar("[red]a.png", 4) as advance:
            advance(1)
            for thread in threading.enumerate():
                if isinstance(thread, threading.Timer):
                    thread.join()
        return capsys.readouterr().err

    monkeypatch.setattr(progress, "_SECONDS_BEFORE_SHOWING", 0)
    for variable in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(variable, raising=False)
    assert work() == ""
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert re.search(r"\[red\]a\.png.*25%", work())


def test_score():
    write_image("clean.png", clean := photo(sigma=0))
    write_image("deep.png", clean.astype("u2") * 257)
    write_image("float.tif", clean.astype("f4"))
    write_image("flat.png", np.full_like(clean, 100))
    expected = tp.WScore()(*(torch.from_numpy(image)[None].float() for image in (clean, photo()))).item()
    for name in ("clean.png", "deep.png", "float.tif"):
        figures = json.loads(run("score", "photo.png", name, "--json").stdout)
        assert (figures["w_score"], figures["residual_rms"]) == pytest.approx((expected, rms(clean, photo())), rel=1e-4)
    assert "looks like white noise" in run("score", "photo.png", "clean.png").stdout
    assert "nothing was removed" in run("score", "photo.png", "photo.png").stdout
    assert "detail was lost" in run("score", "photo.png", "flat.png", "--map", "map.png").stdout
    assert pixels("map.png").std() > 20
    assert "already exists" in run("score", "photo.png", "flat.png", "--map", "map.png", status=1).stderr


def test_score_says_why_it_cannot():
    write_image("tiny.png", photo(8, 9))
    assert "is 56×48 with 1 channel(s) but tiny.png is 9×8" in run("score", "photo.png", "tiny.png", status=1).stderr
    assert "15" in run("score", "tiny.png", "tiny.png", status=1).stderr


@pytest.mark.slow
def test_demo_reports_true_figures_and_keeps_earlier_pictures():
    from skimage.data import astronaut

    write_image("torchpatch-demo/noisy.png", photo())
    before, after = map(float, re.search(r"(\S+) dB -> (\S+) dB", run("demo", "--method", "nlm").stdout).groups())
    assert names("torchpatch-demo") == ["before_after_2.png", "denoised_2.png", "noisy.png", "noisy_2.png"]
    measured = 20 * np.log10(255 / rms(pixels("torchpatch-demo/denoised_2.png"), astronaut()))
    assert before + 7 < after == pytest.approx(measured, abs=0.01)


def test_a_missing_extra_is_one_line_with_the_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert re.fullmatch(r"error: matplotlib .*torchpatch\[plot\].*\n", run("demo", status=1).stderr)
