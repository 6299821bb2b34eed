"""The methods that `denoise` and the command line know by name. Listing them does not load torch."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import torchpatch as tp

if TYPE_CHECKING:
    import torch
    from torch import Tensor

    from torchpatch.denoisers.base import Denoiser

Method: TypeAlias = "str | Callable[..., Tensor]"

TILE_SIZE = 600  # with the best method, a 24-megapixel photograph then needs under 2 GiB
_BEST = "wiener-net"
BLUR = "a blur"
_WIENER = ("awf", "cawf")


@functools.cache
def _shipped_default(device: "torch.device") -> "Denoiser":
    """Building it takes a tenth of the time of a small image, so each device gets one, free of the caller's modes."""
    import torch

    with torch.inference_mode(False), torch.device("cpu"):
        return tp.WienerNet().to(device, torch.float32).eval()


_PLAIN: dict[str, Callable[[], "Denoiser"]] = {
    "nlm": lambda: tp.NLM(),
    "wdm-nlm": lambda: tp.NLM(distance="wdm"),
    "adaptive-nlm": lambda: tp.AdaptiveNLM(),
    "rcr": lambda: tp.RCR(),
    "cascade": lambda: tp.Cascade(),
    "cascade-net": lambda: tp.CascadeNet(),
}
NOISES = ("rician", "speckle-intensity", "speckle-amplitude")
METHODS = ("auto", "nlm", "wdm-nlm", "adaptive-nlm", "awf", "cawf", "rcr", "cascade", "cascade-net", "wiener-net")


def choose_method(method: str, need: str | None = None) -> str:
    """Resolve `"auto"`. `need` names what the job has that, of the named methods, only the Wiener filters handle."""
    if method == "auto":
        return _BEST if need is None else "deblur" if need == BLUR else "cawf"
    if need and method not in _WIENER:
        raise ValueError(f"{method} cannot handle {need}: the method must be auto, cawf or awf")
    return method


def build_denoiser(
    method: str, psf: "Tensor | None", relative_noise: Callable[[], float], device: "torch.device"
) -> "Denoiser":
    """Return a named method's Module, which may be shared: copy it before changing it.

    A Wiener filter gets the preset that suits the blur or the noise.
    """
    if method == "wiener-net":
        return _shipped_default(device)
    if method == "deblur":
        return tp.Deblur(_shipped_default(device), psf=psf).to(device)
    if method in _PLAIN:
        return _PLAIN[method]().to(device)
    from torchpatch.denoisers.cawf.restoration import preset_for

    wiener = tp.AWF if method == "awf" else tp.CAWF
    preset = wiener.preset(preset_for(relative_noise())) if psf is None else wiener.preset("blur", psf=psf)
    return preset.to(device)
