"""Non-local means, with the squared L2 distance or the whiteness dissimilarity measure (WDM).

After Buades, Coll and Morel, "A review of image denoising algorithms, with a new one", 2005, and Riot, Almansa,
Gousseau and Tupin, "A correlation-based dissimilarity measure for noisy patches", SSVM 2017.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchpatch import limits
from torchpatch.checks import Sigma, as_map, check_choice, check_size, is_inspectable
from torchpatch.denoisers.base import FRAMES, Denoiser, Observation, map_on_montage, run_on_volume
from torchpatch.denoisers.nlm.across import average_across
from torchpatch.denoisers.nlm.guides import as_guide, guide_on_montage, guide_reach, is_faint, learned_guide
from torchpatch.denoisers.tunable import tunable
from torchpatch.noise.colour import ColourSpace
from torchpatch.ops.nonlocal_average import SelfWeight, nonlocal_average
from torchpatch.ops.window import Window
from torchpatch.whiteness import expected_wdm

Distance = Literal["l2", "wdm"]
PatchKernel = Literal["uniform", "box"]
Guide = Tensor | Callable[[Tensor], Tensor] | None
Bandwidth = float | Sequence[float] | Tensor | None

_FEWEST_FEATURES = 8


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
        check_size("patch_size", self.patch_size, most=limits.NLM_PATCH, odd=True)
        check_size("search_size", self.search_size, most=limits.NLM_SEARCH, odd=True)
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
        """A fit to the best bandwidths on training images. More neighbours and steadier distances need less."""
        if self.distance == "wdm":
            with_subtraction, allowance = 0.9, 0.6
        else:
            with_subtraction = (0.38 if self.patch_kernel == "box" else 0.28) * (5 / self.patch_size) ** 0.6
            allowance = 0.3
        return with_subtraction * (17 / self.search_size) ** 0.55 + (0 if self.subtract_noise else allowance)

    def guide_and_expected(self, observation: Observation, guide: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the image to measure d on, with equal noise in every channel, and E[d] between patches of noise."""
        guide = observation.image if guide is None else guide
        if guide.shape[1] == 1 or guide.shape[1] != observation.image.shape[1]:
            variance = observation.sigma.square().mean(1, keepdim=True)
        else:
            space = ColourSpace.of(observation.image, observation.sigma)
            guide, variance = space.encode(guide), space.sigma.square()
        if self.distance == "wdm":
            return guide, guide.shape[1] * expected_wdm(self.patch_size) * (2 * variance).square()
        return guide, guide.shape[1] * 2 * variance

    def rate_and_threshold(self, expected: Tensor, bandwidth: Tensor) -> tuple[Tensor, Tensor]:
        """Write the weight as `exp(-rate * max(d - threshold, 0))`."""
        return 1 / expected / bandwidth, expected if self.subtract_noise else torch.zeros_like(expected)

    def guide_from(self, guide: Guide, observation: Observation) -> Tensor | None:
        """Turn a `guide=` argument into an image in the observation's units."""
        if guide is None:
            return None
        if callable(guide):
            return learned_guide(guide, observation)
        image = as_guide(guide, observation)
        if self.subtract_noise and image.requires_grad and is_inspectable(image) and is_faint(image, observation):
            warnings.warn(
                "guide varies far less than the noise, so every patch gets full weight and guide gets no gradient: "
                "pass the network itself as guide=, or set subtract_noise=False",
                stacklevel=2,
            )
        return image

    def estimate(self, observation: Observation, bandwidth: Tensor, guide: Tensor | None = None) -> Tensor:
        guide, expected = self.guide_and_expected(observation, guide)
        rate, threshold = self.rate_and_threshold(expected, bandwidth)
        if observation.pages > 1:
            return average_across(observation, guide, rate, threshold, self.window, self.self_weight)
        return nonlocal_average(observation.image, guide, rate, threshold, self.window, self.self_weight)


def as_bandwidth(bandwidth: float | Sequence[float] | Tensor, batch: Tensor) -> Tensor:
    """Check a bandwidth and return it as `(B, 1, 1 or H, 1 or W)`."""
    return as_map(bandwidth, batch[:, :1], "bandwidth", allow_zero=False)


def nlm(
    noisy: Tensor,
    sigma: Sigma = None,
    *,
    bandwidth: Bandwidth = None,
    guide: Guide = None,
    patch_size: int = 5,
    search_size: int = 17,
    distance: Distance = "l2",
    patch_kernel: PatchKernel = "uniform",
    self_weight: SelfWeight = "one",
    subtract_noise: bool = True,
    frames: int = FRAMES,
) -> Tensor:
    """Non-local means as a function, whose bandwidth a network can predict. `NLM` describes the method.

    The options that are not listed here are `NLM`'s.

    Args:
        noisy: `(B, C, H, W)`, `(C, H, W)` or `(B, C, D, H, W)`.
        sigma: The noise's standard deviation, in any form that a denoiser takes.
        bandwidth: A number, one value per image, or a tensor that broadcasts to `(B, 1, H, W)`, which is read at the
            pixel being estimated.
        guide: The image to measure distances on, in the units of `noisy` and with any number of channels. Distances
            are still compared with `sigma`, so a clean guide wants `subtract_noise=False` and a small bandwidth.
            Or a network, as for `NLM`.
        frames: How many pages of a volume a search spans.

    Example:
        >>> import torch, torchpatch as tp
        >>> bandwidth = torch.full((32, 32), 0.3, requires_grad=True)
        >>> tp.functional.nlm(torch.rand(3, 32, 32), 0.2, bandwidth=bandwidth).square().sum().backward()
        >>> bandwidth.grad.shape
        torch.Size([32, 32])
    """
    weighting = Weighting(patch_size, search_size, distance, patch_kernel, self_weight, subtract_noise)

    def estimate(observation: Observation) -> Tensor:
        width = weighting.default_bandwidth if bandwidth is None else map_on_montage(bandwidth, noisy, "bandwidth")
        image = weighting.guide_from(guide_on_montage(guide, noisy), observation)
        return weighting.estimate(observation, as_bandwidth(width, observation.image), image)

    return run_on_volume(estimate, noisy, sigma, frames=frames)


