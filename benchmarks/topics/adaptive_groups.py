"""Does the adaptive search region help CAWF's grouping, as it helps BM3D's in Berkovich's paper?"""

from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchpatch as tp
from benchmarks import protocol
from torchpatch.denoisers.cawf.filter import Filter
from torchpatch.denoisers.cawf.model import Spatial
from torchpatch.denoisers.cawf.sums import sums
from torchpatch.ops.groups import spread_over_patches

_OPTIONS = Filter(patch_size=5, search_size=11, num_patches=10, distance="l2")


def cawf_within_regions(noisy: Tensor, sigma: float) -> Tensor:
    """`CAWF()` on one grey image, with each group cut to the size of its pixel's region.

    Groups and regions both take the nearest patches first, so a cut group is a full one's first few patches.
    """
    layer, unit = tp.CAWF(), noisy.new_ones(1, 1, 1, 1)
    sizes = tp.AdaptiveNLM(correlated=False, min_region_size=1).with_maps(noisy, sigma)[1]
    sizes = sizes.flatten().clamp_max(_OPTIONS.num_patches)
    image, corners, settings, _ = _OPTIONS.match(noisy / sigma, unit, layer.alpha * unit, layer.distance_offset * unit)
    within, cross, _ = Spatial.of(layer.rho, None, _OPTIONS.patch_size)
    by_size = [
        sums(image, settings[:, sizes == size], within, cross, corners[:, sizes == size, :size], size)
        for size in sizes.unique().tolist()
    ]
    total, counts = (torch.stack(parts).sum(0) for parts in zip(*by_size, strict=True))
    inside = slice(_OPTIONS.margin, -_OPTIONS.margin)
    return sigma * (total / spread_over_patches(counts, profile=[1.0] * _OPTIONS.patch_size))[..., inside, inside]


def quality(data: Path) -> None:
    images, noisy = protocol.load_set(data / "set12"), protocol.speed_image(data)
    methods: dict[str, protocol.Method] = {"Ten patches": tp.CAWF(), "Cut to the region": cawf_within_regions}
    times = protocol.best_times({name: protocol.forward(method, noisy) for name, method in methods.items()})
    score = partial(protocol.mean_psnr, images=images)
    protocol.print_table(
        "CAWF with adaptive groups, PSNR on Set12",
        ["Groups", "Sigma 15", "Sigma 25", "Sigma 50", "Relative time"],
        (
            [name, *(score(method, sigma=level / 255) for level in (15, 25, 50)), times[name] / times["Ten patches"]]
            for name, method in methods.items()
        ),
    )
