"""The one rule that turns an estimate and its error into a level to act on, bounds, and a verdict."""

import math
from typing import NamedTuple

import numpy as np

from torchpatch.noise.estimate.channel import KNOTS, Estimate

NEGLIGIBLE = 0.01  # a sigma under this share of the image's range is not worth a warning
_LEAST_DOUBT = 0.15  # of correlated noise. Too high a level harms filters such as NLM more than too low a one
MISSED = 0.05  # the share of the true levels that lie beyond each bound


class Calibration(NamedTuple):
    lower_scale: float
    upper_scale: float
    """Factors on the margins, so that the bounds hold as often as they should."""
    most_width: float
    """Of the bounds on the log variance. Wider ones are unsure."""
    unsure_chance: float
    """From this chance that there is no noise, an estimate is unsure."""
    idle_chance: float
    """From this one, the image is left alone."""
    caution: float
    white_caution: float
    """How far an unsure level moves towards its lower bound. Less of a texture can pass for white noise."""


# `python -m train.noise_calibration DATA` fits such a table on frames that the network has not seen.
CALIBRATION = Calibration(
    lower_scale=1.14,
    upper_scale=1.11,
    most_width=1.2,
    unsure_chance=0.005,
    idle_chance=0.1,
    caution=1.0,
    white_caution=0.4,
)


class Verdict(NamedTuple):
    sigmas: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    sure: bool


def decide(estimate: Estimate, table: Calibration = CALIBRATION) -> Verdict:
    below, above = table.lower_scale * estimate.margins[0], table.upper_scale * estimate.margins[1]
    width = (below + above) / table.most_width
    doubt = min(max(8 * (width - 1), 0), 1)  # steep, but with no jump that a shift of the frame could cross
    is_white = np.ptp(estimate.spectra[0]) < 1e-4
    caution = table.white_caution * doubt if is_white else table.caution * max(doubt, _LEAST_DOUBT)
    factors = (
        math.sqrt(max(0, 1 - (estimate.clean / table.idle_chance) ** 2) * math.exp(-caution * below)),
        math.exp(-below / 2) * (estimate.clean < MISSED),
        math.exp(above / 2) * (estimate.clean < 1 - MISSED),
    )
    sigmas, lower, upper = ((factor * estimate.sigmas).clip(max=estimate.span) for factor in factors)
    may_matter = upper[KNOTS // 2] > NEGLIGIBLE * estimate.span
    is_sure = width < 1 if estimate.clean < table.unsure_chance else not may_matter
    return Verdict(sigmas, np.minimum(lower, sigmas), upper, bool(is_sure))
