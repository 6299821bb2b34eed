"""What `denoise` is asked to do, and its report of what it did."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real

import torch
from torch import Tensor

from torchpatch.checks import check_choice, check_size
from torchpatch.noise.magnitudes import kind_of
from torchpatch.noise.model import NoiseModel
from torchpatch.noise.stripes import Direction, check_direction
from torchpatch.pipeline.methods import METHODS, TILE_SIZE, Method


@dataclass(frozen=True)
class Settings:
    """The options of `denoise` that hold for every page."""

    method: Method = "auto"
    strength: float = 1.0
    psf: Tensor | None = None
    tune: bool = False
    device: torch.device | None = None
    tile_size: int = TILE_SIZE
    margin: int | None = None
    nodata: float | None = None
    fill: bool = True
    dtype: torch.dtype | None = None
    frames: int | None = None
    noise: str | NoiseModel | None = None
    stripes: Direction | None = None
    psf_spacing: Mapping[str, float] = field(default_factory=dict)
    """The size of the PSF's voxels along each axis, if its file states it."""

    def __post_init__(self) -> None:
        if isinstance(self.method, type):
            raise TypeError(f"method must be an instance, not a class: write {self.method.__name__}()")
        if not callable(self.method):
            check_choice("method", self.method, METHODS)
        check_size("tile_size", self.tile_size, least=16)
        if self.frames is not None:
            check_size("frames", self.frames)
        if self.margin is not None:
            check_size("margin", self.margin, least=0)
        if not 0 <= self.strength < math.inf:
            raise ValueError(f"strength must be finite and at least 0, got {self.strength!r}")
        if self.nodata is not None and not isinstance(self.nodata, Real):
            raise TypeError(f"nodata must be a number, got {self.nodata!r:.60}")
        kind_of(self.noise)
        check_direction(self.stripes)

    def may_guess(self, sigma: Tensor | None) -> bool:
        """Whether to look for spikes, impulses, overlays and mosaics. A named method with a sigma is its Module."""
        return sigma is None or self.method == "auto"


@dataclass(frozen=True)
class Report:
    """How a stack was denoised."""

    method: str
    noise: str
    filled: int = 0
    """The number of missing pixels that were filled in."""
    kept: int = 0
    """The number of pixels that are not data, and were left as they are."""
    tuned: dict[str, float] = field(default_factory=dict)
    pages: int = 1
    searched: int | None = None
    """The number of pages that were searched together with others, if that was tried."""
    impulses: int = 0
    """The number of pixels of salt and pepper that were replaced."""
    has_overlay: bool = False
    """Whether the pages are grey, with pixels in colour among those that were kept."""
    in_linear_light: bool = False
    """Whether the sRGB curve was undone for deblurring."""
