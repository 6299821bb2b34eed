"""Recognising a periodic scene, such as a crystal or a weave. It is as even as noise, but its spectrum has peaks."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_SIDE, _MOST_PIECES = 24, 200
_RING = 3  # in frequency steps, just clear of the window's main lobe
_LEAST_PROMINENCE = 2.5
_FREE_SHARE = 0.25  # a lattice that leaves this much of a frame free lets the noise be read there


def shows_lattice(planes: np.ndarray) -> bool:
    """Whether most of `(N, H, W)` has a peak at one frequency. Noise has ridges at the most."""
    if min(planes.shape[1:]) < _SIDE:
        return False
    pieces = sliding_window_view(planes, (_SIDE, _SIDE), (1, 2))[:, :: _SIDE // 3, :: _SIDE // 3].reshape(
        -1, _SIDE, _SIDE
    )
    pieces = pieces[:: 1 + len(pieces) // _MOST_PIECES]
    pieces = pieces[np.ptp(pieces, (1, 2)) > 0]
    if not len(pieces):
        return False
    details = pieces - pieces.mean((1, 2), keepdims=True)
    details /= details.std((1, 2), keepdims=True)  # so that no bright object decides
    window = np.hanning(_SIDE + 1)[:-1]
    power = np.quantile(np.square(np.abs(np.fft.fft2(details * np.outer(window, window)))), _FREE_SHARE, 0)
    around = sliding_window_view(np.pad(power, _RING, "wrap"), (2 * _RING + 1,) * 2).copy()
    around[..., 1:-1, 1:-1] = 0
    # Every scene peaks at the lowest frequencies.
    steps = np.abs(np.fft.fftfreq(_SIDE, 1 / _SIDE))
    is_fine = np.maximum.outer(steps, steps) >= _RING
    chance = 1 + 6 / np.sqrt(min(len(pieces), planes.size / _SIDE**2))
    return bool((is_fine & (power > _LEAST_PROMINENCE * chance * around.max((2, 3)))).any())
