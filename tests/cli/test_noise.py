"""`torchpatch noise`, and `denoise` with `--noise` and `--stripes`."""

import numpy as np
import pytest
import tifffile
import torch
from typer.testing import CliRunner

import torchpatch as tp
from tests.support.files import photo, rms
from torchpatch.cli import app
from torchpatch.io import read_image, write_image
from torchpatch.noise.magnitudes import KINDS
from torchpatch.pipeline.methods import NOISES

pytestmark = pytest.mark.usefixtures("in_a_folder")
RAMP = np.tile(np.linspace(60, 190, 128), (96, 1))


def run(line, status=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False, env={"COLUMNS": "200"})
    assert result.exit_code == status, result.output
    return result


def noisy_ramp(seed, sigma=15):
    return np.random.default_rng(seed).normal(RAMP, sigma).round().clip(0, 255).astype("u1")


def level(model):
    return model.sigma_map(torch.full((len(model), 1, 8, 8), 128.0)).mean((1, 2, 3)).tolist()


@pytest.mark.slow
def test_a_model_is_printed_plotted_stored_and_used():
    write_image("flats/a.png", noisy_ramp(0))
    write_image("flats/b.png", noisy_ramp(1)[:80])
    output = run("noise flats -o camera.pt --plot camera.png").stdout
    model = tp.load("camera.pt")
    assert output.startswith(f"2 files: {model}\n")
    assert level(model) == pytest.approx([15], rel=0.07)
    assert read_image("camera.png").pixels.std() > 20
    write_image("photo.png", photo())
    assert "as given" in run("denoise photo.png --noise camera.pt --method nlm").stdout
    result = read_image("photo_denoised.png").pixels
    np.testing.assert_array_equal(result, tp.denoise(photo(), noise=model, method="nlm"))
    assert rms(result, photo(sigma=0)) < 8


def test_each_channel_of_a_hyperstack_has_its_own_entry():
    pages = np.array(
        [[noisy_ramp(2 * time + channel, sigma) for channel, sigma in enumerate((4, 15))] for time in range(2)]
    )
    tifffile.imwrite("a.tif", pages, imagej=True, metadata={"axes": "TCYX"})
    assert "a.tif, stack 2: sigma" in run("noise a.tif -o a.pt").stdout
    assert level(tp.load("a.pt")) == pytest.approx([4, 15], rel=0.08)
    run("denoise a.tif --noise a.pt --method nlm")
    errors = (tifffile.imread("a_denoised.tif") - RAMP).std((0, 2, 3))
    assert (errors < [2, 6]).all()


def test_kinds_and_stripes_reach_the_pipeline_and_what_was_done_is_said():
    assert tuple(KINDS) == NOISES
    rng = np.random.default_rng(0)
    striped = (noisy_ramp(0, 8) + rng.normal(0, 8, 128)).round().astype("u1")
    write_image("striped.png", striped)
    assert "--stripes columns" in run("denoise striped.png -o plain.png --method nlm").stderr
    assert "noise: Rician" in run("denoise striped.png --stripes columns --noise rician --method nlm").stdout
    expected = tp.denoise(striped, stripes="columns", noise="rician", method="nlm")
    np.testing.assert_array_equal(read_image("striped_denoised.png").pixels, expected)
    run("noise striped.png --stripes columns -o rest.pt")
    assert level(tp.load("rest.pt")) == pytest.approx([8], rel=0.1)
    peppered = noisy_ramp(0, 5)
    peppered.flat[rng.choice(peppered.size, 400, replace=False)] = [0, 255] * 200
    write_image("peppered.png", peppered)
    assert "replaced 400 pixels of salt and pepper" in run("denoise peppered.png --method nlm").stdout


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("denoise a.png --noise rice", 2, "must be one of rician"),
        ("denoise a.png --noise noise.pt --sigma 3", 2, "use --strength"),
        ("denoise a.png --noise nlm.pt", 1, "goes with --model"),
        ("denoise a.png --model noise.pt", 1, "goes with denoise --noise"),
        ("denoise a.png --noise a.png", 1, "is not a file from torchpatch.save"),
        ("denoise a.png --noise noise.pt -o noise.pt --overwrite", 1, "noise.pt"),
        ("noise a.png -o a.png --overwrite", 1, "is one of the inputs"),
        ("noise a.png -o noise.pt", 1, "already exists"),
        ("noise a.png -o b.png --plot b.png", 1, "cannot be both"),
        ("noise a.png deep.png -o new.pt", 1, "one model cannot serve both"),
    ],
)
def test_a_mistake_is_named_and_costs_no_file(line, status, words, tmp_path):
    write_image("a.png", photo())
    write_image("deep.png", photo().astype("u2"))
    tp.save(tp.NLM(), "nlm.pt")
    tp.save(tp.NoiseModel.estimate(torch.from_numpy(photo()).float()[None]), "noise.pt")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert words in run(line, status).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
