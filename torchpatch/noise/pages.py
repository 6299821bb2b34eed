"""Whether a page's noise is that of its stack."""

import math
from collections.abc import Mapping

import numpy as np
from torch import Tensor

_TOLERANCE = 0.12  # in the log of sigma. An error of this size costs about a tenth of a dB
_MOST_MISMATCH = 0.25  # the same, between two curves or two spectra


def page_factor(stack: Mapping[str, Tensor], page: Mapping[str, Tensor]) -> float | None:
    """Take the fields of two complete models. Return the factor on the stack's that gives the page's, if one does."""
    pooled, own = ({name: part[0].cpu().double().numpy() for name, part in each.items()} for each in (stack, page))
    is_noisy, is_sure = pooled["sigmas"][:, 0] > 0, bool(own["sure"].all())
    if is_sure and (is_noisy != (own["sigmas"][:, 0] > 0)).any():
        return None
    if not is_noisy.any():
        return 1.0
    curves = zip(own["values"], pooled["values"], pooled["sigmas"] * pooled["page_factor"], strict=True)
    expected = np.array([np.interp(*each) for each in curves])[is_noisy]
    with np.errstate(divide="ignore"):
        lower, ratios, upper = (np.log(own[name][is_noisy] / expected) for name in ("lower", "sigmas", "upper"))
    if is_sure:
        powers = [each["spectrum"][is_noisy] + _TOLERANCE for each in (pooled, own)]  # faint frequencies are vague
        by_frequency = np.abs(np.log(powers[0] / powers[1])).mean() / 2
        by_brightness = np.abs(ratios - np.median(ratios)).mean()
        if max(by_frequency, by_brightness) > _MOST_MISMATCH or own["linked"] != pooled["linked"]:
            return None
    if np.median(lower) - _TOLERANCE < 0 < np.median(upper) + _TOLERANCE:
        return 1.0
    return math.exp(np.median(ratios)) if np.isfinite(ratios).all() else None
