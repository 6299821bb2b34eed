"""What users stored or wrote with a release keeps working. tests/release holds what each release produced."""

import io
import json
import pickle
import subprocess
import sys
import zipfile
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest
import torch

import torchpatch as tp
from tests.release import record, record_c9ddcb3
from torchpatch.lightning import BandwidthCNN, DenoisingModule, ResidualCNN
from torchpatch.noise import safeguards
from torchpatch.old_paths import MOVED

RELEASE = zipfile.Path(Path(record.__file__).with_name("0.1.0.zip"))
SECOND_RELEASE = zipfile.Path(Path(record.__file__).with_name("c9ddcb3.zip"))
INTERFACES = [json.loads((release / "interface.json").read_text()) for release in (RELEASE, SECOND_RELEASE)]
CORRECTED_DEFAULTS = {("torchpatch.tune", "loss"): "None"}  # the denoiser chooses, since "whiteness" harms some

WIENER = {"rho": ((), 0.7311), "alpha": ((), 2.7183), "distance_offset": ((), 1.0)}
CASCADE = {
    "ridge": ((6, 2), 2.2066),
    "gain": ((6, 2), 1.4621),
    "keep": ((5, 2), 0.7311),
    "step": ((5, 2), 1.4621),
    "smoothing": ((2,), 0.7311),
    "residual": ((2,), 0.4621),
    "chroma": ((6, 2), 1.2311),
}
# Each tunable's shape, and its natural value when 1 is stored.
STORED = {
    tp.NLM: {"bandwidth": ((), 2.7183)},
    tp.NLMWeights: {"bandwidth": ((), 2.7183)},
    tp.AdaptiveNLM: {"bandwidth": ((), 2.7183)},
    tp.CAWF: WIENER,
    tp.CAWFWeights: WIENER,
    tp.AWF: {"rho": WIENER["rho"]},
    tp.RCR: {"correlation_weight": ((), 1.0)},
    tp.Cascade: CASCADE,
}


@pytest.mark.parametrize("kind", STORED)
def test_stored_scalars_keep_their_meaning(kind):
    module = kind()
    module.load_state_dict({f"raw_{name}": torch.ones(shape) for name, (shape, _) in STORED[kind].items()})
    for name, (shape, natural) in STORED[kind].items():
        torch.testing.assert_close(getattr(module, name), torch.full(shape, natural), rtol=1e-3, atol=0)


@pytest.mark.parametrize(("kind", "count"), [(tp.CascadeNet, 103_564), (ResidualCNN, 7265), (BandwidthCNN, 4946)])
def test_networks_keep_their_size(kind, count):
    assert sum(value.numel() for value in kind().state_dict().values()) == count


def test_a_checkpoint_of_format_1(tmp_path):
    options = {
        "model": {"class": "NLM", "options": {"patch_size": 3, "distance": "wdm"}},
        "losses": {"mapping": {"sure": 2.0}},
    }
    stored = {"format": 1, "options": options, "foreign": {}}
    torch.save({"torchpatch": stored, "state_dict": {"model.raw_bandwidth": torch.tensor(0.0)}}, tmp_path / "1.ckpt")
    module = DenoisingModule.load_from_checkpoint(tmp_path / "1.ckpt")
    assert (module.model.patch_size, module.model.distance, module.model.bandwidth.item()) == (3, "wdm", 1.0)
    assert module.losses == {"sure": 2.0}


def released(name, release=RELEASE):
    content = (release / name).read_bytes()
    return pickle.loads(content) if name.endswith(".pickle") else torch.load(io.BytesIO(content), weights_only=True)


def assert_as_released(result, name, release=RELEASE):
    torch.testing.assert_close(result, released("results.pt", release)[name], rtol=1e-4, atol=1e-4)


@pytest.fixture
def data():
    return released("inputs.pt") | {"noise": released("NoiseModel.pickle")}


@pytest.mark.parametrize("name", record.CASES)
def test_a_pickle_and_a_state_dict_give_the_released_result(name, data, monkeypatch):
    # Giving a bright source its flux back corrects the released result, by up to 0.01.
    monkeypatch.setattr(safeguards, "_LEAST_SOURCE", float("inf"))
    build, use = record.CASES[name]
    rebuilt = build()
    rebuilt.load_state_dict(released(f"{name}.state.pt"))
    for module in (released(f"{name}.pickle"), rebuilt):
        assert repr(module)
        with torch.no_grad():
            assert_as_released(use(module, data), name)


@pytest.mark.parametrize("name", ["Blind", "Blind_function"])
def test_giving_back_flux_keeps_a_pickle_near_its_released_result(name, data):
    with torch.no_grad():
        result = record.CASES[name][1](released(f"{name}.pickle"), data)
    torch.testing.assert_close(result, released("results.pt")[name], rtol=0, atol=0.02)


SECOND_CASES = record_c9ddcb3.CASES | {name: (build, record.denoise) for name, build in record_c9ddcb3.ADAPTED.items()}


