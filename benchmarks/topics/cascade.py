"""The trained cascades beside BM3D."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from torchvision.transforms.v2.functional import center_crop, rgb_to_grayscale

import torchpatch as tp
from benchmarks import peers, protocol

SIGMAS = (15, 25, 50)
# From Zhang and others, "Beyond a Gaussian denoiser", IEEE TIP 2017: Set12 and then BSD68, at each sigma.
PUBLISHED = {
    "BM3D": (32.37, 29.97, 26.72, 31.07, 28.57, 25.62),
    "WNNM": (32.70, 30.26, 27.05, 31.37, 28.83, 25.87),
    "DnCNN": (32.86, 30.44, 27.18, 31.73, 29.23, 26.23),
}
KODAK_SIGMAS = (5, 35, 75)
KODAK_SIDE = 256  # whole images would keep the bm3d package busy for half an hour


def _layers() -> dict[str, tp.Cascade]:
    return {"Cascade": tp.Cascade(), "CascadeNet": tp.CascadeNet()}


def standard_sets(data: Path) -> None:
    sets = {"Set12": protocol.load_set(data / "set12"), "BSD68": protocol.load_set(data / "bsd68")}

    def rows() -> Iterator[list[object]]:
        yield from ([f"{name}, published", *figures] for name, figures in PUBLISHED.items())
        for name, layer in _layers().items():
            yield [name, *(protocol.mean_psnr(layer, one, level / 255) for one in sets.values() for level in SIGMAS)]

    header = ["Method", *(f"{name}, {level}" for name in sets for level in SIGMAS)]
    protocol.print_table("PSNR on the standard sets, by sigma", header, rows())


def kodak(data: Path) -> None:
    colour = [center_crop(image, [KODAK_SIDE]) for image in protocol.load_set(data / "kodak24")]
    sets = {"grey": [rgb_to_grayscale(image) for image in colour], "colour": colour}
    methods: dict[str, protocol.Method] = {"bm3d package": peers.bm3d, **_layers()}
    protocol.print_table(
        f"PSNR on the central {KODAK_SIDE}×{KODAK_SIDE} of Kodak24, by sigma",
        ["Method", *(f"{name}, {level}" for name in sets for level in KODAK_SIGMAS)],
        (
            [name, *(protocol.mean_psnr(method, one, level / 255) for one in sets.values() for level in KODAK_SIGMAS)]
            for name, method in methods.items()
        ),
    )


def quality(data: Path) -> None:
    standard_sets(data)
    kodak(data)


def speed(data: Path) -> None:
    noisy = protocol.speed_image(data)
    protocol.print_speeds("Cascade speed", _layers(), noisy, {"bm3d": partial(peers.bm3d, noisy, protocol.SPEED_SIGMA)})


def memory(_: Path) -> None:
    protocol.print_memory("Cascade", _layers())
