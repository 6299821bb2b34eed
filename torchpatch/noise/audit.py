"""Holding the trained reader's claim against the quiet patches.

The reader finds correlated noise, which no formula can tell from texture. But a scene unlike those it was trained on,
such as a field of stars, can fool it. So it may claim only as much as the patches vouch for.
"""

import math
from dataclasses import replace

import numpy as np

from torchpatch.noise.candidate import Candidate
from torchpatch.noise.evidence import Patches, shows_only_noise
from torchpatch.noise.law import vouched_law

_TOLERANCE = 1.5  # a claim of up to this many times the variance that is vouched for stands
_LEAST_FOUND_SHARE = 0.75
_LEAST_CONFIRMED_SHARE, _MOST_CONFIRMED_CLIMB = 0.8, 0.15
_LEAST_PIXELS = 70**2
_MOST_UNEVENNESS, _UNEVENNESS_OF_SENSORS, _MOST_PLAIN_UNEVENNESS = 0.5, 0.22, 0.15
_SMOOTH_PEAK, _MOST_SMOOTH_UNEVENNESS = 6, 0.3
# Where the quietest patches hold this many times the claim, the reader can only have guessed.
_MOST_EXCESS, _MOST_PLAIN_EXCESS = 3.0, 2.3
_TELLING_EXCESS = (1.2, 1.6)
_FLOOR_SHARE, _FLOOR_DOUBT, _LEAST_TRUST, _MOST_TRUST = 0.01, 0.45, 0.02, 0.7
_DOUBT_OF_TILT = 0.3
_MOST_WHITE_TILT, _LEAST_CHROMA = 1.4, 0.6  # the latter in steps between the image's levels
_FREE_CAMERA_CLIMB, _MOST_CAMERA_CUT = 0.5, 2.5


def audit_channel(reading: Candidate, patches: Patches) -> tuple[Candidate, bool]:
    """Cut a reading down to what its patches vouch for, and say whether they confirm it."""
    law = vouched_law(patches, is_white=False)
    excess = reading.variances / law(reading.values) if law.darkest > 0 else np.ones(1)
    # Past the tolerance, a claim falls smoothly to what is vouched for.
    kept = np.minimum(1, np.maximum(1, _TOLERANCE**2 / excess) / excess)
    capped = replace(reading, variances=kept * reading.variances)
    claimed = capped.variance_at(patches.brightness)
    quiet, unevenness = patches.quietest(variance=claimed), patches.unevenness(claimed)
    is_plain = quiet.bands[0] < _MOST_PLAIN_EXCESS * min(quiet.bands[2], 1) and unevenness < _MOST_PLAIN_UNEVENNESS
    if _is_small(patches) and not is_plain:
        return Candidate.constant(0, 0), False
    is_smooth = reading.spectra.max() > _SMOOTH_PEAK * reading.spectra.mean()  # as a crowd of faint stars is too
    if unevenness > (_MOST_SMOOTH_UNEVENNESS if is_smooth else _MOST_UNEVENNESS) or law.darkest == 0:
        return replace(reading, variances=reading.variances.clip(max=_clear_floor(patches))), False
    if quiet.bands[2] > _MOST_EXCESS:
        return Candidate.constant(0, 0), False
    found = min(1, quiet.bands[:2].min() * math.exp(2 * quiet.error) / _LEAST_FOUND_SHARE)
    share = found * np.median(claimed / reading.variance_at(patches.brightness))
    shows_scene = not shows_only_noise(quiet.bands) and unevenness > _MOST_PLAIN_UNEVENNESS
    is_even = not shows_scene and quiet.climb < _MOST_CONFIRMED_CLIMB
    is_confirmed = bool(share > _LEAST_CONFIRMED_SHARE and is_even)
    dark, belief = min(law.darkest, np.quantile(claimed, 0.25)), _belief_in_rise(unevenness, quiet.bands.min())
    return replace(capped, variances=found * dark * (capped.variances / dark) ** belief), is_confirmed


def audit_colours(reading: Candidate, planes: np.ndarray) -> Candidate | None:
    """Audit a reading of three linked colours. `None` means that the scene, and not the noise, may have linked them.

    A camera smooths its noise away in flat areas, so its quiet patches prove less, and its audit is mild. The claim is
    cut only if even the quietest patches plainly hold an uneven texture.
    """
    patches = replace(Patches.of(planes.mean(0)), spectrum=reading.spectra[0] / 3)
    if not len(patches):
        return reading
    if _has_white_chroma(planes):  # which no demosaiced image has
        return reading if audit_channel(reading, patches)[1] else None
    claimed = reading.variance_at(patches.brightness)
    quiet = patches.quietest(variance=claimed)
    if _is_small(patches):
        return reading if shows_only_noise(quiet.bands) and patches.unevenness(claimed) < _MOST_UNEVENNESS else None
    doubt = ~shows_only_noise(quiet.bands) * (quiet.climb - _FREE_CAMERA_CLIMB).clip(0, 1)
    return replace(reading, variances=reading.variances / (1 + (_MOST_CAMERA_CUT - 1) * doubt**2))


def _has_white_chroma(planes: np.ndarray) -> bool:
    """Whether the differences between the colours hold white noise, beyond that of rounding."""
    red, green, blue = planes
    rounding = np.diff(np.unique(green[np.isfinite(green)]))
    for chroma in ((red - blue) / math.sqrt(2), (red - 2 * green + blue) / math.sqrt(6)):
        patches = Patches.of(chroma)
        if not len(patches) or not len(rounding):
            return False
        quiet = patches.quietest()
        _, middle, last = quiet.bands
        if middle > _MOST_WHITE_TILT * np.exp(quiet.error) * last or last < (_LEAST_CHROMA * np.median(rounding)) ** 2:
            return False
    return True


def _is_small(patches: Patches) -> bool:
    """A small frame's texture can look like correlated noise by chance, so it must show that noise and nothing else."""
    return len(patches) * patches.pixels_each < _LEAST_PIXELS


def _belief_in_rise(unevenness: float, excess: float) -> float:
    """A scene's own contrast often grows with its brightness. The more of it shows, the less of a rise is believed.

    It shows in uneven patches, and more surely if even the quietest of them hold an `excess` over the claim.
    """
    doubts = (
        np.interp(unevenness, [_UNEVENNESS_OF_SENSORS, _MOST_UNEVENNESS], [0, 1]),
        np.interp(excess, _TELLING_EXCESS, [0, 1]) * (unevenness > _MOST_PLAIN_UNEVENNESS),
    )
    return 1 - float(max(doubts))


def _clear_floor(patches: Patches) -> float:
    """Where the scene shows in most patches, no rise with brightness is believed, and only a level floor counts.

    In a crowded field that is the last of the sky. It is level if the very quietest patches agree with the next ones,
    and if no range of brightness is quieter still.
    """
    floor = patches.quietest(share=_FLOOR_SHARE)
    level = min(floor.bands.min(), patches.by_brightness().bands.min())
    doubt = floor.climb.clip(0) + math.log(floor.bands.min() / level) + 2 * floor.error
    doubt += _DOUBT_OF_TILT * max(0, math.log(floor.bands[0] / floor.bands[2]))
    trust = math.exp(-((doubt / _FLOOR_DOUBT) ** 2))
    return _MOST_TRUST * trust * level if trust > _LEAST_TRUST else 0.0
