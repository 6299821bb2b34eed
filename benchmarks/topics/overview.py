"""Every method's quality against its time. It also draws them, in `quality_and_time.png` in the working folder."""

from pathlib import Path

import cv2
import torch
from matplotlib.figure import Figure

import torchpatch as tp
from benchmarks import peers, protocol

PEERS: dict[str, protocol.Method] = {
    "OpenCV NLM": peers.opencv_nlm,
    "scikit-image NLM": peers.skimage_nlm,
    "BM3D": peers.bm3d,
}
_CROWDED_LABELS = {"NLM, WDM": (-24, 8), "WienerNet": (-36, 8), "FFDNet": (-43, -5)}  # their offsets, in points


def _draw(psnrs: dict[str, float], times: dict[str, float]) -> Figure:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    ax = figure.add_subplot(
        xscale="log", xlabel="Seconds for 512×512 on two cores", ylabel="PSNR, Set12, sigma 25 (dB)"
    )
    for label, marker, colour in (("torchpatch", "o", "tab:blue"), ("Other libraries", "s", "tab:orange")):
        names = [name for name in psnrs if (name in (*PEERS, "FFDNet")) == (label != "torchpatch")]
        ax.scatter(
            [times[name] for name in names], [psnrs[name] for name in names], 45, colour, marker=marker, label=label
        )
    for name in psnrs:
        offset = _CROWDED_LABELS.get(name, (7, -3))
        ax.annotate(name, (times[name], psnrs[name]), offset, textcoords="offset points")
    ax.margins(y=0.1)
    ax.set_xlim(right=2.2 * max(times.values()))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left")
    return figure


def quality(data: Path) -> None:
    """OpenCV takes 8 bits only. So here every filter gets the same rounded and clipped input."""
    images = protocol.load_set(data / "set12")
    methods: dict[str, protocol.Method] = {"NLM, WDM": tp.NLM(distance="wdm"), "NLM": tp.NLM(), **PEERS}
    del methods["BM3D"]

    def on_bytes(method: protocol.Method) -> float:
        def run(noisy: torch.Tensor, sigma: float) -> torch.Tensor:
            return method(peers.to_tensor(peers.to_bytes(noisy)) / 255, sigma)

        return protocol.mean_psnr(run, images, protocol.SPEED_SIGMA)

    rows = ([name, on_bytes(method)] for name, method in methods.items())
    protocol.print_table("Set12 at sigma 25, from an 8-bit input", ["Method", "PSNR"], rows)


def speed(data: Path) -> None:
    images, noisy = protocol.load_set(data / "set12"), protocol.speed_image(data)
    cv2.setNumThreads(torch.get_num_threads())
    methods: dict[str, protocol.Method] = {
        "WienerNet": tp.WienerNet(),
        "CascadeNet": tp.CascadeNet(),
        "Cascade": tp.Cascade(),
        "CAWF": tp.CAWF(),
        "AWF": tp.AWF(),
        "RCR": tp.RCR(),
        "NLM, WDM": tp.NLM(distance="wdm"),
        "AdaptiveNLM": tp.AdaptiveNLM(),
        "NLM": tp.NLM(),
        "FFDNet": peers.FFDNet(data),
        **PEERS,
    }
    times = protocol.best_times({name: protocol.forward(method, noisy) for name, method in methods.items()}, rounds=3)
    psnrs = {name: protocol.mean_psnr(method, images, protocol.SPEED_SIGMA) for name, method in methods.items()}
    rows = ([name, psnrs[name], f"{times[name]:.3f}"] for name in methods)
    protocol.print_table("Set12 at sigma 25, and the time for 512×512", ["Method", "PSNR", "Seconds"], rows)
    _draw(psnrs, times).savefig("quality_and_time.png", dpi=110)
