"""One source's estimate of a channel's noise, with its error."""

import math
from dataclasses import dataclass, field

import numpy as np

KNOTS = 24
FREQUENCIES = 17  # from 0 to half a cycle a pixel
MAP_SIDE = 64


@dataclass(frozen=True)
class Estimate:
    """The noise of one channel, or of three linked ones, in the image's units."""

    values: np.ndarray
    sigmas: np.ndarray
    """The median level at each of the `KNOTS` values, given that there is noise."""
    margins: tuple[float, float]
    """How far the log variance may lie below and above that."""
    clean: float = 0.0
    """The chance that there is no noise at all."""
    span: float = math.inf
    """The range of the channel's values."""
    spectra: np.ndarray = field(default_factory=lambda: np.ones((1, FREQUENCIES, FREQUENCIES)))
    limits: tuple[float, float] = (-math.inf, math.inf)
    counted: bool = False
    variance_map: np.ndarray = field(default_factory=lambda: np.ones((MAP_SIDE, MAP_SIDE)))
    """The factor on the variance across the frame, with a mean of 1."""


def knots_around(centre: float, sigma: float) -> np.ndarray:
    """For a level that is the same at every value."""
    return centre + sigma * np.linspace(-3, 3, KNOTS)
