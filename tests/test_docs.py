"""Every example in the README and the manual runs. A page's blocks share their variables, in order."""

import argparse
import os
import re
import runpy
import shlex
import shutil
import tomllib
import warnings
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

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|console|yaml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in MANUAL if BLOCK.search(page.read_text("utf-8"))]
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
        elif language == "yaml":
            Path("example.yaml").write_text(code, encoding="utf-8")
            run_command("torchpatch train fit --config example.yaml")
        else:
            for line in code.replace("\\\n", " ").splitlines():
                run_command(line)


def blocks(language):
    found = (re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S) for page in MANUAL)
    return [block for each in found for block in each]


def test_no_block_is_in_a_language_that_goes_unchecked():
    fences = (re.findall(r"^ *```.*", page.read_text("utf-8"), re.MULTILINE) for page in MANUAL)
    assert {fence for each in fences for fence in each[::2]} <= {
        f"```{language}" for language in ("python", "console", "sh", "yaml", "text")
    }


def parse_only(parser):
    assert not parser.parse_known_args()[1]
    raise SystemExit("parsed")


@pytest.mark.parametrize(
    "command", [each for block in blocks("sh") for each in re.split(r"&&|(?<!\\)\n", block) if each]
)
def test_set_up_and_long_jobs_name_real_extras_files_and_options(command, monkeypatch):
    words = shlex.split(command.replace("\\\n", " ").replace("$name", "cascade"), comments=True)
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    assert {name for names in re.findall(r"\[(.*?)]", command) for name in names.split(",")} <= set(extras)
    assert all((ROOT / word).exists() for word in words if word.startswith(("configs/", "docs/", "tests/")))
    if words[:2] == ["python", "-m"] and words[2] != "train":  # that one has Lightning's own parser
        monkeypatch.setattr("sys.argv", words[2:])
        monkeypatch.setattr(argparse.ArgumentParser, "parse_args", parse_only)
        with pytest.raises(SystemExit, match="parsed"), warnings.catch_warnings(action="ignore"):
            runpy.run_module(words[2], run_name="__main__")


def test_links_between_the_pages_lead_somewhere():
    """MkDocs checks those within the manual."""
    for page in (ROOT / "README.md", ROOT / "CHANGELOG.md"):
        for path, anchor in re.findall(r"]\(([\w/.-]+)#?([\w-]*)\)", page.read_text("utf-8")):
            assert (ROOT / path).exists()
            assert not anchor or re.search(f"(?im)^#+ {anchor.replace('-', '.')}$", (ROOT / path).read_text("utf-8"))


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: torchpatch\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert set(listed) >= set(tp.__all__)
