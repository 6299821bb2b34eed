"""Non-local means with a search region and a patch kernel chosen for each pixel.

After Berkovich, Malah and Barzohar, "Effect of correlation between non-local means patch dissimilarities on search
region adaptation for improved image denoising".
"""

from dataclasses import dataclass, fields
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torchpatch import limits
from torchpatch.checks import Sigma, as_batch, as_map, check_choice, check_size, full_precision
from torchpatch.denoisers.base import Denoiser, Observation, run_method
from torchpatch.denoisers.nlm.means import Bandwidth, Weighting, as_bandwidth
from torchpatch.denoisers.tunable import tunable
from torchpatch.noise.level import resolve_sigma
from torchpatch.ops.nonlocal_average import nonlocal_average
from torchpatch.ops.regions import Regions, search_regions

_PAPER_BANDWIDTH = 0.5  # h = σ
_SPARE_DEVIATIONS = 2  # the paper's f, for the correlated model
_SURVEY_SIDE = 1024


@dataclass(frozen=True)
class _Adaptation:
    """The options, checked, and the method that they define."""

    patch_size: int
    search_size: int
    correlated: bool
    min_region_size: int | None

    def __post_init__(self) -> None:
        check_size("patch_size", self.patch_size, least=3, most=limits.NLM_PATCH, odd=True)
        check_size("search_size", self.search_size, least=3, most=limits.NLM_SEARCH, odd=True)
        check_choice("correlated", self.correlated, (True, False))
        if self.min_region_size is not None:
            check_size("min_region_size", self.min_region_size)

    @property
    def weighting(self) -> Weighting:
        return Weighting(self.patch_size, self.search_size, "l2", "uniform", self_weight="max", subtract_noise=False)

    def variance_limits(self, guide: Tensor) -> Tensor:
        """Return the variance that noise explains among 1, 2, ... distances (equations 6, 10 and 17)."""
        count = torch.arange(1, self.search_size**2, device=guide.device).to(guide.dtype)
        if self.correlated:
            limit = 1.5 + _SPARE_DEVIATIONS * (4.5 / (count - 1).clamp_min(1)).sqrt()
        else:
            limit = torch.full_like(count, 2)
        freedom = guide.shape[1] * self.patch_size**2
        least = self.search_size**2 // 5 if self.min_region_size is None else self.min_region_size
        return torch.where(count + 1 < least, torch.inf, limit / freedom)

    def regions(self, guide: Tensor, expected: Tensor) -> Regions:
        return search_regions(guide, expected, self.variance_limits(guide), self.weighting.window)

    def count_sizes(self, regions: Regions, observation: Observation, part: tuple[slice, ...] = ()) -> Tensor:
        """Return the histogram of region sizes, `(B, T + 1)`, over the noisy pixels whose distances are finite."""
        counted = regions.up_to.isfinite() & ~observation.noiseless.all(1, keepdim=True)
        sizes, counted = (plane[:, :, *part].flatten(1).long() for plane in (regions.size + 1, counted))
        return sizes.new_zeros(sizes.shape[0], self.search_size**2 + 1).scatter_add(1, sizes, counted)

    def run(
        self, observation: Observation, bandwidth: Tensor, box_up_to: int | Tensor | None = None
    ) -> tuple[Tensor, ...]:
        """Return the estimate, each region's size with its own pixel, and where the Box kernel is used."""
        guide, expected = self.weighting.guide_and_expected(observation)
        regions = self.regions(guide, expected)
        if box_up_to is None:
            box_up_to = _two_means_threshold(self.count_sizes(regions, observation))
        sizes = regions.size + 1
        uses_box = sizes <= as_map(box_up_to, guide[:, :1], "box_up_to")
        rate, threshold = self.weighting.rate_and_threshold(expected, bandwidth)
        window = self.weighting.window
        return (
            nonlocal_average(observation.image, guide, rate, threshold, window, "max", (regions, uses_box)),
            sizes,
            uses_box,
        )


def _two_means_threshold(histogram: Tensor) -> Tensor:
    """Return the top of the lower cluster, `(B,)`. In one dimension, trying every split solves k-means exactly."""
    below = histogram.cumsum(1)
    sum_below = (histogram * torch.arange(histogram.shape[1], device=histogram.device)).cumsum(1)
    above, sum_above = below[:, -1:] - below, sum_below[:, -1:] - sum_below
    gap = sum_above / above.clamp_min(1) - sum_below / below.clamp_min(1)
    return (gap.square() * below * above).argmax(1)


def adaptive_nlm(
    noisy: Tensor,
    sigma: Sigma = None,
    *,
    bandwidth: Bandwidth = None,
    patch_size: int = 5,
    search_size: int = 11,
    correlated: bool = True,
    min_region_size: int | None = None,
) -> Tensor:
    """Adaptive non-local means as a function. `AdaptiveNLM` describes the method and the other options.

    Args:
        noisy: `(B, C, H, W)` or `(C, H, W)`.
        sigma: The noise's standard deviation, in any form that a denoiser takes.
        bandwidth: A number, one value per image, or a tensor that broadcasts to `(B, 1, H, W)`.

    Example:
        >>> import torch, torchpatch as tp
        >>> bandwidth = torch.full((32, 32), 0.5, requires_grad=True)
        >>> tp.functional.adaptive_nlm(torch.rand(1, 32, 32), 0.2, bandwidth=bandwidth).square().sum().backward()
        >>> bandwidth.grad.shape
        torch.Size([32, 32])
    """
    adaptation = _Adaptation(patch_size, search_size, correlated, min_region_size)
    width = _PAPER_BANDWIDTH if bandwidth is None else bandwidth
    return run_method(
        lambda observation: adaptation.run(observation, as_bandwidth(width, observation.image))[0], noisy, sigma
    )