@pytest.mark.parametrize("name", SECOND_CASES)
def test_every_stored_form_of_the_second_release_gives_its_result(name, tmp_path):
    build, use = SECOND_CASES[name]
    data = released("inputs.pt", SECOND_RELEASE) | {"noise": released("NoiseModel.pickle", SECOND_RELEASE)}
    rebuilt = build()
    rebuilt.load_state_dict(released(f"{name}.state.pt", SECOND_RELEASE))
    (tmp_path / "model.pt").write_bytes((SECOND_RELEASE / f"{name}.saved.pt").read_bytes())
    for module in (released(f"{name}.pickle", SECOND_RELEASE), rebuilt, tp.load(tmp_path / "model.pt")):
        assert repr(module)
        with torch.no_grad():
            assert_as_released(use(module, data), name, SECOND_RELEASE)


@pytest.mark.parametrize("release", [RELEASE, SECOND_RELEASE])
def test_a_pickled_noise_model(release):
    model = released("NoiseModel.pickle", release)
    assert_as_released(model.sigma_map(released("inputs.pt", release)["clean"]), "NoiseModel", release)
    assert str(model)


def test_pickled_functions():
    assert released("functions.pickle") == record.FUNCTIONS
    assert released("functions.pickle", SECOND_RELEASE) == record_c9ddcb3.FUNCTIONS


# At their default sizes these two meet ties, between mirrored patches or between atoms, which the last bit decides. So
# on another processor even 0.1.0 differs from its record. These bound the root mean square of that difference.
ROUNDING_SCATTER = {"cawf": 4e-4, "rcr": 4e-3}


@pytest.mark.parametrize("method", [*record.METHODS, "wiener-net"])
def test_a_named_method_keeps_its_result(method):
    release = RELEASE if method in record.METHODS else SECOND_RELEASE
    data = released("inputs.pt", release)
    results = [tp.denoise(data[key], record.SIGMA, method=method) for key in ("noisy", "colour")]
    if method in ROUNDING_SCATTER:
        for result, expected in zip(results, released("results.pt")[f"method {method}"], strict=True):
            assert (result - expected).square().mean().sqrt() < ROUNDING_SCATTER[method]
    else:
        assert_as_released(results, f"method {method}", release)


def test_a_released_checkpoint(data, tmp_path):
    path = tmp_path / "last.ckpt"
    path.write_bytes((RELEASE / "last.ckpt").read_bytes())
    for module in (DenoisingModule.load_from_checkpoint(path), tp.load(path)):
        assert_as_released(record.denoise(module, data), "checkpoint")


@pytest.mark.slow
def test_a_fresh_process_opens_old_files_without_lightning(tmp_path):
    for name in ("CascadeNet.pickle", "WDMLoss.pickle", "last.ckpt"):
        (tmp_path / name).write_bytes((RELEASE / name).read_bytes())
    program = """
import pickle, sys
sys.modules["lightning"] = None
modules = [pickle.load(open(f"{sys.argv[1]}/{name}.pickle", "rb")) for name in ("CascadeNet", "WDMLoss")]
import torchpatch as tp
print(*(type(module).__name__ for module in [*modules, tp.load(f"{sys.argv[1]}/last.ckpt")]))
"""
    run = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True, text=True)
    assert run.stdout.split() == ["CascadeNet", "WDMLoss", "BandwidthCNN"], run.stderr


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_every_old_path_leads_to_its_object(old, new):
    module, _, name = f"torchpatch.{old}".rpartition(".")
    assert getattr(import_module(module), name) is resolve_name(f"torchpatch.{new}")


def test_a_path_that_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        import_module("torchpatch.denoisers.cascade_nets")
    assert not hasattr(import_module("torchpatch.denoisers.cascade_net"), "Other")


@pytest.mark.parametrize(("name", "old"), [call for each in INTERFACES for call in each["signatures"].items()])
def test_every_released_call_still_fits(name, old):
    """Old parameters keep their places, kinds and defaults, and new ones are optional."""
    new = record.parameters(resolve_name(name))
    positional = [one for one in old if one[1].startswith("POSITIONAL")]
    assert [one[:2] for one in new[: len(positional)]] == [one[:2] for one in positional]
    defaults = {parameter: default for parameter, _, default in new}
    for parameter, kind, default in old:
        assert kind.startswith("VAR") or parameter in defaults
        assert default is None or defaults[parameter] == CORRECTED_DEFAULTS.get((name, parameter), default)
    required = [{one[0] for one in listed if one[2] is None and not one[1].startswith("VAR")} for listed in (old, new)]
    assert required[1] <= required[0]


@pytest.mark.parametrize("interface", INTERFACES)
def test_every_released_flag_is_still_there(interface):
    today = record.flags()
    for command, flags in interface["flags"].items():
        assert set(flags) <= set(today[command])
