"""The default beside FFDNet, NLM beside OpenCV, and the command beside `import torch`.

Each figure is a ratio within one round, and the median of five rounds. A processor with AVX-512 also runs as one
with AVX2 alone.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import mean, median
from unittest import mock

import cv2
import torch
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop

import torchpatch as tp
from benchmarks import peers, protocol
from benchmarks.protocol import SPEED_SIGMA, forward, forward_and_backward
from benchmarks.topics.real_noise import real_pairs
from torchpatch.io import write_image

ROUNDS = 5
AS_AVX2 = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "OPENCV_CPU_DISABLE": "AVX512-SKX",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+lzcnt,+popcnt",
}
# Each is the time of the first call over that of the second.
RATIOS = {
    "The default's speed over FFDNet's, grey": ("FFDNet, grey", "grey"),
    "The default's speed over FFDNet's, colour": ("FFDNet, colour", "colour"),
    "Time with no sigma over time with one, colour": ("no sigma", "colour"),
    "NLM's speed over OpenCV's": ("OpenCV", "L2"),
    "The same with WDM and a patch of 5": ("OpenCV", "WDM"),
    "NLM's time forward and backward, over forward": ("L2, backward", "L2"),
    "The same with WDM": ("WDM, backward", "WDM"),
    "The command's time on a 256×256 file, over `import torch`": ("command", "import torch"),
    "The same on the first run ever, which compiles": ("first command", "import torch"),
}


def quality(data: Path) -> None:
    """Naming a back end keeps `denoise` in float32. A processor with no AMX emulates bfloat16, slowly."""

    def row(name: str, cleans: list[Tensor], noisy: list[Tensor], sigma: float | None = None) -> list[object]:
        losses = []
        for clean, image in zip(cleans, noisy, strict=True):
            with tp.use_backend("numba"):
                exact = protocol.psnr(tp.denoise(image, sigma), clean)
            with mock.patch("torchpatch.backends.inference.can_use_amx", return_value=True):
                losses.append(exact - protocol.psnr(tp.denoise(image, sigma), clean))
        return [name, f"{mean(losses):z.3f}", f"{max(losses):z.3f}"]

    def rows() -> Iterator[list[object]]:
        images = protocol.load_set(data / "set12")
        for level in (5, 75):
            noisy = [protocol.add_noise(clean, level / 255, seed) for seed, clean in enumerate(images)]
            yield row(f"Set12, sigma {level}", images, noisy, level / 255)
        for name in ("camera_noise", "phone_noise/test"):
            noisy, cleans = map(list, zip(*real_pairs(data / name), strict=True))
            yield row(f"`{name}`", cleans, noisy)

    protocol.print_table("What bfloat16 costs the default, dB", ["Set", "Mean", "Worst image"], rows())


def speed(data: Path) -> None:
    is_wide = torch.backends.cpu.get_cpu_capability() == "AVX512"
    settings = {"As it is": {}, "Limited to AVX2": AS_AVX2} if is_wide else {"As it is": {}}

    def rows() -> Iterator[list[object]]:
        columns = []
        for environment in settings.values():
            with mock.patch.dict(os.environ, environment):
                columns.append(protocol.in_new_process(measure, data, torch.get_num_threads()))
        yield from ([name, *(column[name] for column in columns)] for name in RATIOS)

    protocol.print_table("Speed beside peers", ["Ratio", *settings], rows())


def measure(data: Path, threads: int) -> dict[str, str]:
    """Return each ratio's median and range."""
    torch.set_num_threads(threads)
    cv2.setNumThreads(threads)
    grey = protocol.speed_image(data)
    photograph = center_crop(protocol.load(min((data / "kodak24").glob("*.png"))), [512])
    colour = protocol.add_noise(photograph, SPEED_SIGMA, seed=0)
    l2, wdm = tp.NLM(patch_size=7, search_size=21), tp.NLM(patch_size=5, search_size=21, distance="wdm")
    calls: dict[str, Callable[[], object]] = {
        "grey": partial(tp.denoise, grey, SPEED_SIGMA),
        "FFDNet, grey": forward(peers.FFDNet(data), grey),
        "colour": partial(tp.denoise, colour, SPEED_SIGMA),
        "FFDNet, colour": forward(peers.FFDNet(data, colour=True), colour),
        "no sigma": partial(tp.denoise, colour),
        "OpenCV": partial(cv2.fastNlMeansDenoising, peers.to_bytes(grey), None, 25, 7, 21),
        "L2": forward(l2, grey),
        "WDM": forward(wdm, grey),
        "L2, backward": forward_and_backward(l2, grey),
        "WDM, backward": forward_and_backward(wdm, grey),
    }
    with tempfile.TemporaryDirectory() as folder:
        write_image(path := f"{folder}/small.png", peers.to_bytes(colour[..., :256, :256]))
        rounds = [
            protocol.best_times(calls, rounds=3, warm_up=not number) | _start_times(path, threads)
            for number in range(ROUNDS)
        ]
    return {name: _summary(rounds, *pair) for name, pair in RATIOS.items()}


def _start_times(path: str, threads: int) -> dict[str, float]:
    command = ["-m", "torchpatch", "denoise", path, "--overwrite", "--threads", str(threads)]
    runs = {"first command": command, "command": command, "import torch": ["-c", "import torch"]}
    times = {}
    with tempfile.TemporaryDirectory() as cache:
        for name, arguments in runs.items():
            start, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-P", *arguments], env=environment, capture_output=True, check=True)
            times[name] = time.perf_counter() - start
    return times


def _summary(rounds: list[dict[str, float]], first: str, second: str) -> str:
    ratios = [times[first] / times[second] for times in rounds]
    return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
