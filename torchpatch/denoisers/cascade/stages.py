"""A cascade of group Wiener filters with trained scalars.

Iterating linear combinations of similar patches is the idea of Herbreteau and Kervrann's NL-Ridge (2022) and LIChI
(IEEE Transactions on Image Processing, 2024).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.denoisers.base import Denoiser, Observation
from torchpatch.denoisers.tunable import tunable
from torchpatch.noise.colour import ColourSpace
from torchpatch.ops.grid import PatchGrid, binomial_blur, mirror_pad
from torchpatch.ops.group_wiener import group_wiener
from torchpatch.ops.groups import patch_means
from torchpatch.ops.tracking import find_motion, match_across
from torchpatch.ops.volume_layout import by_page, montage_corners, turn
from torchpatch.weights import load_weights


class _Stage(NamedTuple):
    patch_size: int
    stride: int
    num_patches: int
    search_size: int | None  # None reuses the groups of the stage before


STAGES = (
    _Stage(10, 5, 16, 31),
    _Stage(7, 4, 32, 47),
    _Stage(7, 4, 32, None),
    _Stage(6, 4, 32, 47),
    _Stage(6, 4, 32, None),
    _Stage(4, 3, 32, 31),
)
# Matching on the estimate alone would group patches by the errors that they share, and so confirm them.
_NOISY_SHARE_OF_GUIDE = 0.3
_NOISY_SHARE_ACROSS_PAGES = 0.15  # true repeats are then on offer, and a cleaner guide finds more of them
_ISOTROPIC_SEARCH_SIZE = 19
_LEAST_SIDE = 13  # the smallest image in which every stage can fill its groups


class Cascade(Denoiser):
    """Six stages of group Wiener filters, with 60 trained scalars and no network.

    Each stage groups similar patches, measures how they correlate on the estimate so far (the pilot, X), and filters
    its input's patches with `I - gain * λ * inverse(X Xᵀ + λ I)`, where `λ = patch area * (ridge * sigma)²`. Before
    the next stage, the input moves part of the way to the estimate. Which patches form a group is a constant in the
    backward pass. One set of weights serves grey and colour, from sigma 5 to 75 on the 0-255 scale.

    The tunable values have one row a stage, and two columns: the value for a clean image and for pure noise, between
    which each image's relative noise chooses.

    Args:
        pretrained: Whether to load the shipped weights. Otherwise the scalars start from round numbers.

    Attributes:
        ridge: The noise that a stage assumes, as a share of sigma.
        gain: How much of the noise that it finds a stage removes.
        keep: The share of its input's residual that each later stage keeps.
        step: How far each later stage moves the estimate towards its own.
        smoothing: The share of the first pilot that is blurred.
        residual: The share of the last input's residual that is put back, which restores some texture.
        chroma: Factors on `ridge` and on `gain` for the two opponent channels of an RGB image.

    Example:
        >>> import torch, torchpatch as tp
        >>> noisy = 0.5 + 0.1 * torch.randn(1, 3, 32, 32)
        >>> bool(tp.Cascade()(noisy, 0.1).std() < 0.03)
        True
    """

    tuning_loss = "sure"
    takes_volumes = True

    ridge = tunable(above=0.05, below=3)
    gain = tunable(above=0, below=2)
    keep = tunable(above=0, below=1)
    step = tunable(above=0, below=2)
    smoothing = tunable(above=0, below=1)
    residual = tunable(above=-1, below=1)
    chroma = tunable(above=0.5, below=1.5)

    def __init__(self, *, pretrained: bool = True) -> None:
        super().__init__()
        self.pretrained = pretrained
        later = len(STAGES) - 1
        self.ridge = [[0.75, 0.75]] + [[0.5, 0.5]] * later
        self.gain = [[1.0, 1.0]] + [[1.2, 1.2]] * later
        self.keep = [[0.7, 0.7]] * later
        self.step = [[1.0, 1.0]] * later
        self.smoothing = [0.5, 0.5]
        self.residual = [0.0, 0.0]
        self.chroma = [[1.0, 1.0]] * len(STAGES)
        if pretrained:
            self.load_state_dict(load_weights("cascade"))

    def estimate(self, observation: Observation) -> Tensor:
        space = ColourSpace.of(observation.image, observation.sigma)
        return space.decode(self._run_stages(space.encode(observation.image), space.sigma, observation)[-1])

    def _run_stages(self, noisy: Tensor, sigma: Tensor, observation: Observation) -> list[Tensor]:
        """Return every stage's estimate, for an image in its `ColourSpace`."""
        channels, height, width = noisy.shape[1:]
        pages, relative_noise = observation.pages, observation.relative_noise
        variance = sigma.square()
        if variance.shape[-2:] != (1, 1):
            variance = _enlarge(variance.expand(-1, -1, height, width), pages)
        noisy = _enlarge(noisy, pages)

        def at_noise(ends: Tensor) -> tuple[Tensor, ...]:
            """Each row's value for each image, `(B, 1, 1, 1)`."""
            when_clean, when_noisy = ends.to(noisy).reshape(-1, 2).unbind(1)
            return torch.lerp(when_clean, when_noisy, relative_noise).split(1, 3)

        ridge, gain, keep, step = map(at_noise, (self.ridge, self.gain, self.keep, self.step))
        (smoothing,), (residual,) = at_noise(self.smoothing), at_noise(self.residual)
        is_chroma = (torch.arange(channels, device=noisy.device) > 0) & (channels == 3)
        factors = torch.where(is_chroma, self.chroma[..., None].to(noisy), 1.0).unbind()
        current = noisy
        estimate = guide = noisy.lerp(by_page(binomial_blur, noisy, pages), smoothing)
        noisy_share = _NOISY_SHARE_OF_GUIDE if min(pages, observation.frames) == 1 else _NOISY_SHARE_ACROSS_PAGES
        lengths = (pages, noisy.shape[2], noisy.shape[3] // pages)
        # Slicing along another axis at each stage gains as much as the mean of three whole runs.
        takes_turns = observation.isotropic and observation.frames > 1 and pages >= _LEAST_SIDE
        motion = None if takes_turns else find_motion(noisy, pages, observation.frames)
        estimates = []
        for index, (side, stride, count, search_size) in enumerate(STAGES):
            if index:
                current = estimate.lerp(current, keep[index - 1])
                guide = estimate.lerp(noisy, noisy_share)
            axis = index % 3 if takes_turns else 0
            slices, search_size = lengths[axis], _ISOTROPIC_SEARCH_SIZE if takes_turns else search_size
            if search_size:
                guide = turn(guide, pages, axis)
                grid = PatchGrid((guide.shape[2], guide.shape[3] // slices), side, stride)
                corners = match_across(guide, grid, search_size, count, slices, observation.frames, motion)
                references = montage_corners(grid, slices, noisy.device)
            ridge_factor, gain_factor = factors[index]
            ridges = (side * ridge[index][:, 0] * ridge_factor).square()
            ridges = ridges * patch_means(turn(variance, pages, axis), references, side).mT
            gains = (gain[index][:, 0] * gain_factor).expand_as(ridges)
            image, pilot = turn(current, pages, axis), turn(estimate, pages, axis)
            filtered = turn(group_wiener(image, pilot, corners, side, ridges, gains), slices, axis)
            estimate = estimate.lerp(filtered, step[index - 1]) if index else filtered
            estimates.append(estimate)
        estimates[-1] = estimate.lerp(current, residual)
        return [by_page(lambda page: page[..., :height, : width // pages], each, pages) for each in estimates]

    @property
    def reach(self) -> int:
        return 48  # in theory the stages' windows add up, but what comes from further is far below the noise

    @property
    def period(self) -> int:
        return math.lcm(*(stage.stride for stage in STAGES))


def _enlarge(montage: Tensor, pages: int) -> Tensor:
    shortfall = _LEAST_SIDE - min(montage.shape[2], montage.shape[3] // pages)
    return by_page(lambda page: mirror_pad(page, 0, shortfall), montage, pages) if shortfall > 0 else montage
