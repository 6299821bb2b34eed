"""Every example in the README and the manual runs. A page's blocks share their variables, in order."""

import os
import re
import shlex
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from typer.testing import CliRunner

import torchpatch as tp
from tests.support.images import add_noise, scene
from torchpatch.cli import app
from torchpatch.io import write_image
from train.cli import main as train

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]
BRIEFLY = ["--trainer.max_steps=2", "--data.steps_per_epoch=2", "--data.batch_size=2", "--trainer.accelerator=cpu"]


@pytest.fixture(autouse=True)
def _readers_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    photo = add_noise(scene(100, 100, 3), 0.05)[0]
    for name in ("photo.jpg", "scans/first.png", "scans/second.png", "my_images/first.png", "my_images/second.png"):
        write_image(name, photo)
    for index in range(2):
        write_image(f"clean/{index}.png", scene(100, 100, 3)[0])
        write_image(f"noisy/{index}.png", photo)
    write_image("valid.png", np.tri(100, k=90))
    with mock.patch.dict(os.environ):  # Lightning leaves its seed there
        yield


def run_command(line):
    match shlex.split(line, comments=True):
        case ["torchpatch", *arguments]:
            arguments += BRIEFLY if arguments[0] == "train" else []
            result = CliRunner().invoke(app, arguments)
            assert result.exit_code == 0, result.output
        case ["python", "-m", "train", *arguments]:
            train([*arguments, *BRIEFLY])
        case _:
            pytest.fail(f"cannot run {line!r}: set-up and long jobs belong in an sh block")


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval|args parameter|training batches)")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page):
    variables = {"__name__": page.stem}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page, "exec"), variables)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                run_command(line)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: torchpatch\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert set(listed) >= set(tp.__all__)
