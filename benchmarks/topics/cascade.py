"""The trained cascades beside BM3D."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path

from torch import Tensor
from torchvision.transforms.v2.functional import center_crop, rgb_to_grayscale

import torchpatch as tp
from benchmarks import peers, protocol
from benchmarks.protocol import load_set, mean_psnr, print_table, slashed

SIGMAS = (15, 25, 50)
# From Zhang and others, "Beyond a Gaussian denoiser", IEEE TIP 2017: Set12 and then BSD68, at each sigma.
PUBLISHED = {
    "BM3D": ((32.37, 29.97, 26.72), (31.07, 28.57, 25.62)),
    "WNNM": ((32.70, 30.26, 27.05), (31.37, 28.83, 25.87)),
    "DnCNN": ((32.86, 30.44, 27.18), (31.73, 29.23, 26.23)),
}
KODAK_SIGMAS = (5, 35, 75)
KODAK_SIDE = 256  # whole images would keep the bm3d package busy for half an hour


def _rows(
    methods: Mapping[str, protocol.Method], sets: Sequence[list[Tensor]], levels: Sequence[int]
) -> Iterator[list[str]]:
    for name, method in methods.items():
        yield [name, *(slashed(mean_psnr(method, images, level / 255) for level in levels) for images in sets)]


def quality(data: Path) -> None:
    ours: dict[str, protocol.Method] = {"`Cascade`": tp.Cascade(), "`CascadeNet`": tp.CascadeNet()}
    published = ([f"{name}, published", *map(slashed, figures)] for name, figures in PUBLISHED.items())
    rows = chain(published, _rows(ours, [load_set(data / "set12"), load_set(data / "bsd68")], SIGMAS))
    print_table("The cascades, PSNR at sigma 15 / 25 / 50", ["Method", "Set12", "BSD68"], rows)

    colour = [center_crop(image, [KODAK_SIDE]) for image in load_set(data / "kodak24")]
    print_table(
        f"The central {KODAK_SIDE}×{KODAK_SIDE} of Kodak24, PSNR at sigma 5 / 35 / 75",
        ["Method", "Grey", "Colour"],
        _rows({"The bm3d package": peers.bm3d, **ours}, [list(map(rgb_to_grayscale, colour)), colour], KODAK_SIGMAS),
    )
