"""Non-local means, with the squared L2 distance or the whiteness dissimilarity measure (WDM).

After Buades, Coll and Morel, "A review of image denoising algorithms, with a new one", 2005, and Riot, Almansa,
Gousseau and Tupin, "A correlation-based dissimilarity measure for noisy patches", SSVM 2017.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Literal

import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma, as_batch, as_map, check_choice, check_size
from torchpatch.denoisers.base import Denoiser, Observation, run_method
from torchpatch.denoisers.colour import ColourSpace
from torchpatch.denoisers.tunable import POSITIVE, tunable
from torchpatch.noise.spread import centre_and_spread
from torchpatch.patches.nonlocal_average import SelfWeight, nonlocal_average
from torchpatch.patches.window import Window
from torchpatch.whiteness import expected_wdm

Distance = Literal["l2", "wdm"]
PatchKernel = Literal["uniform", "box"]
Bandwidth = float | Sequence[float] | Tensor | None


@dataclass(frozen=True)
class Weighting:
    """NLM's options, checked, and the weights that they define."""

    patch_size: int
    search_size: int
    distance: Distance
    patch_kernel: PatchKernel
    self_weight: SelfWeight
    subtract_noise: bool

    def __post_init__(self) -> None:
        check_size("patch_size", self.patch_size, odd=True)
        check_size("search_size", self.search_size, odd=True)
        check_choice("distance", self.distance, ("l2", "wdm"))
        check_choice("patch_kernel", self.patch_kernel, ("uniform", "box"))
        check_choice("self_weight", self.self_weight, ("one", "max"))
        check_choice("subtract_noise", self.subtract_noise, (True, False))
        if self.distance == "wdm" and self.patch_kernel != "uniform":
            raise ValueError(f"patch_kernel must be 'uniform' with distance='wdm', got {self.patch_kernel!r}")

    @property
    def window(self) -> Window:
        return Window(
            int(self.patch_size), int(self.search_size), "wdm" if self.distance == "wdm" else self.patch_kernel
        )

    @property
    def default_bandwidth(self) -> float:
        return 1.0 if self.distance == "wdm" else 0.3

    def guide_and_expected(self, seen: Observation, guide: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the image to measure d on, with equal noise in every channel, and E[d] between patches of noise."""
        guide = seen.image if guide is None else guide
        if guide.shape[1] == 1 or guide.shape[1] != seen.image.shape[1]:
            variance = seen.sigma.square().mean(1, keepdim=True)
        else:
            space = ColourSpace.of(seen.image, seen.sigma)
            guide, variance = space.encode(guide), space.sigma.square()
        if self.distance == "wdm":
            return guide, guide.shape[1] * expected_wdm(self.patch_size) * (2 * variance).square()
        return guide, guide.shape[1] * 2 * variance

    def rate_and_threshold(self, expected: Tensor, bandwidth: Tensor) -> tuple[Tensor, Tensor]:
        """Write the weight as `exp(-rate * max(d - threshold, 0))`."""
        return 1 / expected / bandwidth, expected if self.subtract_noise else torch.zeros_like(expected)

    def estimate(self, seen: Observation, bandwidth: Tensor, guide: Tensor | None = None) -> Tensor:
        guide, expected = self.guide_and_expected(seen, guide)
        rate, threshold = self.rate_and_threshold(expected, bandwidth)
        return nonlocal_average(seen.image, guide, rate, threshold, self.window, self.self_weight)


def as_bandwidth(bandwidth: float | Sequence[float] | Tensor, batch: Tensor) -> Tensor:
    """Check a bandwidth and return it as `(B, 1, 1 or H, 1 or W)`."""
    return as_map(bandwidth, batch[:, :1], "bandwidth", allow_zero=False)


def _as_guide(guide: Tensor, seen: Observation) -> Tensor:
    batch = as_batch(guide, "guide").to(seen.image)
    if len(batch) not in (1, len(seen.image)) or batch.shape[2:] != seen.image.shape[2:]:
        raise ValueError(
            f"guide must have the batch size, height and width of noisy, {tuple(seen.original.shape)}, "
            f"got {tuple(guide.shape)}"
        )
    return (batch - centre_and_spread(batch.detach())[0]) / seen.unit


def nlm(
    noisy: Tensor,
    sigma: Sigma = None,
    *,
    bandwidth: Bandwidth = None,
    guide: Tensor | None = None,
    patch_size: int = 5,
    search_size: int = 13,
    distance: Distance = "l2",
    patch_kernel: PatchKernel = "uniform",
    self_weight: SelfWeight = "one",
    subtract_noise: bool = True,
) -> Tensor:
    """Non-local means as a function. `NLM` gives the formula and the other options."""
    weighting = Weighting(patch_size, search_size, distance, patch_kernel, self_weight, subtract_noise)

    def estimate(seen: Observation) -> Tensor:
        width = as_bandwidth(weighting.default_bandwidth if bandwidth is None else bandwidth, seen.image)
        return weighting.estimate(seen, width, None if guide is None else _as_guide(guide, seen))

    return run_method(estimate, noisy, sigma)


class NLMOptions(nn.Module):
    """The options and the parameter that `NLM` and `NLMWeights` share."""

    bandwidth = tunable("bandwidth", POSITIVE)

    def __init__(
        self,
        *,
        patch_size: int = 5,
        search_size: int = 13,
        distance: Distance = "l2",
        bandwidth: float | None = None,
        patch_kernel: PatchKernel = "uniform",
        self_weight: SelfWeight = "one",
        subtract_noise: bool = True,
    ) -> None:
        super().__init__()
        self.patch_size, self.search_size, self.distance = patch_size, search_size, distance
        self.patch_kernel, self.self_weight, self.subtract_noise = patch_kernel, self_weight, subtract_noise
        weighting = self._weighting()
        self.bandwidth = weighting.default_bandwidth if bandwidth is None else bandwidth

    def _weighting(self) -> Weighting:
        return Weighting(
            self.patch_size, self.search_size, self.distance, self.patch_kernel, self.self_weight, self.subtract_noise
        )

    def extra_repr(self) -> str:
        return ", ".join(f"{option.name}={getattr(self, option.name)!r}" for option in fields(Weighting))


class NLM(NLMOptions, Denoiser):
    """Non-local means."""

    def _estimate(self, seen: Observation) -> Tensor:
        return self._weighting().estimate(seen, self.bandwidth.to(seen.image))

    @property
    def _reach(self) -> int:
        return self._weighting().window.reach
