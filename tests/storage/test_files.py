"""`tp.save` and `tp.load`."""

import pickle
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn

import torchpatch as tp
from tests.release.record import CASES, as_if_trained
from tests.support.images import add_noise, scene

NOISY = add_noise(scene(20, 20))
NOT_MODELS = {"Blind_function", "metrics_WScore", "transforms_Denoise", "DenoisingModule"}


class Blend(tp.Denoiser):
    share = tp.tunable(above=0, below=1)

    def __init__(self, inner, *, share=0.5):
        super().__init__()
        self.inner, self.share = inner, share

    def estimate(self, observation):
        return observation.image.lerp(self.inner.estimate(observation), self.share)


class Wider(tp.NLM):
    def __init__(self, *, note="", **options):
        super().__init__(**options)
        self.note = note


class Forgetful(tp.Denoiser):
    def __init__(self, width=2):
        super().__init__()
        self.layer = nn.Conv2d(1, width, 1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.pt"


def renamed(path, name):
    content = torch.load(path, weights_only=True)
    content["torchpatch"]["options"]["model"]["class"] = name
    torch.save(content, path)
    return path


@pytest.mark.parametrize("name", sorted(CASES.keys() - NOT_MODELS))
def test_our_modules_come_back_whole(name, path):
    with torch.no_grad():
        module = as_if_trained(CASES[name][0]())
    tp.save(module, path)
    loaded = tp.load(path)
    assert (type(loaded), repr(loaded), loaded.training) == (type(module), repr(module), False)
    torch.testing.assert_close(loaded.state_dict(), module.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_users_denoiser_comes_back_with_its_options(path, dtype):
    module = Blend(Wider(note="mine", patch_size=3, search_size=5), share=0.9).to(dtype)
    tp.save(tp.Blind(module, strength=1.5), path)
    loaded = tp.load(path)
    assert (loaded.strength, loaded.denoiser.inner.note, loaded.denoiser.raw_share.dtype) == (1.5, "mine", dtype)
    assert torch.equal(loaded.denoiser(NOISY.to(dtype), 0.1), module(NOISY.to(dtype), 0.1))


def test_a_denoiser_may_move_from_a_script_to_a_module(path):
    tp.save(Blend(tp.NLM()), path)
    assert type(tp.load(renamed(path, "__main__.Blend"))) is Blend


def test_a_compiled_module_is_saved_as_itself(path):
    tp.save(torch.compile(tp.NLM(patch_size=3), backend="eager"), path)
    assert tp.load(path).patch_size == 3


@pytest.mark.parametrize(("build", "named"), [(lambda: nn.Conv2d(1, 1, 1), "Conv2d"), (Forgetful, "'width'")])
def test_any_other_module_keeps_its_weights_and_is_passed_back_in(path, build, named):
    module = build()
    with pytest.warns(UserWarning, match=f"only the weights.*{named}"):
        tp.save(module, path)
    with pytest.raises(ValueError, match=f"{named}.*model="):
        tp.load(path)
    torch.testing.assert_close(tp.load(path, model=build()).state_dict(), module.state_dict())


def test_a_state_dict_needs_a_model_that_fits(path):
    torch.save(tp.NLM(bandwidth=3.0).state_dict(), path)
    with pytest.raises(ValueError, match="does not say which model"):
        tp.load(path)
    with pytest.raises(ValueError, match=r"does not fit.*raw_bandwidth"):
        tp.load(path, model=tp.CAWF())
    assert tp.load(path, model=tp.NLM()).bandwidth.item() == pytest.approx(3.0)


@pytest.mark.parametrize("name", ["not_imported.Net", "torch.nn.Identity", "denoise", "NoiseModel", "mine.NLM"])
def test_a_file_cannot_import_or_call_what_it_names(path, name, monkeypatch):
    path.with_name("not_imported.py").write_text("import torchpatch\nclass Net(torchpatch.Denoiser): ...")
    monkeypatch.syspath_prepend(path.parent)
    tp.save(tp.NLM(), path)
    with pytest.raises(ValueError, match=f"names '{name}'"):
        tp.load(renamed(path, name))
    assert "not_imported" not in sys.modules


def test_pickled_code_is_not_run(path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (path.with_name("ran"),)

    for write in (torch.save, lambda value, path: path.write_bytes(pickle.dumps(value))):
        write({"torchpatch": Touch()}, path)
        with pytest.raises(ValueError, match="pickled objects"):
            tp.load(path)
    assert not path.with_name("ran").exists()


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file_is_named(path, share):
    tp.save(tp.NLM(), path)
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=r"model\.pt is not a file from"):
        tp.load(path)


def test_a_save_that_fails_or_is_refused_leaves_the_old_file(path, monkeypatch):
    def fill_the_disk(content, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    tp.save(tp.NLM(patch_size=3), path)
    with pytest.raises(OSError, match="already exists"):
        tp.save(tp.NLM(), path, overwrite=False)
    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="No space left"):
        tp.save(tp.NLM(), path)
    assert list(path.parent.iterdir()) == [path]
    assert tp.load(path).patch_size == 3


class Renames(tp.Denoiser):
    def __init__(self, sigma):
        super().__init__()
        self.level = sigma


def test_a_sigma_that_is_neither_kept_nor_held_is_named(path):
    with pytest.warns(UserWarning, match="only the weights.*'sigma'"):
        tp.save(Renames(0.1), path)


@pytest.mark.parametrize("name", sorted(CASES.keys() - NOT_MODELS))
def test_a_safetensors_file_holds_the_state_dict_and_rebuilds_the_module(name, tmp_path):
    with torch.no_grad():
        module = as_if_trained(CASES[name][0]())
    tp.save(module, path := tmp_path / "model.safetensors")
    loaded = tp.load(path)
    assert repr(loaded) == repr(module)
    for state in (safetensors.torch.load_file(path), loaded.state_dict()):
        torch.testing.assert_close(dict(state), dict(module.state_dict()), rtol=0, atol=0)


def test_safetensors_keeps_a_noise_model_alone_and_as_an_option(tmp_path):
    noise, path = tp.NoiseModel.estimate(add_noise(scene(64, 64))).complete(), tmp_path / "noise.safetensors"
    tp.save(noise, path)
    torch.testing.assert_close(tp.load(path).parts(), noise.parts(), rtol=0, atol=0)
    tp.save(tp.Blind(Wider(note=({3: None}, [1.5])), noise=noise), path)
    torch.testing.assert_close(tp.load(path).noise.parts(), noise.parts(), rtol=0, atol=0)
    assert tp.load(path).denoiser.note == ({3: None}, [1.5])


def test_a_file_is_read_by_its_content_and_not_its_name(path):
    safetensors.torch.save_file(tp.NLM(bandwidth=3.0).state_dict(), path)
    assert tp.load(path, model=tp.NLM()).bandwidth.item() == pytest.approx(3)
    with pytest.raises(ValueError, match="does not say which model"):
        tp.load(path)
    path.write_bytes(path.read_bytes()[:-2])
    with pytest.raises(ValueError, match="may be damaged"):
        tp.load(path, model=tp.NLM())
    tp.save(tp.NLM(patch_size=3), path)
    assert tp.load(path.rename(path.with_suffix(".safetensors"))).patch_size == 3
