"""Records what version 0.1.0 stored and computed, for tests/storage/test_releases.py.

Run it on a checkout of commit 3665977:

    PYTHONPATH=OLD_CHECKOUT python tests/release/record.py tests/release/0.1.0.zip
"""

import inspect
import io
import json
import pickle
import sys
import tempfile
import zipfile
from contextlib import chdir
from functools import partial
from importlib import import_module
from pathlib import Path

import torch
import typer.main

import torchpatch as tp
from torchpatch.io import write_image
from torchpatch.lightning import BandwidthCNN, DenoisingModule, LossTerm, ResidualCNN

SIGMA = 0.1
PUBLIC = [
    "torchpatch",
    *(f"torchpatch.{name}" for name in ("functional", "io", "lightning", "metrics", "plot", "transforms")),
]
METHODS = ["nlm", "wdm-nlm", "adaptive-nlm", "cawf", "awf", "rcr", "cascade", "cascade-net"]


def denoise(module, data):
    return module(data["noisy"], SIGMA)


def blind(module, data):
    return module(data["noisy"], data["noise"])


def without_reference(module, data):
    return module(data["clean"], data["noisy"])


def weights(module, data):
    return module(data["noisy"], [(3, 4), (19, 10)], SIGMA)


# How each object is built, and how it is then used.
CASES = {
    "NLM": (lambda: tp.NLM(patch_size=3, search_size=7), denoise),
    "NLM_wdm": (lambda: tp.NLM(distance="wdm", search_size=7), denoise),
    "AdaptiveNLM": (lambda: tp.AdaptiveNLM(search_size=7), denoise),
    "CAWF": (lambda: tp.CAWF(num_patches=4), denoise),
    "CAWF_psf": (lambda: tp.CAWF(num_patches=4, psf=tp.gaussian_psf(0.8)), denoise),
    "AWF": (lambda: tp.AWF(rho=0.6), denoise),
    "RCR": (lambda: tp.RCR(patch_size=7, num_atoms=9, iterations=2), denoise),
    "Cascade": (lambda: tp.Cascade(), denoise),
    "CascadeNet": (lambda: tp.CascadeNet(), denoise),
    "ResidualCNN": (lambda: ResidualCNN(width=2, depth=2), denoise),
    "BandwidthCNN": (lambda: BandwidthCNN(denoiser=tp.NLM(search_size=5), width=2, depth=2), denoise),
    "Blind": (lambda: tp.Blind(tp.NLM(search_size=7), strength=1.2), blind),
    "Blind_function": (lambda: tp.Blind(partial(tp.functional.nlm, search_size=7)), blind),
    "NLMWeights": (lambda: tp.NLMWeights(search_size=3), weights),
    "CAWFWeights": (lambda: tp.CAWFWeights(num_patches=2), weights),
    "Anscombe": (lambda: tp.Anscombe(), lambda module, data: module(data["noisy"])),
    "WDM": (lambda: tp.WDM(), without_reference),
    "WMap": (lambda: tp.WMap(), without_reference),
    "WScore": (lambda: tp.WScore(), without_reference),
    "WDMLoss": (lambda: tp.WDMLoss(), without_reference),
    "ResidualCorrelationLoss": (lambda: tp.ResidualCorrelationLoss(), without_reference),
    "WhitenessLoss": (lambda: tp.WhitenessLoss(), lambda loss, data: loss(data["clean"], data["noisy"], SIGMA)),
    # The divergence of a constant is zero whatever the random probe is.
    "SURELoss": (lambda: tp.SURELoss(), lambda loss, data: loss(lambda y, _: 0 * y + 0.5, data["noisy"], SIGMA)),
    "metrics_WScore": (lambda: tp.metrics.WScore(), without_reference),
    "transforms_Denoise": (lambda: tp.transforms.Denoise("nlm", sigma=SIGMA), lambda step, data: step(data["noisy"])),
    "DenoisingModule": (
        lambda: DenoisingModule(tp.NLM(search_size=5), losses={"mse": 1.0, "white": LossTerm(tp.WhitenessLoss())}),
        denoise,
    ),
}
FUNCTIONS = [tp.denoise, tp.tune, tp.use_backend, tp.estimate_sigma, tp.gaussian_psf]
FUNCTIONS += [getattr(tp.functional, name) for name in tp.functional.__all__]