def _is_feature_map(noisy: Tensor) -> bool:
    is_batch = isinstance(noisy, Tensor) and noisy.ndim == 4 and is_inspectable(noisy)
    return is_batch and noisy.requires_grad and noisy.shape[1] >= _FEWEST_FEATURES


class NLMOptions(nn.Module):
    """The options and the parameter that `NLM` and `NLMWeights` share."""

    bandwidth = tunable(above=0)

    def __init__(
        self,
        *,
        patch_size: int = 5,
        search_size: int = 17,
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
    """Non-local means: each pixel becomes a mean of its search window, weighted by how alike the patches are.

    A neighbour weighs `exp(-max(d / E[d] - c, 0) / bandwidth)`. Here d is the distance between the two patches, summed
    over the channels, E[d] is its mean between two patches of pure noise, and c is 1 with `subtract_noise`, else 0.
    In a volume, a pixel also has a 5×5 window on each other page of its span, at the place to which it has moved.
    A pixel with no similar neighbour keeps its value, so wrap the filter in `Prior` for a solver that fills holes.

    Args:
        patch_size: The side of a patch, the paper's s; odd. 3 suits weak noise, and 7 strong noise.
        search_size: The side of the window, the paper's W; odd. Time grows with its square.
        distance: `"l2"` for the squared difference, or `"wdm"` for d_w², which is slower and cleaner.
        bandwidth: Larger is smoother. It has no units. By default, a value that suits the other options.
        patch_kernel: How L2 weighs a patch's pixels: `"uniform"`, or `"box"`, the mean of the uniform kernels of side
            3, 5, ... `patch_size`.
        self_weight: A pixel's weight in its own mean: `"one"`, or `"max"`, that of its best neighbour.
        subtract_noise: Give full weight to patches that differ by no more than noise does.
        sigma: A fixed sigma for the calls that give none. It is short for `hold_sigma`, which can also learn one.
        guide: A network that learns what to measure distances on. It maps `(B, C, H, W)` to `(B, G, H, W)`, with any
            G. It sees the image less its local mean, in units of sigma, and its output is added to the image, so a
            new network starts as plain NLM. If it sees further than 16 pixels, give it a `reach` attribute for tiling.

    Example:
        >>> import torch, torchpatch as tp
        >>> noisy = 0.5 + 0.1 * torch.randn(1, 3, 32, 32)
        >>> (tp.NLM(distance="wdm")(noisy, 0.1).std() < 0.02).item()
        True
    """

    takes_volumes = True

    def __init__(
        self,
        *,
        patch_size: int = 5,
        search_size: int = 17,
        distance: Distance = "l2",
        bandwidth: float | None = None,
        patch_kernel: PatchKernel = "uniform",
        self_weight: SelfWeight = "one",
        subtract_noise: bool = True,
        sigma: float | None = None,
        guide: nn.Module | None = None,
    ) -> None:
        super().__init__(
            patch_size=patch_size,
            search_size=search_size,
            distance=distance,
            bandwidth=bandwidth,
            patch_kernel=patch_kernel,
            self_weight=self_weight,
            subtract_noise=subtract_noise,
        )
        if guide is not None and not isinstance(guide, nn.Module):
            raise TypeError(f"guide must be a torch.nn.Module, got {type(guide).__name__}; pass an image to the call")
        self.guide = guide
        if sigma is not None:
            self.hold_sigma(sigma)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle may have no guide, and a default on the class would hide a submodule.
        super().__setstate__(state if "guide" in state["_modules"] else {"guide": None} | state)

    def forward(  # type: ignore[override]
        self, noisy: Tensor, sigma: Sigma = None, *, spread: float | Tensor | None = None, guide: Guide = None
    ) -> Tensor:
        """Denoise a batch, as every denoiser does. `guide` is as for `functional.nlm`, and replaces the Module's."""
        if sigma is None and _is_feature_map(noisy):
            warnings.warn(
                "noisy looks like a network's feature map, in which NLM finds little noise to remove: "
                "use torchpatch.NonLocal between layers, or give a sigma",
                stacklevel=2,
            )
        if guide is None:
            return super().forward(noisy, sigma, spread=spread)
        average = partial(self._average, guide=guide_on_montage(guide, noisy))
        return run_on_volume(average, noisy, sigma, spread, frames=self.frames)

    def estimate(self, observation: Observation) -> Tensor:
        return self._average(observation)

    def _average(self, observation: Observation, factor: float | Tensor = 1.0, guide: Guide = None) -> Tensor:
        """`factor` scales the bandwidth."""
        weighting = self._weighting()
        image = weighting.guide_from(self.guide if guide is None else guide, observation)
        return weighting.estimate(observation, factor * self.bandwidth.to(observation.image), image)

    @property
    def reach(self) -> int:
        return self._weighting().window.reach + guide_reach(self.guide)

    def suitable_sigma(self, total: Tensor, peak: Tensor) -> Tensor:
        return total
