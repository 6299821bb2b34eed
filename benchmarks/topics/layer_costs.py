"""What each method costs as a layer: its backward pass, its options, its first call and its memory."""

from pathlib import Path

from torch import Tensor

import torchpatch as tp
from benchmarks.protocol import (
    SPEED_SIGMA,
    Method,
    best_times,
    extra_memory,
    first_call_times,
    forward,
    forward_and_backward,
    print_table,
    speed_image,
)

_METHODS = ("AdaptiveNLM", "CAWF", "AWF", "RCR", "Cascade", "CascadeNet", "WienerNet")
_ONE_OF_EACH_KERNEL = ("NLM", "AdaptiveNLM", "CAWF", "Cascade", "WienerNet")


def _defaults(names: tuple[str, ...]) -> dict[str, tp.Denoiser]:
    return {f"`{name}`": getattr(tp, name)() for name in names}


def _backward(noisy: Tensor) -> None:
    def ratio(layer: Method) -> str:
        times = best_times({"forward": forward(layer, noisy), "both": forward_and_backward(layer, noisy)}, rounds=3)
        return f"{times['both'] / times['forward']:.1f}"

    layers = _defaults(_METHODS) | {
        "`CAWF(stride=2)`": tp.CAWF(stride=2),
        "`CAWF`, deblurring": tp.CAWF.preset("blur", psf=tp.gaussian_psf(1.0)),
    }
    rows = ([name, ratio(layer)] for name, layer in layers.items())
    print_table("The backward pass", ["Layer", "Time with backward, over forward"], rows)


def _options(noisy: Tensor) -> None:
    cawf, rcr = tp.CAWF(), tp.RCR()
    dictionary = rcr.learn_dictionary(noisy, SPEED_SIGMA)
    pairs: dict[str, tuple[Method, Method]] = {
        "`CAWF(stride=2)`": (tp.CAWF(stride=2), cawf),
        "`CAWF`, deblurring": (tp.CAWF.preset("blur", psf=tp.gaussian_psf(1.0)), cawf),
        "`RCR`, given its dictionaries": (lambda image, sigma: rcr(image, sigma, dictionary), rcr),
    }

    def ratio(changed: Method, default: Method) -> float:
        times = best_times({"changed": forward(changed, noisy), "default": forward(default, noisy)}, rounds=2)
        return times["changed"] / times["default"]

    rows = ([name, ratio(*pair)] for name, pair in pairs.items())
    print_table("Options that change the time", ["Layer", "Time, over that with the defaults"], rows)


def _slow_calls(noisy: Tensor) -> None:
    def row(name: str, layer: tp.Denoiser) -> list[str]:
        with tp.use_backend("torch"):
            in_torch = best_times({name: forward(layer, noisy)}, rounds=1, warm_up=False)[name]
        return [name, *(f"{seconds:.1f}" for seconds in (*first_call_times(layer, noisy), in_torch))]

    header = ["Layer", "The first call ever, which compiles", "A later process's first call", "The torch back end"]
    rows = (row(*each) for each in _defaults(_ONE_OF_EACH_KERNEL).items())
    print_table("Seconds for a first call, and without the kernels", header, rows)


def speed(data: Path) -> None:
    for table in (_backward, _options, _slow_calls):
        table(speed_image(data))


def memory(_: Path) -> None:
    layers = {
        "`NLM(search_size=35)`": tp.NLM(search_size=35),
        "The same with WDM": tp.NLM(search_size=35, distance="wdm"),
        **_defaults(_METHODS),
    }
    rows = ([name, round(extra_memory(layer))] for name, layer in layers.items())
    print_table("A layer's extra memory", ["Layer", "MiB"], rows)
