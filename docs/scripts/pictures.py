"""Draws the pictures on the methods' pages: `python docs/scripts/pictures.py [NAME ...]`, with the `plot` extra.

The photographs are scikit-image's CC0 samples: the cameraman by Lav Varshney, and the bricks from CC0 Textures. The
deep field is NASA's, from the Hubble Space Telescope, and is in the public domain.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.signal import fftconvolve
from skimage import data
from torch import Tensor

import torchpatch as tp
from torchpatch import plot

FOLDER = Path(__file__).parents[1] / "images"
CAMERAMAN = torch.from_numpy(data.camera()[104:232, 200:328])[None] / 255
BRICKS = torch.from_numpy(data.brick()[:128, :128])[None] / 255
SIGMA = 25 / 255


def nlm() -> Figure:
    noisy = add_noise(CAMERAMAN, SIGMA)
    figure, (above, below) = panels(2, 4)
    results = {"Noisy": noisy, "NLM": tp.NLM()(noisy, SIGMA), "NLM with WDM": tp.NLM(distance="wdm")(noisy, SIGMA)}
    compare(results, CAMERAMAN, above)

    pixels = {"A": (14, 105), "B": (14, 69), "C": (58, 66)}
    weights, _ = tp.NLMWeights()(noisy, list(pixels.values()), SIGMA)
    plot.compare({"Three search windows": noisy}, value_range=(0, 1), ax=below[0])
    scale = LogNorm(vmin=1e-4, vmax=1)
    for ax, window, (name, (row, column)) in zip(below[1:], weights.view(-1, 17, 17), pixels.items(), strict=True):
        below[0].add_patch(pyplot.Rectangle((column - 8.5, row - 8.5), 17, 17, fill=False, edgecolor="red", lw=1.5))
        below[0].text(column, row + 11, name, ha="center", va="top", bbox={"facecolor": "white", "pad": 1, "lw": 0})
        colours = ax.imshow(window.clamp_min(1e-4), cmap="magma", norm=scale)
        ax.plot(8, 8, "+", color="cyan", markersize=9)
        ax.set_title(f"Weights in {name}")
    figure.colorbar(colours, cax=below[-1].inset_axes((1.03, 0, 0.05, 1)))
    return figure


def adaptive_nlm() -> Figure:
    noisy = add_noise(CAMERAMAN, SIGMA)
    denoised, region_size, uses_box = tp.AdaptiveNLM().with_maps(noisy, SIGMA)
    figure, axes = panels(1, 4)
    plot.compare(
        {"Noisy": noisy, "AdaptiveNLM": denoised, "Box kernel (white)": uses_box}, ax=axes[:3], value_range=(0, 1)
    )
    figure.colorbar(axes[3].imshow(region_size[0], vmin=0), cax=axes[3].inset_axes((1.03, 0, 0.05, 1)))
    axes[3].set_title("Pixels in the region")
    return figure


def wdm() -> Figure:
    noise = torch.randn(8, 8)
    differences = {
        "Noise": noise,
        "Noise and stripes": noise + 1.5 * torch.cos(torch.pi / 2 * torch.arange(8)),
        "Noise and an edge": noise + 2.5 * (torch.arange(8)[:, None] > 3),
    }
    figure, axes = panels(2, 3)
    for (above, below), (name, difference) in zip(axes.T, differences.items(), strict=True):
        difference = difference / difference.norm()
        values = above.imshow(difference, cmap="RdBu_r", vmin=-0.4, vmax=0.4)
        above.set_title(name)
        lags = below.imshow(torch.fft.fftshift(tp.functional.autocorrelation(difference)), "PuOr_r", vmin=-1, vmax=1)
        below.set_title(f"L2 = 1, WDM = {tp.functional.wdm(difference, torch.zeros(8, 8)):.1f}")
    figure.colorbar(values, ax=axes[0], label="difference")
    figure.colorbar(lags, ax=axes[1], label="autocorrelation")
    return figure


def w_map() -> Figure:
    noisy = add_noise(CAMERAMAN, SIGMA)
    figure, axes = panels(2, 3)
    for row, (name, bandwidth) in zip(axes, {"NLM": None, "Too smooth": 3.0}.items(), strict=True):
        result = tp.NLM(bandwidth=bandwidth)(noisy, SIGMA)
        plot.compare({name: result}, value_range=(0, 1), ax=row[0])
        plot.compare({"What it removed": noisy - result}, value_range=(-0.4, 0.4), ax=row[1])
        scores = row[2].imshow(tp.WMap()(result, noisy)[0], cmap="inferno", vmin=0.8, vmax=4)
        row[2].set_title(f"W-map, with mean {tp.WScore()(result, noisy):.2f}")
    figure.colorbar(scores, ax=axes, label="W (1 for white noise)", extend="max", aspect=35)
    return figure


def cawf() -> Figure:
    sigma = 10 / 255
    deblur = tp.CAWF.preset("blur", psf=tp.gaussian_psf(1.0))
    valid = torch.rand(CAMERAMAN.shape) > 0.3
    noisy, blurred = add_noise(CAMERAMAN, SIGMA), add_noise(deblur.blur(CAMERAMAN), sigma)
    damaged = add_noise(CAMERAMAN, sigma) * valid
    restored, error = tp.CAWF().with_error(noisy, SIGMA)
    figure, (above, below) = panels(2, 4)
    compare({"Noisy": noisy, "Blurred": blurred, "30 % missing": damaged}, CAMERAMAN, above)
    filled = tp.CAWF.preset("low-noise")(damaged, sigma, mask=valid)
    results = {"Denoised": restored, "Deblurred": deblur(blurred, sigma), "Filled in": filled}
    plot.compare(with_psnr(results, CAMERAMAN), value_range=(0, 1), ax=below[:3])
    figure.colorbar(below[3].imshow(255 * error[0].sqrt(), vmin=0), cax=below[3].inset_axes((1.03, 0, 0.05, 1)))
    below[3].set_title("Expected error")
    return figure


def rcr() -> Figure:
    sigma = 50 / 255
    noisy = add_noise(BRICKS, sigma)
    dictionaries = tp.RCR().learn_dictionary(noisy, sigma)
    figure, axes = panels(1, 4)
    compare({"Noisy": noisy, "RCR": tp.RCR()(noisy, sigma, dictionaries)}, BRICKS, axes[:3])
    atoms = torch.nn.functional.pad(dictionaries[0, 0, 0].T.reshape(35, 15, 15), (1, 1, 1, 1, 0, 1), value=1.0)
    axes[3].imshow(atoms.view(6, 6, 17, 17).transpose(1, 2).reshape(102, 102), cmap="gray", vmin=-0.18, vmax=0.18)
    axes[3].set(title="One segment's 35 atoms", frame_on=False)
    return figure


def cascade() -> Figure:
    noisy = add_noise(CAMERAMAN, SIGMA)
    figure, axes = panels(1, 4)
    results = {"Noisy": noisy, "Cascade": tp.Cascade()(noisy, SIGMA), "CascadeNet": tp.CascadeNet()(noisy, SIGMA)}
    compare(results, CAMERAMAN, axes)
    return figure


def wiener_net() -> Figure:
    noisy, denoiser = add_noise(CAMERAMAN, SIGMA), tp.WienerNet()
    pilot, _ = denoiser.pilot(noisy[None], torch.full((1, 1, 1, 1), SIGMA), None)
    figure, axes = panels(1, 4)
    compare({"Noisy": noisy, "The pilot": pilot[0], "WienerNet": denoiser(noisy, SIGMA)}, CAMERAMAN, axes)
    return figure


def real_noise() -> Figure:
    noisy = data.hubble_deep_field()
    result, crop = tp.denoise(noisy), (slice(420, 580), slice(400, 600))
    figure, axes = pyplot.subplots(1, 2, figsize=(10.2, 4.4), layout="constrained")
    for ax, (name, image) in zip(
        axes, {"As published": noisy, "Denoised with no options": result}.items(), strict=True
    ):
        ax.imshow((image[crop] / 255) ** 0.6, interpolation="nearest")  # brightened, so that the sky shows
        ax.set(title=name, xticks=[], yticks=[])
    return figure


def stacks() -> Figure:
    scene, steps = data.camera().astype(np.float32), np.arange(128)
    clean = np.stack([scene[104:232, 200 + frame : 328 + frame] for frame in range(32)])
    clean[16] += 125 * np.exp(-((steps[:, None] - 100) ** 2 + (steps - 10) ** 2) / 4.5)
    noisy = np.random.default_rng(0).normal(clean, 25).astype(np.float32)
    results = {"Noisy": noisy, "Page by page": tp.denoise(noisy, 25, frames=1), "Across pages": tp.denoise(noisy, 25)}
    figure = pyplot.figure(figsize=(10.2, 5.6), layout="constrained")
    axes = figure.subplot_mosaic("abcd;efgh;iiii", height_ratios=(4, 1.3, 2.6))
    for above, below, (name, stack) in zip("abcd", "efgh", (results | {"Original": clean}).items(), strict=True):
        for key, image, title in ((above, stack[16], name), (below, stack[:, 100], "Row 100, over time")):
            axes[key].imshow(image, cmap="gray", vmin=0, vmax=255, interpolation="nearest")
            axes[key].set(title=title, xticks=[], yticks=[])
        axes["i"].plot(stack[:, 100, 10], "k:" if stack is clean else "-", label=name)
    axes["i"].set(xlabel="frame", ylabel="the spot's pixel")
    axes["i"].legend(ncols=2, loc="upper left")
    return figure


def deblurring() -> Figure:
    time = np.linspace(0, 1, 400)
    path = 8 * np.stack([np.sin(5 * time) * (1 - time / 2), 2 * time**1.5 - 1])
    down, across = np.exp(-((np.arange(-10, 11) - path[..., None]) ** 2) / 0.6)
    psf, scene = down.T @ across, data.camera()[60:300, 150:390]
    shaken = np.random.default_rng(0).normal(fftconvolve(scene, psf / psf.sum(), "valid"), 1.5).clip(0, 255)
    images = {"Shaken": shaken, "Deblurred": tp.denoise(shaken, psf=psf), "Original": scene[10:-10, 10:-10]}
    figure, axes = pyplot.subplots(1, 3, figsize=(10.2, 3.7), layout="constrained")
    for ax, (name, image) in zip(axes, images.items(), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=255, interpolation="nearest")
        ax.set(title=name, xticks=[], yticks=[])
    axes[0].inset_axes((0.76, 0.76, 0.22, 0.22), xticks=[], yticks=[]).imshow(psf, cmap="gray")
    return figure


def quality_and_time() -> Figure:
    stored = json.loads((FOLDER.parents[1] / "benchmarks/results/topics/overview.json").read_bytes())
    rows = [row.values() for row in stored["Quality and time"]["rows"]]
    points = {name: (float(seconds), float(psnr)) for name, psnr, seconds in rows if seconds}
    figure, ax = pyplot.subplots(figsize=(8.2, 4.6), layout="constrained")
    ax.set(xscale="log", xlabel="Seconds for 512×512 on two cores", ylabel="PSNR, Set12, sigma 25 (dB)")
    for label, is_ours, marker in (("torchpatch", True, "o"), ("Other libraries", False, "s")):
        chosen = [point for name, point in points.items() if name.startswith("`") == is_ours]
        ax.scatter(*zip(*chosen, strict=True), 45, marker=marker, label=label)
    offsets = {'NLM(distance="wdm")': (-60, 8), "WienerNet": (-36, 8), "FFDNet": (-43, -5)}  # where labels crowd
    for name, point in points.items():
        short = name.strip("`").split(",")[0]
        ax.annotate(short, point, offsets.get(short, (7, -3)), textcoords="offset points")
    ax.margins(y=0.1)
    ax.set_xlim(right=6 * max(seconds for seconds, _ in points.values()))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left")
    return figure


def add_noise(clean: Tensor, sigma: float) -> Tensor:
    return clean + sigma * torch.randn(clean.shape)


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    size = 2.4 * columns + 0.6, 2.65 * rows
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", subplot_kw={"xticks": [], "yticks": []})


def with_psnr(images: dict[str, Tensor], clean: Tensor) -> dict[str, Tensor]:
    errors = {name: (image.clamp(0, 1) - clean).square().mean() for name, image in images.items()}
    return {f"{name}, {-10 * errors[name].log10():.1f} dB": image for name, image in images.items()}


def compare(images: dict[str, Tensor], clean: Tensor, axes: Axes | np.ndarray) -> None:
    plot.compare(with_psnr(images, clean) | {"Original": clean}, value_range=(0, 1), ax=axes)


if __name__ == "__main__":
    every = nlm, adaptive_nlm, wdm, w_map, cawf, rcr, cascade, wiener_net, real_noise, stacks, deblurring
    drawings = {draw.__name__: draw for draw in (*every, quality_and_time)}
    for name in sys.argv[1:] or drawings:
        torch.manual_seed(0)
        with torch.no_grad():
            figure = drawings[name]()
        if name == "quality_and_time":  # JPEG would smear its lines
            figure.savefig(FOLDER / f"{name}.png", dpi=100)
        else:
            figure.savefig(FOLDER / f"{name}.jpg", dpi=100, pil_kwargs={"quality": 80, "subsampling": 0})