class AdaptiveNLM(Denoiser):
    """Non-local means that averages only the neighbours which noise can explain, and picks a kernel for each pixel.

    A pixel's neighbours are sorted by patch distance over 2σ², and join its region until the variance of those
    distances exceeds what noise would give. k-means splits the image's region sizes in two: pixels with small regions
    (edges and texture) weigh patches with the Box kernel, the others with the uniform one. A neighbour then weighs
    `exp(-d / (2σ² bandwidth))`, and the pixel itself as much as its best neighbour. Regions and kernels are constants
    in the backward pass.

    Args:
        patch_size: The paper's p; odd.
        search_size: The paper's M; odd.
        bandwidth: The paper's h² / 2σ². Larger is smoother. By default 0.5, as in the paper.
        correlated: Allow for the correlation between distances that share a reference patch. The limit on the variance
            of L distances is then `(1.5 + 2 sqrt(4.5 / (L - 1))) / p²`, and otherwise `2 / p²`.
        min_region_size: A region grows to this many pixels, its own included, before its variance is tested. By
            default a fifth of the window; 1 follows the paper to the letter.

    Example:
        >>> import torch, torchpatch as tp
        >>> noisy = (torch.arange(32) > 15) + 0.1 * torch.randn(1, 32, 32)
        >>> denoised, region_size, uses_box = tp.AdaptiveNLM().with_maps(noisy, 0.1)
        >>> uses_box[0, :, 16].all().item()  # along the edge
        True
    """

    bandwidth = tunable(above=0)

    def __init__(
        self,
        *,
        patch_size: int = 5,
        search_size: int = 11,
        bandwidth: float | None = None,
        correlated: bool = True,
        min_region_size: int | None = None,
    ) -> None:
        super().__init__()
        self.patch_size, self.search_size = patch_size, search_size
        self.correlated, self.min_region_size = correlated, min_region_size
        self._adaptation()
        self.bandwidth = _PAPER_BANDWIDTH if bandwidth is None else bandwidth

    def forward(  # type: ignore[override]
        self,
        noisy: Tensor,
        sigma: Sigma = None,
        *,
        spread: float | Tensor | None = None,
        box_up_to: int | Tensor | None = None,
    ) -> Tensor:
        """Denoise a batch.

        Args:
            noisy: `(B, C, H, W)` or `(C, H, W)`, floating point, in any units.
            sigma: The noise's standard deviation, in any form that a denoiser takes.
            spread: The robust spread of the whole image, when `noisy` is a tile of it. Measured by default.
            box_up_to: The largest region size that uses the Box kernel, or one per image. By default k-means finds it.
        """
        return run_method(lambda observation: self._run(observation, box_up_to)[0], noisy, sigma, spread)

    def with_maps(self, noisy: Tensor, sigma: Sigma = None) -> tuple[Tensor, Tensor, Tensor]:
        """Denoise a batch, and say what was chosen at each pixel.

        Returns:
            The estimate; the number of pixels in each region, its own included (integers up to `search_size²`); and
            whether the Box kernel was used (booleans). The maps have the shape of `noisy`, with one channel.
        """
        with full_precision(as_batch(noisy)):
            observation = Observation.of(noisy, self._given_or_held(sigma))
            estimate, sizes, uses_box = (
                self._run(observation, None) if observation.image.shape[0] else (observation.image,) * 3
            )
            shape = *noisy.shape[:-3], 1, *noisy.shape[-2:]
            return observation.restore(estimate), sizes.long().reshape(shape), uses_box.bool().reshape(shape)

    def _adaptation(self) -> _Adaptation:
        return _Adaptation(self.patch_size, self.search_size, self.correlated, self.min_region_size)

    def _run(self, observation: Observation, box_up_to: int | Tensor | None) -> tuple[Tensor, ...]:
        return self._adaptation().run(observation, self.bandwidth.to(observation.image), box_up_to)

    @property
    def reach(self) -> int:
        return self._adaptation().weighting.window.reach

    def suitable_sigma(self, total: Tensor, peak: Tensor) -> Tensor:
        return total

    @torch.no_grad()
    def image_statistics(self, batch: Tensor, sigma: Sigma = None) -> dict[str, Any]:
        """Add the k-means threshold, from a histogram of region sizes that is gathered tile by tile."""
        options, adaptation, reach = super().image_statistics(batch, sigma), self._adaptation(), self.reach
        level = resolve_sigma(sigma, batch)
        histogram = torch.zeros((), dtype=torch.long, device=batch.device)
        for corner in product(*(range(0, side, _SURVEY_SIDE) for side in batch.shape[2:])):
            tile = [slice(max(start - reach, 0), start + _SURVEY_SIDE + reach) for start in corner]
            inside = tuple(slice(min(start, reach), min(start, reach) + _SURVEY_SIDE) for start in corner)
            of_level = [span if side > 1 else slice(None) for span, side in zip(tile, level.shape[2:], strict=True)]
            observation = Observation.of(batch[:, :, *tile], level[:, :, *of_level], options["spread"])
            regions = adaptation.regions(*adaptation.weighting.guide_and_expected(observation))
            histogram = histogram + adaptation.count_sizes(regions, observation, inside)
        return {**options, "box_up_to": _two_means_threshold(histogram)}

    def extra_repr(self) -> str:
        return ", ".join(f"{option.name}={getattr(self, option.name)!r}" for option in fields(_Adaptation))