CONFIG = """\
model:
  model:
    class_path: torchpatch.lightning.BandwidthCNN
    init_args: {width: 2, depth: 2}
  losses: {mse: 1.0, whiteness: 0.1}
data: {clean_dir: clean, crop_size: 16, batch_size: 2, steps_per_epoch: 2, sigma: 25}
trainer: {max_epochs: 1, accelerator: cpu, enable_progress_bar: false}
"""


def signatures():
    """Each public callable's parameters, as `[name, kind, default]`. A class's public methods count too."""
    found = {}
    for module in map(import_module, PUBLIC):
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}.{name}"] = value
            for member, method in inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else ():
                if not member.startswith("_") and (getattr(method, "__module__", "") or "").startswith("torchpatch"):
                    found[f"{module.__name__}.{name}.{member}"] = method
    return {name: parameters(value) for name, value in found.items()}


def parameters(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    listed = inspect.signature(value).parameters.values()
    return [[one.name, one.kind.name, None if one.default is one.empty else repr(one.default)] for one in listed]


def flags():
    commands = typer.main.get_command(import_module("torchpatch.cli").app).commands
    return {
        name: [flag for one in command.params for flag in one.opts + one.secondary_opts if flag.startswith("-")]
        for name, command in commands.items()
    }


def inputs():
    torch.manual_seed(0)
    rows, columns = torch.meshgrid(torch.linspace(0, 1, 96), torch.linspace(0, 1, 96), indexing="ij")
    clean = (0.3 + 0.2 * torch.sin(20 * rows) + 0.4 * (torch.sin(25 * columns + 9 * rows) > 0))[None, None]
    noisy = clean + SIGMA * (0.5 + clean) * torch.randn_like(clean)
    colour = clean[..., :16, :18] * torch.tensor([1.0, 0.8, 0.5]).view(3, 1, 1) + SIGMA * torch.randn(1, 3, 16, 18)
    small = {"clean": clean[..., :20, :22].clone(), "noisy": noisy[..., :20, :22].clone(), "colour": colour}
    return small, tp.NoiseModel.estimate(noisy)


def as_if_trained(module):
    """Move every parameter off its default. A large one gets a short repeating pattern, which compresses well."""
    for value in module.parameters():
        pattern = 0.05 * torch.sin(1.0 + torch.arange(value.numel()) % 23).view_as(value)
        value.copy_(pattern if value.numel() > 100 else value + pattern)
    return module


def saved(value):
    torch.save(value, file := io.BytesIO())
    return file.getvalue()


def record():
    from train.cli import main

    data, noise = inputs()
    files = {"inputs.pt": saved(data), "NoiseModel.pickle": pickle.dumps(noise)}
    files["functions.pickle"] = pickle.dumps(FUNCTIONS)
    files["interface.json"] = json.dumps({"signatures": signatures(), "flags": flags()})
    results = {"NoiseModel": noise.sigma_map(data["clean"])}
    with torch.no_grad():
        for name, (build, use) in CASES.items():
            module = as_if_trained(build())
            files[f"{name}.pickle"], files[f"{name}.state.pt"] = pickle.dumps(module), saved(module.state_dict())
            results[name] = use(module, data | {"noise": noise})
    for method in METHODS:
        results[f"method {method}"] = [tp.denoise(data[key], SIGMA, method=method) for key in ("noisy", "colour")]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for index in range(3):
            write_image(f"clean/{index}.png", data["clean"][0].roll(index, -1))
        Path("recipe.yaml").write_text(CONFIG)
        main(["fit", "--config", "recipe.yaml"])
        (checkpoint,), (config,) = Path().rglob("last.ckpt"), Path().rglob("config.yaml")
        files |= {"last.ckpt": checkpoint.read_bytes(), "config.yaml": config.read_text().replace(f"{folder}/", "")}
        results["checkpoint"] = denoise(DenoisingModule.load_from_checkpoint(checkpoint), data).detach()
    return files | {"results.pt": saved(results)}


if __name__ == "__main__":
    contents = record()
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        for name, content in contents.items():
            archive.writestr(name, content)
