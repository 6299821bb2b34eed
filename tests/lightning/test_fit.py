"""`torchpatch train`, its configs, and DDP."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from typer.testing import CliRunner

import torchpatch as tp
from tests.support import two_processes
from tests.support.images import add_noise, scene
from torchpatch.cli import app
from torchpatch.io import read_image, write_image
from torchpatch.lightning import DenoisingModule
from torchpatch.lightning.cli import main
from torchpatch.lightning.config_files import SHIPPED

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval|args parameter)"),
]
ROOT = Path(__file__).parents[2]
SMALL = [
    "--data.batch_size=2",
    "--data.steps_per_epoch=2",
    "--data.validation_size=48",
    "--trainer.accelerator=cpu",
    "--trainer.default_root_dir=runs",
    "--trainer.enable_progress_bar=false",
    "--trainer.enable_model_summary=false",
    "--trainer.num_sanity_val_steps=0",
]
CONFIG = """\
# Größe: a comment outside ASCII
model:
  model: {class_path: torchpatch.lightning.ResidualCNN, init_args: {width: 2, depth: 2}}
data:
  clean_dir: in
  crop_size: 16
"""


@pytest.fixture(autouse=True)
def _workspace(tmp_path, monkeypatch):
    """An empty folder with five images in `in` and `config.yaml`. Lightning leaves its seed in the environment."""
    monkeypatch.chdir(tmp_path)
    for index, image in enumerate(add_noise(scene(24, 24, batch=5), 0.05)):
        write_image(f"in/{index}.png", image)
    Path("config.yaml").write_text(CONFIG, encoding="utf-8")
    with mock.patch.dict(os.environ):
        yield


def fit(*arguments, config="config.yaml", steps=2):
    main(["fit", f"--config={config}", *SMALL, f"--trainer.max_steps={steps}", *arguments])


def checkpoint(run):
    return Path(f"runs/lightning_logs/version_{run}/checkpoints/last.ckpt")


def weights(run):
    return DenoisingModule.load_from_checkpoint(checkpoint(run)).state_dict()


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
def test_every_config_trains_on_the_samples(config):
    fit(config=config)
    state = torch.load(checkpoint(0), weights_only=True)
    assert state["global_step"] == 2
    moments = [entry["exp_avg"] for entry in state["optimizer_states"][0]["state"].values()]
    assert all(moment.isfinite().all() for moment in moments)
    assert any(moment.any() for moment in moments)


@pytest.mark.parametrize("name", SHIPPED)
def test_a_clone_has_a_plain_copy_of_each_shipped_config(name):
    copy = ROOT / "configs" / f"{name}.yaml"
    assert not copy.is_symlink()  # on Windows, Git writes a link as a file that holds its target's name
    assert copy.read_text() == SHIPPED[name].read_text()
    assert "class_path: train." not in copy.read_text()


def test_the_command_trains_a_shipped_config_in_colour_and_denoise_takes_the_result():
    for index, image in enumerate(add_noise(scene(24, 24, channels=3, batch=2), 0.05)):
        write_image(f"colour/{index}.png", image)
    options = ["--data.clean_dir", "colour", "--data.channels", "3", "--data.crop_size=16", "--trainer.max_steps=2"]
    run = CliRunner().invoke(app, ["train", "fit", "--config", "cnn", *options, *SMALL])
    assert run.exit_code == 0, run.output
    assert f"--model {checkpoint(0)}" in run.output
    model = tp.load(checkpoint(0))
    assert model.channels == 3
    run = CliRunner().invoke(app, ["denoise", "colour/0.png", "-o", "out.png", "--model", str(checkpoint(0))])
    assert run.exit_code == 0, run.output
    np.testing.assert_array_equal(read_image("out.png"), tp.denoise(read_image("colour/0.png"), method=model))
    with pytest.raises(SystemExit, match="does not fit this config"):
        main(
            ["predict", "--config=cnn", f"--ckpt_path={checkpoint(0)}", "--data.noisy_dir=in", "--output_dir=o", *SMALL]
        )


def test_an_unknown_config_is_answered_with_the_shipped_ones():
    with pytest.raises(SystemExit, match=r"cnnn is neither a file nor .* cnn, .*real_pairs"):
        fit(config="cnnn")


def test_a_config_may_name_a_class_beside_it_or_start_from_a_saved_model(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("my_filter.py").write_text("import torchpatch\nclass MyFilter(torchpatch.NLM): ...")
    Path("own.yaml").write_text(
        "model: {model: {class_path: my_filter.MyFilter}}\ndata: {clean_dir: in, crop_size: 16}"
    )
    fit(config="own.yaml")
    start = f"{{class_path: torchpatch.load, init_args: {{path: {checkpoint(0)}}}}}"
    fit(f"--model.model={start}", "--model.scalar_learning_rate=0", config="own.yaml")
    assert type(tp.load(checkpoint(1))).__name__ == "MyFilter"
    assert tp.load(checkpoint(1)).bandwidth == tp.load(checkpoint(0)).bandwidth != tp.NLM().bandwidth


def test_a_released_run_resumes_from_its_config():
    with zipfile.ZipFile(ROOT / "tests" / "release" / "0.1.0.zip") as release:
        release.extractall("old", ["config.yaml", "last.ckpt"])
    Path("in").rename("clean")
    main(["fit", "--config=old/config.yaml", "--ckpt_path=old/last.ckpt", "--trainer.max_epochs=2"])
    state = torch.load(checkpoint(0), weights_only=True)
    assert state["global_step"] == 4
    assert {entry["step"].item() for entry in state["optimizer_states"][0]["state"].values()} == {4}


def test_a_run_that_dies_resumes_to_the_same_weights_and_no_run_overwrites_another():
    fit(steps=6)
    first, step = checkpoint(0).read_bytes(), DenoisingModule.training_step

    def die_in_the_fourth_step(module, batch, batch_idx):
        if module.global_step == 3:
            raise MemoryError
        return step(module, batch, batch_idx)

    with mock.patch.object(DenoisingModule, "training_step", die_in_the_fourth_step), pytest.raises(MemoryError):
        fit(steps=6)
    assert torch.load(checkpoint(1), weights_only=True)["global_step"] == 2
    main(["fit", "--config=runs/lightning_logs/version_1/config.yaml", f"--ckpt_path={checkpoint(1)}"])
    torch.testing.assert_close(weights(2), weights(0), rtol=0, atol=0)
    assert checkpoint(0).read_bytes() == first
    assert checkpoint(1).exists()


def test_with_no_logger_a_second_run_is_refused():
    fit("--trainer.logger=false")
    with pytest.raises(SystemExit, match="change default_root_dir"):
        fit("--trainer.logger=false")


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_a_config_saved_on_windows(encoding, newline):
    Path("config.yaml").write_text(CONFIG.split("\n", 1)[1], encoding=encoding, newline=newline)
    fit()
    assert DenoisingModule.load_from_checkpoint(checkpoint(0)).model.width == 2


def test_a_config_in_a_legacy_encoding_is_told_its_line():
    Path("config.yaml").write_text(f"\n{CONFIG}", encoding="cp1252")
    with pytest.raises(SystemExit, match="line 2: is not UTF-8"):
        fit()


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("crop_size", "crop_sise", "crop_sise"),
        ("width", "widht", "widht"),
        ("data:", "dta:", "dta"),
        ("crop_size: 16", "crop_size:\xa016", "line 6 (crop_size:<no-break space>16)"),
        ("  crop_size", "\xa0\xa0crop_size", "<no-break space>crop_size"),
        ("crop_size", "crop_size\u200b", "crop_size<zero width space>"),
        ("clean_dir: in", "clean_dir:\xa0in", "line 5 (clean_dir:<no-break space>in)"),
        (CONFIG, "# empty", "holds no settings"),
        ("data:", "  losses: {msee: 1}\ndata:", "msee"),
        ("clean_dir: in", "clean_dir: out", "out: No such file"),
        ("crop_size: 16", "crop_size: [16", "config.yaml"),
    ],
)
def test_a_mistake_gets_one_short_message(old, new, named, capsys):
    Path("config.yaml").write_text(CONFIG.replace(old, new), encoding="utf-8")
    with pytest.raises(SystemExit) as stop:
        fit()
    message = stop.value.code
    assert named in message
    assert message.startswith("error: ")
    assert len(message) < 300
    assert "usage" not in capsys.readouterr().err


def test_prediction_takes_only_weights_from_a_checkpoint(monkeypatch):
    fit()
    Path("not_ours.py").write_text("class Net: ...")
    monkeypatch.syspath_prepend(".")
    state = torch.load(checkpoint(0), weights_only=True)
    torch.save(state | {"hyper_parameters": {"_class_path": "not_ours.Net"}}, checkpoint(0))
    arguments = ["predict", "--config=config.yaml", f"--ckpt_path={checkpoint(0)}", "--data.noisy_dir=in", *SMALL]
    with pytest.raises(SystemExit, match="needs --output_dir"):
        main(arguments)
    main([*arguments, "--data.sigma=100", "--output_dir=out"])
    assert "not_ours" not in sys.modules
    expected = DenoisingModule.load_from_checkpoint(checkpoint(0))(read_image("in/3.png").to_tensor(), 100 / 255)
    torch.testing.assert_close(read_image("out/3.png").to_tensor(), expected.clamp(0, 1), rtol=0, atol=0.51 / 255)


def test_prediction_does_not_take_the_training_sigma_for_that_of_new_files():
    write_image("new/a.png", add_noise(scene(64, 64), 0.05)[0])
    fit("--data.sigma=[10, 50]", config="nlm_whiteness")
    run = ["--config=runs/lightning_logs/version_0/config.yaml", f"--ckpt_path={checkpoint(0)}"]
    main(["predict", *run, "--data.noisy_dir", "new", "--output_dir=out"])
    expected = tp.denoise(read_image("new/a.png"), method=tp.load(checkpoint(0)))
    np.testing.assert_array_equal(read_image("out/a.png"), expected)


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and names Linux's loopback interface")
def test_two_processes_equal_one_on_sets_that_divide_unevenly(tmp_path):
    two_processes.run(tmp_path, 1)
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "tests.support.two_processes", str(tmp_path)]
    subprocess.run(command, cwd=ROOT, env=os.environ | loopback, check=True, timeout=600)
    torch.testing.assert_close(*(torch.load(f"{count}.pt", weights_only=True) for count in (1, 2)))
    assert sorted(path.name for path in Path("out2").iterdir()) == [f"{index}.png" for index in range(5)]
    for path in Path("out2").iterdir():
        np.testing.assert_allclose(read_image(path), read_image(Path("out1", path.name)).pixels.astype(int), atol=1)
