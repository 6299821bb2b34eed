"""Every method's quality against its time. `docs/scripts/pictures.py` draws the stored table."""

from collections.abc import Iterator
from pathlib import Path

import cv2
import torch

import torchpatch as tp
from benchmarks import peers, protocol

_DRUNET = 30.94  # from Zhang and others, "Plug-and-play image restoration with deep denoiser prior"
_QUICK_SECONDS = 3  # a busy host can slow the whole of a short call, so those get more rounds


def _nlm_filters() -> dict[str, protocol.Method]:
    return {
        '`NLM(distance="wdm")`': tp.NLM(distance="wdm"),
        "`NLM`": tp.NLM(),
        "scikit-image's NLM": peers.skimage_nlm,
        "OpenCV's NLM": peers.opencv_nlm,
    }


def quality(data: Path) -> None:
    """OpenCV takes 8 bits only. So here every filter gets the same rounded and clipped input."""
    images = protocol.load_set(data / "set12")

    def on_bytes(method: protocol.Method) -> float:
        def run(noisy: torch.Tensor, sigma: float) -> torch.Tensor:
            return method(peers.to_tensor(peers.to_bytes(noisy)) / 255, sigma)

        return protocol.mean_psnr(run, images, protocol.SPEED_SIGMA)

    rows = ([name, on_bytes(method)] for name, method in _nlm_filters().items())
    protocol.print_table("Set12 at sigma 25, from an 8-bit input", ["Method", "PSNR"], rows)


def speed(data: Path) -> None:
    images, noisy = protocol.load_set(data / "set12"), protocol.speed_image(data)
    cv2.setNumThreads(torch.get_num_threads())
    ours = ("CascadeNet", "Cascade", "CAWF", "AWF", "RCR", "AdaptiveNLM")
    methods: dict[str, protocol.Method] = {
        "`WienerNet`": tp.denoise,
        **{f"`{name}`": getattr(tp, name)() for name in ours},
        "FFDNet, a small network": peers.FFDNet(data),
        "The bm3d package": peers.bm3d,
        **_nlm_filters(),
    }

    def rows() -> Iterator[list[object]]:
        calls = {name: protocol.forward(each, noisy) for name, each in methods.items()}
        times = protocol.best_times(calls, rounds=2)
        quick = {name: call for name, call in calls.items() if times[name] < _QUICK_SECONDS}
        times |= protocol.best_times(quick, rounds=12, warm_up=False)
        psnrs = {name: protocol.mean_psnr(each, images, protocol.SPEED_SIGMA) for name, each in methods.items()}
        yield ["DRUNet, a large network (published)", _DRUNET, ""]
        for name in sorted(methods, key=lambda name: -psnrs[name]):
            yield [name, psnrs[name], f"{times[name]:.2g}"]

    protocol.print_table("Quality and time", ["Method", "PSNR on Set12, sigma 25 (dB)", "Seconds for 512×512"], rows())
