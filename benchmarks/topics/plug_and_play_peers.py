"""BM3D as the prior in the deblurring task of `plug_and_play`. It takes about three minutes of CPU time."""

from pathlib import Path

from benchmarks import peers
from benchmarks.topics.plug_and_play import DEBLURRING, print_results


def quality(data: Path) -> None:
    priors = {"The bm3d package": lambda image, sigma: peers.bm3d(image, float(sigma))}
    print_results("BM3D as a prior, PSNR", data, priors, [DEBLURRING])
