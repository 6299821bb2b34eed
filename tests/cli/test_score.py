"""`torchpatch score` on folders, and on results that are noisier than their inputs."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio
from typer.testing import CliRunner

from torchpatch.cli import app
from torchpatch.io import write_image

CLEAN = np.tile(np.linspace(60, 190, 48), (40, 1)).round().astype(np.uint8)


def noisier(image, sigma, seed):
    return np.random.default_rng(seed).normal(image, sigma).round().clip(0, 255).astype(np.uint8)


@pytest.fixture(autouse=True)
def _in_a_folder_of_pairs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate("ab"):
        write_image(f"in/{name}.png", noisier(CLEAN, 10, seed))
        write_image(f"truth/{name}.png", CLEAN)
    write_image("out/a.tif", noisier(CLEAN, 1, 2))
    write_image("out/b_denoised.png", noisier(noisier(CLEAN, 10, 1), 5, 3))


def score(*arguments, status=0):
    result = CliRunner().invoke(app, ["score", *arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_folders_are_matched_by_name_and_give_the_figures_of_their_files():
    report = json.loads(score("in", "out", "--clean", "truth", "--json").stdout)
    pairs = [("in/a.png", "out/a.tif"), ("in/b.png", "out/b_denoised.png")]
    alone = [json.loads(score(*map(str, map(Path, pair)), "--clean", "truth/a.png", "--json").stdout) for pair in pairs]
    assert report["files"] == alone
    assert report["mean"]["w_score"] == pytest.approx(np.mean([each["w_score"] for each in alone]))
    assert alone[0]["psnr"] == pytest.approx(peak_signal_noise_ratio(CLEAN, noisier(CLEAN, 1, 2)))


def test_added_noise_is_called_so():
    lines = score("in", "out", "--map", "map.png").stdout.splitlines()
    assert ["noisier" in line for line in lines[1:4]] == [False, True, False]
    verdict = score("in/b.png", "out/b_denoised.png").stdout
    assert "noisier than its input" in verdict
    assert "looks like white noise" not in verdict


def test_one_folder_may_hold_all_three_and_names_stay_text():
    for role, image in {"noisy": noisier(CLEAN, 10, 0), "denoised": noisier(CLEAN, 2, 1), "clean": CLEAN}.items():
        write_image(f"=all/x_{role}.png", image)
    score("=all", "=all", "--clean", "=all", "--csv", "table.csv")
    (row,) = csv.DictReader(Path("table.csv").read_text(encoding="utf-8").splitlines())
    assert (Path(row["denoised"]), row["noisier"]) == (Path("'=all/x_denoised.png"), "False")
    assert "already exists" in score("in", "out", "--csv", "table.csv", status=1).stderr
    assert "one of the inputs" in score("in", "out", "--csv", "in/a.png", "--overwrite", status=1).stderr


def test_a_file_that_cannot_be_scored_is_named_and_spares_the_others():
    for name in ("in/alone.png", "in/twice.png", "out/twice.tif", "out/twice.bmp", "in/broken.png"):
        write_image(name, CLEAN)
    Path("out/broken.png").write_bytes(b"nothing")
    result = score("in", "out", status=1)
    assert "Mean of 2" in result.stdout
    assert all(cause in result.stderr for cause in ("alone.png: has no file", "matches both", "broken.png: is not"))
    assert "must be one too" in score("in", "out/a.tif", status=1).stderr
