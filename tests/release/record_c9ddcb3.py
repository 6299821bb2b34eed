"""Records what the release at commit c9ddcb3 added to 0.1.0, for tests/storage/test_releases.py.

Copy it into a checkout of that commit, and run it there:

    python -c "from tests.release.record_c9ddcb3 import write; write('tests/release/c9ddcb3.zip')"
"""

import json
import pickle
import tempfile
import zipfile
from pathlib import Path

import torch

import torchpatch as tp
from tests.release import record
from tests.release.record import SIGMA, as_if_trained, blind, denoise, saved


class Smoother(tp.Denoiser):
    """A user's own method."""

    share = tp.tunable(above=0, below=1)
    tuning_loss = "sure"

    def __init__(self, *, radius=1, share=0.5):
        super().__init__()
        self.radius, self.share = radius, share

    @property
    def reach(self):
        return self.radius

    def estimate(self, observation: tp.Observation):
        mean = torch.nn.functional.avg_pool2d(observation.image, 2 * self.radius + 1, 1, self.radius)
        return observation.image.lerp(mean, self.share * observation.sigma / (1 + observation.sigma))


def grey_and_colour(module, data):
    return [module(data[name], SIGMA) for name in ("noisy", "colour")]


def volume(module, data):
    return module(torch.stack([data["noisy"], data["clean"], data["noisy"].flip(-1)], 2), SIGMA)


# How each object is built, and how it is then used.
CASES = {
    "WienerNet": (tp.WienerNet, grey_and_colour),
    "NonLocal": (lambda: tp.NonLocal(3, search_size=5), lambda block, data: block(data["colour"])),
    "Prior": (lambda: tp.Prior(tp.NLM(search_size=5)), denoise),
    "Smoother": (lambda: Smoother(radius=2), grey_and_colour),
    "NLM_volume": (lambda: tp.NLM(search_size=5, sigma=SIGMA), volume),
    "CAWF_psf": (lambda: tp.CAWF(num_patches=4, psf=tp.gaussian_psf(0.8)), denoise),
    "Blind": (lambda: tp.Blind(tp.NLM(search_size=7), strength=1.2), blind),
}
# What `adapt` returned. The default has learned a correction by brightness.
ADAPTED = {"adapted_default": tp.WienerNet, "adapted_NLM": lambda: tp.NLM(search_size=7)}
FUNCTIONS = [tp.adapt, tp.save, tp.load, tp.tunable, tp.parameter_groups, tp.Denoiser, tp.Observation]


def adapted_models():
    from torchpatch.adaptation.adapting import adapt_to
    from torchpatch.adaptation.objectives import recorruption
    from torchpatch.adaptation.training import Budget, Stage

    torch.manual_seed(0)
    blobs = torch.nn.functional.interpolate(torch.randn(40, 1, 16, 16), size=64, mode="bicubic")
    noisy = 0.3 + 0.4 * (blobs > 0) + SIGMA * torch.randn_like(blobs)
    stages = [Stage(recorruption, 2e-2, fits_tones=True)]
    default = adapt_to([(noisy, SIGMA)], None, Budget(3600, 150), stages=stages, progress=False).model
    assert default.tones.last.any()
    with torch.no_grad():  # the networks' own weights would make the archive a hundred times as large
        as_if_trained(default.pilot), as_if_trained(default.corrector)
    nlm = tp.adapt(noisy, SIGMA, model=tp.NLM(bandwidth=0.01, search_size=7), steps=40, progress=False)
    return {"adapted_default": default, "adapted_NLM": nlm}


def stored_forms(name, module):
    with tempfile.TemporaryDirectory() as folder:
        tp.save(module, path := Path(folder, "model.pt"))
        whole = path.read_bytes()
    state = saved(module.state_dict())
    return {f"{name}.pickle": pickle.dumps(module), f"{name}.state.pt": state, f"{name}.saved.pt": whole}


def contents():
    data, noise = record.inputs()
    files = {"inputs.pt": saved(data), "NoiseModel.pickle": pickle.dumps(noise)}
    files["functions.pickle"] = pickle.dumps(FUNCTIONS)
    files["interface.json"] = json.dumps({"signatures": record.signatures(), "flags": record.flags()})
    results = {"NoiseModel": noise.sigma_map(data["clean"])}
    adapted = adapted_models()
    with torch.no_grad():
        modules = {name: (as_if_trained(build()), use) for name, (build, use) in CASES.items()}
        for name, (module, use) in (modules | {name: (each, denoise) for name, each in adapted.items()}).items():
            files |= stored_forms(name, module)
            results[name] = use(module, data | {"noise": noise})
    results["method wiener-net"] = [tp.denoise(data[key], SIGMA, method="wiener-net") for key in ("noisy", "colour")]
    return files | {"results.pt": saved(results)}


def write(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        for name, content in contents().items():
            archive.writestr(name, content)
