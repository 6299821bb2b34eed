"""Keeps pickles loading. A pickle names the module that held each class or function, and some of those have moved."""

import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType

# Each old path, below `torchpatch`, and today's. A public name is reached through the package, wherever it lives.
MOVED = {
    "arrays.denoise": "denoise",
    "denoisers.adaptive_nlm.AdaptiveNLM": "AdaptiveNLM",
    "denoisers.adaptive_nlm.adaptive_nlm": "functional.adaptive_nlm",
    "denoisers.cascade.Cascade": "Cascade",
    "denoisers.cascade_net.CascadeNet": "CascadeNet",
    "denoisers.cascade_net._Convolution": "denoisers.cascade.network._Convolution",
    "denoisers.cascade_net._Corrector": "denoisers.cascade.network._Corrector",
    "denoisers.cascade_net._Residual": "denoisers.cascade.network._Residual",
    "denoisers.cascade_net._UNet": "denoisers.cascade.network._UNet",
    "denoisers.cawf.AWF": "AWF",
    "denoisers.cawf.CAWF": "CAWF",
    "denoisers.cawf.cawf": "functional.cawf",
    "denoisers.cawf_weights.CAWFWeights": "CAWFWeights",
    "denoisers.nlm.NLM": "NLM",
    "denoisers.nlm.nlm": "functional.nlm",
    "denoisers.nlm_weights.NLMWeights": "NLMWeights",
    "denoisers.rcr.RCR": "RCR",
    "denoisers.rcr.rcr": "functional.rcr",
    "denoisers.wiener_net.tones.Tones": "denoisers.brightness_correction.BrightnessCorrection",
    "io.tiff._Layout": "io.tiff.samples.Storage",
    "lightning.networks.BandwidthCNN": "denoisers.networks.BandwidthCNN",
    "lightning.networks.ResidualCNN": "denoisers.networks.ResidualCNN",
    "lightning.networks._Convolutions": "denoisers.networks._Convolutions",
    "losses.SURELoss": "SURELoss",
    "losses.WDMLoss": "WDMLoss",
    "losses.WhitenessLoss": "WhitenessLoss",
    "patches.backend.use_backend": "use_backend",
    "residual_correlation.ResidualCorrelationLoss": "ResidualCorrelationLoss",
}


def moved_from(module: str) -> Callable[[str], object]:
    """Return a `__getattr__` for a module that still exists, which finds the names that have left it."""

    def find(name: str) -> object:
        new_path = MOVED.get(f"{module}.{name}".removeprefix("torchpatch."))
        if new_path is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return resolve_name(f"torchpatch.{new_path}")

    return find


class _VanishedModules:
    """Python's last resort for an import: it stands in for the modules of the table that have no file."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        is_old = any(f"torchpatch.{old}".startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, self, is_package=True) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_from(module.__name__)


def install() -> None:
    sys.meta_path.append(_VanishedModules())
